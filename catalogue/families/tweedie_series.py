"""The series behind Tweedie's distribution for a power between 1 and 2 (Dunn and Smyth, 2005).

The response is the sum of a Poisson number j of gamma variables, each of shape α = (2 − p)/(p − 1). Its density is

    f(y) = exp{(y·μ¹⁻ᵖ/(1 − p) − μ²⁻ᵖ/(2 − p))/φ} · W/y,    W = Σⱼ zʲ / (j!·Γ(jα)),

where z = yᵅ / ((p − 1)ᵅ·φ¹⁺ᵅ·(2 − p)) does not depend on the mean. At y = 0 the first factor is the probability.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln, psi

from sglmm._core.arrays import Floats, Ints

_FALL = 32.0  # of the log terms from their peak, at the ends of the window
# In standard deviations of a smooth bell of terms. Taking only those this far apart changes the sum by exp(−40).
_STRIDE = 0.7
_LARGEST_PEAK = 1e12  # beyond this the log terms have no digits left
_ROWS = 2**12  # in one piece of work


class _Window:
    """The values of j that matter for each row, laid end to end.

    By Stirling's formula the log terms fall from their `peak` as `sharpness` times those of a Poisson law do, which
    Bernstein's inequality bounds.
    """

    def __init__(self, peak: Floats, sharpness: Floats, stride: Floats) -> None:
        fall, centre = _FALL / sharpness, np.maximum(peak, 1)
        first = np.maximum(np.floor(centre - np.sqrt(2 * centre * fall)), 1)
        last = np.ceil(centre + fall / 3 + np.sqrt(fall**2 / 9 + 2 * centre * fall))
        self._stride = np.maximum(np.floor(stride), 1)
        self._counts = ((last - first) // self._stride).astype(np.int64) + 1
        self._starts = np.cumsum(self._counts) - self._counts
        steps = np.arange(self._counts.sum())
        self.j = self.spread(first - self._stride * self._starts) + self.spread(self._stride) * steps

    def spread(self, values: Floats) -> Floats:
        return np.repeat(values, self._counts)

    def total(self, terms: Floats) -> Floats:
        return np.add.reduceat(terms, self._starts)

    def log_sum(self, logs: Floats) -> Floats:
        """The log of each row's series."""
        largest = np.maximum(np.maximum.reduceat(logs, self._starts), -1e300)
        return largest + np.log(self.total(np.exp(logs - self.spread(largest))) * self._stride)


def _pieces(is_wanted: Floats) -> Iterator[Ints]:
    rows = np.flatnonzero(is_wanted)
    return (rows[start : start + _ROWS] for start in range(0, len(rows), _ROWS))


def log_series(log_z: Floats, alpha: Floats, with_slopes: bool = True) -> Floats:
    """log W, and perhaps its derivatives in the two arguments, as rows. They are zero where z is."""
    peak = np.exp((log_z - alpha * np.log(alpha)) / (1 + alpha))
    results = np.tile(np.where(log_z == -np.inf, 0.0, np.nan), (3 if with_slopes else 1, 1))
    for rows in _pieces((log_z > -np.inf) & (peak < _LARGEST_PEAK)):
        sharpness = 1 + alpha[rows]
        window = _Window(peak[rows], sharpness, _STRIDE * np.sqrt(peak[rows] / sharpness))
        j = window.j
        # With one α, the rows share most of their gamma functions.
        is_shared = not np.ptp(sharpness) and j.max() < len(j)
        index = j.astype(np.int64) - 1 if is_shared else slice(None)
        each, shape = (np.arange(1, j.max() + 1), alpha[rows[0]]) if is_shared else (j, window.spread(alpha[rows]))
        divisors = (gammaln(each + 1) + gammaln(each * shape))[index]
        logs = j * window.spread(log_z[rows]) - divisors
        results[0, rows] = window.log_sum(logs)
        if with_slopes:
            shares = np.exp(logs - window.spread(results[0, rows]))
            shares /= window.spread(window.total(shares))
            results[1:, rows] = window.total(shares * j), -window.total(shares * (each * psi(each * shape))[index])
    return results


def log_tails(y: Floats, mean: Floats, dispersion: Floats, power: Floats) -> tuple[Floats, Floats]:
    """log P(Y ≤ y) and log P(Y > y). The tail that lacks the mean is summed, and the other is its complement."""
    rate, peak = (np.maximum(each, 0) ** (2 - power) / (dispersion * (2 - power)) for each in (mean, y))
    alpha, scaled = (2 - power) / (power - 1), y / (dispersion * (power - 1) * mean ** (power - 1))
    is_below = y < mean
    summed = np.where(y < 0, -np.inf, np.where(y == 0, -rate, np.nan))
    for rows in _pieces((y > 0) & (peak < _LARGEST_PEAK)):
        # On one side of the peak the terms fall only as fast as the Poisson probabilities do.
        window = _Window(peak[rows], np.ones(len(rows)), _STRIDE * np.sqrt(peak[rows] / (1 + alpha[rows])))
        j, below = window.j, window.spread(is_below[rows])
        shapes, points = j * window.spread(alpha[rows]), window.spread(scaled[rows])
        chances = np.empty(len(j))
        chances[below] = gammainc(shapes[below], points[below])
        chances[~below] = gammaincc(shapes[~below], points[~below])
        counts = j * window.spread(np.log(rate[rows])) - window.spread(rate[rows]) - gammaln(j + 1)
        atom = np.where(is_below[rows], -rate[rows], -np.inf)
        summed[rows] = np.minimum(np.logaddexp(window.log_sum(counts + np.log(chances)), atom), 0)
    rest = np.log(-np.expm1(summed))
    return np.where(is_below, summed, rest), np.where(is_below, rest, summed)
