"""The trials that a term may run on a fit, to see whether its approximation and its structure suit the data."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from scipy.special import chdtrc

from sglmm._core.arrays import Floats, Mask, scale_rows, selection, to_dense
from sglmm._core.errors import NumericalError
from sglmm._core.graphs.nodes import bare, is_product, substituted, upstream
from sglmm._core.graphs.shapes import shape_of
from sglmm.adapters.contract.block import Block, Values
from sglmm.adapters.contract.term import LatentTerm
from sglmm.adapters.engine.data_precision import data_precision
from sglmm.adapters.engine.identifiability import effect_labels
from sglmm.adapters.engine.optimum import Optimum
from sglmm.adapters.engine.search import Evaluation, bfgs, first_evaluation
from sglmm.adapters.engine.system import Affine, System, starting_hints
from sglmm.adapters.likelihoods.base import Expansion

# Of the usual starting range, for a second search. A short-range field is the one that a first search can miss.
SHORT_RANGE = 0.15
_STEP = 1e-5  # of θ, in a difference
_LEAST_INFORMATION = 1e-6  # of a column's own: along a direction with less, the model has that column already
_COLUMNS_AT_ONCE = 8  # so that a million rows need little memory


def _shifts(optimum: Optimum, gradient: Floats, coefficients: Floats | float = 0.0) -> Floats:
    """Of one Newton step on the optimum's curvature, in standard errors. The `coefficients` have moved already."""
    step, errors = optimum.covariance @ gradient, np.sqrt(optimum.joint_covariance.diagonal())
    moves = np.concatenate([coefficients + optimum.coefficient_slopes @ step, step[: optimum.hyper.size]])
    return moves[errors > 0] / errors[errors > 0]


class Rival:
    """See `contract.term.Rival`."""

    def __init__(self, optimum: Optimum, system: System) -> None:
        self._optimum, self._system = optimum, system
        try:
            self._there: Evaluation = optimum.evaluation.under(system)
            moved = self._there.marginal.mode.coefficients() - optimum.coefficients
            self.shifts = _shifts(optimum, self._there.gradient, moved)
        except NumericalError:
            self.shifts = np.full(1, np.inf)
        self.shift = float(np.abs(self.shifts).max(initial=0))

    def missed(self) -> float:
        if not self._optimum.is_undetermined.any() or self._optimum.is_discontinuous:
            return 0.0
        start = first_evaluation(self._system, self._system.starts(SHORT_RANGE), type(self._there.objective))
        gain = bfgs(start, tolerance=0.01, steps=12)[0].value - self._there.value
        return float(np.sqrt(2 * max(gain, 0)))


