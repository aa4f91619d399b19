"""Effects over time and lattice fields over time, against dense covariances written from their definitions."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from scipy import stats

import sglmm
from benchmarks.space_time import ohio
from sglmm import adapters, catalogue, criticism
from sglmm._core.graphs.program import evaluate
from sglmm.catalogue.fields.dynamics import dynamics_on
from support import twins
from support.survival import patients

AREAS, TIMES = 12, np.array([1.0, 2, 3, 5, 8, 9])
LINE = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(AREAS, AREAS)).toarray()
# Two connected parts, one of them a ring, and an island.
GRAPH = LINE * np.equal.outer(*[np.repeat([0, 1, 2], [7, 4, 1])] * 2)
GRAPH[0, 6] = GRAPH[6, 0] = 1


def scaled(covariance):
    return covariance / np.exp(np.log(covariance.diagonal()).mean())


def in_time(name, times, rho=0.0, fitted=TIMES):
    lags = np.abs(np.subtract.outer(times, times))
    if name in ("iid", "ar1"):
        return rho**lags
    if name == "rw":
        return np.median(np.diff(fitted)) + np.minimum.outer(times, times) - times[0]
    gaps, slopes = np.diff(times), np.diff(np.eye(len(times)), axis=0) / np.diff(times)[:, None]
    rows, variances = (slopes, 1 / gaps) if name == "rw1" else (np.diff(slopes, axis=0), (gaps[1:] + gaps[:-1]) / 2)
    return scaled(np.linalg.pinv(rows.T @ (rows / variances[:, None]), rtol=1e-12, hermitian=True))


def in_space(kind, p, suffix=""):
    degree = GRAPH.sum(axis=1)
    laplacian, island = np.diag(degree) - GRAPH, np.diag(1.0 * (degree == 0))
    if kind in ("leroux", "proper"):
        base = np.eye(AREAS) if kind == "leroux" else np.diag(np.maximum(degree, 1))
        structure = laplacian if kind == "leroux" else laplacian + island
        return np.linalg.inv((1 - p["rho"]) * base + p["rho"] * structure) / p["tau" + suffix]
    intrinsic = np.linalg.pinv(laplacian + island, rtol=1e-12)
    if kind == "icar":
        return intrinsic / p["tau" + suffix]
    for part in (slice(0, 7), slice(7, 11)):
        intrinsic[part, part] = scaled(intrinsic[part, part])
    if kind == "scaled":
        return intrinsic
    return p["sigma" + suffix] ** 2 * (p["mixing"] * intrinsic + (1 - p["mixing"]) * np.eye(AREAS))


def panel(times=TIMES, repeats=2, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame([(t, a) for t in times for a in range(AREAS)] * repeats, columns=["t", "area"])
    covariance = np.kron(in_time("ar1", times, 0.7), in_space("leroux", {"tau": 1.5, "rho": 0.5}))
    data["x"], effect = rng.normal(size=len(data)), np.tile(twins.draw(covariance, rng), repeats)
    data["y"] = 1 + 0.5 * data["x"] + effect + 0.5 * rng.normal(size=len(data))
    return data.assign(count=rng.poisson(np.exp(1.5 + 0.3 * data["x"] + 0.6 * effect)))


DATA = panel().iloc[5:]
VALUES = {"tau": 2.0, "sigma": 0.6, "rho": 0.4, "mixing": 0.3, "tau_time": 3.0, "sigma_time": 0.5}


def fixed(model, **values):
    """Every hyperparameter but the noise, so that the fit is quick and the twin has its values."""
    return pm.do(model, {name: value for name, value in values.items() if name in model.named_vars})


def assert_equals_twin(fit, covariance, new=None, columns=lambda rows: [rows["x"]]):
    """`covariance` is that of the latent terms among any rows."""
    rows = DATA if new is None else pd.concat([DATA, new])
    design, joint, count = np.column_stack([np.ones(len(rows)), *columns(rows)]), covariance(rows), len(DATA)
    noisy = joint[:count, :count] + fit.summary().loc["noise", "estimate"] ** 2 * np.eye(count)
    inverse, old = np.linalg.inv(noisy), design[:count]
    of_beta = np.linalg.inv(old.T @ inverse @ old)
    beta = of_beta @ old.T @ inverse @ DATA["y"]
    assert fit.loglik == pytest.approx(stats.multivariate_normal(old @ beta, noisy).logpdf(DATA["y"]), abs=1e-5)
    gain = joint[:, :count] @ inverse
    gap = design - gain @ old
    variance = (joint - gain @ joint[:count] + gap @ of_beta @ gap.T).diagonal()
    predicted = fit.predict(rows)
    np.testing.assert_allclose(predicted["mean"], design @ beta + gain @ (DATA["y"] - old @ beta), atol=1e-3)
    np.testing.assert_allclose(predicted["sd"], np.sqrt(variance), rtol=1e-5)


def product(name, space, rho=0.0):
    def covariance(rows):
        times, step = np.unique(rows["t"], return_inverse=True)
        return in_time(name, times, rho)[np.ix_(step, step)] * space[np.ix_(rows["area"], rows["area"])]

    return covariance


UNSEEN = pd.DataFrame({"t": [4.0, 6, 7, 10, 14, 14], "area": [0, 3, 11, 8, 2, 11], "x": 0.3})


@pytest.mark.parametrize("kind", ["leroux", "proper", "icar", "bym2"])
@pytest.mark.parametrize("dynamics", ["iid", "ar1", "rw"])
def test_a_lattice_field_for_each_time_equals_its_twin_between_and_beyond_the_times(kind, dynamics):
    model = catalogue.car("y ~ x", DATA, kind=kind, graph=GRAPH, area="area", time="t", dynamics=dynamics)
    fit = adapters.laplace(fixed(model, **VALUES, autocorrelation_time=-0.6))
    each, constant = (
        product(dynamics, in_space(kind, VALUES, "_time"), -0.6 * (dynamics == "ar1")),
        in_space(kind, VALUES),
    )
    assert_equals_twin(fit, lambda rows: each(rows) + constant[np.ix_(rows["area"], rows["area"])], UNSEEN)


SPACES = {"": np.ones((AREAS, AREAS)), ", by=area": np.eye(AREAS), ", spatial": in_space("scaled", {})}


@pytest.mark.parametrize("places", SPACES)
@pytest.mark.parametrize(("name", "short"), [("iid", 0), ("ar1", 0), ("rw1", 0), ("rw1", 50), ("rw2", 0), ("rw2", 50)])
def test_an_effect_over_time_equals_its_twin(name, places, short, monkeypatch):
    monkeypatch.setattr("sglmm.adapters.terms.time.blocks._SHORT_WALK", short)
    term = f"{name}(t{places})"
    model = catalogue.car(
        f"y ~ x + {term.replace('spatial', 'spatial=True')}", DATA, kind="icar", graph=GRAPH, area="area"
    )
    values = {f"sd_{term}": 0.7, f"autocorrelation_{term}": 0.6, f"sd_trend_{term}": 0.4}
    fit = adapters.laplace(fixed(model, tau=2.0, **values))

    def covariance(rows):
        among, spans = np.ix_(rows["area"], rows["area"]), (rows["t"].to_numpy() - TIMES.mean()) / np.ptp(TIMES)
        trends = 0.4**2 * np.outer(spans, spans) * SPACES[places][among] if name == "rw2" and places else 0
        return (
            0.7**2 * product(name, SPACES[places], 0.6 * (name == "ar1"))(rows)
            + in_space("icar", VALUES)[among]
            + trends
        )

    assert_equals_twin(fit, covariance, columns=lambda rows: [rows["x"], *([rows["t"]] if name == "rw2" else [])])


@pytest.mark.parametrize(("name", "new"), [("rw1", -2.0), ("rw1", 6.5), ("rw1", 12.0), ("rw2", 4.0), ("rw2", 6.5)])
def test_a_walk_at_a_new_time_is_the_longer_walk_given_the_rest(name, new):
    walk, longer = dynamics_on(name, TIMES), dynamics_on(name, np.sort(np.append(TIMES, new)))
    differences, at = longer.differences(0.0).toarray(), np.searchsorted(TIMES, new)
    precision = (differences.T @ differences)[at] * walk.scaling / longer.scaling
    weights, variance = walk.conditional(np.array([new]), 0.0)
    np.testing.assert_allclose(weights.toarray()[0], -np.delete(precision, at) / precision[at], atol=1e-12)
    assert variance[0] == pytest.approx(1 / precision[at])


def test_a_second_order_forecast_is_the_sum_of_its_steps():
    walk = dynamics_on("rw2", np.arange(8.0))
    weights, variance = walk.conditional(np.array([8.0, 11]), 0.0)
    np.testing.assert_allclose(weights @ (2 + 3 * np.arange(8.0)), [26, 35])
    np.testing.assert_allclose(variance * walk.scaling, [1, 1 + 4 + 9 + 16])


LAWS = [
    *((dict(kind=kind, time="t", dynamics="ar1"), "") for kind in ("leroux", "icar", "bym2")),
    (dict(kind="proper", time="t", dynamics="rw"), ""),
    *((dict(kind="icar"), term) for term in ("rw1(t)", "rw2(t, by=area)", "rw1(t, spatial)", "iid(t, spatial)")),
]


@pytest.mark.parametrize(("options", "term"), LAWS)
def test_the_declared_density_and_draws_are_the_twins(options, term):
    formula = f"y ~ x + {term.replace('spatial', 'spatial=True') or 1}"
    model = catalogue.car(formula, DATA, graph=GRAPH, area="area", **options)
    model = fixed(model, **VALUES, autocorrelation_time=0.6, **{f"sd_{term}": 0.7})
    if term:
        space = SPACES[term[5:-1]] if "," in term else np.ones((1, 1))
        variable, covariance = model[term], 0.7**2 * np.kron(in_time(term[:3], TIMES), space)
    else:
        space = in_space(options["kind"], VALUES, "_time")
        variable, covariance = model["field_time"], np.kron(in_time(options["dynamics"], TIMES, 0.6), space)
    op, inputs = variable.owner.op, [evaluate(each) for each in variable.owner.inputs[2:]]
    draws = op.rng_fn(np.random.default_rng(0), *inputs, (20_000,))
    sds = np.sqrt(covariance.diagonal())
    assert np.abs((np.cov(draws.T) - covariance) / np.outer(sds, sds)).max() < 0.06  # six standard errors
    law = stats.multivariate_normal(cov=covariance, allow_singular=True)
    assert evaluate(pm.logp(variable, draws[0])) == pytest.approx(law.logpdf(draws[0]))
    if (transform := model.rvs_to_transforms[variable]) is not None:
        free = evaluate(transform.forward(pt.constant(draws[0])))
        assert len(free) == np.linalg.matrix_rank(covariance, tol=1e-9)
        np.testing.assert_allclose(evaluate(transform.backward(pt.constant(free))), draws[0], atol=1e-10)
        assert evaluate(pm.logp(variable, draws[0] + 0.1)) == -np.inf


def test_a_varying_coefficient_equals_its_twin_and_brings_its_own_mean():
    model = catalogue.car("y ~ varying(x)", DATA, kind="leroux", graph=GRAPH, area="area")
    fit = adapters.laplace(fixed(model, **VALUES, **{"tau_varying(x)": 5.0}))
    constant = in_space("leroux", VALUES)

    def covariance(rows):
        return constant[np.ix_(rows["area"], rows["area"])] * (1 + 2 / 5 * np.outer(rows["x"], rows["x"]))

    assert list(fit.summary().index) == ["Intercept", "x", "noise"]
    assert_equals_twin(fit, covariance, UNSEEN)


@pytest.mark.parametrize("shared", [True, False])
def test_fields_share_all_but_their_scale_unless_told_not_to(shared):
    options = dict(kind="leroux", graph=GRAPH, area="area", time="t", dynamics="ar1", shared_range=shared)
    model = catalogue.car("y ~ x + varying(x)", DATA, **options)
    names = {"beta", "noise", "tau", "rho", "tau_time", "autocorrelation_time", "tau_varying(x)"}
    own = set() if shared else {"rho_time", "rho_varying(x)"}
    assert {v.name for v in model.free_RVs} == names | own | {"field", "field_time", "varying(x)"}
    assert list(model.coords["coefficient"]) == ["Intercept", "x"]


@pytest.mark.parametrize("adapter", [adapters.laplace, adapters.quadrature])
def test_the_unit_of_time_changes_only_the_reading_of_the_autocorrelation(adapter):
    data = panel(2 * np.arange(12.0), repeats=1)
    data = data.assign(date=pd.Timestamp("2001-01-01") + pd.to_timedelta(100 * data["t"], "D"), tenth=data["t"] / 20)
    fits = [
        adapter(catalogue.glmm(f"count ~ x + ar1({column}, by=area)", data, family="poisson"))
        for column in ("t", "date", "tenth")
    ]
    over_two_units = [fit.summary()["estimate"].iloc[-1] ** gap for fit, gap in zip(fits, (2, 200, 0.1), strict=True)]
    np.testing.assert_allclose(over_two_units, over_two_units[0], rtol=2e-3)
    assert "per day" in str(fits[1]) and "per unit of 't'" in str(fits[0])
    with pytest.raises(sglmm.InputError, match="were dates"):
        fits[1].predict(data.assign(date=1.0))


@pytest.mark.parametrize(
    "times", [1826.0 * np.arange(30), np.append(np.arange(0.0, 1500, 100), np.arange(2700, 4200, 100))]
)
def test_a_gap_over_which_a_typical_correlation_underflows_keeps_its_link(times):
    rng = np.random.default_rng(0)
    effect = twins.draw(in_time("ar1", times, 0.9 ** (1 / times[1])), rng)
    data = pd.DataFrame({"t": times.repeat(4), "y": effect.repeat(4) + 0.3 * rng.normal(size=120)})
    fit = adapters.laplace(catalogue.glmm("y ~ ar1(t)", data))
    p = fit.summary()["estimate"]
    covariance = p["sd_ar1(t)"] ** 2 * in_time("ar1", times.repeat(4), p["autocorrelation_ar1(t)"])
    law = stats.multivariate_normal(np.full(120, p["Intercept"]), covariance + p["noise"] ** 2 * np.eye(120))
    assert fit.loglik == pytest.approx(law.logpdf(data["y"]), abs=1e-6)


def test_the_higher_of_two_signs_of_the_autocorrelation_is_found_and_a_tie_is_reported():
    rng, times = np.random.default_rng(0), np.array([0.0, 1, 3, 5, 7, 9, 11, 13])
    root = np.linalg.cholesky(in_time("ar1", times, -0.8))
    data = pd.DataFrame([(t, g) for g in range(60) for t in times] * 2, columns=["t", "g"])
    data["y"] = np.tile((root @ rng.normal(size=(8, 60))).T.ravel(), 2) + 0.3 * rng.normal(size=len(data))
    fit = adapters.laplace(catalogue.glmm("y ~ ar1(t, by=g)", data))
    assert fit.summary().loc["autocorrelation_ar1(t, by=g)", "estimate"] == pytest.approx(-0.8, abs=0.12)
    assert fit.checks.ok
    # Where no series has both an even and an odd time, nothing tells the sign.
    apart = data[(data["t"] > 0) != (data["g"] == 0)]
    assert "two maxima" in adapters.laplace(catalogue.glmm("y ~ ar1(t, by=g)", apart)).checks["modes"].message


@pytest.fixture(scope="module")
def counts():
    options = dict(family="poisson", kind="leroux", graph=GRAPH, area="area", time="t", dynamics="ar1", spatial=False)
    return catalogue.car("count ~ x", DATA, **options)


def test_a_saved_fit_forecasts_as_the_live_one_with_growing_uncertainty(counts, tmp_path):
    fit, future = adapters.laplace(counts), pd.DataFrame({"t": [9, 10, 12, 30], "area": 3, "x": 0.0})
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(sglmm.load(tmp_path / "fit.nc").predict(future), fit.predict(future))
    assert fit.predict(future, scale="link")["sd"].diff().dropna().gt(0).all()
    assert fit.simulate(2, seed=0).shape == (len(DATA), 2)
    assert stats.kstest(criticism.residuals(fit).values, "norm").pvalue > 1e-4


def test_a_cox_model_takes_effects_over_time():
    data = patients().assign(year=lambda rows: rows.index % 7)
    walk = adapters.laplace(pm.do(catalogue.coxph("Surv(time, died) ~ x + rw2(year)", data), {"sd_rw2(year)": 1e-5}))
    line = adapters.laplace(catalogue.coxph("Surv(time, died) ~ x + year", data))
    pd.testing.assert_frame_equal(walk.summary(), line.summary(), atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", dict(time="one"), "'one' has 1 distinct time"),
        ("y ~ x", dict(time="word"), "must be numbers or dates"),
        ("y ~ x", dict(time="year"), "Unknown column 'year'"),
        ("y ~ x", dict(time="t", dynamics="ar"), "Did you mean 'ar1'"),
        ("y ~ x", dict(dynamics="ar1"), "Name its column with time="),
        ("y ~ x", dict(spatial=False), "no field"),
        ("y ~ x", dict(time="tiny", dynamics="ar1"), "lost in rounding"),
        ("y ~ rw2(two)", {}, "needs 3 or more"),
        ("y ~ rw1(t, by=t)", {}, "each series has one time only"),
        ("y ~ rw1(t, by='area')", {}, "without quotes"),
        ("y ~ rw1(t, by=area, spatial=True)", {}, "not both"),
        ("y ~ rw1(t, scale=True)", {}, "Unknown option of rw1"),
        ("y ~ rw1(t) + rw1(t)", {}, "twice"),
        ("y ~ x:rw1(t)", {}, "a term of its own"),
        ("y ~ varying(one)", {}, "the same in every row"),
        ("y ~ varying(word)", {}, "holds labels"),
    ],
)
def test_bad_input_is_named(formula, options, message):
    data = DATA.assign(one=1, two=DATA["t"] > 3, word=DATA["t"].map("year {}".format), tiny=DATA["t"] / 1e4)
    with pytest.raises(sglmm.InputError, match=message):
        catalogue.car(formula, data, graph=GRAPH, area="area", **options)


@pytest.mark.parametrize(
    ("term", "message"), [("varying(x)", "needs a map"), ("rw1(t, spatial=True)", "needs a lattice")]
)
def test_a_term_that_needs_a_field_says_so(term, message):
    with pytest.raises(sglmm.InputError, match=message):
        catalogue.glmm(f"y ~ {term}", DATA)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("x", dict(kind="bym2", time="t", dynamics="ar1", spatial=False)),
        ("x + rw2(t)", dict(kind="icar", time="t", dynamics="rw", spatial=False)),
        ("varying(x) + rw1(t, spatial=True)", dict(kind="icar")),
    ],
)
def test_nuts_agrees_with_quadrature_in_its_estimates_and_forecasts(terms, options):
    model = catalogue.car(f"count ~ {terms}", DATA, family="poisson", graph=LINE, area="area", **options)
    nested, sampled = adapters.quadrature(model), adapters.nuts(model, draws=1500, seed=0)
    assert (sampled.mc_error < 0.07 * sampled.summary()["sd"]).all()
    for one, other in (
        (each.summary() for each in (nested, sampled)),
        (f.predict(UNSEEN, "link") for f in (nested, sampled)),
    ):
        width = other["upper"] - other["lower"]
        assert (abs(one.iloc[:, 0] - other.iloc[:, 0]) < 0.07 * width).all()
    np.testing.assert_allclose(one["upper"] - one["lower"], width, rtol=0.12)


OHIO = {
    "": ([-0.12207, 0.35088, 0.10661, 0.16544, 0.03596], -5911.3428),
    "iid(year, by=area)": ([-0.12342, 0.35880, 0.10672, 0.16538, 0.03156, 0.04256], -5902.2382),
    "rw1(year, by=area)": ([-0.12377, 0.36037, 0.10717, 0.16605, 0.03313, 0.03951], -5890.8248),
    "iid(year, spatial=True)": ([-0.12256, 0.35451, 0.10667, 0.16547, 0.03242, 0.03612], -5901.2012),
    "rw1(year, spatial=True)": ([-0.12300, 0.35701, 0.10836, 0.16558, 0.03293, 0.04108], -5888.0382),
}


def test_ohios_stationary_leroux_autoregression(data_folder):
    fit = adapters.laplace(ohio(dynamics="ar1", time="year", kind="leroux", spatial=False))
    intercept, slope, tau, rho, autocorrelation = fit.summary()["estimate"]
    assert fit.checks.ok and fit.loglik == pytest.approx(-5895.2607, abs=1e-3)
    assert [intercept, slope, tau**-0.5, rho] == pytest.approx([-0.14838, 0.35919, 0.40917, 0.8918], abs=1e-3)
    assert autocorrelation == pytest.approx(0.99504, abs=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize("interaction", OHIO)
def test_ohios_knorr_held_interactions(data_folder, interaction):
    fit, (expected, loglik) = adapters.laplace(ohio(f"rw1(year) + {interaction or 1}")), OHIO[interaction]
    intercept, slope, sigma, mixing, *sds = fit.summary()["estimate"]
    assert fit.checks.ok and fit.loglik == pytest.approx(loglik, abs=1e-3)
    assert [intercept, slope, sigma * mixing**0.5, sigma * (1 - mixing) ** 0.5, *sds] == pytest.approx(
        expected, abs=5e-4
    )


def test_holding_out_the_future_scores_the_forecasts_of_fits_that_never_saw_it(counts):
    result = criticism.cross_validate(adapters.laplace(counts), 2, future=True, workers=1)
    assert list(result.table.index) == ["8", "9"] and (result.fold.astype(float) == DATA["t"][DATA["t"] >= 8]).all()
    options = dict(family="poisson", kind="leroux", graph=GRAPH, area="area", time="t", dynamics="ar1", spatial=False)
    past, held = adapters.laplace(catalogue.car("count ~ x", DATA[DATA["t"] < 8], **options)), DATA[DATA["t"] == 8]
    np.testing.assert_allclose(result.predictions.loc[held.index, "mean"], past.predict(held)["mean"], rtol=2e-3)
    with pytest.raises(sglmm.InputError, match="need 7 times"):
        criticism.cross_validate(past, 5, future="t")
