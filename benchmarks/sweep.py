"""Default `laplace` on many kinds of data, to find cliffs: `python -m benchmarks.sweep [ROWS ...]`.

The Matérn cases are a quarter of all the combinations, in which each family meets each smoothness.
The last cases have something beside the field: groups, a second part, a varying slope, or a field for each year.
"""

import multiprocessing
import resource
import sys
import time
import warnings
from dataclasses import dataclass
from itertools import product
from typing import Any

import geopandas
import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse as sp
import shapely
from scipy.spatial import Delaunay
from scipy.special import expit

from benchmarks import compiling
from sglmm import adapters, catalogue

RANGES = {"short": 0.08, "long": 0.5}  # on the unit square
MOST_SECONDS = 120  # of CPU, after which a fit is given up
_WAVES = 1500  # of the simulated field
_YEARS = 5
_PERSISTENCE = {"iid": 0.0, "ar1": 0.7}  # of the years' fields


@dataclass(frozen=True)
class Case:
    entry: str
    family: str
    nu: float = 1.0
    range: str = "long"
    sites: str = "even"
    groups: int = 0  # which cross the field
    varies: bool = False  # whether the slope is a field too
    dynamics: str = ""

    def __str__(self) -> str:
        beside = [f"{self.groups} groups"] * bool(self.groups) + ["a varying slope"] * self.varies
        beside += [f"{self.dynamics} years"] * bool(self.dynamics)
        return ", ".join([self.entry, self.family, f"ν = {self.nu:g}", self.range, self.sites, *beside])


_SPREADS = list(product(RANGES, ("even", "clustered")))
CASES = [
    Case("matern", family, nu, *_SPREADS[(i + j) % 4])
    for (i, family), (j, nu) in product(
        enumerate(("gaussian", "poisson", "bernoulli", "tweedie")), enumerate((0.5, 1, 2.5))
    )
]
CASES += [Case("car", "poisson"), Case("glmm", "bernoulli"), Case("coxph", "cox"), Case("coxph", "cox", 0.5, "short")]
CASES += [Case("aggregated", "poisson"), Case("point_pattern", "poisson")]
_BESIDE: list[dict[str, Any]] = [{"groups": 20}, {"groups": 300}, {"varies": True}]
_BESIDE += [{"dynamics": dynamics} for dynamics in _PERSISTENCE]
CASES += [Case("matern", "delta_gamma", nu) for nu in (0.5, 1)]
CASES += [Case("matern", "poisson", nu, **beside) for beside, nu in product(_BESIDE, (0.5, 1))]


def field(points: np.ndarray, case: Case, seed: int = 1) -> np.ndarray:
    """A sum of random waves, whose frequencies have the Matérn spectrum."""
    rng = np.random.default_rng(seed)
    frequencies = rng.normal(size=(_WAVES, 2)) / np.sqrt(rng.chisquare(2 * case.nu, (_WAVES, 1)))
    waves = zip(frequencies * np.sqrt(8 * case.nu) / RANGES[case.range], rng.uniform(0, 2 * np.pi, _WAVES), strict=True)
    return np.sqrt(2 / _WAVES) * sum(np.cos(points @ frequency + phase) for frequency, phase in waves)


