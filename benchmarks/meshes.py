"""How far default fits on a mesh that pass their `mesh` check are from the exact field's.

uv run python -m benchmarks.meshes [KIND ...]

`Vecchia(44)` stands in for the exact field.
"""

import sys
from contextlib import nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import pymc as pm

from benchmarks.sweep import response
from benchmarks.workloads import matern_field
from sglmm import adapters, catalogue
from sglmm.adapters.terms.matern import mesh_choice

FAMILIES, ROWS, RANGES = (
    ("gaussian", "poisson", "bernoulli", "tweedie"),
    (3000, 3000, 8000),
    (0.25, 0.5, 0.35, 0.5, 0.18),
)
ALONE = "a field alone"
SEEDS = {
    ALONE: range(100, 160),
    "four times": range(200, 220),
    "a varying slope": range(300, 320),
    "four times and a constant field": range(400, 420),
    "three correlated times": range(501, 537, 3),  # of 3,000 rows, since the stand-in is slow
}
OPTIONS: dict[str, dict[str, Any]] = {
    "four times": {"time": "t", "spatial": False},
    "four times and a constant field": {"time": "t"},
    "three correlated times": {"time": "t", "spatial": False, "dynamics": "ar1"},
}


def simulated(seed: int, kind: str) -> pm.Model:
    rng, count, family = np.random.default_rng(seed), ROWS[seed % len(ROWS)], FAMILIES[seed % len(FAMILIES)]
    sites, x = rng.uniform(size=(count, 2)), rng.normal(size=count)
    if rng.random() < 0.4:
        sites = sites[rng.integers(30, size=count)] + rng.normal(0, 0.04, (count, 2))
    range_, times = RANGES[seed % len(RANGES)], {"four": 4, "three": 3}.get(kind.split()[0], 1)
    field = np.concatenate([matern_field(rng, part, range_, 1) for part in np.split(sites, times)])
    if kind == "a varying slope":
        field = field + 0.4 * x * matern_field(rng, sites, range_, 1)
    elif "constant" in kind or "correlated" in kind:
        field = 0.6 * field + 0.8 * matern_field(rng, sites, range_, 1)
    y = response(family, x / 2 + rng.choice([0.6, 1]) * field, rng)
    data = pd.DataFrame(sites, columns=["a", "b"]).assign(x=x, y=y, t=np.arange(count) * times // count)
    formula = "y ~ varying(x)" if kind == "a varying slope" else "y ~ x"
    return catalogue.matern(formula, data, family=family, coords=("a", "b"), **OPTIONS.get(kind, {}))


def errors(model: pm.Model, ways: list[str]) -> dict[str, float]:
    """The largest of each fit that ends on a mesh that passes. No finer mesh is cheap beside a large one."""
    found, exact = {}, None
    for way in ways:
        with patch.object(mesh_choice, "_COMPARED_VERTICES", (0, 0)) if way == "as if large" else nullcontext():
            fit = adapters.laplace(model)
        if isinstance(next(iter(fit.approx.values())), adapters.Mesh) and fit.checks["mesh"].ok:
            exact = adapters.laplace(model, approx=adapters.Vecchia(44)).summary() if exact is None else exact
            found[way] = ((fit.summary() - exact)["estimate"] / exact["sd"]).abs().max()
    return found


def main(*kinds: str) -> None:
    print("| fits | made | pass on a mesh | median error | greatest | above 0.2 |\n" + "| --- " * 6 + "|")
    for kind in kinds or SEEDS:
        seeds, ways = SEEDS[kind], [kind, "as if large"] if kind == ALONE else [kind]
        table = pd.DataFrame([errors(simulated(seed, kind), ways) for seed in seeds])
        for way, column in table.items():
            figures = f"{column.count()} | {column.median():.2f} | {column.max():.2f} | {(column > 0.2).sum()}"
            print(f"| {way} | {len(seeds)} | {figures} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
