"""The marginal density as a function to maximise, and the search for its maximum."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from sglmm._core.arrays import Floats, Mask
from sglmm._core.errors import InputError, NumericalError, ZeroDensityError, listing
from sglmm._core.progress import reporter
from sglmm.adapters.engine.information import average_information
from sglmm.adapters.engine.marginal import Marginal
from sglmm.adapters.engine.mode import Mode, NoModeError, find_mode
from sglmm.adapters.engine.quasi_newton import BFGS
from sglmm.adapters.engine.system import ModelMatrices, System

TOLERANCE = 1e-6  # squared distance from the maximum, in standard errors
_LONGEST_STEP = 1.5  # on a log or logit scale; a longer one can land on the plateau of a vanishing variance
_REACH = 20.0  # from the start, on such a scale; by then a variance is zero to within rounding
# A step is bound for a boundary if it is this long on such a scale, while its decrement is this small. Towards a
# vanishing standard deviation, the steps of BFGS settle at half of log 2.
_LONG_STEP, _LITTLE_LEFT = 0.3, 0.1
_BOUNDARY_JUMP = 7.0  # a factor of a thousand, which BFGS would take about ten steps to cover
# The average information replaces the search's own curvature where the top is still a standard error away, or after a
# step towards it that moved θ by this much. Nearer the top, the search's own updates are the more exact.
_FAR, _MOVED = 1.0, 0.1
# Of a step's first slope. Under a wrong model the information can be half of the curvature, and steps would then swing
# from side to side of the top. So a step that ends on such a slope downward corrects it.
_OVERSHOT = 0.5
_MOST_INFORMED = 12  # steps. Where it has not led to the top by then, the search had better learn for itself.
_MOST_JUMPS = 2
_MOST_STEPS = 200  # a search takes tens
_SETBACK = 0.05  # a step cut to this fraction of itself has met an edge or a spike of the density,
_MOST_SETBACKS = 4  # and after a few of those, more steps would not help
_OTHER_STARTS = 0.5, 4, 60  # the least and the greatest sd of random starts about the first, and their number


@dataclass(frozen=True)
class Evaluation:
    """The marginal density at one point of an objective."""

    objective: "Objective"
    x: Floats
    marginal: Marginal

    @property
    def value(self) -> float:
        return self.marginal.value

    @cached_property
    def gradient(self) -> Floats:
        by_theta, by_lagrange = np.split(self.marginal.gradient, [self.objective.hyper.size])
        if not np.isfinite(self.marginal.gradient).all():
            raise NumericalError("the gradient of the marginal density is not finite")
        return np.concatenate([by_theta, by_lagrange @ self.objective.lagrange_root])

    def gradient_along(self, direction: Floats) -> Floats:
        """The gradient, but with zeros for θ if the direction leaves θ alone, which saves their differences."""
        if direction[: self.objective.hyper.size].any():
            return self.gradient
        by_lagrange = self.marginal.lagrange_gradient @ self.objective.lagrange_root
        if not np.isfinite(by_lagrange).all():
            raise NumericalError("the gradient of the marginal density is not finite")
        return np.pad(by_lagrange, (self.objective.hyper.size, 0))

    @property
    def is_resolved(self) -> bool:
        """Whether every field's representation still says something of the model here."""
        return all(block.resolves(values) for block, values in self.marginal.matrices.values.items())

    def parameters(self) -> dict[str, float]:
        """By the summary's rows."""
        system, theta = self.objective.system, self.marginal.matrices.theta
        values = np.concatenate([self.marginal.mode.coefficients(), system.lgm.hyper.table(theta[None])[0]])
        return dict(zip(system.lgm.rows, values.tolist(), strict=True))

    def at(self, x: Floats) -> "Evaluation":
        """The evaluation at another point, started from this one's mode."""
        return self.objective.evaluate(x, self.marginal.mode)

    def roughly(self) -> "Evaluation":
        """The same, on an objective that finds modes only well enough for the density's value."""
        objective = copy(self.objective)
        objective.rough = True
        return Evaluation(objective, self.x, self.marginal)

    def polished(self) -> "Evaluation":
        """The same, with a mode that can bear differences. A search may have left a rough one."""
        try:
            return self.at(self.x) if self.marginal.mode.is_rough else self
        except NumericalError:
            return self

    def on(self, kind: type["Objective"]) -> "Evaluation":
        """The same, as a point of another kind of objective."""
        objective = kind(self.objective.system, self.objective.lagrange_root, self.objective.centre)
        return Evaluation(objective, self.x, self.marginal)

    def under(self, system: System) -> "Evaluation":
        """The evaluation at the same point, with the fields represented in another way."""
        objective = type(self.objective)(system, self.objective.lagrange_root, self.objective.centre)
        return objective.evaluate(self.x, self.marginal.mode)


