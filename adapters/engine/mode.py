"""Newton's method for the mode of the latent values at one θ."""

from dataclasses import dataclass

import numpy as np

from sglmm._core.arrays import Floats, to_dense
from sglmm._core.errors import NumericalError, ZeroDensityError
from sglmm._core.linalg.design import Precision
from sglmm.adapters.engine.curvature import Curvature, pull_back
from sglmm.adapters.engine.newton import QUADRATIC, newton
from sglmm.adapters.engine.primal_dual import primal_dual_newton
from sglmm.adapters.engine.system import ModelMatrices
from sglmm.adapters.likelihoods.base import Expansion

# Squared distances from the mode, in posterior standard deviations.
_CONVERGED = 1e-12  # the log-determinant errs by the distance itself, and its gradient is differenced
_ROUGH = 1e-6  # enough for the density's value alone
_ROUNDING = 1e-4  # times the log density, the factor by which rounding in the predictors raises `_CONVERGED`
_MOST_FACTORISATIONS = 60  # a mode takes a handful; more means that it is at infinity
_CONTRACTION = 6  # the fall in the decrement at each step below which a new factorisation is the better buy
_CLOSE = 0.02  # a change of θ, so about 2% in a variance, that an old factorisation can bear
# A coefficient has run away if it moves the predictor by this much, which takes a probability to 1e-9,
_RUNAWAY = 20
_RUNAWAY_FRACTION = 0.3  # and by this fraction of the worst, since the others are dragged along


class Point:
    """log p(y, u) + λᵀu at the latent values u, with its gradient. λ is the Lagrange multiplier `lagrange`.

    See equations (2.1) and (2.2).
    """

    def __init__(self, matrices: ModelMatrices, latent: Floats, lagrange: Floats) -> None:
        self.matrices, self.latent, self.lagrange = matrices, latent, lagrange
        self.etas = [predictor(latent) for predictor in matrices.predictors]
        self.expansions = _expand(matrices, self.etas)
        with np.errstate(all="ignore"):
            pull = matrices.prior_dot(latent)
            self.log_joint = sum(expansion.value for expansion in self.expansions) - 0.5 * float(latent @ pull)
            self.value = self.log_joint + float(lagrange @ latent)
            self.gradient = lagrange - pull + pull_back(matrices, [e.gradient for e in self.expansions])
        if not (np.isfinite(self.value) and np.isfinite(self.gradient).all()):
            self.value = -np.inf

    def moved(self, step: Floats) -> "Point":
        return Point(self.matrices, self.latent + step, self.lagrange)


def _expand(matrices: ModelMatrices, etas: list[Floats]) -> list[Expansion]:
    triples = zip(matrices.likelihoods, etas, matrices.parameters, strict=True)
    return [likelihood.expand(eta, parameters) for likelihood, eta, parameters in triples]


@dataclass(frozen=True)
class Mode:
    point: Point
    curvature: Curvature
    is_rough: bool = False

    @classmethod
    def at(cls, point: Point) -> "Mode":
        return cls(point, Curvature(point.matrices, point.expansions))

    @property
    def matrices(self) -> ModelMatrices:
        return self.point.matrices

    @property
    def precision(self) -> Precision:
        return self.curvature.precision

    def coefficients(self, shift: Floats | float = 0.0) -> Floats:
        return self.matrices.system.coefficients(self.matrices, self.point.latent + shift)

    def coefficient_covariance(self) -> Floats:
        """Given θ."""
        rows = self.matrices.system.coefficient_rows(self.matrices)
        return rows @ self.precision.solve(rows.T)


class NoModeError(NumericalError):
    def __init__(self, point: Point) -> None:
        super().__init__("the latent variables have no mode that Newton's method can find")
        self.point = point

    def runaway_coefficients(self) -> list[str]:
        """Those without a prior that had come to move the predictor by tens of units."""
        matrices = self.point.matrices
        lgm, sizes = matrices.system.lgm, []
        for variable, affine in zip(lgm.split.coefficients, matrices.system.coefficient_maps(matrices), strict=True):
            loadings = [t.predictor.loadings.get(variable) for t in lgm.terms if t.likelihood.can_saturate]
            reach = sum(np.ptp(to_dense(loading.matrix), axis=0) for loading in loadings if loading)
            sizes += list(np.where(variable in lgm.flat, np.abs(affine(self.point.latent)) * reach, 0))
        limit = max(_RUNAWAY, _RUNAWAY_FRACTION * max(sizes, default=0))
        return [row for row, size in zip(lgm.rows, sizes, strict=False) if size > limit]


