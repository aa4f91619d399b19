"""The maximum of a marginal density, with the curvature there and what it leaves undetermined."""

from functools import cached_property

import numpy as np

from sglmm.adapters.engine.search import Probe, climb
from sglmm.arrays import Floats, Mask
from sglmm.errors import NumericalError

# A curvature below this, on a log or logit scale, is a standard error above 10.
FLAT = 0.01
# A truncated eigenbasis ripples where eigenvalues pass each other. A step this wide sees past that.
_WIDEST = 0.05
_NEAR_ENOUGH = 0.02  # standard errors


class Peak:
    """`curvature` is minus the Hessian in x, and `coefficient_slopes` the coefficients' Jacobian in x."""

    def __init__(self, probe: Probe, inverse: Floats) -> None:
        self.probe, self.system, self.hyper = probe, probe.surface.system, probe.surface.hyper
        self.coefficients = self.system.coefficients(probe.marginal.mode)
        widest = np.where(probe.surface.is_bounded, _WIDEST, np.inf)
        steps = np.clip(0.1 * np.sqrt(inverse.diagonal()), 0, widest)
        columns = [self._differences(j, step) for j, step in enumerate(steps)]
        size = len(steps)
        slopes = np.reshape(columns, (size, size + len(self.coefficients))).T
        self.curvature, self.coefficient_slopes = -0.5 * (slopes[:size] + slopes[:size].T), slopes[size:]

    def _differences(self, index: int, step: float) -> Floats:
        """The slope of the gradient and of the coefficients along one axis."""
        probe, axis = self.probe, np.eye(len(self.probe.x))[index]
        if index < self.hyper.size:
            shifts = [1.0, -1.0]
            if probe.surface.is_bounded[index] and self.system.moves_basis(probe.marginal.setting.theta, index):
                step = _WIDEST
        else:
            shifts, step = [1.0], step / 5  # the density is all but quadratic in the tilt
        ends = []
        for shift in shifts:
            for shrink in (1, 0.1, 0.01):
                try:
                    ends.append(self._reading(probe.at(probe.x + shrink * shift * step * axis), index))
                    break
                except NumericalError:
                    continue
        if not ends:
            return np.zeros(len(probe.x) + len(self.coefficients))
        (here, first), (there, second) = [*ends, self._reading(probe, index)][:2]
        return (first - second) / (here - there)

    def _reading(self, probe: Probe, index: int) -> tuple[float, Floats]:
        return probe.x[index], np.concatenate([probe.gradient, self.system.coefficients(probe.marginal.mode)])

    @cached_property
    def _standardised(self) -> Floats:
        """The curvature with unbounded coordinates rescaled, so that thresholds do not depend on units."""
        own = np.abs(self.curvature.diagonal())
        unit = np.where(self.probe.surface.is_bounded | (own == 0), 1, np.sqrt(own / 100))
        return self.curvature / np.outer(unit, unit)

    @cached_property
    def is_flat(self) -> Mask:
        """The coordinates that take part in a direction of no, or of upward, curvature."""
        flat = np.zeros(len(self.curvature), bool)
        while not flat.all():
            values, vectors = np.linalg.eigh(self._standardised[np.ix_(~flat, ~flat)])
            if values[0] > FLAT:
                break
            flat[np.flatnonzero(~flat)[np.abs(vectors[:, 0]) > 0.4 * np.abs(vectors[:, 0]).max()]] = True
        return flat

    @property
    def is_saddle(self) -> bool:
        return bool(np.linalg.eigvalsh(self._standardised).min(initial=0) < -10 * FLAT)

    @cached_property
    def covariance(self) -> Floats:
        """Of x, with the flat coordinates held fixed."""
        kept = np.ix_(~self.is_flat, ~self.is_flat)
        covariance = np.zeros_like(self.curvature)
        covariance[kept] = np.linalg.inv(self.curvature[kept])
        return covariance

    @property
    def inverse(self) -> Floats:
        """A positive definite inverse curvature, from which to search again."""
        return self.covariance + np.diag(self.is_flat / np.maximum(np.abs(self.curvature.diagonal()), 1e-6))

    @property
    def distance(self) -> float:
        """How far a Newton step would still go, in standard errors."""
        return float(np.sqrt(np.abs(self.probe.gradient @ self.covariance @ self.probe.gradient)))

    @cached_property
    def joint_covariance(self) -> Floats:
        """Of the coefficients followed by θ."""
        jacobian = np.vstack([self.coefficient_slopes, np.eye(self.hyper.size, len(self.curvature))])
        covariance = jacobian @ self.covariance @ jacobian.T
        count = len(self.coefficients)
        if not self.system.held or self.is_flat[self.hyper.size :].any():
            covariance[:count, :count] += self.system.coefficient_covariance(self.probe.marginal.mode)
        return covariance


def find_peak(probe: Probe, inverse: Floats | None = None) -> Peak:
    """Climb, measure the curvature, and go on from there if it shows that the top is still some way off."""
    peak = Peak(*climb(probe, inverse))
    for _ in range(3):
        if peak.distance < _NEAR_ENOUGH:
            break
        better, inverse = climb(peak.probe, peak.inverse)
        if better.value - peak.probe.value < _NEAR_ENOUGH**2 / 2:
            break
        peak = Peak(better, inverse)
    return peak