class Objective:
    """The marginal density over x: θ, then under maximum likelihood the coefficients' standardised λ.

    See equations (3.1) and (3.2).
    """

    rough = False
    is_profiled = False  # whether the likelihoods' stand-ins follow the coefficients
    has_information = True  # whether the average information describes its curvature
    slack = 1e-5  # a change of the value so small that the gradient is the better guide

    def __init__(self, system: System, lagrange_root: Floats, centre: Floats) -> None:
        self.system, self.hyper, self.lagrange_root, self.centre = system, system.lgm.hyper, lagrange_root, centre
        self.is_bounded = np.concatenate([self.hyper.is_bounded, np.zeros(system.n_fixed, bool)])
        reach = np.where(self.is_bounded, _REACH, np.inf)
        self.lowest, self.highest = centre - reach, centre + reach

    @property
    def is_informed(self) -> bool:
        """Whether the average information can steer a search. Its steps are limited to one, so θ must have no units."""
        is_suited = self.has_information and self.hyper.size > 0 and bool(self.hyper.is_bounded.all())
        return is_suited and all(k.has_information for k in self.system.likelihoods)

    def split(self, x: Floats) -> tuple[Floats, Floats]:
        """θ, and the Lagrange multiplier of every latent value."""
        theta, lagrange = np.split(x, [self.hyper.size])
        return theta, np.concatenate([np.zeros(self.system.size - len(lagrange)), self.lagrange_root @ lagrange])

    def marginal(self, matrices: ModelMatrices, lagrange: Floats, near: Mode | None) -> Marginal:
        return Marginal(find_mode(matrices, lagrange, near, self.rough))

    def evaluate(self, x: Floats, near: Mode | None) -> Evaluation:
        theta, lagrange = self.split(x)
        marginal = self.marginal(self.system.at(theta), lagrange, near)
        if not np.isfinite(marginal.value):
            raise ZeroDensityError("the prior density is zero")
        return Evaluation(self, x, marginal)


def first_evaluation(system: System, theta: Floats, kind: type[Objective] = Objective) -> Evaluation:
    """The evaluation at `theta`, or near it if the density is zero there."""
    reason = None
    for start in _starts(theta):
        try:
            x = np.concatenate([start, np.zeros(system.n_fixed)])
            evaluation = kind(system, np.eye(system.n_fixed), x).evaluate(x, None)
            evaluation.objective.lagrange_root = evaluation.marginal.mode.precision.fixed_effects_root(system.n_fixed)
            if np.isfinite(evaluation.gradient).all():
                return evaluation
            raise ZeroDensityError("the prior density is zero")
        except NumericalError as error:
            reason = reason or error
            if isinstance(error, NoModeError) and (names := error.runaway_coefficients()):
                raise InputError(
                    f"There is no finite estimate for {listing(names)}: it separates the outcomes. "
                    "Remove the term, or use quadrature, whose prior keeps it finite."
                ) from error
    raise InputError(
        f"The fit cannot start: {reason} at the starting values and at every point tried around them. "
        "Check any fixed values, and that the data are possible under the model; an initval may help. "
        "A likelihood that is not smooth needs adapters.nuts."
    )


def _starts(theta: Floats) -> Iterator[Floats]:
    yield theta
    rng = np.random.default_rng(0)
    for spread in np.linspace(*_OTHER_STARTS) if len(theta) else ():
        yield theta + spread * rng.normal(size=len(theta))


