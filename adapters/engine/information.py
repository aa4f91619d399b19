"""The average information: an estimate of the marginal density's curvature in θ that takes no trace of an inverse.

For a Gaussian response it is the mean of the observed and the expected information (Gilmour, Thompson and Cullis,
1995). It only steers the search. Standard errors come from the measured curvature.
"""

from itertools import combinations
from typing import Any

import numpy as np

from sglmm._core.arrays import Floats, scale_rows
from sglmm._core.linalg.design import Precision, Symmetric
from sglmm.adapters.engine.marginal import STEP, Marginal
from sglmm.adapters.engine.mode import Mode
from sglmm.adapters.engine.system import ModelMatrices

_RIDGE = 1e-6  # of the data's curvature, which stands in along the directions that an intrinsic prior leaves free


def average_information(marginal: Marginal) -> Floats:
    """See equation (3.6). It need not be positive definite."""
    mode, pairs = marginal.mode, marginal.neighbours
    terms = list(zip(mode.matrices.system.predictors, mode.matrices.predictors, mode.point.expansions, strict=True))
    scores = [at.design.transposed_dot(expansion.gradient) for _, at, expansion in terms]
    directs, pulls = zip(*(_changes(mode, scores, *pair) for pair in pairs), strict=True)
    moves = _prior_solve(mode, np.column_stack(pulls))
    information, pulled = np.zeros((len(pairs), len(pairs))), np.zeros_like(moves)
    for index, (linear, at, expansion) in enumerate(terms):
        rescalings = np.array([linear.scale(above) - linear.scale(below) for below, above in pairs])
        working = (at.design @ (rescalings * mode.point.latent + at.scale * moves.T).T).T
        working = np.array([row + direct[index] for row, direct in zip(working, directs, strict=True)])
        slopes, curvature = _by_parameters(mode, pairs, index)
        weighted = expansion.dot(working.T) - slopes.T
        information += curvature + 0.5 * (working @ weighted - slopes @ working.T)
        pulled += scale_rows(at.design.transposed_dot(weighted), at.scale)
    information -= 0.5 * pulled.T @ mode.precision.solve_nearly(pulled)
    return (information + information.T) / 2 / (2 * STEP) ** 2


def _changes(mode: Mode, scores: list[Floats], below: ModelMatrices, above: ModelMatrices) -> tuple[list[Any], Floats]:
    """Each predictor's change with its offset and its columns, and dAᵀg − dQ·û. `scores` are the terms' Zᵀg."""
    here, system, latent = mode.matrices, mode.matrices.system, mode.point.latent
    directs, pull = [], np.zeros(system.size)
    if change := here.prior_change(below, above):
        pull -= system.prior_dot(change, latent)
    for linear, at, expansion, score in zip(
        system.predictors, here.predictors, mode.point.expansions, scores, strict=True
    ):
        pull += (linear.scale(above) - linear.scale(below)) * score
        low, high = linear.offset(below), linear.offset(above)
        # A mean has twice the information of a variance that moves the predictor as far.
        direct: Any = 0.0 if low is high else np.sqrt(2) * (high - low)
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
    return np.vstack([prior.solve_nearly(head), tail / np.where(dense > 0, dense, np.inf)[:, None]])


def _by_parameters(mode: Mode, pairs: list[tuple[ModelMatrices, ModelMatrices]], index: int) -> tuple[Floats, Floats]:
    """The changes of a likelihood's gradient with its own parameters, and its curvature in them, over such changes."""
    here, point = mode.matrices, mode.point
    likelihood, eta, value = here.likelihoods[index], point.etas[index], point.expansions[index].value
    slopes, curvature, rises = np.zeros((len(pairs), len(eta))), np.zeros((len(pairs), len(pairs))), {}
    for j, pair in enumerate(pairs):
        if not all(map(np.array_equal, *(each.parameters[index] for each in pair))):
            below, above = (likelihood.expand(eta, each.parameters[index]) for each in pair)
            slopes[j], rises[j] = above.gradient - below.gradient, above.value - value
            curvature[j, j] = 2 * value - above.value - below.value
    for j, k in combinations(rises, 2):
        both = here.system.at(pairs[j][1].theta + pairs[k][1].theta - here.theta).parameters[index]
        curvature[j, k] = curvature[k, j] = rises[j] + rises[k] + value - likelihood.expand(eta, both).value
    return slopes, 4 * curvature
