"""Our side of each comparison. `python -m benchmarks.ours NAME CSV` prints one line of JSON."""

import json
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from benchmarks import cases, satellite
from benchmarks.datasets import COVID_FORMULA, DATA, INFANT_FORMULA, counties
from benchmarks.workloads import TOWNS_FORMULA, matern_field, workload
from sglmm import adapters, catalogue

type Result = dict[str, Any]


def timed(work: Callable[[], adapters.Fit]) -> tuple[adapters.Fit, Result]:
    """From declaration to standard errors. A short fit is run three more times, and the median taken."""
    seconds: list[float] = []
    cpu: list[float] = []
    while len(seconds) < 4 and sum(seconds[:1]) < 10:
        start, cpu_start = time.perf_counter(), time.process_time()
        fit = work()
        fit.summary()
        seconds.append(time.perf_counter() - start)
        cpu.append(time.process_time() - cpu_start)
    failed = ", ".join(check.name for check in fit.checks.failed)
    used = ", ".join(map(str, fit.approx.values()))
    times = {"seconds": statistics.median(seconds[1:] or seconds), "cpu": statistics.median(cpu[1:] or cpu)}
    return fit, times | {"approx": used, "failed": failed}


def points(path: str, family: str, nu: float, approx: Any = "auto", cells: int = 0) -> Result:
    frame = pd.read_csv(path)
    train, test = frame[frame["train"] == 1], frame[frame["train"] == 0]
    declare = partial(catalogue.matern, "z ~ x1 + x2", train, family=family, coords=("sx", "sy"), nu=nu)
    fit, result = timed(lambda: adapters.laplace(declare(), approx=approx))
    result["mspe"] = float(np.mean((fit.predict(test, scale="link")["mean"] - test["eta"]) ** 2))
    if cells:
        grid = pd.DataFrame(np.random.default_rng(0).uniform(size=(cells, 4)), columns=["x1", "x2", "sx", "sy"])
        start = time.perf_counter()
        fit.predict(grid)
        result |= {"seconds": time.perf_counter() - start, "cpu": None}
    return result


def lattice(name: str, formula: str, approx: Any, islands: bool, kind: str) -> Result:
    table, graph = counties(name, islands)
    declare = partial(catalogue.car, formula, table, family="poisson", kind=kind, graph=graph)
    fit, result = timed(lambda: adapters.laplace(declare(), approx=approx))
    return result | {"loglik": fit.loglik}


def towns(frame: pd.DataFrame, adapter: Callable[..., adapters.Fit]) -> Result:
    fit, result = timed(lambda: adapter(catalogue.glmm(TOWNS_FORMULA, frame, family="bernoulli")))
    return result | ({} if fit.loglik is None else {"loglik": fit.loglik})


def large_lattice() -> Result:
    rng, shape = np.random.default_rng(1), (400, 250)
    graph = sp.kronsum(*(sp.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1]) for n in shape[::-1]))
    cells = np.indices(shape).reshape(2, -1).T / 400
    x = rng.normal(size=len(cells))
    eta = 1 + 0.3 * x + 0.5 * matern_field(rng, cells, 0.2, 0.5) + rng.normal(0, 0.2, len(x))
    table = pd.DataFrame({"x": x, "y": rng.poisson(np.exp(eta))})
    return timed(lambda: adapters.laplace(catalogue.car("y ~ x", table, family="poisson", graph=graph)))[1]


def temperatures(declare: Callable[[pd.DataFrame], Any]) -> Result:
    """The time includes the predictions, as that of the published entries does."""
    cells = satellite.cells()
    fit, result = timed(lambda: adapters.laplace(declare(cells[cells["split"] == "train"])))
    start, cpu_start = time.perf_counter(), time.process_time()
    result |= satellite.scores(fit, cells[cells["split"] == "test"])
    result["seconds"] += time.perf_counter() - start
    result["cpu"] += time.process_time() - cpu_start
    return result


