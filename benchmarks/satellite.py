"""The satellite temperatures of Heaton and others (2019). `python -m benchmarks.satellite` compares some models.

That comparison sees the training cells alone. It hides those that would lie in the map's gaps if those were mirrored or
moved by half of the map, in each of seven ways, so that its own gaps are as wide as the clouds.
"""

from itertools import product

import numpy as np
import pandas as pd
import pymc as pm

from benchmarks.datasets import DATA
from sglmm import adapters, catalogue

TRENDS = {"linear": "x + y", "quadratic": "x * y + I(x**2) + I(y**2)", "smooth": "s(x) + s(y)"}
CHOSEN = {"trend": "quadratic", "nu": 0.7}  # the candidate with the lowest error
# The training cells put the noise at zero, which leaves the rounding of temperatures to steps of 0.02.
_NOISE = 0.02 / 12**0.5
_FEW = adapters.Vecchia(10)  # to rank the candidates, whose predictions use more neighbours anyway
_COLUMNS = 500


def cells() -> pd.DataFrame:
    table = pd.read_csv(DATA / "satellite" / "temps.csv.gz").rename(columns={"lon": "x", "lat": "y"})
    table[["x", "y"]] -= table[["x", "y"]].min()  # they are not degrees
    return table


def model(rows: pd.DataFrame, trend: str, nu: float) -> pm.Model:
    declared = catalogue.matern(f"temp ~ {TRENDS[trend]}", rows, coords=("x", "y"), nu=nu, anisotropic=True)
    return pm.do(declared, {"noise": _NOISE})


def scores(fit: adapters.Fit, rows: pd.DataFrame) -> dict[str, float]:
    predicted = fit.predict(rows, interval="observation")
    rmse = np.sqrt(np.mean((predicted["mean"] - rows["temp"]) ** 2))
    return {"rmse": float(rmse), "coverage": float(rows["temp"].between(predicted["lower"], predicted["upper"]).mean())}


def main() -> None:
    table = cells()
    is_training = (table["split"] == "train").to_numpy()
    grid = is_training.reshape(-1, _COLUMNS)
    mirrored = [np.flip(grid, axis) for axis in (0, 1, (0, 1))]
    masks = [each.ravel() for each in (*mirrored, *map(np.fft.fftshift, (grid, *mirrored)))]
    print("| trend | ν | RMSE in each set of gaps | pooled |\n" + "| --- " * 4 + "|")
    for trend, nu in product(TRENDS, (0.35, 0.5, 0.7)):
        errors = []
        for is_kept in masks:
            fit = adapters.laplace(model(table[is_training & is_kept], trend, nu), approx=_FEW)
            errors.append(scores(fit, table[is_training & ~is_kept][::7])["rmse"])
        each = ", ".join(f"{error:.2f}" for error in errors)
        print(f"| {trend} | {nu:g} | {each} | {np.sqrt(np.mean(np.square(errors))):.3f} |", flush=True)


if __name__ == "__main__":
    main()
