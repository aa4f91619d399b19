"""One interface to three Cholesky factorisations: diagonal, dense and supernodal."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from sglmm._core.arrays import Floats, Ints, Matrix, scale_rows
from sglmm._core.errors import NumericalError
from sglmm._core.linalg.factor import Factor
from sglmm._core.linalg.products import compiled_loops
from sglmm._core.parallel import over_rows

# Up to this size LAPACK is quick enough that compiling the sparse code would not pay.
DENSE_SIZE = 400
DENSE_SHARE = 0.25
_MANY_ENTRIES = 20_000  # of a small matrix, from which compiled passes over them pay for loading numba
_LARGE_SIZE = 2000  # beyond this a factorisation takes long enough that a few large blocks of zeros are worth finding


class Pattern:
    """The lower triangle's entries that may be non-zero. A matrix is a vector of values on it."""

    screening_order: Ints | None = None
    elimination_order: Ints | None = None  # if one with little fill is known

    def __init__(self, size: int, rows: Ints, cols: Ints) -> None:
        self.size, diagonal = size, np.arange(size)
        keys = np.sort(np.concatenate([self._key(rows, cols), self._key(diagonal, diagonal)]))
        self._take(keys[np.diff(keys, prepend=-1) > 0])  # several times quicker than np.unique

    def _take(self, keys: Ints) -> None:
        self._keys, diagonal = keys, np.arange(self.size)
        self.diagonal = self.locate(diagonal, diagonal)
        self.rows = np.repeat(diagonal, np.diff(self.diagonal, prepend=-1))
        self.cols = keys - self.rows * self.size

    @classmethod
    def with_sources(cls, size: int, rows: Ints, cols: Ints) -> tuple[Self, Ints]:
        """From distinct entries that include the diagonal. Each of its own comes with its place among those."""
        pattern = cls(size, rows[:0], cols[:0])
        sources = np.argsort(keys := pattern._key(rows, cols))
        pattern._take(keys[sources])
        return pattern, sources

    @cached_property
    def multiplicity(self) -> Floats:
        return np.where(self.rows == self.cols, 1.0, 2.0)

    @classmethod
    def of(cls, matrix: sp.csr_array) -> Self:
        return cls(matrix.shape[0], *sp.coo_array(matrix).coords)

    def screened(self, order: Ints) -> "Pattern":
        """The same, for matrices that have a close factor with no fill in this order, from coarse to fine."""
        from sglmm._core.linalg.incomplete import ScreenedPattern

        return ScreenedPattern(self, order)

    def dissect(self, points: Floats, normals: Floats) -> None:
        """Sets the order of elimination, from each row's place in the plane."""
        from sglmm._core.linalg.dissection import dissection_order

        self.elimination_order = dissection_order(self._layout, points, normals)

    def order_crossings(self) -> None:
        """Sets the order of elimination, if several effects cross so that the usual way would be slow to find one."""
        if self._is_supernodal:
            from sglmm._core.linalg.crossing import crossed_order

            self.elimination_order = crossed_order(self._layout)

    def __len__(self) -> int:
        return len(self._keys)

    def _key(self, rows: Ints, cols: Ints) -> Ints:
        return np.maximum(rows, cols).astype(np.int64) * self.size + np.minimum(rows, cols)

    def locate(self, rows: Ints, cols: Ints) -> Ints:
        return np.searchsorted(self._keys, self._key(rows, cols))

    def covers(self, rows: Ints, cols: Ints) -> bool:
        found = np.minimum(self.locate(rows, cols), len(self) - 1)
        return bool(np.all(self._keys[found] == self._key(rows, cols)))

    def values(self, matrix: Matrix) -> Floats:
        """The values of a symmetric matrix that lies within the pattern."""
        if isinstance(matrix, np.ndarray):
            return matrix[self.rows, self.cols]
        lower = sp.tril(matrix, format="coo")
        lower.eliminate_zeros()
        places = self.locate(*lower.coords)
        if not np.array_equal(self._keys.take(places, mode="clip"), self._key(*lower.coords)):
            raise ValueError("the matrix has entries off its pattern")
        return np.bincount(places, lower.data, len(self)).astype(float)

    def matrix(self, values: Floats) -> sp.csr_array:
        layout = self._layout
        return sp.csr_array((values[layout.data - 1], layout.indices, layout.indptr), shape=layout.shape)

    @property
    def _is_compiled(self) -> bool:
        return len(self) > self.size and (self.size > DENSE_SIZE or len(self) > _MANY_ENTRIES)

    def dot(self, values: Floats, vector: Floats) -> Floats:
        """The matrix times a vector."""
        if len(self) == self.size:
            return values * vector
        if self._is_compiled:
            return compiled_loops().symmetric_dot(values, self.diagonal, self.cols, np.ascontiguousarray(vector, float))
        lower = np.bincount(self.rows, values * vector[self.cols], self.size)
        return lower + np.bincount(self.cols, values * vector[self.rows], self.size) - values[self.diagonal] * vector

    def inner(self, values: Floats, others: Floats) -> float:
        """The trace of two matrices' product."""
        return float(2 * (values @ others) - values[self.diagonal] @ others[self.diagonal])

    def scaled(self, values: Floats, scale: Floats) -> Floats:
        """The values of diag(scale) · matrix · diag(scale)."""
        if self._is_compiled:
            return compiled_loops().scaled(values, self.diagonal, self.cols, np.ascontiguousarray(scale, float))
        return values * scale[self.rows] * scale[self.cols]

    @cached_property
    def _layout(self) -> sp.csr_array:
        numbers = np.arange(1, len(self) + 1)
        lower = sp.csr_array((numbers, (self.rows, self.cols)), shape=(self.size, self.size))
        return sp.csr_array(lower + sp.tril(lower, -1).T)

    def factor(self, values: Floats) -> Factor:
        """Factorise, or raise `NumericalError` if the matrix is not positive definite."""
        return self._factorise(values)

    @property
    def _is_supernodal(self) -> bool:
        share = DENSE_SHARE if self.size <= _LARGE_SIZE else 2 * DENSE_SHARE
        return DENSE_SIZE < self.size < len(self) <= share * self.size**2 / 2

    @cached_property
    def _factorise(self) -> Callable[[Floats], Factor]:
        if len(self) == self.size:
            return DiagonalFactor
        if not self._is_supernodal:
            return partial(PatternedDenseFactor, self)
        from sglmm._core.linalg.supernodal import Supernodes

        return Supernodes(self._layout, self.elimination_order).factor


