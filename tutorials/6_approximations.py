# %% [markdown]
# # 6. Choosing an approximation: rank, knots and mesh
#
# An exact Matérn field ties every site to every other, so its cost grows as the cube of their number. An approximation
# describes the surface with fewer numbers, or with fewer ties. Here you see what each kind loses, and how to tell when
# it has lost too much.
#
# **The data are simulated**: counts at 700 sites, few enough that the exact fit is there to compare with. The field has
# `sigma` 1 and `range` 0.25 on a map of side 1, and the covariate's slope is 0.5.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.colors import Normalize

from sglmm import adapters, catalogue, criticism, plots
from sglmm.adapters import Eigen, Exact, Knots, Mesh

rng = np.random.default_rng(1)
sites = rng.uniform(size=(700, 2))
field = pm.draw(catalogue.MaternField.dist(sites, 1.0, 0.25, nu=1.0), random_seed=rng, mode="FAST_COMPILE")
data = pd.DataFrame(sites, columns=["east", "north"]).assign(x=rng.normal(size=700))
truth = 0.5 + 0.5 * data["x"] + field
data["count"] = rng.poisson(np.exp(truth))

model = catalogue.matern("count ~ x", data, family="poisson", coords=("east", "north"))

# %% [markdown]
# ## Three ways to economise
#
# The model holds no approximation. You choose one when you fit it.
#
# | `approx=` | keeps | suits |
# | --- | --- | --- |
# | `Eigen(rank)` | the field's `rank` broadest patterns | a smooth field, or a long range |
# | `Knots(count)` | its values at a few places, to interpolate between | the same, with a cheaper basis |
# | `Mesh(max_edge)` | its values on many triangles, each tied only to its neighbours | a short range, many sites |

# %% alt="Knots and a mesh over the sites"
choices = [Exact(), Eigen(10), Eigen(40), Eigen(200), Knots(40), Mesh(0.15), Mesh(0.025)]
fits = {approx: adapters.laplace(model, approx=approx) for approx in choices}

figure, axes = plt.subplots(1, 2, figsize=(9, 4.2), layout="compressed")
plots.approximation_map(fits[Knots(40)], ax=axes[0]).set_title("Knots")
plots.approximation_map(fits[Mesh(0.15)], ax=axes[1]).set_title("A coarse mesh")

# %% [markdown]
# ## What oversmoothing looks like

# %% alt="The fitted field under six representations"
figure, axes = plt.subplots(2, 3, figsize=(9.5, 6), layout="compressed")
titles = {Eigen(rank): f"Rank {rank}" for rank in (10, 40, 200)}
titles |= {Knots(40): "40 knots", Mesh(0.025): "A fine mesh", Exact(): "Exact"}
scale = Normalize(-3, 3)  # maps that share this object share a colour bar
for ax, (approx, title) in zip(axes.flat, titles.items(), strict=True):
    plots.field_map(fits[approx], norm=scale, ax=ax).set_title(title)
    ax.label_outer()

# %% [markdown]
# Compare each with the exact fit at the lower right. Rank 10 has lost almost everything. Rank 40 and the 40 knots have
# the broad pattern, but merge neighbouring peaks, and the knots have also traded the field's level with the intercept.
# Rank 200 and the fine mesh are hard to tell from the exact fit. The danger is that an oversmoothed map looks perfectly
# plausible by itself.
#
# The table adds the `error` of the fitted log mean against the truth, and the standard deviation of the quantile
# residuals, which is 1 for a model that fits.


# %%
def row(fit: adapters.Fit) -> dict:
    summary, link = fit.summary(), fit.predict(scale="link")
    return {
        "slope": summary.loc["x", "estimate"],
        "slope sd": summary.loc["x", "sd"],
        "sigma": summary.loc["sigma", "estimate"],
        "range": summary.loc["range", "estimate"],
        "loglik": round(fit.loglik),
        "error": np.sqrt(np.mean((link["mean"] - truth) ** 2)),
        "residual sd": criticism.residuals(fit).values.std(),
        "failed": ", ".join(check.name for check in fit.checks.failed),
    }


table = pd.DataFrame([row(fit) for fit in fits.values()], index=map(str, fits))
print(table.round(3).to_string())

