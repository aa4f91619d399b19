"""The nearest-neighbour process, against its dense definition and against the exact field."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest

import sglmm
from sglmm import adapters, catalogue, plots
from sglmm._core.linalg.incomplete import IncompleteFactor
from sglmm._core.named import Named
from sglmm.adapters import Exact, Knots, Vecchia
from sglmm.adapters.engine.resolution import resolve
from sglmm.adapters.graph.model import LatentGaussianModel
from sglmm.adapters.terms.matern.conditionals import FLOOR, Cliques
from sglmm.adapters.terms.matern.ordering import Ordering
from sglmm.adapters.terms.matern.vecchia import Neighboured
from sglmm.catalogue.fields.kernel import Kernel
from sglmm.catalogue.fields.matern_rv import company_of
from sglmm.catalogue.terms.base import Placement
from support import twins
from support.marks import slow
from support.matern_fields import (
    assert_has_gradient,
    assert_predicts_as,
    fixed,
    gaussian_loglik,
    in_space,
    in_time,
    rounded,
    survey,
)
from support.neighbours import among_rows, maximin, vecchia_covariance
from support.survival import patients
from support.twins import COORDS, FORMULA

XY, DATA = list(COORDS), survey(sites=20, visits=70)
NEW = pd.concat([DATA[:5].assign(t=[1.0, 3, 0, 8, 12]), DATA[5:10].assign(sx=0.41, t=[2.0, 7, 5, -2, 9])])


def block_on(sites, nu, neighbours):
    return Neighboured(catalogue.MaternField.dist(sites, 1.0, 0.5, nu), neighbours, FLOOR)


def covariance_in(block, values):
    return np.linalg.inv(block.pattern.matrix(block.precision(values)).toarray())


def shift_between(fit, exact):
    """In standard errors, and on the log scale for what is positive."""
    one, other = fit.summary()["estimate"], exact.summary()
    gaps = np.where(one.index.isin(["sigma", "range", "noise"]), np.log(abs(one / other["estimate"])), np.nan)
    gaps = np.where(np.isnan(gaps), one - other["estimate"], gaps * other["estimate"])
    return float(np.abs(gaps / other["sd"]).max())


def gaussian_data(size, nu, range_, noise=0.3, seed=0):
    rng = np.random.default_rng(seed)
    sites, x = rng.uniform(size=(size, 2)), rng.normal(size=size)
    y = 1 + 0.5 * x + twins.draw(in_space(sites, sites, range_, nu), rng) + noise * rng.normal(size=size)
    return pd.DataFrame(sites, columns=XY).assign(x=x, y=y)


@pytest.mark.parametrize(("dimensions", "nu"), [(1, 0.8), (2, 0.5), (2, 1.7), (3, 1.0)])
def test_its_law_and_its_draws_are_the_definitions(dimensions, nu):
    rng, values = np.random.default_rng(0), Named(sigma=1.0, range=0.3)
    sites = rng.uniform(size=(150, dimensions)) ** 2
    block = block_on(sites, nu, 6)
    expected = vecchia_covariance(sites, in_space(sites, sites, 0.3, nu) + FLOOR * np.eye(150), 6)
    np.testing.assert_array_equal(Ordering.of(sites).order, maximin(sites))
    np.testing.assert_allclose(covariance_in(block, values), expected, atol=1e-6)
    assert block.log_det(values) == pytest.approx(-np.linalg.slogdet(expected)[1], abs=1e-5)
    draws = np.array([block.draw(values, rng) for _ in range(4000)])
    assert np.abs(np.cov(draws.T) - expected).max() < 0.14  # six standard errors


def test_with_a_known_shape_its_neighbours_are_the_nearest_on_the_round_map():
    sites, values = np.random.default_rng(0).uniform(size=(150, 2)), Named(sigma=1.0, range=0.3)
    block = Neighboured(
        catalogue.MaternField.dist(sites, 1.0, 0.5, 1.0), 6, FLOOR, shape=Kernel(1.0, 1.0, diagonal=4.0)
    )
    expected = vecchia_covariance(rounded(sites, 4.0, 45.0), in_space(sites, sites, 0.3) + FLOOR * np.eye(150), 6)
    np.testing.assert_allclose(covariance_in(block, values), expected, atol=1e-6)


@pytest.mark.parametrize("name", ["range", "nu", "axial", "diagonal"])
def test_the_slopes_of_its_weights_are_their_differences(name):
    cliques, kernel = (
        Cliques([Ordering.of(np.random.default_rng(0).uniform(size=(45, 2)))], 6),
        Kernel(0.4, 1.3, 1.5, 0.8),
    )
    below, above = (
        cliques.roots(replace(kernel, **{name: getattr(kernel, name) * np.exp(h)}), FLOOR)[0] for h in (-1e-4, 1e-4)
    )
    np.testing.assert_allclose(cliques.roots(kernel, FLOOR, [name])[1], (above - below) / 2e-4, rtol=1e-5, atol=1e-5)


def test_on_a_grid_it_follows_the_sites_through_a_change_of_order_and_unit():
    grid, shuffled = np.indices((9, 7)).reshape(2, -1).T * 1.0, np.random.default_rng(0).permutation(63)
    plain = covariance_in(block_on(grid, 1.0, 4), Named(sigma=1.0, range=3.0))
    moved = covariance_in(block_on(1e3 * grid[shuffled] + 5e6, 1.0, 4), Named(sigma=1.0, range=3e3))
    np.testing.assert_allclose(moved, plain[np.ix_(shuffled, shuffled)], atol=1e-9)


@pytest.mark.parametrize(
    ("adapter", "family"),
    [(adapters.laplace, "poisson"), slow(partial(adapters.quadrature, k=15), "gaussian"), (adapters.vem, "binomial")],
)
def test_with_all_the_sites_as_neighbours_it_is_exact(adapter, family, tmp_path):
    data = twins.point_data(family, size=46, nu=0.8)
    model = catalogue.matern("y ~ x", data[:40], family=family, coords=COORDS, nu=0.8, **twins.trials_of(family))
    model = fixed(model, noise=0.4)
    fit, exact = adapter(model, approx=Vecchia(39)), adapter(model, approx=Exact())
    assert shift_between(fit, exact) < 5e-3 and "0.00 standard errors" in fit.checks["neighbours"].message
    np.testing.assert_allclose(fit.summary()["sd"], exact.summary()["sd"], rtol=5e-3)
    fit.save(tmp_path / "fit.nc")
    loaded, new = sglmm.load(tmp_path / "fit.nc"), data[36:].assign(sx=lambda rows: rows["sx"] * [*[1] * 9, 3])
    assert loaded.approx == {"field": Vecchia(39)}
    np.testing.assert_allclose(loaded.predict(new, scale="link"), exact.predict(new, scale="link"), atol=5e-3)


def test_anisotropy_and_smoothness_are_estimated_at_the_twins_maximum():
    data = survey(sites=70, visits=140, times=[1.0], anisotropy=(3.0, 30.0), noise=0.1)
    model = catalogue.matern("y ~ x", data, coords=COORDS, anisotropic=True, nu="estimate")

    def loglik(p):
        shape = p["range"], p["nu"], (p["anisotropy[ratio]"], p["anisotropy[angle]"])
        return gaussian_loglik(data, p["sigma"] ** 2 * among_rows(data[XY], lambda s: in_space(s, s, *shape), 5), p)

    assert_has_gradient(adapters.laplace(model, approx=Vecchia(5)), loglik)


def test_an_anisotropic_fit_is_nearer_the_exact_law_than_plain_neighbours_would_be():
    data = survey(sites=250, visits=250, times=[1.0], range_=0.3, anisotropy=(8.0, 30.0), noise=0.05)
    model = fixed(catalogue.matern("y ~ x", data, coords=COORDS, anisotropic=True), noise=0.05)
    top = resolve(LatentGaussianModel(model, "ml", None), Vecchia(12)).optimum
    (block,), sites = top.system.sparse_blocks, data[XY].to_numpy()
    values = top.evaluation.marginal.matrices.values[block]
    exact = block.kernel(values).between(sites, sites) + FLOOR * np.eye(250)
    # Twice the Kullback–Leibler divergence, since each site's regression is exact.
    own, plain = (
        np.linalg.slogdet(each)[1] - np.linalg.slogdet(exact)[1]
        for each in (covariance_in(block, values), vecchia_covariance(sites, exact, 12))
    )
    assert 0 < own < plain / 3


@pytest.mark.parametrize("dynamics", ["iid", "ar1", slow("rw")])
def test_over_time_it_equals_its_twin_and_with_all_the_sites_it_forecasts_exactly(dynamics, tmp_path):
    model = catalogue.matern("y ~ varying(x)", DATA, coords=COORDS, time="t", dynamics=dynamics, spatial=False)
    model = fixed(model, **{"sigma_varying(x)": 0.2})

    def covariance(rows, p, neighbours):
        def space(chosen):
            return among_rows(rows[XY][chosen], lambda sites: in_space(sites, sites, p["range"]), neighbours)

        constant = space(np.ones(len(rows), bool))
        changing = constant * in_time(dynamics, rows["t"], rows["t"], p.get("autocorrelation_time"))
        for time in set(rows["t"]) if dynamics == "iid" else ():
            changing[np.ix_(rows["t"] == time, rows["t"] == time)] = space(rows["t"] == time)
        return 0.04 * np.outer(rows["x"], rows["x"]) * constant + p["sigma_time"] ** 2 * changing

    fit = adapters.laplace(model, approx=Vecchia(3))
    assert_has_gradient(fit, lambda p: gaussian_loglik(DATA, covariance(DATA, p, 3), p))
    assert fit.simulate(2, seed=0).shape == (len(DATA), 2)
    values = fit.summary()["estimate"].drop(["Intercept", "x", "noise"]).to_dict()
    adapters.laplace(fixed(model, **values), approx=Vecchia(19)).save(tmp_path / "fit.nc")
    assert_predicts_as(sglmm.load(tmp_path / "fit.nc"), DATA, NEW, lambda rows: covariance(rows, values, 99))


@pytest.mark.parametrize("nu", [slow(0.5), 2.5])
@pytest.mark.slow
def test_it_predicts_across_a_gap_as_the_exact_field_does(nu):
    data = gaussian_data(1000, nu, 0.4)
    is_new = (np.hypot(data["sx"] - 0.5, data["sy"] - 0.5) < 0.2) | (data.index < 50)
    model = fixed(catalogue.matern("y ~ x", data[~is_new], coords=COORDS, nu=nu), sigma=1.0, range=0.4, noise=0.3)
    found, exact = (adapters.laplace(model, approx=each).predict(data[is_new]) for each in (Vecchia(30), Exact()))
    assert np.sqrt(np.mean(((found - exact)["mean"] / exact["sd"]) ** 2)) < 0.1
    np.testing.assert_allclose(found["sd"], exact["sd"], rtol=0.06)


def test_what_it_leaves_out_has_the_covariance_of_krigings_errors():
    rng = np.random.default_rng(0)
    sites, points = rng.uniform(size=(200, 2)), rng.uniform(0.8, 1.3, size=(30, 2))
    projector = block_on(sites, 1.0, 10).projector(Named(sigma=1.0, range=0.5))
    placement = Placement(np.full(30, -1), points)
    weights, both = projector(placement)[0].toarray(), np.vstack([sites, points])
    errors = np.hstack([-weights, np.eye(30)])
    found = projector.left_out_covariance(placement, np.arange(12))
    np.testing.assert_allclose(found, errors @ in_space(both, both, 0.5) @ errors[:12].T, atol=1e-9)
    np.testing.assert_allclose(found.diagonal(), projector(placement)[1][:12], atol=1e-6)


@pytest.mark.parametrize("dynamics", [None, "iid", "ar1"])
def test_a_total_beyond_the_map_has_the_exact_fields_uncertainty(dynamics):
    over_time = {"time": "t", "dynamics": dynamics, "spatial": False} if dynamics else {}
    model = catalogue.matern("y ~ x", DATA, coords=COORDS, **over_time)
    model = fixed(model, range=0.5, sigma=1.0, sigma_time=1.0, autocorrelation_time=0.6)
    grid = pd.DataFrame(np.indices((6, 6)).reshape(2, -1).T / 8 + 0.7, columns=XY).assign(x=0.0)
    grid = pd.concat([grid.assign(t=time) for time in (2.0, 8.0)])
    found, exact = (adapters.laplace(model, approx=each).total(grid, by="t") for each in (Vecchia(19), Exact()))
    assert ((found - exact)["mean"].abs() < 0.15 * exact["sd"]).all()
    np.testing.assert_allclose(found["sd"], exact["sd"], rtol=0.12)


def test_its_check_measures_its_error_and_the_remedy_works():
    model = catalogue.matern("y ~ x", gaussian_data(450, 2.5, 0.3, noise=0.1), coords=COORDS, nu=2.5)
    exact, coarse = adapters.laplace(model, approx=Exact()), adapters.laplace(model, approx=Vecchia(2))
    check = coarse.checks["neighbours"]
    assert not check.ok
    assert 0.5 < float(re.search(r"about ([\d.]+)", check.message)[1]) / shift_between(coarse, exact) < 2
    mended = adapters.laplace(model, approx=Vecchia(int(re.search(r"neighbours=(\d+)", check.remedy)[1])))
    assert mended.checks["neighbours"].ok and shift_between(mended, exact) < 1.2


def test_sites_that_all_but_coincide_do_not_break_a_smooth_field():
    data = survey(sites=100, visits=200, times=[1.0], nu=3.5)
    model = catalogue.matern("y ~ x", data.assign(sx=data["sx"] + 1e-12 * data.index), coords=COORDS, nu=3.5)
    fit, exact = (adapters.laplace(model, approx=each) for each in (Vecchia(40), Exact()))
    assert fit.checks.ok and shift_between(fit, exact) < 0.1
    np.testing.assert_allclose(fit.summary()["sd"], exact.summary()["sd"], rtol=0.05)


@pytest.mark.parametrize(
    ("nu", "range_", "kind"),
    [(0.5, 0.3, Vecchia), slow(2.5, 0.1, Vecchia), slow(1.0, 0.06, Vecchia), slow(3.5, 1.0, Knots)],
)
def test_auto_takes_it_where_knots_or_a_mesh_would_cost_more(nu, range_, kind, monkeypatch):
    monkeypatch.setattr("sglmm.adapters.terms.matern.refinement.LARGEST_EXACT", 500)
    model = fixed(catalogue.matern("y ~ x", gaussian_data(700, nu, range_), coords=COORDS, nu=nu), noise=0.3)
    fit = adapters.laplace(model)
    assert type(fit.approx["field"]) is kind and fit.checks.ok
    assert shift_between(fit, adapters.laplace(model, approx=Exact())) < 0.3


@pytest.mark.parametrize("family", ["gaussian", slow("delta_lognormal")])
def test_auto_takes_it_though_most_sites_have_no_response_for_the_field(family, monkeypatch):
    monkeypatch.setattr("sglmm.adapters.terms.matern.refinement.LARGEST_EXACT", 500)
    data = gaussian_data(900, 0.5, 0.3)
    is_seen = gaussian_data(900, 0.5, 0.3, noise=2)["y"].rank() > 540
    data = data.assign(w=1.0 * is_seen) if family == "gaussian" else data.assign(y=np.exp(data["y"]) * is_seen, w=1.0)
    model = catalogue.matern("y ~ x", data, weights="w", coords=COORDS, family=family, nu=0.5)
    fit = adapters.laplace(model)
    assert {type(approx) for approx in fit.approx.values()} == {Vecchia}
    assert shift_between(fit, adapters.laplace(model, approx=Exact())) < 0.3


@pytest.mark.parametrize(
    ("family", "anisotropic", "together"),
    [("hurdle_poisson", False, 2), ("hurdle_poisson", True, 4), ("zipoisson", False, 3)],
)
def test_the_fields_of_parts_that_are_fitted_apart_have_separate_budgets(family, anisotropic, together):
    options = {"family": family, "coords": COORDS, "anisotropic": anisotropic, "zero": "~ varying(x)"}
    model = catalogue.matern("y ~ varying(x)", twins.point_data("zipoisson"), **options)
    assert company_of(model["varying(x)"]).fields == company_of(model["zero:varying(x)"]).fields == together


def test_auto_keeps_within_a_small_machines_memory_and_says_what_that_costs(monkeypatch):
    monkeypatch.setattr("sglmm.adapters.terms.matern.refinement.LARGEST_EXACT", 500)
    model = fixed(catalogue.matern("y ~ x", gaussian_data(700, 3.5, 0.12), coords=COORDS, nu=3.5), noise=0.3)
    monkeypatch.setattr("sglmm._core.memory._machine_memory", lambda: 20e6)
    fit = adapters.laplace(model)
    assert 100 < fit.approx["field"].count <= 20e6 / 2 / (112 * 700)
    assert "rank" in [check.name for check in fit.checks.failed]


@pytest.mark.parametrize(
    ("formula", "options", "adapter", "is_screened"),
    [
        ("count ~ x", {}, adapters.laplace, True),
        slow("count ~ x", {"nugget": True, "anisotropic": True}, adapters.laplace, True),
        slow("count ~ x", {"time": "year", "spatial": False}, adapters.laplace, True),
        slow("count ~ s(x)", {}, partial(adapters.laplace, correct=True), True),
        slow("count ~ x", {}, adapters.quadrature, True),
        slow("count ~ x + (1 | year)", {}, adapters.laplace, True),
        slow("count ~ x + (1 | vessel)", {"nugget": True}, partial(adapters.laplace, correct=True), True),
        slow("count ~ x + (x | vessel)", {}, adapters.laplace, True),
        slow("count ~ x + rw1(vessel)", {}, adapters.quadrature, True),
        slow("count ~ x + (1 | trip)", {}, adapters.laplace, False),
        ("count ~ varying(x)", {}, adapters.laplace, True),
        slow("count ~ varying(x) + (1 | vessel)", {"nugget": True}, partial(adapters.laplace, correct=True), True),
        slow("count ~ x", {"time": "year", "dynamics": "rw"}, adapters.laplace, True),
        slow("count ~ x", {"time": "year", "dynamics": "ar1", "spatial": False}, adapters.laplace, True),
        slow("count ~ x", {"time": "year"}, adapters.laplace, False),
    ],
)
def test_a_factor_with_no_fill_gives_the_complete_ones_fit(
    formula, options, adapter, is_screened, monkeypatch, tmp_path
):
    data, rng = gaussian_data(620, 1.0, 0.3, noise=0.4), np.random.default_rng(1)
    data = data.assign(count=rng.poisson(np.exp(data["y"] + np.sin(2 * data["x"]))), year=np.arange(620) % 2)
    data = data.assign(vessel=np.arange(620) % 7, trip=np.arange(620) % 35)
    if "vessel" in formula or "trip" in formula:
        effects = rng.normal(0, 0.4, (2, 7))[:, data["vessel"]]
        data["count"] = rng.poisson(np.exp(data["y"] + effects[0] + effects[1] * data["x"]))
    if "varying" in formula or "dynamics" in options:
        second = np.sin(7 * data[list(COORDS)]).sum(axis=1)
        multiplier = data["x"] / 3 if "varying" in formula else data["year"] - 0.5
        data["count"] = rng.poisson(np.exp(data["y"] + multiplier * second + np.sin(data["vessel"]) / 3))
    model = catalogue.matern(formula, data[20:], family="poisson", coords=COORDS, **options)
    complete = adapter(model, approx=Vecchia(12))
    expected = complete.predict(data[:40], scale="link")
    monkeypatch.setattr("sglmm.adapters.engine.screening.SCREENED_SIZE", 0)
    made = []
    monkeypatch.setattr(IncompleteFactor, "selected_inverse", counted(IncompleteFactor.selected_inverse, made))
    fit = adapter(model, approx=Vecchia(12))
    assert bool(made) == is_screened
    found = fit.predict(data[:40], scale="link")
    for own, other, column in [(fit.summary(), complete.summary(), "estimate"), (found, expected, "mean")]:
        assert ((own - other)[column].abs() < 0.03 * other["sd"]).all()
        np.testing.assert_allclose(own["sd"], other["sd"], rtol=0.03)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(sglmm.load(tmp_path / "fit.nc").predict(data[:40], scale="link"), found, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("frailty", ["", " + (1 | clinic)"])
def test_so_it_does_under_a_partial_likelihood(frailty, monkeypatch, tmp_path):
    data, made = patients(900, 900).assign(clinic=np.arange(900) % 9), []
    if frailty:
        data["time"] *= np.exp(data["clinic"] / 4)
    model = catalogue.coxph("Surv(time, died) ~ x + sex" + frailty, data[20:], coords=COORDS, nu=0.5)
    complete = adapters.laplace(model, approx=Vecchia(12))
    monkeypatch.setattr("sglmm.adapters.engine.screening.SCREENED_SIZE", 0)
    monkeypatch.setattr(IncompleteFactor, "selected_inverse", counted(IncompleteFactor.selected_inverse, made))
    fit = adapters.laplace(model, approx=Vecchia(12))
    assert made and fit.loglik == pytest.approx(complete.loglik, abs=0.05)
    found, expected = (each.predict(data[:40], scale="link") for each in (fit, complete))
    for own, other, column in [(fit.summary(), complete.summary(), "estimate"), (found, expected, "mean")]:
        assert ((own - other)[column].abs() < 0.03 * other["sd"]).all()
        np.testing.assert_allclose(own["sd"], other["sd"], rtol=0.03)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(sglmm.load(tmp_path / "fit.nc").predict(data[:40], scale="link"), found, rtol=1e-10)


def counted(method, calls):
    def wrapped(self):
        calls.append(None)
        return method(self)

    return wrapped


def test_bad_requests_are_refused():
    for neighbours in (0, 2.5, True, "many"):
        with pytest.raises(sglmm.InputError, match="neighbours"):
            Vecchia(neighbours)
    sites = pd.DataFrame(np.random.default_rng(0).uniform(size=(40_000, 3)), columns=[*XY, "y"])
    with pytest.raises(sglmm.InputError, match="Use fewer neighbours"):
        adapters.laplace(catalogue.matern("y ~ 1", sites, coords=COORDS), approx=Vecchia(30_000))
    with pytest.raises(sglmm.InputError, match="no mesh or knots"):
        plots.approximation_map(adapters.laplace(catalogue.matern("y ~ x", DATA, coords=COORDS), approx=Vecchia(5)))


@pytest.mark.slow
def test_mcml_finds_the_corrected_maximum():
    model = catalogue.matern(FORMULA, twins.point_data(nu=0.5), family="poisson", coords=COORDS, nu=0.5)
    corrected = adapters.laplace(model, approx=Vecchia(8), correct=True)
    sampled = adapters.mcml(model, approx=Vecchia(8), seed=0)
    assert shift_between(sampled, corrected) < 0.15 and sampled.loglik == pytest.approx(corrected.loglik, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"nu": 0.5}, {"time": "t", "spatial": False, "dynamics": "rw"}], ids=str)
def test_nuts_agrees_with_quadrature_in_its_estimates_and_predictions(options):
    data = survey(sites=30 if "time" in options else 70, visits=90)
    model = catalogue.matern("count ~ x", data, coords=COORDS, family="poisson", **options)
    nested = adapters.quadrature(model, approx=Vecchia(8))
    sampled = adapters.nuts(model, approx=Vecchia(8), draws=600, chains=2, tune=200, seed=0)
    for one, other in zip(*([fit.summary(), fit.predict(NEW, "link")] for fit in (nested, sampled)), strict=True):
        width = other["upper"] - other["lower"]
        assert (abs(one.iloc[:, 0] - other.iloc[:, 0]) < 0.08 * width).all()
    np.testing.assert_allclose(one["upper"] - one["lower"], width, rtol=0.15)