class DiagonalFactor(Factor):
    def __init__(self, values: Floats) -> None:
        if not np.all((values > 0) & np.isfinite(values)):
            raise NumericalError("the matrix is not positive definite")
        self._inverse = 1 / values
        self.log_det = float(np.log(values).sum())

    def solve(self, rhs: Floats) -> Floats:
        return scale_rows(rhs, self._inverse)

    def solve_lt(self, noise: Floats) -> Floats:
        return scale_rows(noise, np.sqrt(self._inverse))

    def solve_l(self, vectors: Floats) -> Floats:
        return self.solve_lt(vectors)

    def selected_inverse(self) -> Floats:
        return self._inverse

    def inverse_forms(self, rows: sp.csr_array) -> Floats:
        return (rows * rows) @ self._inverse


class DenseFactor:
    """LAPACK's Cholesky factor of a matrix whose lower triangle is given."""

    def __init__(self, matrix: Floats) -> None:
        self.lower, failed = lapack.dpotrf(matrix, lower=True)
        self.log_det = np.nan if failed else 2 * float(np.log(self.lower.diagonal()).sum())
        if not np.isfinite(self.log_det):
            raise NumericalError("the matrix is not positive definite")

    def solve(self, rhs: Floats) -> Floats:
        return lapack.dpotrs(self.lower, rhs, lower=True)[0] if rhs.size else rhs

    def solve_lt(self, noise: Floats) -> Floats:
        return lapack.dtrtrs(self.lower, noise, lower=True, trans=1)[0] if noise.size else noise

    def solve_l(self, vectors: Floats) -> Floats:
        return lapack.dtrtrs(self.lower, vectors, lower=True)[0] if vectors.size else vectors

    def inverse(self, leading: int) -> Floats:
        """The inverse of the matrix's first `leading` rows and columns."""
        if not leading:
            return np.empty((0, 0))
        lower = lapack.dpotri(self.lower[:leading, :leading], lower=True)[0]
        full = lower + lower.T
        np.fill_diagonal(full, lower.diagonal())
        return full


class PatternedDenseFactor(DenseFactor, Factor):
    def __init__(self, pattern: Pattern, values: Floats) -> None:
        self._pattern = pattern
        matrix = np.zeros((pattern.size, pattern.size), order="F")
        matrix[pattern.rows, pattern.cols] = values
        super().__init__(matrix)

    def selected_inverse(self) -> Floats:
        return self._pattern.values(lapack.dpotri(self.lower, lower=True)[0])

    def inverse_forms(self, rows: sp.csr_array) -> Floats:
        def some(chosen: slice) -> Floats:
            return np.square(self.solve_l(rows[chosen].toarray().T)).sum(axis=0)

        return np.concatenate(over_rows(some, rows.shape[0], rows.shape[1], least=256))