def leukaemia() -> Result:
    patients = pd.read_csv(DATA / "leukaemia" / "patients.csv")
    return timed(lambda: adapters.quadrature(cases.leukaemia(patients)))[1]


def gaussian(adapter: Callable[..., adapters.Fit]) -> Result:
    rng, count = np.random.default_rng(0), 155
    sites, x = rng.uniform(size=(count, 2)), rng.normal(size=count)
    y = x / 2 + matern_field(rng, sites, 0.3, 1) + rng.normal(0, 0.5, count)
    data = pd.DataFrame(sites, columns=["sx", "sy"]).assign(x=x, y=y)
    return timed(lambda: adapter(catalogue.matern("y ~ x", data, coords=("sx", "sy"))))[1]


def cox(path: str) -> Result:
    patients = pd.read_csv(path)
    return timed(lambda: adapters.laplace(catalogue.coxph("Surv(t, e) ~ x", patients, coords=("sx", "sy"))))[1]


def pcod(dynamics: str, is_default: bool = False) -> Result:
    """The times are the years' ranks, as they are for the peer."""
    folder = DATA / "pcod"
    tows = pd.read_csv(folder / "pcod.csv").assign(survey=lambda tows: tows["year"].rank(method="dense"))
    mesh = {part: pd.read_csv(folder / f"mesh8_{part}.csv") for part in ("vertices", "triangles")}
    declare = partial(catalogue.matern, "density ~ 0 + C(year)", tows, family="tweedie", coords=("X", "Y"))
    approx: Any = "auto" if is_default else adapters.Mesh(**mesh)
    fit, result = timed(lambda: adapters.laplace(declare(time="survey", dynamics=dynamics), approx=approx))
    return result | {"loglik": fit.loglik}


RUNS: dict[str, Callable[[str], Result]] = {
    "binary4k": lambda path: points(path, "bernoulli", 2.5, adapters.Eigen(85)),
    "poisson1k": lambda path: points(path, "poisson", 2.5),
    "rough10k": lambda path: points(path, "bernoulli", 0.5),
    "poisson100k": lambda path: points(path, "poisson", 1.0),
    "poisson100k-coarse": lambda path: points(path, "poisson", 1.0, adapters.Mesh()),
    "poisson1m": lambda path: points(path, "poisson", 1.0),
    "predict1m": lambda path: points(path, "poisson", 1.0, adapters.Mesh(), cells=1_000_000),
    "covid": lambda _: lattice("covid", COVID_FORMULA, adapters.Moran(207), True, "icar"),
    "infant": lambda _: lattice("infant", INFANT_FORMULA, "auto", False, "bym2"),
    "towns1m": lambda path: towns(pd.read_csv(path), adapters.laplace),
    "towns1m-posterior": lambda path: towns(pd.read_csv(path), adapters.quadrature),
    "towns7m": lambda _: towns(workload("towns7m"), adapters.laplace),
    "lattice100k": lambda _: large_lattice(),
    "satellite": lambda _: temperatures(partial(satellite.model, **satellite.CHOSEN)),
    "satellite-default": lambda _: temperatures(partial(catalogue.matern, "temp ~ x + y", coords=("x", "y"))),
    "leukaemia": lambda _: leukaemia(),
    "gaussian155": lambda _: gaussian(adapters.quadrature),
    "gaussian155-laplace": lambda _: gaussian(adapters.laplace),
    "cox20k": cox,
    "pcod-iid": lambda _: pcod("iid"),
    "pcod-ar1": lambda _: pcod("ar1"),
    "pcod-iid-default": lambda _: pcod("iid", is_default=True),
    "pcod-ar1-default": lambda _: pcod("ar1", is_default=True),
    "madagascar-laplace": lambda _: timed(lambda: adapters.laplace(cases.madagascar()))[1],
    "madagascar": lambda _: timed(lambda: adapters.quadrature(cases.madagascar()))[1],
}

if __name__ == "__main__":
    print(json.dumps(RUNS[sys.argv[1]](sys.argv[2])))
