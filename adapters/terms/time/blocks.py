"""A sparse block in space, carried through time: its precision is the Kronecker product of the two."""

from collections.abc import Mapping
from functools import cached_property, lru_cache, partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

from sglmm._core.arrays import Floats, Ints, Matrix, identity
from sglmm._core.checks import Check
from sglmm._core.errors import NumericalError
from sglmm._core.linalg import Pattern
from sglmm._core.memory import require_memory
from sglmm.adapters.contract.block import Block, FieldBlock, Values
from sglmm.adapters.contract.projector import Layout
from sglmm.adapters.terms.time.projector import SeparableProjector, row_kron
from sglmm.catalogue.fields.dynamics import Autoregression, Dynamics
from sglmm.catalogue.fields.separable import autocorrelation_in

# A walk this short is written on its eigenvectors, which needs no constraint. A longer one would fill the design.
_SHORT_WALK = 50
_KEPT = 3  # autocorrelations: one, and its two neighbours in a difference


def _time_pattern(dynamics: Dynamics) -> Pattern:
    """From the lags, not from values: over a long gap a correlation can underflow to zero."""
    pairs = combinations_with_replacement(map(dynamics.lagged, range(dynamics.lags + 1)), 2)
    return Pattern(len(dynamics.times), *np.hstack([*map(np.array, pairs)]))


def _time_values(pattern: Pattern, dynamics: Dynamics, spectrum: Floats | None, autocorrelation: float) -> Floats:
    """The precision in time on its pattern. Along a walk's eigenvectors it is the `spectrum`."""
    if spectrum is not None:
        return spectrum
    differences = dynamics.differences(autocorrelation)
    return pattern.values(sp.csr_array(differences.T @ differences))


