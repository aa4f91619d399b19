"""Fills numba's cache, which a machine does only once, so that no benchmark times the compiler."""

import numpy as np

from benchmarks.workloads import TOWNS_FORMULA, points, towns
from sglmm import adapters, catalogue


def main() -> None:
    rng = np.random.default_rng(0)
    data = points(rng, 18_000, "poisson", 0.3, 1.0)
    model = catalogue.matern("z ~ x1 + x2", data, family="poisson", coords=("sx", "sy"))
    for approx in (adapters.Mesh(0.02), adapters.Vecchia(5)):
        adapters.laplace(model, approx=approx).predict(data[:100].assign(sx=0.5))
    patients = data[:5000].assign(t=rng.exponential(np.exp(-data["eta"][:5000])), died=1)
    adapters.laplace(catalogue.coxph("Surv(t, died) ~ x1", patients, coords=("sx", "sy")), approx=adapters.Vecchia(8))
    adapters.laplace(catalogue.glmm(TOWNS_FORMULA, towns(rng, 70_000), family="bernoulli"))


if __name__ == "__main__":
    main()
