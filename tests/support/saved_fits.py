"""The small fits in tests/saved, which every later release must open.

`PYTHONPATH=.:tests python -m support.saved_fits` adds a file for each example that has none of format version 4 or
later. Never rewrite those of a released version.
"""

import json
from pathlib import Path
from unittest.mock import patch

import geopandas
import numpy as np
import pandas as pd
import shapely

from sglmm import adapters, catalogue
from sglmm.adapters.engine import screening
from sglmm.adapters.methods import likelihood
from sglmm.adapters.terms.matern import inverted, mesh
from sglmm.storage.files import FORMAT_VERSION
from support import twins
from support.matern_fields import own_mesh, survey
from support.regions import Region
from support.survival import patients
from support.twins import COORDS, FORMULA

FOLDER = Path(__file__).parents[1] / "saved"


def matern():
    data = twins.point_data("zipoisson", size=20, repeats=3).assign(soil=["clay", "sand", "loam"] * 20)
    model = catalogue.matern(
        "y ~ scale(x) + soil + offset(log(e))", data, family="zipoisson", coords=COORDS, nugget=True
    )
    return adapters.quadrature(model, approx=adapters.Eigen(8), k=2, draws=8), data[:4].assign(sx=0.5)


def car():
    graph = twins.archipelago(3)
    data = twins.area_data(graph, "bym2", repeats=2).assign(g=list("abcd") * 10)
    model = catalogue.car(FORMULA + " + (1 | g)", data, family="poisson", graph=graph, area="area")
    return adapters.quadrature(model, approx=adapters.Moran(3), k=2, draws=8), data[:4].assign(g=list("azab"))


def glmm():
    data = twins.group_data(groups=4)
    return adapters.laplace(catalogue.glmm("y ~ x + (1 | g)", data, family="poisson")), data[:3].assign(g=[0, 9, 1])


def coxph():
    data = patients(size=60, sites=8)
    model = catalogue.coxph("Surv(entry, time, died) ~ x", data, coords=COORDS, strata="ward")
    return adapters.nuts(model, draws=10, chains=2, tune=50, seed=1), data[:3].assign(sx=0.5)


def aggregated():
    region = Region(side=4, polygons=8)
    model = catalogue.aggregated("cases ~ evi", region.polygons, **region.layers)
    return adapters.quadrature(model, approx=adapters.Mesh(1.5), k=2, draws=8), None


def wedge():
    """exactextract loses a cell of the first polygon."""
    corners = [(3, 4), (5.857142857142857, 1.1428571428571428), (5.3999999999999995, 0), (3, 0)]
    shapes = [shapely.Polygon(corners), shapely.box(0, 0, 3, 2), shapely.box(0, 2, 3, 4), shapely.box(6, 0, 8, 4)]
    model = catalogue.aggregated("y ~ 1", geopandas.GeoDataFrame({"y": [30, 9, 4, 14]}, geometry=shapes), cell_size=1)
    return adapters.quadrature(model, k=2, draws=8), None


def knots():
    data = twins.point_data("binomial", size=20)
    model = catalogue.matern(FORMULA, data, family="binomial", trials="n", coords=COORDS)
    return adapters.vem(model, approx=adapters.Knots(data[list(COORDS)][:4] + 0.01, True)), data[:3].assign(sx=0.5)


def restricted():
    data = twins.point_data(size=30)
    model = catalogue.matern(FORMULA, data, family="poisson", coords=COORDS)
    return adapters.mcml(model, approx=adapters.Eigen("cv", restricted=True), seed=1), data[:3].assign(sx=0.5)


def tows():
    data = survey(sites=20, visits=70, times=[1.0, 2, 4]).eval("catch = count * (count > 3)")
    options = {"family": "delta_gamma", "coords": COORDS, "time": "t", "dynamics": "ar1", "spatial": False}
    model = catalogue.matern("catch ~ s(x, k=4)", data, zero="~ x", **options)
    return adapters.laplace(model, approx=own_mesh(4)), data[:3].assign(sx=0.5, t=[1, 3, 6])


def visits():
    data = survey(sites=12, visits=40, times=[1.0, 2, 4])
    model = catalogue.matern("y ~ varying(x)", data, coords=COORDS, time="t", dynamics="rw", anisotropic=True)
    choices = {"field": adapters.Mesh(0.4), "field_time": adapters.Exact(), "varying(x)": adapters.Knots(5)}
    return adapters.laplace(model, approx=choices), data[:3].assign(sx=0.5, t=[1, 3, 6])


def seasons():
    data = survey(sites=12, visits=40, times=[1.0, 2, 4])
    model = catalogue.matern("y ~ x", data, coords=COORDS, time="t", dynamics="ar1", spatial=False)
    return adapters.laplace(model, approx=adapters.Knots(5)), data[:3].assign(sx=0.5, t=[1, 3, 6])


