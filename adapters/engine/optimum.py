"""The maximum of a marginal density, with the curvature there and what it leaves undetermined."""

from functools import cached_property

import numpy as np

from sglmm._core.arrays import Floats, Mask, row_dots
from sglmm._core.errors import NumericalError
from sglmm.adapters.engine.coefficient_curvature import log_det_hessian
from sglmm.adapters.engine.search import TOLERANCE, Evaluation, bfgs

# Curvatures, on a log or logit scale.
_SINGULAR = 0.01  # a standard error above 10, which determines nothing
_WEAK = 0.25  # a standard error of 2
_UPWARD = -0.1  # too far below zero to be the differences' error
_UNBOUNDED = 100  # given to a coordinate with units of its own, so that it is singular only by a correlation
# Steps for differences, in standard errors.
_STEP = 0.005  # short enough for a one-sided difference, and long against the error of the mode
_LAGRANGE_STEP = 0.01  # longer, since parabolas settle less exactly than a mode
_STEP_PAST_CROSSINGS = 0.05  # on a log scale; it sees past the kinks where a truncated basis's eigenvalues cross
_SHORTENED = 30  # divides a step that finds no density on either side
_ENTANGLED = 0.1  # one less a correlation between estimates; inversion then magnifies errors tenfold
_MISJUDGED = 400  # a variance that the search has wrong by this factor makes a step twenty times too short or long
_LOADING = 0.4  # of a singular direction's largest element; a coordinate with less is only dragged along
_NEGLIGIBLE = 0.004  # of a curvature, so half as much of a standard error
# From so many coefficients and sparse latent values, an estimate of their curvature costs less than its differences.
_MANY_COEFFICIENTS, _LARGE = 4, 500
_NEAR_ENOUGH = 0.02  # standard errors, a fifth of what the convergence check allows
_JUMP = 0.1  # of the log density, over a step that should change it by thousandths
_MOST_RESTARTS = 3  # each has the measured curvature, so one is usually enough


