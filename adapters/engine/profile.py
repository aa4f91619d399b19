"""Profile-likelihood intervals, for where the curvature at the top says too little."""

import numpy as np
from scipy.special import ndtri

from sglmm.adapters.engine.peak import Peak
from sglmm.adapters.engine.search import Probe, climb
from sglmm.errors import NumericalError

Z95 = float(ndtri(0.975))
_FARTHEST = 10.0  # from the starting value, on a log or logit scale


def profile_limit(peak: Peak, index: int, direction: int) -> tuple[float, bool]:
    """Where the profile of one element of θ falls to the 95% level, and whether it does so at all."""
    top, centre = peak.probe, peak.probe.surface.centre[index]
    edge = centre + direction * _FARTHEST
    if direction * (edge - top.x[index]) <= 0:
        return float(top.x[index]), False
    if peak.is_saddle:
        return float(edge), False  # there is no maximum to measure the fall from
    inside, below, outside, above = top, 0.0, None, np.inf
    step = min(Z95 * np.sqrt(peak.inverse[index, index]), 2.0)
    for _ in range(14):
        here = inside.x[index]
        if outside is None:
            # From deep in a plateau, nothing happens until the usual values are near.
            target = max(direction * here + step, direction * centre - 4 if peak.is_flat[index] else -np.inf)
            target, step = direction * min(target, direction * edge), 1.5 * step
        else:
            target = here + (outside - here) * np.clip((Z95 - below) / (above - below), 0.1, 0.9)
        try:
            probe = profiled(peak, inside, index, target)
            depth = float(np.sqrt(2 * max(top.value - probe.value, 0)))
        except NumericalError:
            probe, depth = inside, np.inf
        if abs(depth - Z95) < 0.01 or (outside is not None and abs(outside - here) < 0.02):
            return float(target), True
        if depth > Z95:
            outside, above = target, depth
        elif target == edge:
            return float(edge), False
        else:
            inside, below = probe, depth
    return float(inside.x[index]), outside is not None


def profiled(peak: Peak, near: Probe, index: int, value: float) -> Probe:
    """The maximum over everything else, with one element of θ held at `value`."""
    free = np.arange(len(near.x)) != index
    x = np.where(free, near.x, value)
    inverse = peak.covariance + np.diag(peak.is_flat * 1.0)
    inverse = inverse - np.outer(inverse[index], inverse[index]) / inverse[index, index]
    return climb(near.at(x), inverse, free, tolerance=1e-3, steps=10)[0]
