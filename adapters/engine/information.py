"""The average information: an estimate of the marginal density's curvature in θ that takes no trace of an inverse.

For a Gaussian response it is the mean of the observed and the expected information (Gilmour, Thompson and Cullis,
1995). It only steers the search. Standard errors come from the measured curvature.
"""

from itertools import combinations

import numpy as np

from sglmm._core.arrays import Floats
from sglmm._core.linalg.design import Precision, Symmetric
from sglmm.adapters.engine.marginal import STEP, Marginal
from sglmm.adapters.engine.mode import Mode
from sglmm.adapters.engine.system import ModelMatrices

_RIDGE = 1e-6  # of the data's curvature, which stands in along the directions that an intrinsic prior leaves free


def average_information(marginal: Marginal) -> Floats:
    """See equation (3.6). It need not be positive definite."""
    mode, pairs = marginal.mode, marginal.neighbours
    directs, pulls = zip(*(_changes(mode, *pair) for pair in pairs), strict=True)
    moves = _prior_solve(mode, np.column_stack(pulls))
    information, pulled = np.zeros((len(pairs), len(pairs))), np.zeros_like(moves)
    for index, (predictor, expansion) in enumerate(zip(mode.matrices.predictors, mode.point.expansions, strict=True)):
        working = np.column_stack([direct[index] for direct in directs]) + predictor.change(moves)
        slopes, curvature = _by_parameters(marginal, index)
        weighted = expansion.dot(working) - slopes
        information += curvature + 0.5 * (working.T @ weighted - slopes.T @ working)
        pulled += predictor.scale[:, None] * predictor.design.transposed_dot(weighted)
    information -= 0.5 * pulled.T @ mode.precision.solve(pulled)
    return (information + information.T) / 2 / (2 * STEP) ** 2


def _changes(mode: Mode, below: ModelMatrices, above: ModelMatrices) -> tuple[list[Floats], Floats]:
    """dA·û for each term, with the offset's change, and dAᵀg − dQ·û."""
    here, system, latent = mode.matrices, mode.matrices.system, mode.point.latent
    directs, pull = [], np.zeros(system.size)
    if change := here.prior_change(below, above):
        pull -= system.prior_dot(change, latent)
    for linear, at, expansion in zip(system.predictors, here.predictors, mode.point.expansions, strict=True):
        # A mean has twice the information of a variance that moves the predictor as far.
        direct = np.sqrt(2) * (linear.offset(above) - linear.offset(below))
        if (rescaling := linear.scale(above) - linear.scale(below)).any():
            direct += at.design @ (rescaling * latent)
            pull += rescaling * at.design.transposed_dot(expansion.gradient)
        dense = linear.dense_changes(here, below, above)
        changes = [(system.places[block], columns, factor) for block, columns, factor in dense]
        if linear.sparse_differs(below, above):
            columns = linear.columns(above).matrix - linear.columns(below).matrix
            changes.append((slice(system.sparse_size), columns, 1.0))
        for place, columns, factor in changes:
            direct += columns @ (factor * at.scale[place] * latent[place])
            pull[place] += factor * at.scale[place] * (expansion.gradient @ columns)
        directs.append(direct)
    return directs, pull


def _prior_solve(mode: Mode, vectors: Floats) -> Floats:
    """Q⁻¹ · vectors, with zeros for the coefficients that have no prior."""
    system, (sparse, dense) = mode.matrices.system, mode.matrices.prior
    pattern, ridged = system.pattern, sparse.copy()
    ridged[pattern.diagonal] += _RIDGE * np.abs((mode.curvature.matrix.sparse - sparse)[pattern.diagonal])
    prior = Precision(Symmetric(pattern, ridged, np.empty((pattern.size, 0)), np.empty((0, 0))), system.zero_sums)
    head, tail = np.split(vectors, [pattern.size])
    return np.vstack([prior.solve(head), tail / np.where(dense > 0, dense, np.inf)[:, None]])


def _by_parameters(marginal: Marginal, index: int) -> tuple[Floats, Floats]:
    """The changes of a likelihood's gradient with its own parameters, and its curvature in them, over such changes."""
    here, point, pairs = marginal.matrices, marginal.mode.point, marginal.neighbours
    likelihood, eta, value = here.likelihoods[index], point.etas[index], point.expansions[index].value
    slopes, curvature, rises = np.zeros((len(eta), len(pairs))), np.zeros((len(pairs), len(pairs))), {}
    for j, pair in enumerate(pairs):
        if not all(map(np.array_equal, *(each.parameters[index] for each in pair))):
            below, above = (likelihood.expand(eta, each.parameters[index]) for each in pair)
            slopes[:, j], rises[j] = above.gradient - below.gradient, above.value - value
            curvature[j, j] = 2 * value - above.value - below.value
    for j, k in combinations(rises, 2):
        both = here.system.at(pairs[j][1].theta + pairs[k][1].theta - here.theta).parameters[index]
        curvature[j, k] = curvature[k, j] = rises[j] + rises[k] + value - likelihood.expand(eta, both).value
    return slopes, 4 * curvature