class Optimum:
    """`curvature` is minus the Hessian in x, and `coefficient_slopes` the coefficients' Jacobian in x.

    `is_discontinuous` says that the density is not continuous here, as where one latent mode gives way to another.
    See equation (3.5).
    """

    def __init__(self, evaluation: Evaluation, inverse: Floats) -> None:
        evaluation = evaluation.polished()
        self.evaluation, self.system, self.hyper = evaluation, evaluation.objective.system, evaluation.objective.hyper
        self.coefficients = evaluation.marginal.mode.coefficients()
        self.is_discontinuous = False
        axes, size = np.eye(len(evaluation.x)), self.hyper.size
        by_theta = self._theta_slopes(inverse[:size, :size])
        rows = [*by_theta, *self._lagrange_slopes(axes[size:])]
        slopes = np.reshape(rows, (len(axes), len(axes) + len(self.coefficients))).T
        hessian, self.coefficient_slopes = np.vsplit(slopes, [len(axes)])
        # The steps in λ did not measure the gradient in θ, and the steps in θ give the same cross terms.
        hessian[:size, size:] = hessian[size:, :size].T
        self.curvature = -0.5 * (hessian + hessian.T)

    @property
    def theta(self) -> Floats:
        return self.evaluation.x[: self.hyper.size]

    def _theta_slopes(self, covariance: Floats) -> Floats:
        """A row for each element of θ. `covariance` is the search's guess.

        Inverting the curvature of entangled estimates magnifies the error of one-sided differences. Along directions
        that are nearly independent it does not, and only where there are none are both sides taken.
        """
        size, errors = len(covariance), np.sqrt(covariance.diagonal())
        if (directions := self._independent_directions(covariance)) is not None:
            padded = np.pad(directions, ((0, 0), (0, self.system.n_fixed)))
            along = np.array([self._slopes(direction, _STEP) for direction in padded])
            curvatures = -row_dots(along[:, :size], directions)
            if np.all((curvatures > 1 / _MISJUDGED) & (curvatures < _MISJUDGED)):
                hessian = np.linalg.solve(directions, along[:, :size])
                if _is_entangled(along[:, :size] @ directions.T) or _is_weak(hessian):
                    along = (along + [self._slopes(direction, -_STEP) for direction in padded]) / 2
                return np.linalg.solve(directions, along)
        slopes = np.array([self._axis_slopes(j, errors[j]) for j in range(size)])
        if size > 1 and (_is_entangled(slopes[:, :size]) or _is_weak(slopes[:, :size])):
            slopes = (slopes + [self._axis_slopes(j, errors[j], side=-1) for j in range(size)]) / 2
        return slopes

    def _independent_directions(self, covariance: Floats) -> Floats | None:
        """Rows of one standard error each."""
        is_wide = self.hyper.is_bounded & (covariance.diagonal() > 1)
        if len(covariance) < 2 or self.system.has_eigenvalue_crossings or is_wide.any():
            return None
        try:
            return self.system.sparing_root(self.theta, covariance).T
        except np.linalg.LinAlgError:
            return None

    def _axis_slopes(self, index: int, error: float, side: int = 1) -> Floats:
        axis, is_bounded = np.eye(len(self.evaluation.x))[index], self.evaluation.objective.is_bounded[index]
        if is_bounded and any(b.has_eigenvalue_crossings for b in self.system.moved_bases(self.theta, index)):
            return np.mean([self._slopes(axis, s * _STEP_PAST_CROSSINGS, is_wide=True) for s in (1, -1)], axis=0)
        return self._slopes(axis, side * _STEP * (min(error, 1) if is_bounded else error))

    def _lagrange_slopes(self, axes: Floats) -> Floats:
        """The joint curvature gives these, but for the log-determinant's part. One evaluation shows if that matters,
        and then if an estimate of it is close enough."""
        if not len(axes):
            return axes
        moves, n_fixed, own = self._lagrange_moves(axes), len(axes), slice(self.hyper.size, len(self.evaluation.x))
        slopes = self._joint_slopes(moves)
        errors = 1 / np.sqrt(-slopes[:, own].diagonal())
        together = self._slopes(errors @ axes, _STEP)

        def gap() -> float:
            return np.abs((together - errors @ slopes)[own] * errors).max()

        if gap() > _NEGLIGIBLE and n_fixed >= _MANY_COEFFICIENTS and self.system.sparse_size >= _LARGE:
            slopes[:, own] += log_det_hessian(self.evaluation.marginal, moves * errors) / np.outer(errors, errors)
        if n_fixed > 1 and gap() < _NEGLIGIBLE:
            return slopes
        for j in range(n_fixed - 1):
            slopes[j] = self._slopes(axes[j], _STEP * errors[j])
        slopes[-1] = (together - errors[:-1] @ slopes[:-1]) / errors[-1]
        return slopes

    def _joint_slopes(self, moves: Floats) -> Floats:
        root = self.evaluation.objective.lagrange_root
        gradients = np.pad(-moves[-len(root) :].T @ root, ((0, 0), (self.hyper.size, 0)))
        return np.hstack([gradients, (self.system.coefficient_rows(self.evaluation.marginal.matrices) @ moves).T])

    def _lagrange_moves(self, axes: Floats) -> Floats:
        """The latent values' rate of change along each axis of the Lagrange multiplier."""
        multipliers = np.pad(self.evaluation.objective.lagrange_root, ((self.system.size - len(axes), 0), (0, 0)))
        return self.evaluation.marginal.mode.precision.solve(multipliers)

    def amend(self, curvature: Floats, is_undetermined: Mask) -> None:
        """Add a curvature that the objective lacks, and hold more coordinates fixed, before anything is derived."""
        self.curvature = self.curvature + curvature
        self.is_undetermined = self.is_undetermined | is_undetermined

    def _slopes(self, direction: Floats, step: float, is_wide: bool = False) -> Floats:
        """The rate of change of the gradient and of the coefficients, from a step to whichever side has a density."""
        for signed in (step, -step, step / _SHORTENED, -step / _SHORTENED):
            try:
                there = self.evaluation.at(self.evaluation.x + signed * direction)
                coefficients, gradient = there.marginal.mode.coefficients(), there.gradient_along(direction)
                expected = signed * direction @ (gradient + self.evaluation.gradient) / 2
                self.is_discontinuous |= not is_wide and abs(there.value - self.evaluation.value - expected) > _JUMP
                changes = gradient - self.evaluation.gradient, coefficients - self.coefficients
                return np.concatenate(changes) / signed
            except NumericalError:
                continue
        return np.zeros(len(direction) + len(self.coefficients))

    @cached_property
    def _standardised(self) -> Floats:
        """The curvature with unbounded coordinates rescaled, so that thresholds do not depend on units."""
        own = np.abs(self.curvature.diagonal())
        unit = np.where(self.evaluation.objective.is_bounded | (own == 0), 1, np.sqrt(own / _UNBOUNDED))
        return self.curvature / np.outer(unit, unit)

    @cached_property
    def is_undetermined(self) -> Mask:
        """The coordinates that take part in a direction of no, or of upward, curvature."""
        singular = np.zeros(len(self.curvature), bool)
        while not singular.all():
            values, vectors = np.linalg.eigh(self._standardised[np.ix_(~singular, ~singular)])
            if values[0] > _SINGULAR:
                break
            singular[np.flatnonzero(~singular)[np.abs(vectors[:, 0]) > _LOADING * np.abs(vectors[:, 0]).max()]] = True
        return singular

    @property
    def is_saddle(self) -> bool:
        return bool(np.linalg.eigvalsh(self._standardised).min(initial=0) < _UPWARD)

    @cached_property
    def covariance(self) -> Floats:
        """Of x, with the undetermined coordinates held fixed."""
        kept = np.ix_(~self.is_undetermined, ~self.is_undetermined)
        covariance = np.zeros_like(self.curvature)
        covariance[kept] = np.linalg.inv(self.curvature[kept])
        return covariance

    @property
    def inverse(self) -> Floats:
        """A positive definite inverse curvature, from which to search again."""
        own = np.maximum(np.abs(self.curvature.diagonal()), 1e-6)
        return self.covariance + np.diag(np.where(self.is_undetermined, 1 / own, 0))

    @property
    def distance(self) -> float:
        """How far a Newton step would still go, in standard errors."""
        return float(np.sqrt(np.abs(self.evaluation.gradient @ self.covariance @ self.evaluation.gradient)))

    @property
    def jacobian(self) -> Floats:
        """Of the coefficients followed by θ, in x."""
        return np.vstack([self.coefficient_slopes, np.eye(self.hyper.size, len(self.curvature))])

    @cached_property
    def joint_covariance(self) -> Floats:
        """Of the coefficients followed by θ."""
        covariance = self.jacobian @ self.covariance @ self.jacobian.T
        count = len(self.coefficients)
        if not self.system.n_fixed or self.is_undetermined[self.hyper.size :].any():
            covariance[:count, :count] += self.evaluation.marginal.mode.coefficient_covariance()
        return covariance


