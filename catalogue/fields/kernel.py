"""The Matérn correlation M(z) of smoothness ν, where z = √(8ν)·distance/range.

With S = −z·dM/dz, the derivative in the log range, one recurrence raises ν by one:
M ← M + S/2ν and S ← z²M/2ν. All its terms are positive, so it neither cancels nor overflows.
See equations (10.1) and (10.2).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from math import ceil, gamma, sqrt
from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import polynomial
from pytensor.gradient import disconnected_grad
from scipy import special
from scipy.spatial.distance import cdist

from sglmm._core.arrays import Floats
from sglmm._core.hermite import HermiteTable, Pair

_TINY = 1e-200
_UNDERFLOW = 746.0  # exp(−z) is zero from here, where a polynomial is still finite
_HIGHEST_DEGREE = 50  # of such a polynomial, far below that at which its coefficients underflow
_TABLE_FROM = 2000  # entries; below this the Bessel functions are quicker than the table
_TABLE_LIMITS = (-30.0, 7.0)  # of log z
_QUICK_STEP = 1 / 28
_QUICK_FROM = 1000  # entries, which is the quick table's length
# From the value and two derivatives at each end of a piece to its polynomial's coefficients.
_QUINTIC = np.linalg.inv(
    [polynomial.polyval(end, polynomial.polyder(np.eye(6), order)) for end in (0, 1) for order in range(3)]
)
_STEP = 1e-4  # of a parameter's log, in a central difference
_CHUNK = 32_768  # entries; keeps the temporaries in the processor's cache


def _base_order(nu: float) -> float:
    return nu - ceil(nu) + 1


def _raise_order(nu: float, z: Any, value: Any, slope: Any) -> tuple[Any, Any]:
    for step in range(ceil(nu) - 1):
        twice = 2 * (_base_order(nu) + step)
        value, slope = value + slope / twice, z * z * value / twice
    return value, slope


@lru_cache(maxsize=8)
def _polynomials(nu: float) -> list[Floats]:
    """At a half-integer ν, M and S are these polynomials times exp(−z). The highest power comes first."""
    z = polynomial.Polynomial([0.0, 1.0])
    return [each.coef[::-1] for each in _raise_order(nu, z, z**0, z)]


def _elementary(z: Floats, nu: float) -> Pair:
    z = np.minimum(z, _UNDERFLOW)
    decay = np.exp(-z)

    def times_decay(coefficients: Floats) -> Floats:
        highest, *middle, constant = (0.0, *coefficients) if len(coefficients) == 1 else coefficients
        total = highest * z
        for coefficient in middle:
            if coefficient:
                total += coefficient
            total *= z
        if constant:
            total += constant
        total *= decay
        return total

    value, slope = map(times_decay, _polynomials(nu))
    return value, slope


def _direct(z: Floats, nu: float) -> tuple[Floats, Floats]:
    order = _base_order(nu)
    if order == 0.5:
        return _elementary(z, nu) if nu < _HIGHEST_DEGREE else _raise_order(nu, z, np.exp(-z), z * np.exp(-z))
    apart = np.maximum(z, _TINY)
    if order == 1:
        value, slope = apart * special.k1(apart), apart * apart * special.k0(apart)
    else:
        front = 2 ** (1 - order) / gamma(order) * apart**order
        value, slope = front * special.kv(order, apart), front * (apart * special.kv(1 - order, apart))
    return _raise_order(nu, z, np.where(z > 0, value, 1.0), np.where(z > 0, slope, 0.0))


@lru_cache(maxsize=8)
def _table(nu: float) -> HermiteTable:
    """It is within 1e-13 of the Bessel functions."""
    return HermiteTable(partial(_direct, nu=nu), *np.exp(_TABLE_LIMITS))


def _tabulated(z: Floats, nu: float) -> Pair:
    return _table(nu)(z)


@lru_cache(maxsize=8)
def _quick_table(nu: float) -> Floats:
    """Quintic Hermite pieces in log z: about as close as `_table`, from a fortieth of the Bessel functions."""
    z = np.exp(np.arange(_TABLE_LIMITS[0], _TABLE_LIMITS[1] + 2 * _QUICK_STEP, _QUICK_STEP))
    value, slope = _direct(z, nu)
    # Bessel's equation gives the second derivative.
    at_nodes = np.array([value, -_QUICK_STEP * slope, _QUICK_STEP**2 * (z * z * value - 2 * nu * slope)])
    return _QUINTIC @ np.vstack([at_nodes[:, :-1], at_nodes[:, 1:]])


def _quickly_tabulated(z: Floats, nu: float) -> Pair:
    lowest, highest = np.exp(_TABLE_LIMITS)
    position = (np.log(np.clip(z, lowest, highest)) - _TABLE_LIMITS[0]) / _QUICK_STEP
    piece, value, slope = position.astype(np.intp), np.zeros(len(z)), np.zeros(len(z))
    t = position - piece
    for coefficients in _quick_table(nu)[::-1]:
        value, slope = value * t + coefficients.take(piece), slope * t + value
    slope /= -_QUICK_STEP
    if (close := z < lowest).any():
        value[close], slope[close] = _direct(z[close], nu)
    return value, slope


def correlation_and_slope(
    distance: Floats, range: float, nu: float, out: tuple[Floats, Floats] | None = None
) -> tuple[Floats, Floats]:
    """The correlation, and its derivative in the log range. `out` is two contiguous arrays to hold them."""
    evaluate = _tabulated if distance.size > _TABLE_FROM and _base_order(nu) != 0.5 else _direct
    return _in_chunks(evaluate, distance, range, nu, out)


def _in_chunks(
    evaluate: Callable[[Floats, float], Pair], distance: Floats, range: float, nu: float, out: Pair | None
) -> Pair:
    flat = distance.ravel()
    value, slope = (array.reshape(-1, copy=False) for array in out or (np.empty_like(flat), np.empty_like(flat)))
    for start in np.arange(0, flat.size, _CHUNK):
        chunk = slice(start, start + _CHUNK)
        value[chunk], slope[chunk] = evaluate(flat[chunk] * (sqrt(8 * nu) / range), nu)
    return value.reshape(distance.shape), slope.reshape(distance.shape)


def correlation(distance: Floats, range: float, nu: float) -> Floats:
    return correlation_and_slope(distance, range, nu)[0]


@dataclass(frozen=True)
class Kernel:
    """A Matérn correlation. Each parameter is positive, and slopes are in its log.

    The logs of `axial` and `diagonal` are the free coordinates of `anisotropy`. Alone, the first is the ratio of the
    ranges along the two axes, and the second that along the two diagonals.
    """

    range: float
    nu: float
    axial: float = 1.0
    diagonal: float = 1.0

    @property
    def is_isotropic(self) -> bool:
        return self.axial == self.diagonal == 1

    @property
    def ratio(self) -> float:
        """Of the longest range to the shortest."""
        return float(np.exp(np.hypot(np.log(self.axial), np.log(self.diagonal))))

    @property
    def shortest(self) -> float:
        return self.range / sqrt(self.ratio)

    @property
    def longest(self) -> float:
        return self.range * sqrt(self.ratio)

    def stretch(self, power: float) -> Floats:
        """A power of the matrix H, of determinant one, for which a squared distance is dᵀH⁻¹d."""
        first, second = power * np.log([self.axial, self.diagonal])
        size = np.hypot(first, second)
        return np.cosh(size) * np.eye(2) + (np.sinh(size) / size if size else 1) * np.array(
            [[first, second], [second, -first]]
        )

    def rounded(self, points: Floats) -> Floats:
        """Points, or steps between them, on the map where the field is isotropic."""
        return points if self.is_isotropic else points @ self.stretch(-0.5)

    def with_slope(self, distance: Floats, out: Pair | None = None) -> Pair:
        return correlation_and_slope(distance, self.range, self.nu, out)

    def at(self, distance: Floats) -> Floats:
        return self.with_slope(distance)[0]

    def between(self, rows: Floats, columns: Floats) -> Floats:
        return self.at(cdist(self.rounded(rows), self.rounded(columns)))

    def slope(self, name: str, distances: Callable[["Kernel"], Floats], by_range: Floats) -> Floats:
        """Of the correlations at `distances`, given their slope in the range."""
        if name == "range":
            return by_range
        below, above = (replace(self, **{name: getattr(self, name) * np.exp(step)}) for step in (-_STEP, _STEP))
        if name == "nu":
            distance = distances(self)
            return (above.at(distance) - below.at(distance)) / (2 * _STEP)
        before, after = distances(below), distances(above)
        return by_range * (before - after) / np.maximum(before + after, _TINY) / _STEP


class PassingKernel(Kernel):
    """One whose ν is being estimated, and will not be met again. A fine table for it would not pay."""

    def with_slope(self, distance: Floats, out: Pair | None = None) -> Pair:
        evaluate = _quickly_tabulated if distance.size > _QUICK_FROM else _direct
        return _in_chunks(evaluate, distance, self.range, self.nu, out)


def symbolic_distance(sites: Any, axial: Any = None, diagonal: Any = None) -> Any:
    """Between each two sites, as a PyTensor expression."""
    steps = sites[:, None, :] - sites[None, :, :]
    if axial is None:
        return pt.sqrt(pt.square(steps).sum(axis=-1))
    x, y, first, second = steps[..., 0], steps[..., 1], pt.log(axial), pt.log(diagonal)
    size = pt.sqrt(first**2 + second**2 + _TINY)
    squared = pt.cosh(size) * (x**2 + y**2) - pt.sinh(size) / size * (first * (x**2 - y**2) + 2 * second * x * y)
    is_apart = x**2 + y**2 > 0
    return pt.switch(is_apart, pt.sqrt(pt.switch(is_apart, squared, 1.0)), 0.0)


def _with_free_smoothness(distance: Any, range: Any, nu: Any) -> Any:
    """PyTensor has no derivative in a Bessel function's order. A term whose value is zero supplies a difference."""
    held, apart = disconnected_grad(nu), pt.switch(distance > 0, distance, 1.0)

    def at(order: Any) -> Any:
        z = apart * pt.sqrt(8 * order) / range
        return pt.exp((1 - order) * np.log(2) - pt.gammaln(order) + order * pt.log(z) - z) * pt.kve(order, z)

    slope = disconnected_grad((at(held * (1 + _STEP)) - at(held * (1 - _STEP))) / (2 * _STEP * held))
    return pt.switch(distance > 0, at(held) + (nu - held) * slope, 1.0)


def symbolic_correlation(distance: Any, range: Any, nu: Any) -> Any:
    """The correlation as a PyTensor expression."""
    if hasattr(nu, "owner"):
        return _with_free_smoothness(distance, range, nu)
    order = _base_order(nu)
    z = pt.switch(distance > 0, distance, 1.0) * np.sqrt(8 * nu) / range
    if order == 0.5:
        value, slope = pt.exp(-z), z * pt.exp(-z)
    else:
        exact = np.float64(order)
        front = np.float64(2 ** (1 - order) / gamma(order)) * z**exact
        value, slope = front * pt.kv(exact, z), front * z * pt.kv(1 - exact, z)
    return pt.switch(distance > 0, _raise_order(nu, z, value, slope)[0], 1.0)
