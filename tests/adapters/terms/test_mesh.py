from unittest.mock import Mock

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import sglmm
from sglmm import adapters, catalogue
from sglmm._core.linalg import elimination
from sglmm._core.named import Named
from sglmm.adapters.engine.resolution import resolve
from sglmm.adapters.engine.trials import Trials
from sglmm.adapters.graph.model import LatentGaussianModel
from sglmm.adapters.terms.matern.costs import Costs
from sglmm.adapters.terms.matern.mesh import Meshed
from sglmm.adapters.terms.matern.mesh_bias import MeshBias
from sglmm.adapters.terms.matern.mesh_choice import Meshes
from sglmm.adapters.terms.matern.triangulation import Triangulation
from sglmm.catalogue.fields.kernel import Kernel
from sglmm.catalogue.fields.matern_rv import company_of
from support import twins
from support.regions import Region
from support.twins import COORDS, FORMULA

SITES = np.random.default_rng(0).uniform(size=(60, 2))


@pytest.mark.parametrize("sites", [SITES, SITES * [1e5, 1e3] + 5e6, np.outer(np.linspace(0, 1, 9), [1, 2])])
def test_the_triangulation_has_no_slivers_and_interpolates_planes(sites):
    edge = np.ptp(sites[:, 0]) / 15
    mesh = Triangulation.around(sites, edge)
    sides = np.linalg.norm(mesh.local[mesh.triangles] - mesh.local[np.roll(mesh.triangles, 1, axis=1)], axis=2)
    assert (sides.min(axis=1) / sides.max(axis=1)).min() > 0.25
    corners, weights = mesh.locate(np.vstack([sites, sites[:1] + 1000 * edge]))
    np.testing.assert_allclose((mesh.interpolation(corners, weights) @ mesh.vertices)[:-1], sites, atol=1e-6 * edge)
    assert weights.min() > -1e-8
    assert not weights[-1].any()
    assert np.linalg.norm(mesh.vertices[corners[:-1, 0]] - mesh.vertices[corners[:-1, 1]], axis=1).max() < 1.001 * edge


@pytest.mark.parametrize("nu", [1, 2])
def test_the_covariance_is_the_materns(nu):
    block, values = Meshed(catalogue.MaternField.dist(SITES, 1.0, 0.5, nu), 0.04), Named(sigma=1.0, range=0.5)
    precision, basis = block.pattern.matrix(block.precision(values)).toarray(), block.basis(values).toarray()
    covariance = basis @ np.linalg.solve(precision, basis.T)
    np.testing.assert_allclose(covariance, twins.matern_covariance(SITES, SITES, 1, 0.5, nu), atol=0.05)
    assert block.log_det(values) == pytest.approx(np.linalg.slogdet(precision)[1], rel=1e-7)


def test_a_large_meshs_interpolated_log_determinant_has_the_exact_value_and_slope(monkeypatch):
    block, ranges = Meshed(catalogue.MaternField.dist(SITES, 1.0, 0.5, 1), 0.04), 0.2 * np.exp(np.arange(12) / 1000)
    exact = np.array([block.log_det(Named(sigma=1.0, range=each)) for each in ranges])
    monkeypatch.setattr("sglmm.adapters.terms.matern.mesh._LARGE", 0)
    found = np.array([block.log_det(Named(sigma=1.0, range=each)) for each in ranges])
    assert 0 < np.abs(found - exact).max() < 1e-6
    np.testing.assert_allclose(np.diff(found), np.diff(exact), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("nu", "adapter"), [(1, adapters.laplace), (2, adapters.laplace), (1, adapters.quadrature)])
def test_a_meshed_fit_and_its_predictions_are_near_the_exact_ones(nu, adapter):
    data = twins.point_data(size=170, nu=nu)
    model = catalogue.matern(FORMULA, data[:150], family="poisson", coords=COORDS, nu=nu)
    meshed, exact = adapter(model, approx=adapters.Mesh()), adapter(model)
    assert meshed.checks.ok
    assert ((meshed.summary() - exact.summary())["estimate"].abs() < 0.2 * exact.summary()["sd"]).all()
    new = data[150:].assign(sx=np.append(data["sx"][150:167], [1.2, 1.6, 2.1]))
    found, expected = meshed.predict(new, scale="link"), exact.predict(new, scale="link")
    assert ((found - expected)["mean"].abs() < 0.25 * expected["sd"]).all()
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.15)


