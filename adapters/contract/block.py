"""The contract between a Gaussian variable and the engine."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sglmm._core.arrays import Floats, Ints, Matrix, identity
from sglmm._core.checks import Check
from sglmm._core.errors import NumericalError
from sglmm._core.linalg import Pattern
from sglmm._core.named import Named
from sglmm.adapters.contract.projector import Layout, LevelProjector, Projector
from sglmm.catalogue.fields.base import parameters_of

type Values = Named[Any]  # of a block's parameters

SCREENED_SIZE = 5000  # latent values, from which iterating on a factor with no fill is quicker than the complete one
_BIN = 0.25  # of a parameter's posterior sd. Rounding to it changes that parameter's variance by half a per cent.


def widest_border(size: float) -> float:
    """The most latent values beside such a factor. Each takes a solve, and with more the complete factor is quicker."""
    return min(max(size / 400, 16), 128)


class Sheet(NamedTuple):
    """Latent values whose precision has a factor with no fill in this order, which runs from coarse to fine."""

    pattern: Pattern
    order: Ints


class Block:
    """A variable, less its mean, is the sum over its blocks of basis · (scale ∘ u).

    The latent values u have mean zero and the given precision. Keeping the scale out of that precision leaves
    the algebra well conditioned as a variance goes to zero. Methods take the values of `parameters`, by name.

    A sparse block has a fixed sparse basis and a sparse precision. A dense block has a diagonal
    precision, and its basis may change with the parameters. See equation (1.2).
    """

    is_dense = False
    is_exact = True
    is_independent = False  # whether it is an independent effect for each of the variable's elements
    remedy_if_redundant: str | None = None  # if such an effect is not one that the user can simply remove
    is_fixed_effect = False  # whether it has no prior
    reaches_new_places = False  # whether a block after a term's first adds variance where the fit has no element
    restores_variance = False  # whether another block adds what this one lacks at the fitted places
    has_cheap_density = True  # whether PyMC's density of the variable is the block's, and quick to compare with it
    scale_name: str | None = None  # of a parameter that acts through the scale alone
    sheet: Sheet | None = None  # if the latent values are one or more of these in turn
    has_own_pattern = False  # whether it sets `pattern`, which then gives its `entries`
    has_eigenvalue_crossings = False  # whether the density has small steps as the basis changes

    def __init__(self, variable: Any, size: int, parameters: Mapping[str, Any]) -> None:
        self.variable, self.size, self.parameters = variable, size, Named(parameters)
        self.zero_sums = sp.csr_array((0, size))

    @cached_property
    def _identity(self) -> Matrix:
        return identity(self.size)

    def basis(self, values: Values) -> Matrix:
        """Return the same object for as long as the basis is unchanged: designs are rebuilt when it differs."""
        return self._identity

    @property
    def has_basis(self) -> bool:
        """False if the latent values are the variable's own elements."""
        return type(self).basis is not Block.basis

    @property
    def fixed_basis(self) -> Matrix:
        """Of a block whose basis does not depend on its parameters."""
        return self.basis(Named())

    def thinned(self, columns: Matrix) -> Matrix:
        """Sparse columns of a design, or others with fewer entries that act alike on the latent values."""
        return columns

    def basis_parameters(self, values: Values) -> list[Any]:
        """The values that the basis depends on."""
        return []

    def basis_differs(self, values: Values, other: Values) -> bool:
        return not all(map(np.array_equal, self.basis_parameters(values), self.basis_parameters(other)))

    def basis_change(self, values: Values, below: Values, above: Values) -> tuple[Matrix, float]:
        """A matrix and a number whose product is basis(above) − basis(below), for values close together."""
        return self.basis(above) - self.basis(below), 1.0

    def scale(self, values: Values) -> Floats | float:
        return 1.0

    def entries(self) -> tuple[Ints, Ints]:
        """Where the lower triangle of the precision is non-zero."""
        return (self.pattern.rows, self.pattern.cols) if self.has_own_pattern else (np.arange(self.size),) * 2

    def precision(self, values: Values) -> Floats | float:
        """The precision at `entries`."""
        return 1.0

    def precision_differs(self, values: Values, other: Values) -> bool:
        """False only if it is sure that the precision is the same at both."""
        return not all(np.array_equal(values[name], other[name]) for name in values if name != self.scale_name)

    def precision_change(self, values: Values, below: Values, above: Values) -> Floats | float:
        """precision(above) − precision(below), for values close to either side of `values`."""
        return self.precision(above) - self.precision(below)

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(self.size, *self.entries())

    def precision_on_pattern(self, values: Values) -> Floats:
        precision = np.zeros(len(self.pattern))
        precision[self.pattern.locate(*self.entries())] = self.precision(values)
        return precision

    def log_det(self, values: Values) -> float:
        """The log-determinant of the precision, within the zero sums."""
        return 0.0

    def log_det_change(self, values: Values, below: Values, above: Values) -> float:
        return self.log_det(above) - self.log_det(below)

    def projector(self, values: Values) -> Projector:
        return LevelProjector(self.size)

    def projector_scale(self, values: Values) -> float:
        """What the projector's basis is multiplied by."""
        return float(np.ravel(self.scale(values))[0])

    def draw(self, values: Values, rng: np.random.Generator) -> Floats:
        """The block's part of the variable, from its prior, which must be proper."""
        latent = self.pattern.factor(self.precision_on_pattern(values)).solve_lt(rng.standard_normal(self.size))
        return self.basis(values) @ (self.scale(values) * latent)

    def bins(self, draws: Values) -> Floats:
        """Labels, with a row for each draw of the parameters. Draws with the same labels share a projector."""
        return np.zeros(len(next(iter(draws.values()))))

    def scaled_latent(self, draws: Floats, values: Values) -> Floats | None:
        """scale ∘ u for each row of the variable's draws, or None if they say nothing of a new place."""
        return None

    def layout(self) -> Layout | None:
        return None

    def starting_values(self, unit: float, range_factor: float) -> Mapping[str, float]:
        """For a predictor of this unit. A search that starts again asks for shorter ranges."""
        return {}

    def rival_values(self, values: Values) -> Mapping[str, float]:
        """Changes to these values that may lie near another maximum, which a search from here would not find."""
        return {}

    def resolves(self, values: Values) -> bool:
        """False where the representation says nothing of the model, so that a search should go no further."""
        return True

    def checks(self, values: Values) -> list[Check]:
        return []


