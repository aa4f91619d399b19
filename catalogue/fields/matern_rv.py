"""The Matérn field's law (Stein, 1999), with the range of Lindgren, Rue and Lindström (2011)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import equal_computations
from scipy.linalg import lapack

from sglmm._core.arrays import Floats, Ints
from sglmm._core.errors import NumericalError
from sglmm._core.named import Named
from sglmm._core.ties import distinct_shares
from sglmm.catalogue.fields.base import FieldRV, inputs_of
from sglmm.catalogue.fields.kernel import Kernel, PassingKernel, symbolic_correlation, symbolic_distance

# A site whose variance given the earlier ones is below this is determined by them, up to rounding.
NUMERICAL_ZERO = 1e-11
SMOOTHEST = 50.0  # an estimated ν stays below this, where the kernel is the Gaussian one to within a per cent


def pivoted_root(correlations: Floats) -> tuple[Floats, Ints]:
    """R with RRᵀ = `correlations`, and the rows that form its triangle.

    Smooth fields are singular in floating point. Pivoting finds their rank, so they need no jitter.
    """
    # Unequal scales decide between pivots that would otherwise tie.
    scales = 1 + distinct_shares(len(correlations))[:, None] / 4
    scaled = (scales * correlations * scales.T).T
    packed, pivots, rank, _ = lapack.dpstrf(scaled, tol=NUMERICAL_ZERO, lower=True, overwrite_a=True)
    return np.tril(packed[:, :rank])[np.argsort(pivots)] / scales, pivots[:rank] - 1


class MaternRV(FieldRV):
    """With `nu=None` the smoothness is a parameter. An `anisotropic` field has the two more that `Kernel` names."""

    name = "matern_field"
    label = "MaternField"
    constant_names = ("sites",)
    __props__ = (*FieldRV.__props__, "nu", "anisotropic")

    def __init__(self, nu: float | None, anisotropic: bool = False, **properties: Any) -> None:
        self.nu, self.anisotropic = nu, anisotropic
        self.kernel_names = ("range", *(["nu"] if nu is None else []), *(["axial", "diagonal"] if anisotropic else []))
        self.parameter_names = ("sigma", *self.kernel_names)
        super().__init__(**{"signature": f"(n,d){',()' * len(self.parameter_names)}->(n)"} | properties)

    def kernel(self, values: Mapping[str, Any]) -> Kernel:
        """At these values of the parameters."""
        numbers: dict[str, Any] = {name: float(values[name]) for name in self.kernel_names}
        for name, number in numbers.items():
            if not 0 < number < (SMOOTHEST if name == "nu" else np.inf):
                raise NumericalError("the range is not positive" if name == "range" else f"{name} is out of range")
        return PassingKernel(**numbers) if self.nu is None else Kernel(nu=self.nu, **numbers)

    def draw(self, rng: np.random.Generator, count: int, inputs: Named[Any]) -> Floats:
        root, pivots = pivoted_root(self.kernel(inputs).between(inputs.sites, inputs.sites))
        # Each site has its own normal variable, so the generator advances alike whatever the numerical rank.
        return inputs.sigma * rng.standard_normal((count, len(inputs.sites)))[:, pivots] @ root.T

    def covariance(self, inputs: Named[Any]) -> Any:
        distance = symbolic_distance(inputs.sites, inputs.get("axial"), inputs.get("diagonal"))
        return inputs.sigma**2 * symbolic_correlation(distance, inputs.range, self.nu or inputs.nu)

    def within_limits(self, density: Any, inputs: Named[Any]) -> Any:
        message = ", ".join(f"{name} > 0" for name in self.parameter_names)
        return check_parameters(density, *(inputs[name] > 0 for name in self.parameter_names), msg=message)

    def logp(self, value: Any, inputs: Named[Any]) -> Any:
        law = pm.MvNormal.dist(pt.zeros(inputs.sites.shape[0]), self.covariance(inputs))
        return self.within_limits(pm.logp(law, value, warn_rvs=False), inputs)


@dataclass(frozen=True)
class Company:
    """The fields that are fitted together on one set of sites. It guides their approximation, not their law.

    `cells` and `times` count those of the field over time, if there is one.
    """

    fields: int = 1
    cells: int = 0
    times: int = 1
    pairs: float = 0.0  # of cells at the same time
    is_correlated: bool = False  # from one time to the next
    shares_range: bool = True


def company_of(field: Any) -> Company:
    return getattr(field.tag, "company", Company())


def share_kernel(field: Any, other: Any) -> bool:
    """Whether two fields in space have the same sites and the same correlations, whatever the parameters' values."""
    law, (own, others) = field.owner.op, map(inputs_of, (field, other))
    names = ("sites", *law.kernel_names)
    if (law.nu, law.kernel_names) != (other.owner.op.nu, other.owner.op.kernel_names):
        return False
    return equal_computations([own[name] for name in names], [others[name] for name in names])
