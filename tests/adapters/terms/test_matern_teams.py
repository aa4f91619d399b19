"""Fields that share a kernel are reviewed and refined as one."""

from unittest.mock import Mock

import numpy as np
import pandas as pd
import pymc as pm
import pytest

from sglmm import adapters, catalogue
from sglmm._core.named import Named
from sglmm.adapters.engine.resolution import resolve
from sglmm.adapters.engine.trials import Trials
from sglmm.adapters.graph.model import LatentGaussianModel
from sglmm.adapters.terms.matern.mesh_bias import expected_shifts
from support import twins

COORDS = ("sx", "sy")


def survey(rows, nu=1, range_=0.5, years=3):
    rng = np.random.default_rng(0)
    sites, x, year = rng.uniform(size=(rows, 2)), rng.normal(size=rows), np.arange(rows) % years
    root = np.linalg.cholesky(twins.matern_covariance(sites, sites, 1, range_, nu) + 1e-9 * np.eye(rows))
    constant, slope, *yearly = rng.normal(size=(2 + years, rows)) @ root.T
    data = pd.DataFrame(sites, columns=COORDS).assign(x=x, year=year, noise=rng.normal(0, 0.3, rows))
    return data.assign(
        sloped=constant + x * slope / 2 + data["noise"], changing=constant + np.choose(year, yearly) / 2 + data["noise"]
    )


def neighbour_checks(model, approx):
    checks = resolve(LatentGaussianModel(model, "ml", None), approx).checks
    return [check for check in checks if check.name == "neighbours"]


def fitted_trials(model, edge):
    resolved = resolve(LatentGaussianModel(model, "ml", None), adapters.Mesh(edge))
    return Trials(resolved.optimum, [own[0] for field, own in resolved.blocks.items() if field.has_choice])


@pytest.mark.parametrize(("shared_range", "reviews"), [(True, 1), (False, 2)])
def test_one_check_speaks_for_all_that_share_a_range(shared_range, reviews):
    model = catalogue.matern(
        "changing ~ x", survey(450, 0.5), coords=COORDS, nu=0.5, time="year", shared_range=shared_range
    )
    checks = neighbour_checks(model, adapters.Vecchia(3))
    assert len(checks) == reviews
    assert ("'field' and 'field_time'" in str(checks[0])) == shared_range


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"), [("sloped ~ varying(x)", {}), ("changing ~ x", {"time": "year", "dynamics": "ar1"})]
)
def test_the_default_meshes_of_two_fields_pass_and_are_near_the_exact_fit(formula, options, monkeypatch):
    monkeypatch.setattr("sglmm.adapters.terms.matern.refinement.LARGEST_EXACT", 100)
    monkeypatch.setattr("sglmm.adapters.terms.matern.automatic._MOST_ENTRIES", 0)
    monkeypatch.setattr("sglmm.adapters.terms.matern.term.Matern._instead", lambda *_: lambda cost: None)
    model = catalogue.matern(formula, survey(750), coords=COORDS, **options)
    fit, exact = adapters.laplace(model), adapters.laplace(model, approx=adapters.Exact()).summary()
    assert fit.checks["mesh"].ok and len({approx.max_edge for approx in fit.approx.values()}) == 1
    assert ((fit.summary() - exact)["estimate"].abs() < 0.3 * exact["sd"]).all()


def test_fields_with_different_approximations_are_reviewed_apart():
    model = catalogue.matern("sloped ~ varying(x)", survey(300, 0.5), coords=COORDS, nu=0.5)
    assert len(neighbour_checks(model, {"field": adapters.Vecchia(6), "varying(x)": adapters.Vecchia(8)})) == 2


