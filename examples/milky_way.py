"""The mass of the Milky Way from its globular clusters, written as ordinary PyMC.

The model is Eadie and Harris's, as Stringer, Brown and Stafford fit it. Its density is zero wherever a
cluster would escape, and with measurement errors it is not linear in its 140 latent variables.

    python examples/milky_way.py FOLDER [FIGURE.png]

FOLDER holds gcdata.csv and gcdatalist.csv, the tables of those names in the R package aghq.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from matplotlib.figure import Figure

from sglmm import adapters

KM_S_PER_AU_YEAR = 4.74057
SUN = np.array([11.1, 12.24 + 220, 7.25])  # km/s: its own motion, and the local rotation
RADII = np.arange(1, 151)  # kpc


def read_clusters(folder: Path) -> pd.DataFrame:
    errors = pd.read_csv(folder / "gcdata.csv")[["eRgc", "eVlos"]]
    return pd.read_csv(folder / "gcdatalist.csv").join(errors)


def velocity_map(clusters: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Each cluster's Galactocentric velocity in 100 km/s, and its change per km/s along the line of sight."""

    def matrices(letter: str) -> np.ndarray:
        return clusters[[f"{letter}{i}{j}" for i in "123" for j in "123"]].to_numpy().reshape(-1, 3, 3)

    transverse = KM_S_PER_AU_YEAR * clusters[["PMra", "PMdec"]].div(clusters["plx"], axis=0)
    measured = np.column_stack([clusters["Vlos"], transverse])
    angle = np.arctan2(clusters["Ygc"], clusters["Xgc"])
    turn = np.array([[[np.cos(a), np.sin(a), 0], [-np.sin(a), np.cos(a), 0], [0, 0, 1]] for a in angle])
    outward = matrices("V") @ turn / 100
    velocity = np.einsum("nij,nj->ni", outward, np.einsum("nij,nj->ni", matrices("B"), measured) + SUN)
    return velocity, (outward @ matrices("B"))[:, :, 0]


def log_density(radius: Any, velocity: Any, psi0: Any, gamma: Any, alpha: Any, beta: Any) -> Any:
    """Of each cluster's position and velocity, in the potential psi0 / radius^gamma."""
    energy = psi0 * radius**-gamma - pt.sqr(velocity).sum(axis=1) / 2
    log_momentum = pt.log(radius) + pt.log(pt.sqr(velocity[:, 1:]).sum(axis=1)) / 2
    power = (alpha + beta * (gamma - 2)) / gamma
    constant = (2 * beta - alpha) / gamma * pt.log(psi0) - 1.5 * np.log(np.pi) - (1.5 - beta) * np.log(2)
    constant += pt.gammaln((alpha - 2 * beta) / gamma + 1) - pt.gammaln(power - 0.5) - pt.gammaln(1 - beta)
    bound = constant - 2 * beta * log_momentum + (power - 1.5) * pt.log(energy)
    return pt.switch((energy > 0) & (radius > 0), bound, -np.inf)


def declare(clusters: pd.DataFrame, measurement_errors: bool) -> pm.Model:
    radius, (velocity, per_km_s) = clusters["Rgc"].to_numpy(), velocity_map(clusters)
    with pm.Model(coords={"radius": RADII}) as model:
        psi0, gamma = pm.Uniform("psi0", 1, 200), pm.Uniform("gamma", 0.3, 0.7)
        alpha = pm.Truncated("alpha", pm.Exponential.dist(4.6), lower=3)
        beta = pm.Uniform("beta", -0.5, 1)
        if measurement_errors:
            radius = radius + pm.Normal("radius_error", 0, clusters["eRgc"].to_numpy())
            velocity = velocity + per_km_s * pm.Normal("speed_error", 0, clusters["eVlos"].to_numpy())[:, None]
        pm.Potential("clusters", log_density(pt.as_tensor(radius), pt.as_tensor(velocity), psi0, gamma, alpha, beta))
        pm.Deterministic("mass", 2.325e-3 * gamma * psi0 * RADII ** (1 - gamma), dims="radius")
    return model


def main(folder: str, path: str = "milky_way.png") -> None:
    clusters, figure = read_clusters(Path(folder)), Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    for errors, label, colour in ((False, "exact measurements", "#0072B2"), (True, "measurement errors", "#D55E00")):
        fit = adapters.quadrature(declare(clusters, errors))
        print(f"With {label}\n{fit}\n")
        lower, middle, upper = fit.idata["posterior"]["mass"].quantile([0.025, 0.5, 0.975], ("chain", "draw"))
        axes.fill_between(RADII, lower, upper, color=colour, alpha=0.2, linewidth=0)
        axes.plot(RADII, middle, color=colour, label=f"With {label}")
    axes.set(xlabel="Distance from the Galactic centre (kpc)", ylabel="Mass within it ($10^{12}$ Suns)")
    axes.legend(title="Median and 95% band", frameon=False)
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    main(*sys.argv[1:])