class Separable(FieldBlock):
    """The latent values are those of `space` at each time, or along each eigenvector of a walk. Space varies fastest.

    `cells` gives the time and the place of each of the variable's elements, if it does not have them all in order.
    """

    def __init__(self, variable: Any, space: Block, dynamics: Dynamics, cells: tuple[Ints, Ints] | None = None) -> None:
        self.space, self.dynamics, self.cells, count = space, dynamics, cells, len(dynamics.times)
        self._eigenvectors: Floats | None = None
        spectrum = None
        if dynamics.order and (count <= _SHORT_WALK or space.zero_sums.shape[0]):
            differences = dynamics.differences(0.0).toarray()
            spectrum, vectors = eigh(differences.T @ differences, subset_by_index=(dynamics.order, count - 1))
            self._eigenvectors, count = vectors, dynamics.rank
        super().__init__(variable, count * space.size)
        self._count, self.is_exact = count, space.is_exact
        self.is_independent, self.remedy_if_redundant = (
            space.is_independent and not dynamics.lags,
            space.remedy_if_redundant,
        )
        is_banded = self._eigenvectors is None
        self._in_time = _time_pattern(dynamics) if is_banded else Pattern.of(identity(count))
        self._time_values = lru_cache(maxsize=_KEPT)(partial(_time_values, self._in_time, dynamics, spectrum))
        constraints = [sp.kron(identity(count), space.zero_sums)]
        if is_banded and dynamics.order:
            constraints.append(sp.kron(sp.csr_array(dynamics.trends.T), identity(space.size)))
        self.zero_sums = sp.csr_array(sp.vstack(constraints))
        self.zero_sums.eliminate_zeros()
        what = f"{variable.name!r}, with {self.zero_sums.shape[0]:,} sums held at zero,"
        require_memory(80 * self.size * self.zero_sums.shape[0], what, "Use fewer times, ar1, or kind='leroux'.")

    @cached_property
    def _basis(self) -> Matrix:
        times = identity(self._count) if self._eigenvectors is None else sp.csr_array(self._eigenvectors)
        places = sp.csr_array(self.space.fixed_basis)
        if self.cells is None:
            return sp.csr_array(sp.kron(times, places))
        return row_kron(times[self.cells[0]], places[self.cells[1]])

    def basis(self, values: Values) -> Matrix:
        return self._basis

    @property
    def has_basis(self) -> bool:
        return self.space.has_basis or self.cells is not None or self._eigenvectors is not None

    @cached_property
    def _entries(self) -> tuple[Ints, Ints, Ints, Ints]:
        """The lower triangle's rows and columns, and where each takes its factor in time and its factor in space."""
        time, space, size = self._in_time, self.space.pattern, self.space.size
        rows, cols = (np.concatenate(ends) for ends in ((space.rows, space.cols), (space.cols, space.rows)))
        is_new = np.append(np.ones(len(space), bool), space.rows != space.cols)
        rows, cols = np.add.outer(time.rows * size, rows), np.add.outer(time.cols * size, cols)
        in_time, in_space = np.nonzero((rows >= cols) & is_new)
        return rows[in_time, in_space], cols[in_time, in_space], in_time, in_space % len(space)

    def entries(self) -> tuple[Ints, Ints]:
        return self._entries[:2]

    def _autocorrelation(self, values: Values) -> float:
        autocorrelation = float(autocorrelation_in(values))
        if not abs(autocorrelation) < 1 or (autocorrelation < 0 and np.any(self.dynamics.gaps % 1)):
            raise NumericalError(f"the autocorrelation of {self.variable.name!r} is outside its range")
        return autocorrelation

    def precision(self, values: Values) -> Floats:
        return self._kronecker(values, self.space.precision_on_pattern(values))

    def _kronecker(self, values: Values, spatial: Floats) -> Floats:
        """Of the precision in time, and a matrix on the pattern of `space`."""
        _, _, in_time, in_space = self._entries
        return self._time_values(self._autocorrelation(values)).take(in_time) * spatial.take(in_space)

    def log_det(self, values: Values) -> float:
        places = self.space.size - self.space.zero_sums.shape[0]
        in_time = self.dynamics.log_det(self._autocorrelation(values))
        return float(places * in_time + self.dynamics.rank * self.space.log_det(values))

    def scale(self, values: Values) -> Floats | float:
        return self.space.scale(values)

    def projector(self, values: Values) -> SeparableProjector:
        space, precision = self.space, self.space.precision_on_pattern(values)
        return SeparableProjector(
            space.projector(values),
            space.pattern,
            precision,
            space.zero_sums,
            self.dynamics.name,
            self.dynamics.times,
            self._autocorrelation(values),
            self._eigenvectors,
            self.cells,
        )

    def scaled_latent(self, draws: Floats, values: Values) -> Floats | None:
        """A block that only adds variance has none: the draws of the whole field go with the term's first block."""
        if self.reaches_new_places:
            return None
        if self._eigenvectors is None:
            return draws
        return (self._eigenvectors.T @ draws.reshape(len(draws), -1, self.space.size)).reshape(len(draws), -1)

    def starting_values(self, unit: float, range_factor: float) -> Mapping[str, float]:
        values = dict(self.space.starting_values(unit / self.dynamics.typical_sd, range_factor))
        if isinstance(self.dynamics, Autoregression):
            values["autocorrelation"] = 0.5 ** (1 / self.dynamics.typical_gap)
        return values

    def rival_values(self, values: Values) -> Mapping[str, float]:
        """Over an even gap, the two signs of the autocorrelation give the same correlation."""
        dynamics = self.dynamics
        if isinstance(dynamics, Autoregression) and dynamics.can_alternate and np.any(dynamics.gaps % 2 == 0):
            return {"autocorrelation": -float(values.autocorrelation)}
        return {}

    def resolves(self, values: Values) -> bool:
        return self.space.resolves(values)

    def checks(self, values: Values) -> list[Check]:
        return self.space.checks(values)

    def layout(self) -> Layout | None:
        return self.space.layout()
