"""A Matérn field over time, anisotropy and a free smoothness, under each method and in each entry."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

from sglmm import adapters, catalogue, criticism
from sglmm.adapters import Exact, Knots, Mesh
from support import twins
from support.matern_fields import fixed, in_space, in_time, own_mesh, survey
from support.regions import Region
from support.survival import patients
from support.twins import COORDS

XY, DATA = list(COORDS), survey(sites=24, visits=60)
NEW = pd.concat([DATA[:2].assign(t=[3.0, 9]), DATA[2:4].assign(sx=0.5, t=[2.0, 12])])


def counts(data=DATA, **options):
    return catalogue.matern("count ~ x", data, coords=COORDS, family="poisson", **options)


def breslow(data):
    """The partial log-likelihood, its gradient and minus its Hessian."""
    died = data["died"].to_numpy()
    at_risk = data["time"].to_numpy() >= data["time"].to_numpy()[died == 1, None]

    def expand(eta):
        totals = at_risk @ np.exp(eta)
        shares = at_risk * np.exp(eta) / totals[:, None]
        return (
            died @ eta - np.log(totals).sum(),
            died - shares.sum(axis=0),
            np.diag(shares.sum(axis=0)) - shares.T @ shares,
        )

    return expand


def test_a_cox_model_with_an_anisotropic_field_over_time_equals_its_twin():
    data = patients(90, 15).assign(year=lambda rows: rows.index % 4)
    options = {"time": "year", "dynamics": "ar1", "anisotropic": True, "nu": "estimate", "ties": "breslow"}
    values = {"sigma": 0.5, "sigma_time": 0.7, "range": 0.4, "autocorrelation_time": 0.6, "nu": 0.8}
    model = catalogue.coxph("Surv(time, died) ~ x", data, coords=COORDS, **options)
    fit = adapters.laplace(fixed(model, **values, anisotropy=[2.0, 50.0]))
    space = in_space(data[XY], data[XY], 0.4, 0.8, (2, 50))
    root = twins.root_of(space * (0.25 + 0.49 * in_time("ar1", data["year"], data["year"], 0.6)))
    mean = fit.summary().loc["x", "estimate"] * data["x"].to_numpy()
    assert fit.loglik == pytest.approx(twins.laplace_general(breslow(data), mean, root), abs=1e-4)
    assert fit.predict(data[:2].assign(year=6))["sd"].gt(0).all()


def test_aggregated_counts_at_independent_times_have_the_sum_of_their_likelihoods():
    region = Region(side=6, polygons=12)
    years = [region.polygons.assign(year=0), region.polygons.assign(year=1, cases=lambda t: t["cases"] // 2 + 5)]
    values = {"sigma": 0.6, "sigma_time": 0.6, "range": 4.0, "range_time": 4.0}
    both = pd.concat(years, ignore_index=True)
    joint = catalogue.aggregated("cases ~ 0 + C(year)", both, time="year", spatial=False, **region.layers)
    apart = [adapters.laplace(fixed(catalogue.aggregated("cases ~ 1", t, **region.layers), **values)) for t in years]
    assert adapters.laplace(fixed(joint, **values)).loglik == pytest.approx(sum(f.loglik for f in apart), abs=1e-4)


def test_cross_validation_can_hold_out_a_time():
    def fit_to(data):
        model = counts(data, time="t", dynamics="ar1", spatial=False)
        return adapters.laplace(fixed(model, range=0.5, autocorrelation_time=0.7, sigma_time=1.0))

    is_last = DATA["t"] == 7
    held_out = criticism.cross_validate(fit_to(DATA), folds=is_last, workers=1).predictions[is_last]
    np.testing.assert_allclose(held_out["mean"], fit_to(DATA[~is_last]).predict(DATA[is_last])["mean"], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("approx", [Exact(), Knots(8), own_mesh(5)], ids=str)
def test_mcml_finds_the_corrected_maximum(approx):
    model = fixed(counts(time="t", dynamics="rw", spatial=False, anisotropic=True), anisotropy=[1.5, 20.0])
    corrected, sampled = (
        adapters.laplace(model, approx=approx, correct=True),
        adapters.mcml(model, approx=approx, seed=0),
    )
    assert ((sampled.summary() - corrected.summary())["estimate"].abs() < 0.15 * corrected.summary()["sd"]).all()
    assert sampled.loglik == pytest.approx(corrected.loglik, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("approx", "options"),
    [
        (Exact(), {"time": "t", "dynamics": "ar1", "priors": {"autocorrelation_time": pm.Beta.dist(4, 3)}}),
        (own_mesh(5), {"time": "t", "dynamics": "rw"}),
        (Exact(), {"anisotropic": True}),
    ],
    ids=["exact", "mesh", "anisotropic"],
)
def test_nuts_agrees_with_quadrature_in_its_estimates_and_forecasts(approx, options):
    model = fixed(counts(spatial="time" not in options, **options), range=0.6)
    nested, sampled = (
        adapters.quadrature(model, approx=approx),
        adapters.nuts(model, approx=approx, draws=500, chains=2, tune=150, seed=0),
    )
    tables = [
        [f.summary().drop("anisotropy[angle]", errors="ignore"), f.predict(NEW, "link")] for f in (nested, sampled)
    ]
    for one, other in zip(*tables, strict=True):
        width = other["upper"] - other["lower"]
        assert (abs(one.iloc[:, 0] - other.iloc[:, 0]) < 0.08 * width).all()
    np.testing.assert_allclose(one["upper"] - one["lower"], width, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("nu", "kind"), [(1.0, Mesh), (2.5, Knots)])
def test_auto_keeps_two_approximated_fields_near_the_exact_fit(nu, kind, monkeypatch):
    data = survey(sites=420, visits=420, times=np.arange(3.0), nu=nu, range_=0.6, noise=1.0)
    model = catalogue.matern("y ~ x", data, coords=COORDS, time="t", nu=nu)
    exact = adapters.laplace(model, approx=Exact()).summary()
    for module in ("term", "automatic"):
        monkeypatch.setattr(f"sglmm.adapters.terms.matern.{module}.EXACT_SITES", 50)
    monkeypatch.setattr("sglmm.adapters.terms.matern.refinement.LARGEST_EXACT", 400)
    fit = adapters.laplace(model)
    shift = ((fit.summary() - exact)["estimate"].abs() / exact["sd"]).max()
    assert [type(used) for used in fit.approx.values()] == [kind, kind]
    assert fit.checks["mesh" if kind is Mesh else "rank"].ok and shift < 0.25
