"""What the log-determinant adds to the marginal density's Hessian in the coefficients, with no new factor."""

import numpy as np

from sglmm._core.arrays import Floats, scale_rows
from sglmm.adapters.engine.marginal import Marginal

_PROBES = 8  # the term that they estimate is a few per cent of the curvature, and they get it to a few per cent
_STEP = 1e-4  # standard errors


def log_det_hessian(marginal: Marginal, moves: Floats) -> Floats:
    """Along the columns of `moves`, which are the latent values' rates of change. See equation (4.10)."""
    mode, sensitivity, system = marginal.mode, marginal.sensitivity, marginal.system
    matrices, count, integrated = mode.matrices, moves.shape[1], system.size - system.n_fixed
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (integrated, _PROBES))
    probes = mode.precision.solve_lt(np.pad(signs, ((0, system.n_fixed), (0, 0))))
    hessian, pulled = np.zeros((count, count)), np.zeros((count, system.size, _PROBES))
    terms = zip(matrices.likelihoods, matrices.parameters, matrices.predictors, mode.point.etas, strict=True)
    for (likelihood, parameters, at, eta), here in zip(terms, mode.point.expansions, strict=True):
        rates, vectors = at.change(moves), at.change(np.column_stack([sensitivity.shift, probes]))
        covariance, weighted = sensitivity.covariance.scaled(at.scale), here.dot(vectors)
        slope = here.log_det_gradient(here.eta_covariance(at.design, covariance))
        for j, rate in enumerate(rates.T):
            there = likelihood.expand(eta + _STEP * rate, parameters)
            change = (there.dot(vectors) - weighted) / _STEP
            of_slope = (there.log_det_gradient(there.eta_covariance(at.design, covariance)) - slope) / _STEP
            hessian[j] += (of_slope - change[:, 0]) @ rates
            pulled[j] += scale_rows(at.design.transposed_dot(change[:, 1:]), at.scale)
    whitened = np.array([mode.precision.solve_l(each)[:integrated].ravel() for each in pulled])
    return hessian + whitened @ whitened.T / (2 * _PROBES)