def test_a_coarse_mesh_fails_its_check_and_another_nu_is_refused():
    data = twins.point_data(size=150, nu=1)
    fit = adapters.laplace(catalogue.matern(FORMULA, data, family="poisson", coords=COORDS), approx=adapters.Mesh(0.2))
    assert "max_edge" in fit.checks["mesh"].remedy
    with pytest.raises(sglmm.InputError, match="nu=1 and nu=2"):
        adapters.laplace(
            catalogue.matern(FORMULA, data, family="poisson", coords=COORDS, nu=1.5), approx=adapters.Mesh()
        )
    with pytest.raises(sglmm.InputError, match="GB of memory"):
        adapters.laplace(fit.model, approx=adapters.Mesh(1e-5))


@pytest.mark.slow
def test_nuts_on_a_mesh_gives_quadratures_posterior_and_predictions():
    data = twins.point_data("gaussian", size=70, nu=1)
    # On so coarse a mesh the range mixes too slowly for short chains, which then fail their own checks.
    model = catalogue.matern(FORMULA, data[:60], coords=COORDS, priors={"Intercept": pm.Normal.dist(1, 0.1)})
    model, mesh = pm.do(model, {"range": 0.7}), adapters.Mesh(0.15)
    sampled, exact = (
        adapters.nuts(model, approx=mesh, draws=1200, chains=2, seed=1),
        adapters.quadrature(model, approx=mesh),
    )
    assert (sampled.mc_error < 0.1 * sampled.summary()["sd"]).all()
    for found, expected in ((sampled.summary(), exact.summary()), (sampled.predict(data), exact.predict(data))):
        assert (abs(found.iloc[:, 0] - expected.iloc[:, 0]) < 0.08 * (expected["upper"] - expected["lower"])).all()


@pytest.mark.slow
def test_a_few_sums_get_more_vertices_than_their_number_suggests_if_the_check_needs_them(monkeypatch):
    monkeypatch.setattr("sglmm.adapters.terms.matern.refinement.LARGEST_EXACT", 100)
    monkeypatch.setattr("sglmm.adapters.terms.matern.mesh_choice._SPARE_VERTICES", 200)
    monkeypatch.setattr("sglmm.adapters.terms.matern.mesh_choice._FIRST_EDGES", 15)
    region = Region(side=28, polygons=40)
    model = pm.do(catalogue.aggregated("cases ~ evi", region.polygons, **region.layers), {"range": 11.0})
    fit, exact = adapters.laplace(model), adapters.laplace(model, approx=adapters.Exact())
    assert fit.checks["mesh"].ok and fit.approx["field"].max_edge < 11 / 5
    assert ((fit.summary() - exact.summary())["estimate"].abs() < 0.2 * exact.summary()["sd"]).all()


@pytest.mark.parametrize(("nu", "range_"), [(1, 0.6), pytest.param(2, 0.3, marks=pytest.mark.slow)])
def test_the_predicted_bias_is_the_expected_score_under_the_exact_field(nu, range_):
    """The twin's noise includes the variance that lies outside the mesh's span, which the prediction leaves out."""
    sites, edge, noise = np.random.default_rng(0).uniform(size=(1500, 2)), 0.08, 0.25
    block = Meshed(catalogue.MaternField.dist(sites, 1.0, range_, nu), edge)
    basis, exact = block.basis(Named()).toarray(), twins.matern_covariance(sites, sites, 1, range_, nu)
    span = basis @ np.linalg.pinv(basis, rcond=1e-3)
    outside = np.trace(exact - span @ exact) / (len(sites) - np.trace(span))

    def covariance(stretch):
        precision = block.pattern.matrix(block.precision(Named(sigma=1.0, range=range_ * stretch))).toarray()
        return basis @ np.linalg.solve(precision, basis.T)

    inverse = np.linalg.inv(covariance(1) + (noise**2 + outside) * np.eye(len(sites)))
    excess = inverse @ (exact + noise**2 * np.eye(len(sites))) @ inverse - inverse
    changes = covariance(1), (covariance(1.001) - covariance(1 / 1.001)) / 0.002
    expected = [np.vdot(excess, change) / 2 for change in changes]
    found = MeshBias(sites, np.ones(len(sites)), [1 / (noise**2 + outside)], Kernel(range_, nu)).scores(edge)
    assert found == pytest.approx(expected, rel=0.3) and expected[0] < -2.5


