"""Ways to fit a declared model. Each learns the model from its PyMC graph and returns a `Fit`."""

from sglmm.adapters.approx import Eigen, Exact, Mesh, Moran
from sglmm.adapters.methods.laplace import laplace
from sglmm.adapters.methods.nuts import nuts
from sglmm.adapters.methods.quadrature import quadrature
from sglmm.adapters.results.fit import Fit

__all__ = ["Eigen", "Exact", "Fit", "Mesh", "Moran", "laplace", "nuts", "quadrature"]