class FieldBlock(Block):
    """A block of a `FieldRV`. By default its scale is the field's `scale_name`, and it is sparse with no basis."""

    scale_name: str

    def __init__(self, variable: Any, size: int) -> None:
        super().__init__(variable, size, parameters_of(variable))
        self.scale_name = variable.owner.op.scale_name

    def scale(self, values: Values) -> Floats | float:
        if values[self.scale_name] < 0:
            raise NumericalError(f"the {self.scale_name} of {self.variable.name!r} is negative")
        return float(values[self.scale_name])

    def bins(self, draws: Values) -> Floats:
        shapes = [column for name, column in draws.items() if name != self.scale_name and np.ptp(column)]
        return np.column_stack([super().bins(draws), *(np.round(each / each.std() / _BIN) for each in shapes)])

    def scaled_latent(self, draws: Floats, values: Values) -> Floats | None:
        return draws

    def starting_values(self, unit: float, range_factor: float) -> Mapping[str, float]:
        return {self.scale_name: unit / 2}


class ReplicableBlock(FieldBlock):
    """A sparse block that a field over time can have a copy of for each innovation. These methods give tensors."""

    def symbolic_scale(self) -> Any:
        return self.parameters[self.scale_name]

    def symbolic_curvature(self, vectors: Floats) -> Any:
        """vᵀQv for each column, where Q is the precision."""
        return np.square(vectors).sum(axis=0)

    def symbolic_logp(self, latent: Any) -> Any:
        """The log density of u, up to a constant, summed over a column for each copy."""
        return -0.5 * (latent**2).sum()