def bfgs(
    evaluation: Evaluation,
    inverse: Floats | None = None,
    free: Mask | None = None,
    tolerance: float = TOLERANCE,
    until: Callable[[Evaluation], bool] = lambda evaluation: False,
    steps: int = _MOST_STEPS,
) -> tuple[Evaluation, Floats]:
    """BFGS over the `free` coordinates, with jumps to a boundary. Returns the maximum and the inverse curvature."""
    objective, size, report = evaluation.objective, len(evaluation.x), reporter("Searching for the maximum")
    is_informed = free is None and objective.is_informed
    if inverse is None:
        inverse = _informed_inverse(evaluation) if is_informed else _cautious_inverse(evaluation)
    free = np.ones(size, bool) if free is None else free
    search = BFGS(evaluation, inverse, objective.lowest, objective.highest, free, objective.slack)
    setbacks, jumps = 0, np.zeros(size, int)
    for count in range(steps):
        report(count, None)
        here, step = search.point, search.direction()
        decrement = step @ here.gradient
        if decrement < tolerance or until(here) or setbacks > _MOST_SETBACKS or (count and not here.is_resolved):
            break
        # Far from the top, a rough mode gives the direction as well as an exact one would.
        start = Evaluation(objective, here.x, here.marginal)
        search.point = start.roughly() if is_informed and decrement > _FAR else start
        lengths = np.where(objective.is_bounded & (jumps < _MOST_JUMPS), np.abs(step), 0)
        if decrement < _LITTLE_LEFT and lengths[index := int(lengths.argmax())] >= _LONG_STEP:
            # After one jump the tail is exponential, so the length that is left is known.
            length = min(_BOUNDARY_JUMP, 1 + np.log(decrement / tolerance) if jumps[index] else np.inf)
            jumps[index] += 1
            if _jump_to_boundary(search, step, index, length):
                continue
            jumps[index] = _MOST_JUMPS
        step /= max(1, np.abs(step[objective.is_bounded]).max(initial=0) / _LONGEST_STEP)
        if not search.advance(step):
            search.point = here
            break
        if np.abs(search.point.x - here.x).max() < _SETBACK * np.abs(step).max():
            setbacks += 1
        taken = search.point.x - here.x
        has_moved = decrement > _FAR and np.abs(taken[: objective.hyper.size]).max(initial=0) > _MOVED
        if is_informed and count < _MOST_INFORMED and (has_moved or search.direction() @ search.point.gradient > _FAR):
            search.inverse = _informed_inverse(search.point)
            if taken @ search.point.gradient < -_OVERSHOT * (taken @ here.gradient):
                search.learn(here, search.point)
    return Evaluation(objective, search.point.x, search.point.marginal), search.inverse


def _cautious_inverse(evaluation: Evaluation) -> Floats:
    """Its step is at most a half in each element of θ. λ is standardised already."""
    is_theta = np.arange(len(evaluation.x)) < evaluation.objective.hyper.size
    return np.diag(1 / np.where(is_theta, np.maximum(2 * np.abs(evaluation.gradient), 4), 1))


def _informed_inverse(evaluation: Evaluation) -> Floats:
    """From the average information. Its step is at most one along each axis of that, as on an exponential tail."""
    marginal, objective = evaluation.marginal, evaluation.objective
    try:
        information = average_information(marginal) + np.diag(np.maximum(marginal.prior_curvature, 0))
    except NumericalError:
        return _cautious_inverse(evaluation)
    if not np.isfinite(information).all():
        return _cautious_inverse(evaluation)
    values, axes = np.linalg.eigh(information)
    curvatures = np.maximum(np.abs(values) + 1, np.abs(evaluation.gradient[: len(values)] @ axes))
    root = np.linalg.solve(objective.lagrange_root, marginal.mode.precision.fixed_effects_root(marginal.system.n_fixed))
    return block_diag(axes / curvatures @ axes.T, root @ root.T)


def _jump_to_boundary(search: BFGS[Evaluation], step: Floats, index: int, length: float) -> bool:
    """Moves one coordinate far along the step, if the density is still rising there. Returns whether it did."""
    is_jumping = np.arange(len(step)) == index
    try:
        far = search.trial(np.where(is_jumping, length * np.sign(step), step))
        if not (far.value > search.point.value and far.gradient[index] * step[index] > 0):
            return False
    except NumericalError:
        return False
    # On an exponential tail the curvature is the size of the slope, and has nothing to do with the other coordinates.
    search.point, search.inverse = far, np.where(is_jumping | is_jumping[:, None], 0, search.inverse)
    search.inverse[index, index] = 1 / max(abs(far.gradient[index]), 1e-12)
    return True
