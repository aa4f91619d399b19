"""How far default fits on a mesh that pass their `mesh` check are from the exact field's.

uv run python -m benchmarks.meshes

`Vecchia(44)` stands in for the exact field.
"""

import numpy as np
import pandas as pd

from benchmarks.sweep import response
from sglmm import adapters, catalogue

REPLICATES, WAVES = 60, 3000
FAMILIES, ROWS, RANGES = (
    ("gaussian", "poisson", "bernoulli", "tweedie"),
    (3000, 3000, 8000),
    (0.25, 0.5, 0.35, 0.5, 0.18),
)


def rows(seed: int) -> pd.DataFrame:
    rng, count = np.random.default_rng(seed), ROWS[seed % len(ROWS)]
    sites, x = rng.uniform(size=(count, 2)), rng.normal(size=count)
    if rng.random() < 0.4:
        sites = sites[rng.integers(30, size=count)] + rng.normal(0, 0.04, (count, 2))
    frequencies = rng.normal(size=(2, WAVES)) / np.sqrt(rng.chisquare(2, WAVES) / 8) / RANGES[seed % len(RANGES)]
    field = np.sqrt(2 / WAVES) * np.cos(sites @ frequencies + rng.uniform(0, 2 * np.pi, WAVES)).sum(axis=1)
    y = response(FAMILIES[seed % len(FAMILIES)], x / 2 + rng.choice([0.6, 1]) * field, rng)
    return pd.DataFrame(sites, columns=["a", "b"]).assign(x=x, y=y)


def main() -> None:
    errors = []
    for seed in range(REPLICATES):
        model = catalogue.matern("y ~ x", rows(seed), family=FAMILIES[seed % len(FAMILIES)], coords=("a", "b"))
        fit = adapters.laplace(model)
        if isinstance(fit.approx["field"], adapters.Mesh) and "mesh" not in [c.name for c in fit.checks.failed]:
            exact = adapters.laplace(model, approx=adapters.Vecchia(44)).summary()
            errors.append(((fit.summary() - exact)["estimate"] / exact["sd"]).abs().max())
    print(f"{len(errors)} of {REPLICATES} fits end on a mesh that passes. Their largest errors, in standard errors:")
    print(f"median {np.median(errors):.2f}, greatest {max(errors):.2f}, and {np.sum(np.array(errors) > 0.2)} above 0.2")


if __name__ == "__main__":
    main()
