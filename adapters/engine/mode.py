"""Newton's method for the mode of the latent weights at one θ."""

from dataclasses import dataclass

import numpy as np

from sglmm.adapters.engine.matrices import Precision, Symmetric
from sglmm.adapters.engine.system import Setting
from sglmm.adapters.likelihoods.base import Expansion
from sglmm.arrays import Floats
from sglmm.errors import NumericalError, ZeroDensityError

# Squared distances from the mode, in posterior standard deviations.
_CONVERGED = 1e-12
_QUADRATIC = 1e-4
_MOST_FACTORISATIONS = 100


class Point:
    """The joint log density of the weights and the data, plus tilt · weights, and its gradient."""

    def __init__(self, setting: Setting, weights: Floats, tilt: Floats) -> None:
        self.setting, self.weights, self.tilt = setting, weights, tilt
        self.etas = [predictor(weights) for predictor in setting.predictors]
        self.expansions = _expand(setting, self.etas)
        pull = setting.prior_dot(weights)
        self.log_joint = sum(expansion.value for expansion in self.expansions) - 0.5 * float(weights @ pull)
        self.value = self.log_joint + float(tilt @ weights)
        with np.errstate(all="ignore"):
            self.gradient = tilt - pull + pull_back(setting, [e.gradient for e in self.expansions])
        if not (np.isfinite(self.value) and np.isfinite(self.gradient).all()):
            self.value = -np.inf

    def moved(self, step: Floats) -> "Point":
        return Point(self.setting, self.weights + step, self.tilt)


def _expand(setting: Setting, etas: list[Floats]) -> list[Expansion]:
    triples = zip(setting.system.form.terms, etas, setting.parameters, strict=True)
    return [term.likelihood.expand(eta, parameters) for term, eta, parameters in triples]


def pull_back(setting: Setting, vectors: list[Floats]) -> Floats:
    """Σ Aᵀv over the terms."""
    total = np.zeros(setting.system.size)
    for predictor, vector in zip(setting.predictors, vectors, strict=True):
        total += predictor.scale * predictor.design.transposed_dot(vector)
    return total


class Curvature:
    """H = Q + Σ AᵀWA, factorised. Where H is not positive definite, `is_damped` and H is inflated."""

    def __init__(self, setting: Setting, expansions: list[Expansion]) -> None:
        pairs = zip(setting.predictors, expansions, strict=True)
        with np.errstate(all="ignore"):
            self.grams = [expansion.gram(predictor.design) for predictor, expansion in pairs]
            first, *rest = (gram.scaled(p.scale) for gram, p in zip(self.grams, setting.predictors, strict=True))
            matrix = sum(rest, first).plus(*setting.prior)
        for damping in (0, 1e-6, 1e-3, 1e-1, 1, 2, 10, 1e3, 1e6):
            try:
                self.precision = Precision(_damped(matrix, damping) if damping else matrix, setting.system.zero_sums)
            except NumericalError:
                continue
            self.is_damped = damping > 0
            return
        raise NumericalError("the curvature in the latent variables is not finite")


def _damped(matrix: Symmetric, damping: float) -> Symmetric:
    diagonal = np.abs(matrix.diagonal())
    head, tail = np.split(damping * (diagonal + 1e-8 * diagonal.max()), [matrix.pattern.size])
    sparse = np.zeros(len(matrix.pattern))
    sparse[matrix.pattern.diagonal] = head
    return matrix.plus(sparse, tail)


@dataclass(frozen=True)
class Mode:
    point: Point
    curvature: Curvature

    @classmethod
    def at(cls, point: Point) -> "Mode":
        return cls(point, Curvature(point.setting, point.expansions))

    @property
    def setting(self) -> Setting:
        return self.point.setting

    @property
    def precision(self) -> Precision:
        return self.curvature.precision


def find_mode(setting: Setting, tilt: Floats, near: Mode | None = None) -> Mode:
    """The mode, starting from the one at a nearby θ if there is one."""
    is_quadratic = all(term.likelihood.is_quadratic for term in setting.system.form.terms)
    point, curvature = _start(setting, tilt, near, reuse=not is_quadratic)
    is_current = is_quadratic and curvature is not None
    for _ in range(_MOST_FACTORISATIONS):
        if curvature is not None:
            moved, decrement = _descend(point, curvature.precision)
            if is_current and (moved is point or is_quadratic):
                if curvature.is_damped or decrement > _QUADRATIC:
                    break
                return Mode(moved, curvature)
            point = moved
        curvature, is_current = Curvature(setting, point.expansions), True
    raise NumericalError("the latent variables have no mode that Newton's method can find")


def _descend(point: Point, precision: Precision) -> tuple[Point, float]:
    """Steps on one factorisation for as long as each gains a digit: they cost far less than a new one.

    Returns the last point and its squared distance from the mode.
    """
    previous = np.inf
    while True:
        step = precision.solve(point.gradient)
        decrement = float(step @ point.gradient)
        # Rounding in the predictors puts a floor under the distance that can be reached.
        if decrement < _CONVERGED * max(1, 1e-4 * abs(point.value)) or not decrement < previous / 10:
            return point, decrement
        for length in 0.5 ** np.arange(40):
            trial = point.moved(length * step)
            if trial.value > point.value or (decrement < _QUADRATIC and trial.value > -np.inf):
                break
        else:
            return point, decrement
        point, previous = trial, decrement if length == 1 else 0


def _start(setting: Setting, tilt: Floats, near: Mode | None, reuse: bool) -> tuple[Point, Curvature | None]:
    """One step of iteratively reweighted least squares from known predictors, which needs no old basis."""
    if near is not None and reuse and _is_close(setting, near.setting):
        point = Point(setting, near.point.weights, tilt)
        if point.value > -np.inf:
            return point, near.curvature
    if near is not None:
        etas = near.point.etas
    else:
        guesses = [term.likelihood.guess() for term in setting.system.form.terms]
        etas = [offset if guess is None else guess for guess, offset in zip(guesses, setting.offsets, strict=True)]
    expansions = _expand(setting, etas)
    if all(np.isfinite(expansion.value) for expansion in expansions):
        curvature = Curvature(setting, expansions)
        triples = zip(expansions, etas, setting.offsets, strict=True)
        working = [expansion.gradient + expansion.dot(eta - offset) for expansion, eta, offset in triples]
        point = Point(setting, curvature.precision.solve(tilt + pull_back(setting, working)), tilt)
        if point.value > -np.inf and not curvature.is_damped:
            return point, curvature
    point = Point(setting, np.zeros(setting.system.size), tilt)
    if point.value == -np.inf:
        pairs = zip(setting.system.form.terms, point.expansions, strict=True)
        name = next((term.name for term, expansion in pairs if not np.isfinite(expansion.value)), "the model")
        raise ZeroDensityError(f"the density of {name!r} is zero or undefined")
    return point, None


def _is_close(setting: Setting, other: Setting) -> bool:
    """Whether the other's factorisation will do for the first steps."""
    if setting.system is not other.system or np.abs(setting.theta - other.theta).max(initial=0) > 0.06:
        return False
    return all(new.design is old.design for new, old in zip(setting.predictors, other.predictors, strict=True))
