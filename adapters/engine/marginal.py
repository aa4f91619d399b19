"""Laplace's approximation of the density with the latent values integrated out, and its gradient."""

from functools import cached_property
from typing import Any

import numpy as np

from sglmm._core.arrays import Floats, Matrix
from sglmm._core.linalg.design import Covariance, Design, SparseColumns
from sglmm.adapters.contract.block import Block
from sglmm.adapters.engine.curvature import pull_back
from sglmm.adapters.engine.mode import Mode
from sglmm.adapters.engine.system import ModelMatrices

STEP = 1e-4  # of θ, in a central difference


class Marginal:
    """L = log p(y, ŵ) + ½ log|Q| − ½ log|H| at a mode ŵ, plus θ's prior if the target is a posterior.

    Under maximum likelihood the coefficients are part of ŵ but not of H. They are moved off the joint
    mode by a Lagrange multiplier λ, which stands for them in the outer search, almost independently of θ.
    See equations (3.1), (3.3) and (3.4).
    """

    def __init__(self, mode: Mode) -> None:
        self.mode, self.matrices, self.system = mode, mode.matrices, mode.matrices.system
        log_dets = self.matrices.log_det - mode.precision.log_det(self.system.n_fixed)
        self.value = mode.point.log_joint + 0.5 * log_dets + self._log_prior(self.matrices.theta)

    def _log_prior(self, theta: Floats) -> float:
        lgm = self.system.lgm
        return lgm.hyper.log_prior(theta) if lgm.criterion == "posterior" else 0.0

    @cached_property
    def sensitivity(self) -> "Sensitivity":
        return Sensitivity(self.mode, self.system.n_fixed)

    @property
    def neighbours(self) -> list[tuple[ModelMatrices, ModelMatrices]]:
        """A step below and a step above, in each element of θ."""
        theta, at = self.matrices.theta, self.system.at
        return [(at(theta - step), at(theta + step)) for step in STEP * np.eye(len(theta))]

    @cached_property
    def gradient(self) -> Floats:
        """In θ, and then in the Lagrange multiplier of the held latent values. See equation (4.4)."""
        below, above = self._neighbouring_priors
        return self.likelihood_gradient + np.pad((above - below) / (2 * STEP), (0, self.system.n_fixed))

    @cached_property
    def _neighbouring_priors(self) -> Floats:
        theta, lgm = self.matrices.theta, self.system.lgm
        if lgm.criterion != "posterior" or not len(theta):
            return np.zeros((2, len(theta)))
        steps = STEP * np.eye(len(theta))
        return lgm.hyper.log_priors(theta + np.vstack([-steps, steps])).reshape(2, -1)

    @property
    def prior_curvature(self) -> Floats:
        """Minus the second derivative of θ's log prior in each element."""
        return (2 * self._log_prior(self.matrices.theta) - self._neighbouring_priors.sum(axis=0)) / STEP**2

    @cached_property
    def likelihood_gradient(self) -> Floats:
        """The same without θ's prior."""
        changes = [self.sensitivity.change(*pair) for pair in self.neighbours]
        return np.concatenate([np.divide(changes, 2 * STEP), self.lagrange_gradient])

    @property
    def lagrange_gradient(self) -> Floats:
        return self.sensitivity.shift[self.system.size - self.system.n_fixed :]


class Sensitivity:
    """How L responds to each of its ingredients, through the mode's movement too.

    It costs one selected inverse and one solve, however many hyperparameters there are. The ingredients
    themselves (scales, offsets, precisions) are cheap functions of θ, and are differenced.
    See equations (4.2) and (4.3).
    """

    def __init__(self, mode: Mode, n_fixed: int) -> None:
        self._matrices, self._latent = mode.matrices, mode.point.latent
        self.covariance = mode.precision.covariance(n_fixed)
        self._terms = [_TermSensitivity(mode, index, self.covariance) for index in range(len(mode.point.etas))]
        # With no Lagrange multiplier, this is also the first-order gap between the latent values' mean and their mode.
        self.shift = mode.precision.solve(
            pull_back(mode.matrices, [t.log_det_gradient for t in self._terms]) - mode.point.lagrange
        )
        for term in self._terms:
            term.shift = self.shift

    def change(self, below: ModelMatrices, above: ModelMatrices) -> float:
        """L(above) − L(below), to first order. See equation (4.5)."""
        system, latent = below.system, self._latent
        total: Any = 0.5 * self._matrices.log_det_change(below, above)
        if change := self._matrices.prior_change(below, above):
            sparse, dense = change
            total -= (0.5 * latent + self.shift) @ system.prior_dot(change, latent)
            total -= 0.5 * system.pattern.inner(sparse, self.covariance.sparse)
            total -= 0.5 * dense @ self.covariance.dense.diagonal()
        return total + sum(term.change(below, above) for term in self._terms)


