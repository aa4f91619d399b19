"""Closed forms for skewed and heavy-tailed measurements."""

from functools import cached_property

import numpy as np
from scipy.special import betaln

from sglmm._core.arrays import Floats
from sglmm.adapters.likelihoods.pointwise import Diagonal, Gaussian, Pointwise
from sglmm.catalogue.families.tweedie_series import log_series

_KEPT = 6  # series: one, and its neighbours in the differences


class Tweedie(Pointwise):
    """η is the log of the mean. The parameters are the dispersion and the power."""

    can_saturate = True

    @cached_property
    def _constants(self) -> dict[bytes, Floats]:
        return {}

    def _constant(self, dispersion: Floats, power: Floats) -> Floats:
        """The series does not depend on η, so one sum serves a whole search for the mode."""
        key, known = dispersion.tobytes() + power.tobytes(), self._constants
        if key not in known:
            alpha, log_y = (2 - power) / (power - 1), np.log(np.where(self.y > 0, self.y, 1))
            log_z = alpha * (log_y - np.log(power - 1)) - (1 + alpha) * np.log(dispersion) - np.log(2 - power)
            log_z, alpha = np.broadcast_arrays(np.where(self.y > 0, log_z, -np.inf), alpha)
            if len(known) == _KEPT:
                del known[next(iter(known))]
            known[key] = log_series(log_z, alpha, with_slopes=False)[0] - log_y
        return known[key]

    def at(self, eta: Floats, *parameters: Floats) -> Diagonal:
        dispersion, power = parameters
        down, up = power - 1, 2 - power
        pull = np.where(self.y > 0, self.y * np.exp(-down * eta), 0) / dispersion
        push = np.exp(up * eta) / dispersion
        densities = self._constant(dispersion, power) - pull / down - push / up
        return Diagonal(densities, pull - push, down * pull + up * push, lambda: up**2 * push - down**2 * pull)

    def guess(self, offset: Floats) -> Floats:
        # Half way to the common level, since a zero has no logarithm.
        exposure = np.exp(offset - offset.max())
        level = exposure * max(self.y.sum(), 1e-300) / exposure.sum()
        return np.log((self.y + level) / 2)

    def hints(self, unit: float) -> list[float]:
        # At a power of 1.5, this dispersion gives a typical row a squared coefficient of variation of 1.
        return [float(np.sqrt(self.y.mean())), 1.5]


class LogNormal(Gaussian):
    """η is the mean of log y."""

    @cached_property
    def _logs(self) -> Gaussian:
        return Gaussian(np.log(self.y))

    def at(self, eta: Floats, *parameters: Floats) -> Diagonal:
        normal = self._logs.at(eta, *parameters)
        return Diagonal(normal.densities - self._logs.y, normal.gradient, normal.weight, normal.weight_slope)

    def guess(self, offset: Floats) -> Floats:
        return self._logs.y

    def unit(self, offset: Floats) -> float | None:
        return self._logs.unit(offset)


class Student(Pointwise):
    """η is the location. The parameters are the scale and the degrees of freedom."""

    has_rival_modes = True

    def at(self, eta: Floats, *parameters: Floats) -> Diagonal:
        scale, df = parameters
        width = scale * np.sqrt(df)
        z = (self.y - eta) / width
        share = 1 / (1 + z * z)  # of a Gaussian row's pull that this one keeps
        densities = -betaln(df / 2, 0.5) - np.log(width) - (df + 1) / 2 * np.log1p(z * z)
        gradient = (df + 1) * z * share / width
        weight = (df + 1) * share * (2 * share - 1) / width**2
        return Diagonal(densities, gradient, weight, lambda: 2 * gradient * share * (4 * share - 1) / width**2)

    def guess(self, offset: Floats) -> Floats:
        """Wild rows are drawn in, so that the first step of least squares does not follow them."""
        centre, reach = np.median(self.y - offset), _WILD * (self.unit(offset) or 0)
        return offset + np.clip(self.y - offset, centre - reach, centre + reach)

    def unit(self, offset: Floats) -> float | None:
        """The median absolute deviation, scaled to estimate a normal sd."""
        gaps = self.y - offset
        return float(1.4826 * np.median(np.abs(gaps - np.median(gaps))) or np.std(gaps)) or None

    def hints(self, unit: float) -> list[float]:
        return [unit / 2, 5.0]


_WILD = 3.0  # robust standard deviations from the median