# %% [markdown]
# Too coarse an approximation does more than blur the map:
#
# - `sigma` is too large, as the fit strains to get more out of the patterns that it has, and `range` can be far off
# in either direction.
# - The slope's sd is too *small*. The fit is more confident because it is worse.
# - The residuals are too wide, which is easily mistaken for overdispersion.
#
# ## How to tell without the exact fit
#
# Read the checks. Each fit estimates how far a richer representation would move it.

# %%
print(*fits[Eigen(40)].checks.failed, *fits[Mesh(0.15)].checks.failed, sep="\n")

# %% [markdown]
# Then look at the residuals. What the field could not follow is left in them, as likeness between close sites.

# %% alt="Residual variograms at a low and a high rank"
figure, axes = plt.subplots(1, 2, figsize=(9, 3), sharey=True, layout="compressed")
for ax, approx in zip(axes, [Eigen(10), Eigen(200)], strict=True):
    bins = criticism.residuals(fits[approx]).variogram(bins=10, max_distance=0.3)
    ax.fill_between(bins["distance"], bins["lower"], bins["upper"], color="0.88", label="if independent")
    ax.plot(bins["distance"], bins["semivariance"], "o-", label="residuals")
    ax.set(title=titles[approx], xlabel="distance (sides of the map)")
axes[0].set_ylabel("semivariance")
axes[1].legend()

# %% [markdown]
# ## Let the adapter choose
#
# The default, `approx="auto"`, refines until the exact field would move no estimate by a fifth of a standard error.
# `Eigen("cv")` has another aim: the rank that predicts held-out rows best in a quick regression.

# %% alt="Cross-validated prediction error against the rank"
automatic, validated = adapters.laplace(model), adapters.laplace(model, approx=Eigen("cv"))
chosen = pd.DataFrame([row(automatic), row(validated)], [str(fit.approx["field"]) for fit in (automatic, validated)])
print(chosen.round(3).to_string())
figure, ax = plt.subplots(figsize=(6.5, 3.4), layout="compressed")
plots.rank_curve(validated, ax=ax)

# %% [markdown]
# This field is so rough that enough knots would be most of the sites, so the automatic choice is `Vecchia`, which ties
# each site to its nearest neighbours. Its map is as good as the exact one.
# The cross-validated rank is cheap too, but its map has more error and its `rank` check fails. The quick regression
# stops at a rank that is too low for `sigma`, `range` and the standard errors. The curve turns erratic at high ranks,
# because that quick regression has no prior to restrain it. The real fit has one, so more rank costs it time and
# nothing else.
#
# Start with `"auto"`. Choose by hand when it is too slow, or to hold the approximation fixed across models that you
# compare, and then read the checks.
#
# ## Exercises
#
# 1. Simulate with `range` 0.8 and `nu=2.5`, and fit with that `nu`. What is the lowest rank that passes its checks?
# 2. Fit `Knots(40, modified=True)`, which gives each site back the variance that the knots lose. Which columns of the
#    table recover, and does the map?
# 3. Fit `family="negbinomial"` with `Eigen(10)` and with `Eigen(200)`. Where does the "overdispersion" come from?
# 4. Time `Eigen(200)` and `Mesh(0.025)` at 700 and at 3,000 sites. Which cost grows with the sites?

# %% tags=["claims"]
exact, low = table.loc[str(Exact())], table.loc[[str(a) for a in (Eigen(10), Eigen(40), Knots(40), Mesh(0.15))]]
fine = table.loc[[str(Eigen(200)), str(Mesh(0.025))]]
assert (fine["failed"] == "").all() and np.allclose(fine[["sigma", "range"]], [[exact["sigma"], exact["range"]]], 0.12)
assert (low["failed"] != "").all() and (low["residual sd"] > 1.1).all() and (low["error"] > 1.15 * exact["error"]).all()
assert (low["slope sd"] < exact["slope sd"]).all() and (low["sigma"] > 1.1 * exact["sigma"]).all()
assert low["range"].min() < 0.8 * exact["range"] and low["range"].max() > 1.5 * exact["range"]
assert isinstance(automatic.approx["field"], adapters.Vecchia) and chosen["error"].iloc[0] < 1.01 * exact["error"]
assert automatic.checks.ok and not validated.checks["rank"].ok and chosen["error"].iloc[1] > 1.1 * exact["error"]
