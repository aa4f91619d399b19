"""A precision matrix restricted to the vectors that sum to zero within given sets."""

import numpy as np
import scipy.sparse as sp

from sglmm._core.arrays import Floats, row_dots
from sglmm._core.linalg.cholesky import DenseFactor, Pattern
from sglmm._core.linalg.factor import Factor
from sglmm._core.linalg.products import paired_dots


class ZeroSumFactor(Factor):
    """The `Factor` of H on the subspace where `sets @ x` is zero.

    The rows of `sets` are orthogonal, and have their largest entries in different columns. Most are rows of ones.

    H may be singular off that subspace, as an intrinsic field is where it has no data. So one element of
    each set is pinned by a unit of precision, the sums are conditioned on, and the pins are taken out
    again. All three steps are exact. See equations (5.3) to (5.5).
    """

    def __init__(self, pattern: Pattern, values: Floats, sets: sp.csr_array) -> None:
        self._pattern, self._sets = pattern, sets
        count, rows = sets.shape[0], sets.toarray()
        pins = rows.argmax(axis=1)
        pinned = values.copy()
        pinned[pattern.diagonal[pins]] += 1
        self._pinned = pattern.factor(pinned)

        columns = np.hstack([rows.T, np.zeros((pattern.size, count))])
        columns[pins, count + np.arange(count)] = 1
        to_sums, to_pins = np.hsplit(self._pinned.solve(columns), 2)
        sums = DenseFactor(sets @ to_sums)
        self._gain = sums.solve(to_sums.T).T
        self._removed = self._gain @ sums.lower
        to_pins = self._condition(to_pins)
        release = DenseFactor(np.eye(count) - to_pins[pins])
        self._restored = release.solve(to_pins.T).T @ release.lower

        set_sizes = row_dots(rows, rows)
        self.log_det = self._pinned.log_det + sums.log_det + release.log_det - float(np.log(set_sizes).sum())

    def _condition(self, vectors: Floats) -> Floats:
        return vectors - self._gain @ (self._sets @ vectors)

    def solve(self, rhs: Floats) -> Floats:
        return self._condition(self._pinned.solve(rhs)) + self._restored @ (self._restored.T @ rhs)

    def solve_lt(self, noise: Floats) -> Floats:
        # Conditioning discards the sums. They are independent of the rest, so they serve as the pins' noise.
        draws = self._pinned.solve_lt(noise)
        spare = np.linalg.solve(self._sets @ self._removed, self._sets @ draws)
        return self._condition(draws) + self._restored @ spare

    def solve_l(self, vectors: Floats) -> Floats:
        spare = np.linalg.solve((self._sets @ self._removed).T, self._restored.T @ vectors)
        return self._pinned.solve_l(vectors + self._sets.T @ (spare - self._gain.T @ vectors))

    def selected_inverse(self) -> Floats:
        rows, cols = self._pattern.rows, self._pattern.cols
        removed, restored = (paired_dots(root, rows, root, cols) for root in (self._removed, self._restored))
        return self._pinned.selected_inverse() - removed + restored

    def inverse_forms(self, rows: sp.csr_array) -> Floats:
        removed, restored = rows @ self._removed, rows @ self._restored
        return self._pinned.inverse_forms(rows) - row_dots(removed, removed) + row_dots(restored, restored)
