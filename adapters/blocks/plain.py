"""Blocks for Normal and multivariate Normal variables, and for coefficients without a prior."""

from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular

from sglmm.adapters.blocks.base import Block, Values
from sglmm.adapters.graph.nodes import is_product
from sglmm.adapters.graph.roles import shape_of
from sglmm.arrays import Floats
from sglmm.errors import NumericalError
from sglmm.linalg.cholesky import DenseFactor


class Independent(Block):
    def __init__(self, variable: Any, is_dense: bool) -> None:
        self._shape = shape_of(variable)
        super().__init__(variable, prod(self._shape), [variable.owner.inputs[3]])
        self.is_dense = is_dense

    def scale(self, values: Values) -> Floats:
        if np.any(values[0] < 0):
            raise NumericalError(f"the sigma of {self.variable.name!r} is negative")
        return np.broadcast_to(values[0], self._shape).ravel()

    def hints(self, unit: float, range_share: float) -> list[float]:
        return [unit / 2]


class SummingToZero(Independent):
    def __init__(self, variable: Any) -> None:
        self._shape = shape_of(variable)
        Block.__init__(self, variable, self._shape[0], [variable.owner.inputs[2]])
        self.zero_sums = sp.csr_array(np.ones((1, self.size)))


class Bare(Block):
    """A variable whose prior is among the terms, so the block adds none."""

    def __init__(self, variable: Any) -> None:
        super().__init__(variable, prod(shape_of(variable)), [])

    def precision(self, values: Values) -> float:
        return 0.0

    def log_det(self, values: Values) -> float:
        return self.size * np.log(2 * np.pi)


def declared_root(variable: Any) -> Any:
    """The L of a multivariate Normal that was declared with `chol=L`. Forming LLᵀ would lose digits."""
    node = variable.owner.inputs[3].owner
    if node and is_product(node) and (right := node.inputs[1].owner):
        is_transpose = getattr(right.op, "is_matrix_transpose", False) and right.inputs[0] is node.inputs[0]
        if is_transpose and shape_of(node.inputs[0]) == shape_of(variable) * 2:
            return node.inputs[0]
    return None


class Correlated(Block):
    is_dense = True

    def __init__(self, variable: Any) -> None:
        root = declared_root(variable)
        self._has_root = root is not None
        super().__init__(variable, shape_of(variable)[0], [root if self._has_root else variable.owner.inputs[3]])

    def basis(self, values: Values) -> Floats:
        return values[0] if self._has_root else DenseFactor(values[0]).lower

    def basis_differs(self, values: Values, other: Values) -> bool:
        return not np.array_equal(values[0], other[0])


class Flat(Block):
    """Coefficients under Lebesgue measure. `triangle` is the R of their columns' QR decomposition."""

    is_dense = True

    def __init__(self, variable: Any, triangle: Floats) -> None:
        super().__init__(variable, len(triangle), [])
        self._basis = solve_triangular(triangle, np.eye(self.size))

    def basis(self, values: Values) -> Floats:
        return self._basis

    def precision(self, values: Values) -> float:
        return 0.0

    def log_det(self, values: Values) -> float:
        # With this in the place of a determinant, the integral is over the coefficients in the user's units.
        return 2 * float(np.log(np.abs(self._basis.diagonal())).sum()) + self.size * np.log(2 * np.pi)