def test_an_effect_at_each_site_limits_the_datas_precision_and_one_across_sites_does_not():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.tile(SITES, (3, 1)), columns=COORDS).assign(y=rng.normal(size=180), g=np.arange(180) // 20)
    model = catalogue.matern("y ~ (1 | g)", data, coords=COORDS, nugget=True)
    resolved = resolve(LatentGaussianModel(pm.do(model, {"noise": 0.5, "nugget": 0.3}), "ml", None), adapters.Mesh(0.2))
    (blocks,) = (each for field, each in resolved.blocks.items() if field.name == "field")
    np.testing.assert_allclose(Trials(resolved.optimum, blocks).data_precision().diagonal(), 1 / (0.3**2 + 0.5**2 / 3))


@pytest.mark.slow
def test_two_meshes_that_agree_do_not_pass_while_the_data_resolve_more_than_either(monkeypatch):
    rng = np.random.default_rng(0)
    sites = rng.uniform(size=(3000, 2))
    counts = rng.poisson(np.exp(2 + twins.draw(twins.matern_covariance(sites, sites, 1, 0.5, 1), rng)))
    model = catalogue.matern(
        "y ~ 1", pd.DataFrame(sites, columns=COORDS).assign(y=counts), coords=COORDS, family="poisson"
    )
    under = Trials.under
    monkeypatch.setattr(Trials, "under", lambda self, blocks: under(self, self.blocks))
    monkeypatch.setattr("sglmm.adapters.terms.matern.mesh_choice._FIRST_EDGES", 20)
    monkeypatch.setattr("sglmm.adapters.terms.matern.term.Matern._instead", lambda *_: lambda cost: None)
    fit, exact = adapters.laplace(model), adapters.laplace(model, approx=adapters.Vecchia(40)).summary()
    assert fit.checks["mesh"].ok and fit.approx["field"].max_edge < exact.loc["range", "estimate"] / 18
    assert ((fit.summary() - exact)["estimate"].abs() < 0.3 * exact["sd"]).all()


@pytest.mark.parametrize("sites", [SITES, np.outer(np.linspace(0, 1, 9), [1, 2])], ids=["square", "line"])
def test_a_dissected_mesh_has_the_dense_factors_results_and_little_fill(sites, monkeypatch):
    monkeypatch.setattr("sglmm.adapters.terms.matern.mesh._DISSECTED", 0)
    block, values = Meshed(catalogue.MaternField.dist(sites, 1.0, 0.2, 1), 0.031), Named(sigma=1.0, range=0.2)
    pattern, precision = block.pattern, block.precision(values)
    dense = pattern.matrix(precision).toarray()
    assert block.log_det(values) == pytest.approx(np.linalg.slogdet(dense)[1], rel=1e-8)
    expected = pattern.values(np.linalg.inv(dense))
    np.testing.assert_allclose(pattern.factor(precision).selected_inverse(), expected, rtol=1e-6, atol=1e-9)
    layout = pattern.matrix(np.arange(1, len(pattern) + 1))
    ours = elimination.Elimination.by(layout, pattern.elimination_order)
    assert ours.operations < 1.5 * elimination.cheapest_elimination(layout).operations


def test_a_mesh_that_fails_on_the_sum_of_two_small_errors_is_followed_by_a_finer_one(monkeypatch):
    sites, edge = np.random.default_rng(0).uniform(size=(20_000, 2)), 0.00574
    field = catalogue.MaternField.dist(sites[:30], 1.0, 0.3, 1)
    surroundings = Mock(observations=len(sites), keeps_sparsity=True, ties=lambda sites: False)
    meshes = Meshes(sites, Costs(len(sites), 2, company_of(field)), surroundings)
    monkeypatch.setattr(meshes, "_bias", lambda estimate: lambda other: np.array([0.11 * (other / edge) ** 2]))
    monkeypatch.setattr(meshes, "_cost", lambda other: 1.0 if other > 0.7 * edge else np.inf)
    block = Mock(variable=field, checks=lambda values: [], kernel=lambda values: Kernel(0.3, 1))
    estimate = Mock(blocks=[block], partners=[], under=lambda blocks: Mock(shifts=np.array([0.11 + 0.095])))
    review = meshes.review(estimate, edge, lambda other: [block], lambda cost: None)
    assert not review.checks[0].ok and review.better.max_edge < 0.85 * edge


def test_what_a_users_coarse_mesh_lacks_is_not_blamed_on_a_nugget():
    rng = np.random.default_rng(0)
    sites = rng.uniform(size=(500, 2))
    counts = rng.poisson(np.exp(2 + twins.draw(twins.matern_covariance(sites, sites, 1, 0.2, 1), rng)))
    data = pd.DataFrame(sites, columns=COORDS).assign(y=counts)
    fit = adapters.laplace(catalogue.matern("y ~ 1", data, coords=COORDS, family="poisson"), approx=adapters.Mesh(0.15))
    first = fit.checks.failed[0]
    assert first.name == "mesh" and "Use Mesh(max_edge=" in first.remedy and "nugget" not in str(fit.checks)
