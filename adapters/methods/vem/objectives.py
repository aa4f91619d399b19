"""What the two EM algorithms maximise, in a form that the engine's search can take.

Once the likelihood is replaced by parabolas, the latent variables integrate out exactly. So an M-step can
maximise that integral itself, and not its expected complete-data version: the fixed points are the same, and
are reached in tens of steps where EM takes thousands (ECME; Liu and Rubin, 1994).
"""

import numpy as np

from sglmm._core.arrays import Floats
from sglmm._core.errors import NumericalError
from sglmm.adapters.engine.marginal import Marginal
from sglmm.adapters.engine.mode import Mode, Point, find_mode
from sglmm.adapters.engine.parabola import Parabola
from sglmm.adapters.engine.search import Evaluation, Objective
from sglmm.adapters.likelihoods.pointwise import Binomial
from sglmm.adapters.methods.vem.bounds import Envelope

_SETTLED = 1e-7  # relative change in a variance; the gradient is differenced, and needs this much
_MOST_E_STEPS = 200  # the updates converge linearly, in tens


def predictor_variances(mode: Mode, terms: list[int]) -> dict[int, Floats]:
    """Of each predictor of those terms, given the coefficients."""
    covariance, predictors = mode.precision.covariance(mode.matrices.system.n_fixed), mode.matrices.predictors
    return {j: np.maximum(predictors[j].design.variances(covariance.scaled(predictors[j].scale)), 0) for j in terms}


def binomials(objective: Objective) -> dict[int, Binomial]:
    return {j: t.likelihood for j, t in enumerate(objective.system.lgm.terms) if isinstance(t.likelihood, Binomial)}


class Bound(Objective):
    """The variational bound on the log-likelihood, at the best ξ and coefficients for each θ.

    It iterates equation (9.6).
    """

    has_information = False

    def evaluate(self, x: Floats, near: Mode | None) -> Evaluation:
        assert near is not None
        (theta, lagrange), terms = self.split(x), binomials(self)
        matrices = self.system.at(theta)
        earlier = {j: near.matrices.likelihoods[j] for j in terms}
        variances = {j: each.state if isinstance(each, Parabola) else np.zeros(1) for j, each in earlier.items()}
        for _ in range(_MOST_E_STEPS):
            envelopes = {j: Envelope(binomial, variances[j]) for j, binomial in terms.items()}
            near = find_mode(matrices.under(envelopes), lagrange, near)
            tangents = {j: envelope.tangent(near.point.etas[j]) for j, envelope in envelopes.items()}
            mode = Mode.at(Point(matrices.under(tangents), near.point.latent, lagrange))
            old, variances = variances, predictor_variances(mode, list(terms))
            if all(np.allclose(variances[j], old[j], _SETTLED, _SETTLED) for j in terms):
                return Evaluation(self, x, Marginal(mode))
        raise NumericalError("the variational parameters do not settle")


class Frozen(Objective):
    """Laplace-EM's objective for one M-step: the log-likelihood's parabolas at a mode, integrated.

    The M-step of Hardouin (2019) also lets the curvature respond to the coefficients, though not to the field.
    Run to convergence, that drives the two apart without end, so here it responds to neither.
    """

    has_information = False

    def __init__(self, like: Objective, mode: Mode) -> None:
        super().__init__(like.system, like.lagrange_root, like.centre)
        point = mode.point
        self._parabolas = {j: Parabola(np.zeros(1), point.etas[j], point.expansions[j]) for j in binomials(self)}

    def evaluate(self, x: Floats, near: Mode | None) -> Evaluation:
        theta, lagrange = self.split(x)
        return Evaluation(self, x, Marginal(find_mode(self.system.at(theta).under(self._parabolas), lagrange, near)))
