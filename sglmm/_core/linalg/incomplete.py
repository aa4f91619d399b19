"""A factor with no fill, for a matrix whose later rows are screened from each other by the earlier ones.

That holds for a nearest-neighbour prior plus a diagonal, in the maximin order (Schäfer, Katzfuss and Owhadi, 2021).
Solves are exact, by conjugate gradients. The log-determinant is the incomplete factor's. Unlike a stochastic estimate
it is a smooth function of the matrix with an exact derivative, which a search and its differences need.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from sglmm._core.arrays import Floats, Ints, row_dots
from sglmm._core.errors import InputError, NumericalError
from sglmm._core.linalg import Factor, Pattern, loops
from sglmm._core.linalg import incomplete_loops as incomplete
from sglmm._core.linalg.batches import MANY, forms_in_batches
from sglmm._core.linalg.lanes import LANES
from sglmm._core.parallel import chunks, over_items

_TOLERANCE = 1e-12  # of a solution, in the matrix's own norm: a Schur complement of it may be a small difference
_NEARLY = 1e-4  # a last step, which is free, gains another digit or two
_MOST_ITERATIONS = 40  # each gains a digit or two
# The largest relative error of a variance that a factor may have, as a few steps of the power method find it.
_MOST_DISTORTION, _POWER_STEPS = 0.1, 3
_ROWS_AT_ONCE = 4096  # for one thread


class ScreenedPattern(Pattern):
    """`order` runs from the coarsest latent value to the finest."""

    def __init__(self, pattern: Pattern, order: Ints) -> None:
        vars(self).update(vars(pattern), screening_order=order)
        starts, columns, _ = incomplete.by_later_end(self.rows, self.cols, np.argsort(order))
        # This leaves the factor as it is, and brings rows that meet close together in memory.
        self.order = order[incomplete.depth_first(starts, columns)]
        self.rank = np.argsort(self.order)
        starts, columns, self.sources = incomplete.by_later_end(self.rows, self.cols, self.rank)
        self.layout = incomplete.Rows(starts, columns, *incomplete.band_users(starts, columns))

    def factor(self, values: Floats) -> Factor:
        """The complete factor stands in where the incomplete one is not close to it."""
        try:
            return IncompleteFactor(self, values)
        except NumericalError as error:
            try:
                return super().factor(values)
            except InputError:  # there is no room for it
                raise error from None


class IncompleteFactor(Factor):
    """H = UᵀMU, where M is close to the identity. See equations (10.14) and (10.15)."""

    def __init__(self, pattern: ScreenedPattern, values: Floats) -> None:
        self._pattern, self._rows, self._ends = pattern, pattern.layout, pattern.layout.starts[1:] - 1
        self._matrix = values[pattern.sources]
        self._root = self._matrix.copy()
        is_definite = incomplete.factorise(self._rows, self._root)
        self.log_det = 2 * float(np.log(self._root[self._ends]).sum()) if is_definite else np.nan
        if not (np.isfinite(self.log_det) and self.distortion() < _MOST_DISTORTION):
            raise NumericalError("the matrix has no incomplete factor that is close to it")

    def distortion(self) -> float:
        """An estimate, from below, of the largest eigenvalue of M − I in size."""
        vector, length = np.random.default_rng(0).standard_normal(self._pattern.size), 1.0
        for _ in range(_POWER_STEPS):
            vector = self._excess(vector / np.linalg.norm(vector))
            if not (length := float(np.linalg.norm(vector))):
                break
        return length

    def _divided(self, vectors: Floats) -> Floats:
        result = vectors.copy()
        (incomplete.divide if result.ndim == 1 else incomplete.divide_many)(self._rows, self._root, result)
        return result

    def _divided_by_transpose(self, vectors: Floats, overwrite: bool = False) -> Floats:
        result = vectors if overwrite else vectors.copy()
        divide = incomplete.divide_by_transpose if result.ndim == 1 else incomplete.divide_many_by_transpose
        divide(self._rows, self._root, result)
        return result

    def _times(self, vectors: Floats) -> Floats:
        times = loops.symmetric_dot if vectors.ndim == 1 else incomplete.times_many
        return times(self._matrix, self._ends, self._rows.columns, vectors)

    def _image(self, vectors: Floats) -> Floats:
        """M · vectors."""
        return self._divided_by_transpose(self._times(self._divided(vectors)), overwrite=True)

    def _excess(self, vectors: Floats) -> Floats:
        return self._image(vectors) - vectors

    def _inverse_root(self, vectors: Floats) -> Floats:
        """M^(−½) · vectors, by its series to the second order."""
        return vectors + self._excess(0.375 * self._excess(vectors) - 0.5 * vectors)

    def _conjugate_gradients(self, tolerance: float, rhs: Floats) -> Floats:
        """On M. SciPy's takes one right-hand side at a time."""
        residual = self._divided_by_transpose(rhs).reshape(len(rhs), -1)
        state = solution, _, direction = np.zeros_like(residual), residual, residual.copy()
        squared = row_dots(residual.T, residual.T)
        enough = tolerance**2 * squared
        for _ in range(_MOST_ITERATIONS):
            if not (is_open := squared > enough).any():
                return self._divided((solution + residual).reshape(rhs.shape))
            image = self._image(direction.reshape(rhs.shape)).reshape(residual.shape)
            if not incomplete.conjugate_step(state, image, squared, is_open):
                break
        raise NumericalError("the matrix is not positive definite")

    def _by_columns(self, work: Callable[[Floats], Floats], vectors: Floats) -> Floats:
        vectors = np.asarray(vectors, float)
        if vectors.ndim == 1 or not vectors.size:
            return work(vectors) if vectors.size else vectors
        if (count := vectors.shape[1]) < MANY:
            return np.column_stack(over_items(lambda k: work(np.ascontiguousarray(vectors[:, k])), range(count)))

        def some(columns: slice) -> Floats:
            lanes, width = np.zeros((len(vectors), LANES)), columns.stop - columns.start
            lanes[:, :width] = vectors[:, columns]
            return work(lanes)[:, :width]

        return np.hstack(over_items(some, chunks(count, LANES)))

    def _solved(self, rhs: Floats, tolerance: float) -> Floats:
        solved = self._by_columns(partial(self._conjugate_gradients, tolerance), rhs[self._pattern.order])
        return solved[self._pattern.rank]

    def solve(self, rhs: Floats) -> Floats:
        return self._solved(rhs, _TOLERANCE)

    def solve_nearly(self, rhs: Floats) -> Floats:
        return self._solved(rhs, _NEARLY)

    def solve_roughly(self, rhs: Floats) -> Floats:
        ordered = rhs[self._pattern.order]
        return self._by_columns(lambda some: self._divided(self._divided_by_transpose(some)), ordered)[
            self._pattern.rank
        ]

    def solve_lt(self, noise: Floats) -> Floats:
        return self._by_columns(lambda some: self._divided(self._inverse_root(some)), noise)[self._pattern.rank]

    def solve_l(self, vectors: Floats) -> Floats:
        ordered = vectors[self._pattern.order]
        return self._by_columns(lambda some: self._inverse_root(self._divided_by_transpose(some)), ordered)

    def selected_inverse(self) -> Floats:
        inverse = np.empty(len(self._root))
        inverse[self._pattern.sources] = incomplete.invert(self._rows, self._root)
        return inverse

    def inverse_forms(self, rows: sp.csr_array) -> Floats:
        forms_of = partial(incomplete.inverse_forms, self._rows, self._root)
        return forms_in_batches(forms_of, rows, self._pattern.rank, _ROWS_AT_ONCE, from_last=True)
