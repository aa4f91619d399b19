"""The marginal density by expectation propagation, as an objective for the engine's search."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from sglmm._core.arrays import Floats
from sglmm._core.errors import NumericalError
from sglmm.adapters.engine.correction.propagation import (
    Propagated,
    UnsettledError,
    gaussian,
    sites_of,
    stand_ins_of,
    sweeps,
)
from sglmm.adapters.engine.correction.sites import Sites
from sglmm.adapters.engine.marginal import Marginal
from sglmm.adapters.engine.mode import Mode, Point, find_mode
from sglmm.adapters.engine.parabola import Parabola
from sglmm.adapters.engine.search import Evaluation, Objective
from sglmm.adapters.engine.system import ModelMatrices

# In standard errors. Each evaluation cuts its first distance by a fixed factor, so short steps are the precise ones.
# A step within `_DIFFERENCING` is one whose gradient may be differenced, and gets the stronger cut.
_DIFFERENCING, _STRONG_CUT, _CUT = 0.05, 0.01, 0.1
_CLOSEST, _FARTHEST = 1e-5, 0.2  # rounding forbids less, and more would nearly fail the accuracy check by itself
_ROUGH = 0.1  # the value errs by half the square of this
# Errors of the sites' quadrature: for a gradient, for a value alone, and for the check of an uncorrected fit.
_RULE_TOLERANCE, _ROUGH_RULE_TOLERANCE, _CHECK_RULE_TOLERANCE = 0.005, 0.03, 0.1
_MOST_CHECK_SWEEPS = 5  # each costs a factorisation, and every fit pays for the check
_WIDE = 0.3  # a variance for which the smallest rule is not worth trying
_SHORT_STEP = 0.05  # in θ; the steps of the Hessian's differences are shorter


class Corrected(Objective):
    """The coefficients are at their maximum for each θ when λ is zero, so the search never moves it."""

    is_profiled, has_information = True, False
    # Where coefficients are integrated out or sites are coupled, the gradient is not quite that of the value.
    slack = 0.1

    @cached_property
    def sites(self) -> dict[int, Sites]:
        return sites_of(self.system.at(self.centre[: self.hyper.size]))

    def marginal(self, matrices: ModelMatrices, lagrange: Floats, near: Mode | None) -> Marginal:
        tolerance = _ROUGH_RULE_TOLERANCE if self.rough else _RULE_TOLERANCE
        if near is not None and (inherited := stand_ins_of(near)):
            # A change of rule would spoil a difference over a short step. After a long one a smaller rule may do.
            is_short = np.abs(matrices.theta - near.matrices.theta).max(initial=0) < _SHORT_STEP
            coarser = 0 if is_short else 1
            stand_ins = {j: self.stand_in(j, old.state, max(old.rule - coarser, 1)) for j, old in inherited.items()}
            try:
                first = gaussian(matrices, stand_ins, lagrange, np.zeros(self.system.size))
                return self._settled(first, 10 * tolerance if is_short else tolerance)
            except NumericalError:
                near = None
        return self._settled(self._first(matrices, lagrange, near), tolerance)

    def stand_in(self, term: int, state: Floats, rule: int) -> Parabola:
        stand_in = self.sites[term].stand_in(state)
        stand_in.rule = rule
        return stand_in

    def _first(self, matrices: ModelMatrices, lagrange: Floats, near: Mode | None) -> Mode:
        """The Gaussian of Laplace's parabolas. On a ridge its mode is slow to find, and a guess serves as well."""
        likelihoods, parameters = matrices.likelihoods, matrices.parameters
        if all(likelihoods[j].has_ridge for j in self.sites):
            etas = [likelihood.guess(offset) for likelihood, offset in zip(likelihoods, matrices.offsets, strict=True)]
        else:
            etas = list(find_mode(matrices, lagrange, near, rough=True).point.etas)
        stand_ins = {
            j: self.stand_in(j, sites.start(eta, likelihoods[j].expand(eta, parameters[j]), None), rule=1)
            for j, sites in self.sites.items()
            if (eta := etas[j]) is not None
        }
        return gaussian(matrices, stand_ins, lagrange, np.zeros(self.system.size))

    def _settled(self, mode: Mode, rule_tolerance: float) -> Propagated:
        first = Propagated(mode, self.sites, rule_tolerance)
        closest = _CLOSEST * max(1, 1e-2 * abs(first.value) ** 0.5)  # rounding grows with the data
        cut = _STRONG_CUT if first.distance < _DIFFERENCING else _CUT
        enough = _ROUGH if self.rough else np.clip(cut * first.distance, closest, _FARTHEST)
        for best in sweeps(first, rule_tolerance):
            if best.distance < enough:
                break
        if best.distance > max(enough, _FARTHEST):
            raise UnsettledError
        return best.with_matched_mean()


def first_sweeps(plain: Evaluation, objective: Corrected) -> Iterator[Propagated]:
    """Expectation propagation from an evaluation of Laplace's approximation: the few sweeps that a check may need.

    The first sweep reuses Laplace's factor, with the mean moved by its first-order shift. One more factor then
    makes the gradient right to the next order. Further sweeps are for fits that are far from Gaussian.
    """
    mode, sites, covariance = plain.marginal.mode, objective.sites, plain.marginal.sensitivity.covariance
    matrices, point, stand_ins = mode.matrices, mode.point, {}
    for j in sites:
        expansion, predictor = point.expansions[j], matrices.predictors[j]
        variances = expansion.eta_covariance(predictor.design, covariance.scaled(predictor.scale))
        is_wide = isinstance(variances, np.ndarray) and variances.mean() > _WIDE
        stand_ins[j] = objective.stand_in(
            j, sites[j].start(point.etas[j], expansion, variances), rule=1 if is_wide else 0
        )
    zeros = np.zeros(matrices.system.size)
    if any(likelihood.has_ridge for likelihood in matrices.likelihoods):
        first = Propagated(gaussian(matrices, stand_ins, zeros, point.latent), sites, _CHECK_RULE_TOLERANCE)
    else:
        start = Point(matrices.under(stand_ins), point.latent, zeros)
        moved = Mode(start.moved(mode.precision.solve(start.gradient)), mode.curvature)
        first = Propagated(moved, sites, _CHECK_RULE_TOLERANCE, covariance)
    return islice(sweeps(first, _CHECK_RULE_TOLERANCE), _MOST_CHECK_SWEEPS)
