"""The two estimates of the marginal density's curvature that take no new evaluation."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

from sglmm import adapters, catalogue
from sglmm.adapters.engine import coefficient_curvature, optimum, search
from sglmm.adapters.engine.information import average_information
from sglmm.adapters.engine.resolution import resolve
from sglmm.adapters.graph.model import LatentGaussianModel
from support import twins
from support.survival import patients
from support.twins import COORDS


def top_of(model, approx="auto"):
    return resolve(LatentGaussianModel(model, "ml", None), approx).optimum


def assert_has_the_information_of(top, covariance, y, design):
    """`covariance` is the response's, as a function of the parameters by name."""
    off_the_top = top.evaluation.at(np.append(top.theta + 0.2, np.zeros(design.shape[1])))
    theta, hyper = off_the_top.x[: len(top.theta)], top.hyper

    def at(theta):
        return covariance(pd.Series(hyper.table(theta[None])[0], hyper.rows))

    inverse = np.linalg.inv(at(theta))
    projection = inverse - inverse @ design @ np.linalg.solve(design.T @ inverse @ design, design.T @ inverse)
    working = np.array([(at(theta + h) - at(theta - h)) / 2e-5 @ projection @ y for h in 1e-5 * np.eye(len(theta))])
    expected = working @ projection @ working.T / 2
    np.testing.assert_allclose(average_information(off_the_top.marginal), expected, atol=1e-4 * expected.max())


def test_a_search_does_not_swing_about_the_top_where_the_information_is_half_of_the_curvature(monkeypatch):
    rng = np.random.default_rng(0)
    group = np.arange(3000) // 3
    data = pd.DataFrame({"g": group, "y": rng.normal(size=1000)[group] + rng.normal(size=3000)})
    top = top_of(catalogue.glmm("y ~ (1 | g)", data))
    start = top.evaluation.at(top.evaluation.x + np.pad(np.full(2, 0.1), (0, 1)))
    monkeypatch.setattr(search, "average_information", lambda marginal: 0.55 * top.curvature[:2, :2])
    assert top.evaluation.value - search.bfgs(start, steps=4)[0].value < 0.1


@pytest.mark.parametrize("approx", [adapters.Exact(), adapters.Vecchia(59)])
def test_the_average_information_of_a_matern_field_is_the_dense_formulas(approx):
    data = twins.point_data("gaussian", size=60)
    sites = data[list(COORDS)].to_numpy()

    def covariance(p):
        return twins.matern_covariance(sites, sites, p["sigma"], p["range"], 1) + p["noise"] ** 2 * np.eye(60)

    top = top_of(catalogue.matern("y ~ x", data, coords=COORDS), approx)
    assert_has_the_information_of(top, covariance, data["y"], np.column_stack([np.ones(60), data["x"]]))


@pytest.mark.parametrize(("kind", "names"), [("bym2", ["sigma", "mixing"]), ("leroux", ["tau", "rho"])])
def test_that_of_a_lattice_is_too(kind, names):
    rng, graph = np.random.default_rng(0), twins.archipelago()
    area = np.arange(graph.shape[0]).repeat(3)
    y = twins.draw(twins.car_covariance(graph, "bym2", 1, 0.6), rng)[area] + rng.normal(0, 0.4, len(area))

    def covariance(p):
        return twins.car_covariance(graph, kind, *p[names])[np.ix_(area, area)] + p["noise"] ** 2 * np.eye(len(y))

    top = top_of(catalogue.car("y ~ 1", {"y": y, "area": area}, family="gaussian", graph=graph, area="area", kind=kind))
    assert_has_the_information_of(top, covariance, y, np.ones((len(y), 1)))


def sparse_counts(side):
    rng, (row, column) = np.random.default_rng(0), np.indices((side, side)).reshape(2, -1)
    data = pd.DataFrame({"x": rng.normal(size=side**2), "kind": rng.choice(list("abcd"), side**2)})
    data["y"] = rng.poisson(np.exp(np.sin(row / 2) + np.cos(column / 3) + rng.normal(size=side**2) - 1))
    return catalogue.car("y ~ x + kind", data, family="poisson", kind="icar", graph=twins.grid_graph(side, side))


@pytest.mark.parametrize(
    "declare",
    [lambda: sparse_counts(8), lambda: catalogue.coxph("Surv(time, died) ~ x + sex", patients(90, 60), coords=COORDS)],
)
def test_with_many_probes_the_log_determinants_hessian_is_that_of_differences(declare, monkeypatch):
    monkeypatch.setattr(optimum, "_NEGLIGIBLE", 0)
    monkeypatch.setattr(optimum, "_STEP", 1e-4)
    monkeypatch.setattr(coefficient_curvature, "_PROBES", 4000)
    top = top_of(declare())
    marginal, root, size = top.evaluation.marginal, top.evaluation.objective.lagrange_root, len(top.theta)
    moves = marginal.mode.precision.solve(np.pad(root, ((top.system.size - len(root), 0), (0, 0))))
    expected = root.T @ moves[-len(root) :] - top.curvature[size:, size:]
    found = coefficient_curvature.log_det_hessian(marginal, moves)
    np.testing.assert_allclose(found, expected, atol=0.05 * np.abs(expected).max())


def test_standard_errors_from_the_estimate_are_those_from_differences(monkeypatch):
    model, calls, estimate = sparse_counts(23), [], optimum.log_det_hessian
    monkeypatch.setattr(optimum, "log_det_hessian", lambda *given: calls.append(None) or estimate(*given))
    quick = adapters.laplace(model).summary()
    assert calls
    monkeypatch.setattr(optimum, "_NEGLIGIBLE", 0)
    np.testing.assert_allclose(quick["sd"], adapters.laplace(model).summary()["sd"], rtol=0.003)


def test_the_search_suits_a_hyperparameter_with_large_units():
    rng, group = np.random.default_rng(0), np.arange(30).repeat(5)
    effects = rng.normal(size=30)[group]
    counts, sizes = rng.poisson(np.exp(1 + effects / 2)), effects + rng.normal(0, 0.5, 150)

    def loading(unit):
        with pm.Model() as model:
            u = pm.Normal("u", 0, pm.HalfNormal("sd_u"), shape=30)[group]
            pm.Poisson("counts", pm.math.exp(pm.Normal("a") + u), observed=counts)
            mean = pm.Normal("b", 0, unit) + pm.Normal("loading", 1, unit) * u
            pm.Normal("sizes", mean, pm.HalfNormal("noise", unit), observed=unit * sizes)
        return adapters.laplace(model).summary().loc["loading", ["estimate", "sd"]] / unit

    np.testing.assert_allclose(loading(300), loading(1), rtol=0.01)
