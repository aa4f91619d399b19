"""Below the size at which the exact field is out of reach, `"auto"` still takes a sparse one that costs far less."""

import numpy as np
import pandas as pd
import pytest

from sglmm import adapters, catalogue
from sglmm._core.named import Named
from sglmm.adapters import Exact, Knots, Mesh, Vecchia
from sglmm.adapters.graph.model import LatentGaussianModel
from support import twins

COORDS = ("sx", "sy")


def rough_model():
    rng = np.random.default_rng(0)
    sites, x = rng.uniform(size=(1000, 2)), rng.normal(size=1000)
    y = rng.poisson(np.exp(1 + x / 2 + twins.draw(twins.matern_covariance(sites, sites, 1, 0.3, 0.5), rng)))
    data = pd.DataFrame(sites, columns=COORDS).assign(x=x, y=y)
    return catalogue.matern("y ~ x", data, coords=COORDS, family="poisson", nu=0.5)


@pytest.mark.parametrize(
    ("sites", "rows", "formula", "options", "kind"),
    [
        (450, 450, "y ~ varying(x)", {}, Exact),
        (2000, 2000, "y ~ x", {}, Knots),
        (2000, 2000, "y ~ varying(x)", {}, Mesh),
        (2000, 2000, "y ~ varying(x)", {"nu": 0.5}, Vecchia),
        (2000, 2000, "y ~ varying(x)", {"nu": 2.5}, Knots),
        (2000, 2000, "y ~ x", {"time": "year", "dynamics": "ar1"}, Mesh),
        (2000, 2000, "y ~ x", {"time": "year", "spatial": False}, Exact),
        (199, 1990, "y ~ x", {"time": "year", "dynamics": "ar1"}, Exact),
    ],
)
def test_all_the_fields_of_an_entry_start_on_the_kind_that_suits_their_size(sites, rows, formula, options, kind):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(np.resize(rng.uniform(size=(sites, 2)), (rows, 2)), columns=COORDS)
    data = data.assign(x=rng.normal(size=rows), y=rng.normal(size=rows), year=np.arange(rows) % 10)
    lgm = LatentGaussianModel(catalogue.matern(formula, data, coords=COORDS, **options), "ml", None)
    assert {type(field.first_approximation("auto")) for field in lgm.fields.values()} == {kind}


@pytest.mark.parametrize(("years", "kind"), [(5, Vecchia), (10, Exact), (14, Exact)])
def test_a_mesh_that_a_short_range_would_make_as_costly_as_another_kind_is_not_fitted(years, kind, monkeypatch):
    monkeypatch.setattr("sglmm.adapters.terms.matern.costs.total_memory", lambda: 24e9)
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(2000, 3)), columns=[*COORDS, "y"]).assign(year=np.arange(2000) % years)
    lgm = LatentGaussianModel(catalogue.matern("y ~ 1", data, coords=COORDS, time="year", dynamics="ar1"), "ml", None)
    for field in lgm.fields.values():
        first = field.first_approximation("auto")
        assert isinstance(field.refined("auto", first, Named(range=0.35), has_ended=True), Mesh)
        assert isinstance(field.refined("auto", first, Named(range=0.05), has_ended=True), kind)
        assert field.refined("auto", Exact(), Named(range=0.05), has_ended=True) is None
        assert isinstance(field.refined(Mesh(), first, Named(range=0.05), has_ended=True), Mesh)


@pytest.mark.parametrize("over_time", [{}, {"time": "year", "dynamics": "ar1"}])
def test_fields_with_their_own_ranges_are_priced_with_the_fill_that_their_checks_meet(over_time):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(20_000, 4)), columns=[*COORDS, "x", "y"]).assign(year=np.arange(20_000) % 2)
    shared, own = (
        LatentGaussianModel(
            catalogue.matern("y ~ varying(x)", data, coords=COORDS, shared_range=shares, **over_time), "ml", None
        )
        for shares in (True, False)
    )
    for one, other in zip(shared.fields.values(), own.fields.values(), strict=True):
        assert other._automatic.costs.neighbours(20) > 3 * one._automatic.costs.neighbours(20)


@pytest.mark.slow
def test_a_rough_field_goes_from_knots_to_neighbours_and_stays_near_the_exact_fit():
    model = rough_model()
    fit, exact = adapters.laplace(model), adapters.laplace(model, approx=Exact()).summary()
    assert isinstance(fit.approx["field"], Vecchia) and fit.checks["neighbours"].ok
    assert ((fit.summary() - exact)["estimate"].abs() < 0.25 * exact["sd"]).all()


@pytest.mark.slow
def test_the_exact_field_is_the_last_resort_where_no_count_of_neighbours_passes(monkeypatch):
    monkeypatch.setattr("sglmm.adapters.terms.matern.neighbourhoods.AUTO_AIM", 1e-6)
    fit = adapters.laplace(rough_model())
    assert fit.approx == {"field": Exact()} and "neighbours" not in [check.name for check in fit.checks]