class _TermSensitivity:
    shift: Floats

    def __init__(self, mode: Mode, index: int, covariance: Covariance) -> None:
        self._index, self._matrices, self._latent = index, mode.matrices, mode.point.latent
        self._eta, self._expansion = mode.point.etas[index], mode.point.expansions[index]
        self._predictor, self._gram = mode.matrices.predictors[index], mode.curvature.grams[index]
        self._covariance, self._scaled = covariance, covariance.scaled(self._predictor.scale)
        self._eta_covariance, self._weigh = self._expansion.covariances(self._predictor.design, self._scaled)
        self.log_det_gradient = self._expansion.log_det_gradient(self._eta_covariance)

    @cached_property
    def _eta_shift(self) -> Floats:
        return self._predictor.change(self.shift)

    @cached_property
    def _by_eta(self) -> Floats:
        """e in equation (4.3)."""
        return self._expansion.gradient + self.log_det_gradient - self._expansion.dot(self._eta_shift)

    @cached_property
    def _by_scale(self) -> Floats:
        """The bracket in equation (4.6)."""
        design = self._predictor.design
        direct = self._latent * design.transposed_dot(self._by_eta)
        through_mode = self.shift * design.transposed_dot(self._expansion.gradient)
        return direct + through_mode - self._covariance.entrywise_dot(self._gram, self._predictor.scale)

    @cached_property
    def _weighted_covariances(self) -> Floats:
        return self._weigh()

    def change(self, below: ModelMatrices, above: ModelMatrices) -> float:
        index, system = self._index, below.system
        linear = system.predictors[index]
        rescaling = linear.scale(above) - linear.scale(below)
        total: Any = float(self._by_scale @ rescaling) if rescaling.any() else 0.0
        if above.offsets[index] is not below.offsets[index]:
            total += float(self._by_eta @ (above.offsets[index] - below.offsets[index]))
        if not all(map(np.array_equal, below.parameters[index], above.parameters[index])):
            total += self._with_parameters(above) - self._with_parameters(below)
        for block, columns, factor in linear.dense_changes(self._matrices, below, above):
            total += factor * self._by_columns(block, columns)
        if linear.sparse_differs(below, above):
            total += self._with_columns(linear.columns(above)) - self._with_columns(linear.columns(below))
        return total

    def _through_predictor(self, columns: Matrix, place: slice) -> float:
        scale = self._predictor.scale[place]
        slope = self._by_eta @ (columns @ (scale * self._latent[place]))
        return slope + self._expansion.gradient @ (columns @ (scale * self.shift[place]))

    def _by_columns(self, block: Block, columns: Matrix) -> float:
        """The response to a change in a dense block's columns of the design. See equation (4.7)."""
        system = self._matrices.system
        through_curvature = np.einsum("ij,ij->", self._weighted_covariances[:, system.dense_place(block)], columns)
        return self._through_predictor(columns, system.places[block]) - through_curvature

    def _with_columns(self, columns: SparseColumns) -> float:
        """The part of L that moves with the design's sparse columns. It is quadratic, so differences are exact.

        See equation (4.7).
        """
        gram = self._expansion.gram(Design(columns, self._predictor.design.dense))
        return self._through_predictor(columns.matrix, slice(columns.pattern.size)) - 0.5 * self._scaled.inner(gram)

    def _with_parameters(self, matrices: ModelMatrices) -> float:
        """The bracket in equation (4.8)."""
        likelihood = self._matrices.likelihoods[self._index]
        moved = likelihood.expand(self._eta, matrices.parameters[self._index])
        return moved.value + float(moved.gradient @ self._eta_shift) - 0.5 * moved.trace(self._eta_covariance)
