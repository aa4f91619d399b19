"""Plain BFGS ascent within bounds (Nocedal and Wright, 2006, chapters 3 and 6).

SciPy's optimisers take neither a first curvature with bounds nor points where the density is zero.
"""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from sglmm._core.arrays import Floats, Mask
from sglmm._core.errors import NumericalError
from sglmm.adapters.engine.mode import NoModeError

_ARMIJO, _WOLFE = 1e-4, 0.9  # the textbook's constants for sufficient gain and for a flattened slope
_MOST_TRIALS = 12  # each at least halves the step
_NO_GAIN = 1e-8  # a predicted gain that rounding in a log density would hide
_CLIFF = 2.0  # after a greater fall, a parabola through the trial would cut the step to nothing
_SHORTEST_CUT, _SHORTEST_CUT_AT_A_CLIFF = 0.02, 0.1
_MOST_MODE_FAILURES = 2  # giving up on a mode is slow, so few such steps are tried


class Evaluated(Protocol):
    """A function's value and gradient at x. `at` raises `NumericalError` where there is none."""

    @property
    def x(self) -> Floats: ...

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Floats: ...

    def at(self, x: Floats) -> Self: ...


@dataclass
class BFGS[P: Evaluated]:
    """`inverse` estimates the inverse of minus the Hessian. A change of value under `slack` may be mere noise."""

    point: P
    inverse: Floats
    lowest: Floats
    highest: Floats
    free: Mask
    slack: float

    @property
    def moving(self) -> Mask:
        """The free coordinates, less those that press against a bound."""
        x, gradient = self.point.x, self.point.gradient
        return self.free & ~((x <= self.lowest) & (gradient < 0)) & ~((x >= self.highest) & (gradient > 0))

    def direction(self) -> Floats:
        moving = self.moving
        return np.where(moving, self.inverse @ np.where(moving, self.point.gradient, 0), 0)

    def trial(self, step: Floats) -> P:
        return self.point.at(np.clip(self.point.x + step, self.lowest, self.highest))

    def advance(self, step: Floats) -> bool:
        """Searches along `step` and updates the inverse. Returns whether a better point was found."""
        if (better := self._line_search(step)) is None:
            return False
        if not self.learn(self.point, better):
            # The function curves upward here, so the next step in this direction is made three times as long.
            self.inverse = self.inverse + 2 * np.outer(step, step) / (step @ self.point.gradient)
        self.point = better
        return True

    def learn(self, start: P, end: P) -> bool:
        """Updates the inverse with the curvature between two points. Returns whether that was downward."""
        s, y = end.x - start.x, np.where(self.moving, start.gradient - end.gradient, 0)
        if (sy := s @ y) > 1e-12:
            v = np.eye(len(s)) - np.outer(s, y) / sy
            self.inverse = v @ self.inverse @ v.T + np.outer(s, s) / sy
        return bool(sy > 1e-12)

    def _line_search(self, step: Floats) -> P | None:
        """Backtracking by quadratic interpolation."""
        slope, length, mode_failures = float(step @ self.point.gradient), 1.0, 0
        for _ in range(_MOST_TRIALS):
            try:
                trial = self.trial(length * step)
                gain = trial.value - self.point.value
                # Near the top the gain drowns in rounding, and the slope is the better guide.
                is_level = abs(gain) < self.slack and abs(step @ trial.gradient) < _WOLFE * slope
                # Asking for the gradient raises here, and not later, if the point has none.
                if (gain > _ARMIJO * length * slope or is_level) and len(trial.gradient):
                    return trial
                shortest = _SHORTEST_CUT if gain > -_CLIFF else _SHORTEST_CUT_AT_A_CLIFF
                length *= np.clip(0.5 * length * slope / (length * slope - gain), shortest, 0.5)
            except NumericalError as error:
                length /= 4
                if isinstance(error, NoModeError):
                    mode_failures += 1
            if length * slope < _NO_GAIN or mode_failures > _MOST_MODE_FAILURES:
                break
        return None