def test_the_datas_precision_among_two_fields_is_that_of_the_dense_model_with_its_nugget_integrated_out():
    data = pd.concat([survey(40)] * 3, ignore_index=True).assign(x=np.random.default_rng(1).normal(size=120))
    model = catalogue.matern("sloped ~ varying(x)", data, coords=COORDS, nugget=True)
    trials = fitted_trials(pm.do(model, {"noise": 0.5, "nugget": 0.3}), 0.2)
    at_site = 1.0 * (data[list(COORDS)].to_numpy()[:, None] == trials.blocks[0].sites).all(axis=2)
    design = np.hstack([at_site * (1 if b.variable.name == "field" else data[["x"]].to_numpy()) for b in trials.blocks])
    expected = design.T @ np.linalg.solve(0.5**2 * np.eye(120) + 0.3**2 * at_site @ at_site.T, design)
    np.testing.assert_allclose(trials.data_precision().toarray(), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("sloped ~ varying(x)", {}),
        pytest.param("changing ~ x", {"time": "year"}, marks=pytest.mark.slow),
        pytest.param("changing ~ x", {"time": "year", "dynamics": "ar1"}, marks=pytest.mark.slow),
        pytest.param("changing ~ x", {"time": "year", "dynamics": "rw"}, marks=pytest.mark.slow),
    ],
)
def test_the_predicted_bias_of_two_fields_is_the_expected_score_under_the_exact_ones(formula, options):
    """The twin has the exact fields' projections on the mesh, as the prediction does."""
    data, edge, noise = survey(1500), 0.1, 0.2
    trials = fitted_trials(pm.do(catalogue.matern(formula, data, coords=COORDS, **options), {"noise": noise}), edge)
    blocks, sites = trials.blocks, data[list(COORDS)].to_numpy()
    mesh = next(block for block in blocks if block.variable.name == "field")
    basis = mesh.mesh.interpolation(*mesh.mesh.locate(sites)).toarray()
    point = {"range": 0.6, "field": 1.0, "other": 0.7, "autocorrelation": 0.5}

    def values(at):
        own = (at["field" if block is mesh else "other"] for block in blocks)
        return [Named(sigma=sigma, range=at["range"], autocorrelation=at["autocorrelation"]) for sigma in own]

    def slopes(function):
        return [(function(point | {name: 1.0001 * at}) - function(point)) / 1e-4 for name, at in point.items()]

    def among_rows(at):
        year = data["year"].to_numpy()
        lags, steps = np.abs(np.subtract.outer(year, year)), 1 + np.minimum.outer(year, year)
        in_time = {"ar1": at["autocorrelation"] ** lags, "rw": steps}.get(options.get("dynamics"), lags == 0)
        return at["field"] ** 2 + at["other"] ** 2 * (in_time if options else np.outer(data["x"], data["x"]))

    def assumed(at):
        precision = mesh.pattern.matrix(mesh.precision(values(at)[0])).toarray()
        return among_rows(at) * (basis @ np.linalg.solve(precision, basis.T)) + noise**2 * np.eye(len(data))

    grid = np.stack(np.meshgrid(*[np.linspace(-edge, 1 + edge, 56)] * 2), axis=-1).reshape(-1, 2)
    projection = basis @ np.linalg.pinv(mesh.mesh.interpolation(*mesh.mesh.locate(grid)).toarray(), rcond=1e-3)
    true = among_rows(point) * (projection @ twins.matern_covariance(grid, grid, 1, 0.6, 1) @ projection.T)
    inverse = np.linalg.inv(assumed(point))
    excess = inverse @ (true + noise**2 * np.eye(len(data))) @ inverse - inverse
    expected = [np.vdot(excess, change) / 2 for change in slopes(assumed)]

    estimate = Mock(
        blocks=blocks, all_values=values(point), values=values(point)[0], data_precision=trials.data_precision
    )
    estimate.shifts_from = lambda quantities: np.array(slopes(lambda at: quantities(values(at))))
    # The autocorrelation's score is a difference between the sheets', so its error is on their scale.
    assert expected_shifts(estimate, mesh.sites)(edge) == pytest.approx(expected, rel=0.25, abs=0.05 * expected[0])
    assert max(expected[1:3]) < -1