def response(family: str, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    match family:
        case "gaussian":
            return rng.normal(eta, 0.5)
        case "bernoulli":
            return rng.binomial(1, expit(eta))
        case "tweedie":
            return rng.gamma(rng.poisson(np.exp(eta / 2)), np.exp(eta / 2))
        case "delta_gamma":
            return rng.binomial(1, expit(eta)) * rng.gamma(2, np.exp(eta) / 2)
        case "cox":
            return rng.exponential(np.exp(-eta))
    return rng.poisson(np.exp(1 + eta))


def with_company(case: Case, data: pd.DataFrame, eta: np.ndarray, rng: np.random.Generator) -> pm.Model:
    points, formula, options = data[["east", "north"]].to_numpy(), "y ~ x", {}
    if case.groups:
        data["group"], formula = rng.integers(case.groups, size=len(data)), "y ~ x + (1 | group)"
        eta = eta + rng.normal(0, 0.5, case.groups)[data["group"]]
    if case.varies:
        eta, formula = eta + 0.3 * data["x"] * field(points, case, 2), "y ~ varying(x)"
    if case.dynamics:
        data["year"], options = np.arange(len(data)) % _YEARS, {"time": "year", "dynamics": case.dynamics}
        rho, deviation = _PERSISTENCE[case.dynamics], field(points, case, 2)
        for year in range(_YEARS):
            deviation = rho * deviation + np.sqrt(1 - rho**2) * field(points, case, 3 + year)
            eta = eta + 0.5 * deviation * (data["year"] == year)
    data["y"] = response(case.family, eta, rng)
    return catalogue.matern(formula, data, family=case.family, coords=("east", "north"), nu=case.nu, **options)


def model_of(case: Case, rows: int) -> pm.Model:
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(rows, 2))
    if case.sites == "clustered":
        points = points[rng.integers(30, size=rows)] + rng.normal(0, 0.03, (rows, 2))
    data = pd.DataFrame(points, columns=["east", "north"]).assign(x=rng.normal(size=rows), group=np.arange(rows) // 10)
    effect = rng.normal(size=rows)[data["group"]] if case.entry == "glmm" else field(points, case)
    data["y"], coords = response(case.family, 0.5 * data["x"] + effect, rng), ("east", "north")
    match case.entry:
        case "matern" if case.groups or case.varies or case.dynamics:
            return with_company(case, data, 0.5 * data["x"] + effect, rng)
        case "matern":
            return catalogue.matern("y ~ x", data, family=case.family, coords=coords, nu=case.nu)
        case "glmm":
            return catalogue.glmm("y ~ x + (1 | group)", data, family=case.family)
        case "car":
            starts, ends = Delaunay(points).vertex_neighbor_vertices
            data["y"] = response(case.family, 0.5 * data["x"] + effect + rng.normal(0, 0.3, rows), rng)
            return catalogue.car(
                "y ~ x", data, family=case.family, graph=sp.csr_array((np.ones(len(ends)), ends, starts))
            )
        case "coxph":
            data = data.assign(time=np.minimum(data["y"], 2), died=data["y"] < 2)
            return catalogue.coxph("Surv(time, died) ~ x", data, coords=coords, nu=case.nu)
    square = shapely.box(0, 0, 1, 1)
    if case.entry == "point_pattern":
        trials = rng.uniform(size=(10 * rows, 2))
        chances = np.exp(field(trials, case))
        events = shapely.points(rng.choice(trials, rows, replace=False, p=chances / chances.sum()))
        return catalogue.point_pattern("~ 1", *(geopandas.GeoDataFrame(geometry=each) for each in (events, [square])))
    # Here the rows are cells, ten to a polygon.
    cells = shapely.voronoi_polygons(shapely.multipoints(points[: rows // 10]), extend_to=square)
    shapes = shapely.intersection(shapely.get_parts(cells), square)
    polygon = shapely.STRtree(shapes).query_nearest(shapely.points(points), all_matches=False)[1]
    rates = np.bincount(polygon, np.exp(effect), len(shapes)) / np.bincount(polygon, minlength=len(shapes))
    counts = geopandas.GeoDataFrame({"y": rng.poisson(3 * rows * shapely.area(shapes) * rates)}, geometry=shapes)
    return catalogue.aggregated("y ~ 1", counts, cell_size=rows**-0.5)


def _measure(case: Case, rows: int, results: Any) -> None:
    resource.setrlimit(resource.RLIMIT_CPU, (MOST_SECONDS, MOST_SECONDS))
    model, start = model_of(case, rows), time.process_time()
    fit = adapters.laplace(model)
    seconds, memory = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    failed = ", ".join(check.name for check in fit.checks.failed)
    results.put(f"{seconds:.1f} | {memory:.1f} | {', '.join(map(str, fit.approx.values()))} | {failed}")


def main(*sizes: str) -> None:
    warnings.simplefilter("ignore")
    # Each fit has a process of its own, which inherits the compiled loops that this loads.
    compiling.main()
    context = multiprocessing.get_context("fork")
    print("| case | rows | CPU seconds | GB | approximation | failed checks |")
    for rows, case in product(map(int, sizes or ("300", "1500", "3000", "30000")), CASES):
        process = context.Process(target=_measure, args=(case, rows, results := context.SimpleQueue()))
        process.start()
        process.join()
        lost = f"over {MOST_SECONDS}" if (process.exitcode or 0) < 0 else "raised an error"
        print(f"| {case} | {rows:,} | {f'{lost} | | |' if results.empty() else results.get()} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
