"""How far the factor with no fill moves a `Vecchia` fit from the one with the complete factor.

uv run python -m benchmarks.screening
"""

from unittest.mock import patch

import numpy as np
import pandas as pd

from benchmarks.sweep import response
from benchmarks.workloads import matern_field
from sglmm import adapters, catalogue

ROWS, NEW = 5000, 500
# The family, ν, the range, the sites' dimension, whether they are clustered, what is beside it, and the neighbours.
DESIGNS = {
    "binary, ν = 0.5, a long range": ("bernoulli", 0.5, 0.5, 2, False, "", 14),
    "binary, ν = 0.5, five neighbours": ("bernoulli", 0.5, 0.5, 2, False, "", 5),
    "Poisson, ν = 1, clustered": ("poisson", 1.0, 0.2, 2, True, "", 22),
    "Poisson, ν = 0.5, 12 groups": ("poisson", 0.5, 0.3, 2, False, "groups", 14),
    "Cox, ν = 0.5, a short range": ("cox", 0.5, 0.1, 2, False, "", 14),
    "Gaussian, ν = 2.5, a short range": ("gaussian", 2.5, 0.08, 2, False, "", 30),
    "Gaussian, ν = 0.5, three dimensions": ("gaussian", 0.5, 0.4, 3, False, "", 20),
    "Poisson, ν = 0.5, a varying slope": ("poisson", 0.5, 0.4, 2, False, "slope", 14),
    "Gaussian, ν = 1, clustered, a varying slope": ("gaussian", 1.0, 0.2, 2, True, "slope", 22),
    "Poisson, ν = 0.5, three correlated years": ("poisson", 0.5, 0.4, 2, False, "years", 14),
}
FORMULAS = {"groups": "y ~ x + (1 | group)", "slope": "y ~ varying(x)"}
GROUPS, YEARS = 12, 3


def rows(family: str, nu: float, range_: float, dimensions: int, is_clustered: bool, beside: str) -> pd.DataFrame:
    rng, count = np.random.default_rng(0), ROWS + NEW
    sites, x = rng.uniform(size=(count, dimensions)), rng.normal(size=count)
    if is_clustered:
        sites[NEW:] = sites[rng.integers(30, size=ROWS)] + rng.normal(0, 0.03, (ROWS, dimensions))
    eta, group = x / 2 + matern_field(rng, sites, range_, nu), np.arange(count) % GROUPS
    if beside == "groups":
        eta += rng.normal(0, 0.5, GROUPS)[group]
    elif beside == "slope":
        eta += 0.4 * x * matern_field(rng, sites, range_, nu)
    elif beside == "years":
        eta += 0.6 * np.choose(group % YEARS, [matern_field(rng, sites, range_, nu) for _ in range(YEARS)])
    data = pd.DataFrame(sites, columns=list("abc"[:dimensions]))
    return data.assign(x=x, group=group, year=group % YEARS, y=response(family, eta, rng))


def main() -> None:
    print("| design | log-likelihood | estimates | standard errors | predictions | their sd |\n" + "| --- " * 6 + "|")
    for name, (family, nu, range_, dimensions, is_clustered, beside, neighbours) in DESIGNS.items():
        data = rows(family, nu, range_, dimensions, is_clustered, beside)
        field = {"coords": tuple("abc"[:dimensions]), "nu": nu}
        if family == "cox":
            model = catalogue.coxph(
                "Surv(y, died) ~ x", data[NEW:].assign(died=data["y"] < 2, y=data["y"].clip(upper=2)), **field
            )
        else:
            field |= {"time": "year", "dynamics": "ar1", "spatial": False} if beside == "years" else {}
            model = catalogue.matern(FORMULAS.get(beside, "y ~ x"), data[NEW:], family=family, **field)
        results = []
        for size in (0, np.inf):
            with patch("sglmm.adapters.engine.screening.SCREENED_SIZE", size):
                fit = adapters.laplace(model, approx=adapters.Vecchia(neighbours))
                results.append((fit.loglik, fit.summary(), fit.predict(data[:NEW], scale="link")))
        logliks, *tables = zip(*results, strict=True)
        cells = [f"{abs(logliks[0] - logliks[1]):.3f}"]
        for (own, other), column in zip(tables, ("estimate", "mean"), strict=True):
            shift, ratio = (own[column] - other[column]) / other["sd"], own["sd"] / other["sd"] - 1
            cells += [f"{shift.abs().max():.3f}", f"{ratio.abs().max():.2%}"]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