def _least_correlation(hessian: Floats) -> tuple[float, float]:
    """The least eigenvalue of the curvature as a correlation matrix, and the least curvature along an axis."""
    scale = np.sqrt(np.maximum(np.abs(hessian.diagonal()), _SINGULAR))
    curved = np.abs(hessian.diagonal()) > _SINGULAR
    correlations = (-(hessian + hessian.T) / 2 / np.outer(scale, scale))[np.ix_(curved, curved)]
    return np.linalg.eigvalsh(correlations).min(initial=1), np.square(scale[curved]).min(initial=np.inf)


def _is_entangled(hessian: Floats) -> bool:
    return bool(_least_correlation(hessian)[0] < _ENTANGLED)


def _is_weak(hessian: Floats) -> bool:
    return bool(np.prod(_least_correlation(hessian)) < _WEAK)


class ProfiledOptimum(Optimum):
    """The maximum of an objective whose parabolas follow the coefficients, so that their curvature must be measured."""

    def _lagrange_moves(self, axes: Floats) -> Floats:
        n_fixed, moves = len(axes), super()._lagrange_moves(axes)
        errors = np.diag(self.evaluation.objective.lagrange_root.T @ moves[-n_fixed:]) ** -0.5
        if n_fixed > 2:
            gap = self.evaluation.objective.lagrange_root.T @ (self._move(errors @ axes) - moves @ errors)[-n_fixed:]
            if np.abs(gap * errors).max() < _NEGLIGIBLE:
                return moves
        return np.column_stack([self._move(error * axis) / error for axis, error in zip(axes, errors, strict=True)])

    def _move(self, direction: Floats) -> Floats:
        there = self.evaluation.at(self.evaluation.x + _LAGRANGE_STEP * direction)
        return (there.marginal.mode.point.latent - self.evaluation.marginal.mode.point.latent) / _LAGRANGE_STEP

    def _lagrange_slopes(self, axes: Floats) -> Floats:
        return self._joint_slopes(self._lagrange_moves(axes)) if len(axes) else axes


def _optimum_at(evaluation: Evaluation, inverse: Floats) -> Optimum:
    if not evaluation.objective.is_profiled:
        return Optimum(evaluation, inverse)
    # Parabolas settle only so far after a long step, and differences need more.
    return ProfiledOptimum(evaluation.at(evaluation.x), inverse)


def find_optimum(evaluation: Evaluation, inverse: Floats | None = None) -> Optimum:
    """Search, measure the curvature, and go on from there if it shows that the top is still some way off."""
    is_noisy = evaluation.objective.system.has_eigenvalue_crossings or evaluation.objective.is_profiled
    tolerance = _NEAR_ENOUGH**2 / 4 if is_noisy else TOLERANCE
    optimum = _optimum_at(*bfgs(evaluation, inverse, tolerance=tolerance))
    for _ in range(_MOST_RESTARTS):
        if optimum.distance < _NEAR_ENOUGH or optimum.is_discontinuous:
            break
        better, inverse = bfgs(optimum.evaluation, optimum.inverse)
        if better.value - optimum.evaluation.value < _NEAR_ENOUGH**2 / 2:
            break
        optimum = _optimum_at(better, inverse)
    return optimum
