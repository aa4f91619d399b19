"""A primal-dual approach to the mode, for likelihoods that pin the predictors to a narrow curved ridge.

A large count fixes a sum of exponentials almost exactly. A straight step leaves that ridge, and off it the
gradient and curvature are wild, so Newton's method crawls. Here the sums are variables of their own, which
follow the linear model, and the gap between them and the real sums is closed along the way.
"""

import numpy as np

from sglmm.adapters.engine.curvature import Curvature, pull_back
from sglmm.adapters.engine.system import Setting
from sglmm.adapters.likelihoods.base import Expansion
from sglmm.arrays import Floats

_CLOSE = 1e-13  # squared distance from the mode, in posterior standard deviations
_LONGEST_STEP = 2.0  # in the predictor


def follow_ridge(
    setting: Setting, tilt: Floats, weights: Floats, anchors: list[Expansion], etas: list[Floats], curvature: Curvature
) -> Floats:
    """Better weights, from those that the `anchors`, expansions at `etas`, predict. There is no line search."""
    starts = zip(setting.system.form.terms, setting.parameters, anchors, etas, strict=True)
    trackers = [term.likelihood.tracker(parameters, anchor, eta) for term, parameters, anchor, eta in starts]
    for tracker, predictor in zip(trackers, setting.predictors, strict=True):
        tracker.advance(predictor(weights) - tracker.eta)
    for _ in range(10):
        previous = np.inf
        while True:
            gradient = tilt - setting.prior_dot(weights) + pull_back(setting, [t.gradient() for t in trackers])
            step = curvature.precision.solve(gradient)
            if not min(_CLOSE, setting.system.polish) < (decrement := float(step @ gradient)) < previous / 3:
                break
            changes = [predictor.change(step) for predictor in setting.predictors]
            length = 1 / max(1, *(np.abs(change).max(initial=0) / _LONGEST_STEP for change in changes))
            weights, previous = weights + length * step, decrement
            for tracker, change in zip(trackers, changes, strict=True):
                tracker.advance(length * change)
        if not _CLOSE < decrement < np.inf:
            break
        curvature = Curvature(setting, [tracker.reanchor() for tracker in trackers])
    return weights