def neighbours():
    data = survey(sites=12, visits=40, times=[1.0, 2, 4])
    model = catalogue.matern("y ~ x", data, coords=COORDS, time="t", nu=0.5)
    return adapters.laplace(model, approx=adapters.Vecchia(3)), data[:3].assign(sx=0.5, t=[1, 3, 6])


def screened():
    """So few sites would take the complete factor."""
    data = survey(sites=60, visits=90, times=[1.0])
    with patch.object(screening, "SCREENED_SIZE", 0):
        fit = adapters.laplace(catalogue.matern("y ~ x", data, coords=COORDS, nu=0.5), approx=adapters.Vecchia(4))
    return fit, data[:3].assign(sx=0.5)


def bordered():
    """The same, with a grouped effect."""
    data = survey(sites=60, visits=90, times=[1.0]).assign(g=list("abc") * 30).eval("y = y + (g == 'a')")
    model = catalogue.matern("y ~ x + (1 | g)", data, coords=COORDS, nu=0.5)
    with patch.object(screening, "SCREENED_SIZE", 0):
        return adapters.laplace(model, approx=adapters.Vecchia(4)), data[:3].assign(sx=0.5, g=list("azb"))


def dissected():
    """So small a mesh would keep no order of elimination."""
    data = survey(sites=60, visits=90, times=[1.0])
    with patch.object(mesh, "_DISSECTED", 0):
        fit = adapters.laplace(catalogue.matern("y ~ x", data, coords=COORDS), approx=adapters.Mesh(0.3))
    return fit, data[:3].assign(sx=0.5)


def stations():
    """So few cells would take the dense form."""
    data = survey(sites=6, visits=90, times=[1.0, 2, 4, 5, 7, 8])
    model = catalogue.matern("y ~ x", data, coords=COORDS, time="t", dynamics="ar1")
    with patch.object(inverted, "EXACT_SITES", 0):
        return adapters.laplace(model, approx=adapters.Exact()), data[:3].assign(sx=0.5, t=[1, 3, 6])


def campaigns():
    data = survey(sites=30, visits=40, times=[1.0, 2, 4])
    model = catalogue.matern("y ~ x", data, coords=COORDS, time="t")
    with patch.object(inverted, "EXACT_SITES", 0):
        choices = {"field": adapters.Vecchia(5), "field_time": adapters.Exact()}
        return adapters.laplace(model, approx=choices), data[:3].assign(sx=0.5, t=[1, 3, 6])


def years():
    graph = twins.archipelago(3)
    data = twins.area_data(graph, "bym2", repeats=4).assign(g=list("abcde") * 16)
    data["t"] = data.groupby("area").cumcount()
    model = catalogue.car(
        "y ~ x + rw2(t) + (x | g)", data, family="poisson", graph=graph, area="area", time="t", spatial=False
    )
    return adapters.laplace(model), data[:3].assign(g=list("azb"), t=[1, 2, 6])


def nests():
    events = geopandas.GeoDataFrame(geometry=shapely.points(4 * np.random.default_rng(0).beta(2, 4, (60, 2))))
    window = geopandas.GeoDataFrame(geometry=[shapely.box(0, 0, 4, 4)])
    return adapters.laplace(catalogue.point_pattern("~ 1", events, window, cell_size=1)), None


EXAMPLES = (matern, car, glmm, coxph, aggregated, wedge, knots, restricted)
EXAMPLES += (tows, visits, seasons, stations, campaigns, years, nests, neighbours, screened, dissected, bordered)


def recent_files(name="*"):
    """Those since the records took their present form."""
    return [path for version in range(4, FORMAT_VERSION + 1) for path in FOLDER.glob(f"v{version}_{name}.nc")]


def results(fit, new):
    """All that a loaded fit must give back. An aggregated fit's polygons rest on NumPy's stream of draws."""
    is_aggregated = fit.state.recipe.cells is not None
    predicted = fit.surface().to_dataframe() if is_aggregated else pd.concat([fit.predict(), fit.predict(new)])
    return {
        "summary": fit.summary().to_numpy().tolist(),
        "predicted": predicted[["mean", "sd"]].to_numpy().tolist(),
        "checks": {check.name: check.ok for check in fit.checks},
    }


if __name__ == "__main__":
    patch.object(likelihood, "_DRAWS", 8).start()  # which keeps the files small
    for example in (each for each in EXAMPLES if not recent_files(each.__name__)):
        fit, new = example()
        stem = FOLDER / f"v{FORMAT_VERSION}_{example.__name__}"
        fit.save(stem.with_suffix(".nc"))
        content = {"new": None if new is None else new.to_dict("list")} | results(fit, new)
        stem.with_suffix(".json").write_text(json.dumps(content) + "\n")
