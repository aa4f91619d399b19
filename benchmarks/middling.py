"""Default fits of 1,000 rows beside the exact field's, which is slow there: `python -m benchmarks.middling`."""

import time
from itertools import cycle, product
from typing import Any

import pandas as pd

from benchmarks import compiling
from benchmarks.sweep import RANGES, Case, model_of
from sglmm import adapters

ROWS = 1000
FAMILIES = ("gaussian", "poisson", "bernoulli", "tweedie")
BESIDE: dict[str, dict[str, Any]] = {
    "nothing": {},
    "a varying slope": {"varies": True},
    "independent years": {"dynamics": "iid"},
}


def compared(case: Case) -> dict[str, float]:
    model, fits, seconds = model_of(case, ROWS), [], []
    for approx in ("auto", adapters.Exact()):
        start = time.process_time()
        fits.append(adapters.laplace(model, approx=approx))
        seconds.append(time.process_time() - start)
    found, exact = (fit.summary() for fit in fits)
    return {
        "failed": any(check.name in ("rank", "mesh", "neighbours") for check in fits[0].checks.failed),
        "error": ((found - exact)["estimate"] / exact["sd"]).abs().max(),
        "ratio": seconds[1] / seconds[0],
    }


def main() -> None:
    compiling.main()
    print("| beside the field | fits | fail | median error | greatest | above 0.2 | times faster, median | least |")
    for name, beside in BESIDE.items():
        designs = zip(product(RANGES, ("even", "clustered"), (0.5, 1, 2.5)), cycle(FAMILIES))
        cases = [Case("matern", family, nu, range_, sites, **beside) for (range_, sites, nu), family in designs]
        table = pd.DataFrame(map(compared, cases))
        errors, ratios = table["error"], table["ratio"]
        counts = f"{len(table)} | {table['failed'].sum()}"
        cells = f"{errors.median():.2f} | {errors.max():.2f} | {(errors > 0.2).sum()}"
        print(f"| {name} | {counts} | {cells} | {ratios.median():.1f} | {ratios.min():.1f} |", flush=True)


if __name__ == "__main__":
    main()