class Trials:
    """See `contract.term.Estimate`."""

    def __init__(self, optimum: Optimum, blocks: Sequence[Block], partners: Sequence[LatentTerm] = ()) -> None:
        self._optimum, self._system, self._mode = optimum, optimum.system, optimum.evaluation.marginal.mode
        self.blocks, self._block, self.partners = blocks, blocks[0], partners
        self.all_values: Sequence[Values] = [self._mode.matrices.values[block] for block in blocks]
        self.values = self.all_values[0]

    def under(self, blocks: Sequence[Block]) -> Rival:
        rest = [block for block in self._system.blocks if block not in self.blocks]
        return Rival(self._optimum, System(self._system.lgm, [*rest, *blocks]))

    @cached_property
    def _nudged(self) -> list[list[Values]]:
        theta = self._mode.matrices.theta
        nudged = (self._system.at(theta + step).values for step in _STEP * np.eye(len(theta)))
        return [[values[block] for block in self.blocks] for values in nudged]

    def _slopes(self, quantities: Callable[[Sequence[Values]], Floats]) -> Floats:
        """In x, with a row for each quantity."""
        here = quantities(self.all_values)
        changes = np.reshape([quantities(values) - here for values in self._nudged], (-1, len(here)))
        return np.pad(changes.T / _STEP, ((0, 0), (0, self._system.n_fixed)))

    def log_error(self, name: str) -> float:
        (slopes,) = self._slopes(lambda values: np.log([values[0][name]]))
        return float(np.sqrt(slopes @ self._optimum.covariance @ slopes))

    def shifts_from(self, quantities: Callable[[Sequence[Values]], Floats]) -> Floats:
        return np.column_stack([_shifts(self._optimum, slopes) for slopes in self._slopes(quantities)])

    def data_precision(self) -> sp.csr_array | None:
        return data_precision(self._system, self._mode, self.blocks)

    def levels_p_value(self, sets: sp.csr_array) -> float:
        """Rao's score test."""
        mode, count = self._mode, sets.shape[0]
        score, own, crossed = np.zeros(count), np.zeros((count, count)), np.zeros((self._system.size, count))
        terms = zip(self._system.predictors, mode.matrices.predictors, mode.point.expansions, strict=True)
        for linear, at, expansion in terms:
            if self._block in linear.loading_matrices:
                columns = to_dense(linear.matrix(self._block, mode.matrices) @ sets.T)
                weighted = expansion.dot(columns)
                score, own = score + expansion.gradient @ columns, own + columns.T @ weighted
                crossed += scale_rows(at.design.transposed_dot(weighted), at.scale)
        solved = mode.precision.solve(crossed)
        score += mode.point.lagrange @ solved
        # Against each set's own information, so that a level which the model has already comes out as no direction.
        unit = 1 / np.sqrt(np.maximum(own.diagonal(), 1e-200))
        information, directions = np.linalg.eigh((own - crossed.T @ solved) * np.outer(unit, unit))
        free = information > 1e-9
        # Under a prior on the intercept the common level keeps a little information, and it is not in question.
        freedom = min(int(free.sum()), count - 1)
        statistic = float(np.sum(np.square((unit * score) @ directions[:, free]) / information[free]))
        return float(chdtrc(freedom, statistic)) if freedom else 1.0

    @cached_property
    def _is_range(self) -> Mask:
        """The elements of θ that are the block's range."""
        block, start = self._block, self._system.lgm.hyper.start
        return start(starting_hints([block], 1.0, 1.0)) != start(starting_hints([block], 1.0, 0.5))

    def noise_score(self) -> tuple[float, float] | None:
        optimum, system, mode, block = self._optimum, self._system, self._mode, self._block
        terms = [j for j, linear in enumerate(system.predictors) if block in linear.loading_matrices]
        is_lost = optimum.is_discontinuous or optimum.is_undetermined[: optimum.hyper.size].all()
        if len(terms) != 1 or self._is_range.sum() != 1 or is_lost:
            return None
        (j,) = terms
        linear, term = system.predictors[j], system.lgm.terms[j]
        if term.likelihood.has_ridge or (elements := effect_labels(linear.loading_matrices[block])) is None:
            return None
        others = [effect_labels(m) for b, m in linear.loading_matrices.items() if b.is_independent and not b.is_dense]
        if term.likelihood.noise_sd(term.parameters) is not None:
            others.append(np.arange(linear.linear.size))
        if any(each is not None and np.array_equal(elements, each) for each in others):
            return None
        at, expansion = mode.matrices.predictors[j], mode.point.expansions[j]
        variances = at.design.variances(optimum.evaluation.marginal.sensitivity.covariance.scaled(at.scale))
        own = expansion.diagonal()
        score, weight, taken = (np.bincount(elements, each) for each in (expansion.gradient, own, own * variances))
        left = weight * np.maximum(1 - taken, 0)
        return float(score @ score - left.sum()), max(float(left @ left), 1e-200)

    def refit_with(self, extra: Block, lengthening: float) -> tuple[float, Values] | None:
        here, system = self._optimum.evaluation, self._system
        try:
            start = here.under(System(system.lgm, [*system.blocks, extra])).roughly()
            start = start.at(start.x + np.pad(self._is_range * lengthening, (0, system.n_fixed)))
            top = bfgs(start, tolerance=0.1, steps=8)[0]
        except NumericalError:
            return None
        return top.value - here.value, top.marginal.matrices.values[self._block]

    def effective_size(self) -> float:
        """The trace of the smoother: each latent value counts by the share of its prior variance that it has lost."""
        place = self._system.places[self._block]
        units = np.eye(self._system.size, self._block.size, -place.start)
        variances = self._mode.precision.solve(units)[place].diagonal()
        return max(float(np.sum(1 - variances * self._block.precision(self.values))), 0.0)

    def _products(self, predictor: Any) -> list[Any]:
        variable = self._block.variable
        nodes = (v.owner for v in upstream([predictor], self._system.lgm.model.basic_RVs) if v.owner)
        return [n.out for n in nodes if is_product(n) and bare(n.inputs[1]) is variable and not n.inputs[0].owner]

    def designs(self) -> list[Any]:
        products = (each for term in self._system.lgm.terms for each in self._products(term.predictor.expression))
        return [product.owner.inputs[0] for product in products]

    def _route(self, predictor: Any, product: Any) -> sp.csr_array:
        """From the product's rows to the predictor's, each of which takes one at most, as in any entry."""
        lgm, variable, count = self._system.lgm, self._block.variable, shape_of(product)[0]
        others = [v for v in (*lgm.split.latent, *lgm.split.coefficients) if v is not variable]
        zeros, kept = {v: pt.zeros(shape_of(v)) for v in others}, [v for v in lgm.model.basic_RVs if v not in others]

        def taken(values: Floats) -> Floats:
            swaps = zeros | {product: variable[0] * pt.constant(values.reshape(shape_of(product)))}
            linear = lgm.linear(substituted([predictor], swaps, kept)[0])
            assert linear is not None
            matrix = lgm.loading_at(linear.loadings[variable], self._mode.matrices.natural)
            return matrix @ np.eye(self._block.size)[0]

        weights, numbered = taken(np.ones(count)), taken(np.arange(count, dtype=float))
        sources = np.divide(numbered, weights, out=np.full(len(weights), -1.0), where=weights != 0)
        return sp.csr_array(scale_rows(selection(np.rint(sources).astype(np.int64), count), weights))

    @cached_property
    def _routes(self) -> list[list[tuple[Any, sp.csr_array]]]:
        """For each likelihood, its designs with their routes."""
        predictors = [term.predictor.expression for term in self._system.lgm.terms]
        return [[(p.owner.inputs[0], self._route(each, p)) for p in self._products(each)] for each in predictors]

    def score_test(self, columns: Callable[[Any], sp.csr_array]) -> tuple[float, int]:
        mode, parts = self._mode, []
        for routes, at, expansion in zip(self._routes, mode.matrices.predictors, mode.point.expansions, strict=True):
            if routes:
                extra = reduce(add, (route @ columns(design) for design, route in routes))
                parts.append(_scores(sp.csc_array(extra), at, expansion))
        score, own, crossed, scatter = (reduce(add, each) for each in zip(*parts, strict=True))
        solved = mode.precision.solve(crossed)
        score = score + mode.point.lagrange @ solved
        # One rare event, or a stretch of noisier rows, would pass for a pattern under the model's own variance.
        own = own + np.diag(np.maximum(scatter - own.diagonal(), 0))
        unit = 1 / np.sqrt(np.maximum(own.diagonal(), 1e-200))
        information, directions = np.linalg.eigh((own - crossed.T @ solved) * np.outer(unit, unit))
        free = information > _LEAST_INFORMATION
        return float(np.sum(np.square((unit * score) @ directions[:, free]) / information[free])), int(free.sum())


def _scores(columns: sp.csc_array, at: Affine, expansion: Expansion) -> tuple[Floats, Floats, Floats, Floats]:
    """The columns' scores, their curvature among themselves and with the latent values, and their rows' scatter."""
    own, crossed = [], []
    for start in range(0, columns.shape[1], _COLUMNS_AT_ONCE):
        weighted = expansion.dot(columns[:, start : start + _COLUMNS_AT_ONCE].toarray(order="C"))
        own.append(columns.T @ weighted)
        crossed.append(scale_rows(at.design.transposed_dot(weighted), at.scale))
    gradient = expansion.gradient
    return gradient @ columns, np.hstack(own), np.hstack(crossed), gradient**2 @ (columns * columns)