def find_mode(matrices: ModelMatrices, lagrange: Floats, near: Mode | None = None, rough: bool = False) -> Mode:
    """The mode, starting from the one at a nearby θ if there is one. `rough` will do where nothing is differenced.

    See equations (2.4) and (2.5).
    """
    is_quadratic = all(likelihood.is_quadratic for likelihood in matrices.likelihoods)
    point, curvature = _start(matrices, lagrange, near, reuse=not is_quadratic)
    is_current = is_quadratic and curvature is not None
    for _ in range(_MOST_FACTORISATIONS):
        if curvature is not None:
            moved, decrement = _chord_steps(point, curvature.precision, rough)
            if is_current and (moved is point or is_quadratic):
                if curvature.is_damped or decrement > QUADRATIC:
                    break
                return Mode(moved, curvature, rough and not is_quadratic)
            point = moved
        curvature, is_current = Curvature(matrices, point.expansions), True
    raise NoModeError(point)


def _chord_steps(point: Point, precision: Precision, rough: bool) -> tuple[Point, float]:
    """Steps on one factorisation for as long as they shrink fast: they cost far less than a new one.

    Returns the last point and its squared distance from the mode.
    """
    enough = max(_ROUGH if rough else 0, _CONVERGED * max(1, _ROUNDING * abs(point.value)))
    polished = enough if rough else min(enough, point.matrices.system.polish)

    def stops(decrement: float, previous: float) -> bool:
        # A point that has to move at all is polished, since further steps are cheap.
        return decrement < (enough if previous == np.inf else polished) or not decrement < previous / _CONTRACTION

    return newton(point, lambda at: precision.solve_roughly(at.gradient), stops=stops)


def _start(matrices: ModelMatrices, lagrange: Floats, near: Mode | None, reuse: bool) -> tuple[Point, Curvature | None]:
    """One step of iteratively reweighted least squares from known predictors, which needs no old basis."""
    has_ridge = any(term.likelihood.has_ridge for term in matrices.system.lgm.terms)
    if near is not None and reuse and not has_ridge and _is_close(matrices, near.matrices):
        point = Point(matrices, near.point.latent, lagrange)
        if point.value > -np.inf:
            return point, near.curvature
    if near is not None:
        etas = near.point.etas
    else:
        guesses = [t.likelihood.guess(c) for t, c in zip(matrices.system.lgm.terms, matrices.offsets, strict=True)]
        etas = [offset if guess is None else guess for guess, offset in zip(guesses, matrices.offsets, strict=True)]
    # Unless the likelihoods' own parameters have moved, the last mode's passes over the data still hold.
    expansions, grams = None, None
    if near is not None and _has_same_parameters(matrices, near.matrices):
        expansions = near.point.expansions
        grams = near.curvature.grams if _has_same_designs(matrices, near.matrices) else None
    expansions = expansions or _expand(matrices, etas)
    if all(np.isfinite(expansion.value) for expansion in expansions):
        curvature = Curvature(matrices, expansions, grams)
        if curvature.is_damped:
            expansions = [expansion.convex() for expansion in expansions]
            curvature = Curvature(matrices, expansions)
        triples = zip(expansions, etas, matrices.offsets, strict=True)
        working = [expansion.gradient + expansion.dot(eta - offset) for expansion, eta, offset in triples]
        solve = curvature.precision.solve_nearly if reuse else curvature.precision.solve
        point = Point(matrices, solve(lagrange + pull_back(matrices, working)), lagrange)
        if has_ridge:
            with np.errstate(all="ignore"):
                latent = primal_dual_newton(matrices, lagrange, point.latent, expansions, etas, curvature)
                along = Point(matrices, latent, lagrange)
            if along.value > point.value:
                return along, None
        if point.value > -np.inf and not curvature.is_damped:
            return point, curvature
    point = Point(matrices, np.zeros(matrices.system.size), lagrange)
    if point.value == -np.inf:
        pairs = zip(matrices.system.lgm.terms, point.expansions, strict=True)
        name = next((term.name for term, expansion in pairs if not np.isfinite(expansion.value)), "the model")
        raise ZeroDensityError(f"the density of {name!r} is zero or undefined")
    return point, None


def _is_close(matrices: ModelMatrices, other: ModelMatrices) -> bool:
    """Whether the other's factorisation will do for the first steps."""
    return np.abs(matrices.theta - other.theta).max(initial=0) < _CLOSE and _has_same_designs(matrices, other)


def _has_same_designs(matrices: ModelMatrices, other: ModelMatrices) -> bool:
    return all(new.design is old.design for new, old in zip(matrices.predictors, other.predictors, strict=True))


def _has_same_parameters(matrices: ModelMatrices, other: ModelMatrices) -> bool:
    pairs = zip(matrices.parameters, other.parameters, strict=True)
    return matrices.likelihoods == other.likelihoods and all(all(map(np.array_equal, *pair)) for pair in pairs)
