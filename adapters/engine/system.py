"""A model's blocks laid out as one vector of latent values, and its matrices at any θ."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sglmm._core.arrays import Floats, Ints, Matrix, compose, to_dense
from sglmm._core.checks import Check
from sglmm._core.linalg import Pattern
from sglmm._core.linalg.bordered import screened
from sglmm._core.linalg.design import Design, SparseColumns
from sglmm.adapters.contract.block import Block, Values
from sglmm.adapters.engine.screening import screening
from sglmm.adapters.engine.varying import VaryingColumns
from sglmm.adapters.graph.affine import Linear
from sglmm.adapters.graph.model import LatentGaussianModel
from sglmm.adapters.likelihoods.base import Likelihood


class System:
    """The latent values are ordered sparse blocks, dense blocks, and last the coefficients without a prior."""

    def __init__(self, lgm: LatentGaussianModel, blocks: Sequence[Block]) -> None:
        self.lgm = lgm
        self.blocks = sorted(blocks, key=lambda block: (block.is_dense, block.is_fixed_effect))
        bounds = np.cumsum([0, *(block.size for block in self.blocks)])
        self.places = {
            b: slice(int(start), int(stop)) for b, start, stop in zip(self.blocks, bounds, bounds[1:], strict=False)
        }
        self.sparse_blocks = [block for block in self.blocks if not block.is_dense]
        self.dense_blocks = [block for block in self.blocks if block.is_dense]
        self.size, self.sparse_size = int(bounds[-1]), sum(block.size for block in self.sparse_blocks)
        self.n_fixed = sum(b.size for b in self.blocks if b.is_fixed_effect) if lgm.criterion == "ml" else 0
        self.has_eigenvalue_crossings = any(block.has_eigenvalue_crossings for block in self.blocks)
        self.zero_sums = sp.block_diag([sp.csr_array((0, 0)), *(b.zero_sums for b in self.sparse_blocks)], "csr")
        self.block_programs = {block: lgm.named_program(block.parameters) for block in self.blocks}
        self.term_programs = [lgm.program(term.parameters) for term in lgm.terms]
        self._readouts: dict[Any, LinearMap | None] = {}
        self.predictors = [LinearMap(self, term.predictor) for term in lgm.terms]

        # How near to the mode to go while steps come cheaply. The Hessian's differences magnify what is left.
        self.polish = 1e-18 if sum(term.predictor.size for term in lgm.terms) < 20_000 else np.inf

        self.likelihoods = [term.likelihood.suited(self.sparse_size) for term in lgm.terms]
        pairs = zip(self.likelihoods, self.predictors, strict=True)
        filled = np.hstack([likelihood.fill(predictor.reach()).tocoo().coords for likelihood, predictor in pairs])
        may_screen = not self.zero_sums.shape[0] and all(likelihood.keeps_screening for likelihood in self.likelihoods)
        if may_screen and (found := screening({block: self.places[block] for block in self.sparse_blocks}, filled)):
            pattern, self.prior_slots = self._pattern_and_slots(np.hstack([filled, found.links]))
            self.pattern = screened(pattern, found.order)
        else:
            self.pattern, self.prior_slots = self._pattern_and_slots(filled)
            if len(self.sparse_blocks) > 1:
                self.pattern.order_crossings()

    def _pattern_and_slots(self, filled: Ints) -> tuple[Pattern, Mapping[Block, Ints | slice]]:
        """That of the curvature's sparse part, and where each block's `entries` lie on it."""
        if len(self.sparse_blocks) == 1:
            (block,) = self.sparse_blocks
            if block.has_own_pattern and block.pattern.covers(*filled):
                return block.pattern, {block: slice(None)}
        prior = {block: np.array(block.entries()) + self.places[block].start for block in self.sparse_blocks}
        pattern = Pattern(self.sparse_size, *np.hstack([np.empty((2, 0), int), *prior.values(), filled]))
        return pattern, {block: pattern.locate(*at) for block, at in prior.items()}

    def at(self, theta: Floats) -> "ModelMatrices":
        return ModelMatrices(self, theta)

    def readout(self, expression: Any) -> "LinearMap | None":
        """Any expression of the model as a function of the latent values, if it is linear in them."""
        if expression not in self._readouts:
            linear = self.lgm.linear(expression)
            self._readouts[expression] = LinearMap(self, linear) if linear else None
        return self._readouts[expression]

    def coefficient_maps(self, matrices: "ModelMatrices") -> list["Affine"]:
        maps = [self.readout(variable) for variable in self.lgm.split.coefficients]
        return [linear_map.at(matrices) for linear_map in maps if linear_map]

    def coefficients(self, matrices: "ModelMatrices", latent: Floats) -> Floats:
        return np.concatenate([[], *(at(latent) for at in self.coefficient_maps(matrices))])

    def coefficient_rows(self, matrices: "ModelMatrices") -> Floats:
        """The coefficients' Jacobian in the latent values."""
        rows = [at.design.to_dense() * at.scale for at in self.coefficient_maps(matrices)]
        return np.vstack([np.empty((0, self.size)), *rows])

    def moved_bases(self, theta: Floats, index: int) -> list[Block]:
        """The blocks whose basis that element of θ changes, which is the costly part of a new θ."""
        here, there = self.at(theta), self.at(theta + 0.1 * np.eye(len(theta))[index])
        return [block for block in self.blocks if block.basis_differs(here.values[block], there.values[block])]

    def sparing_root(self, theta: Floats, covariance: Floats) -> Floats:
        """A root of θ's covariance with few columns that change a basis: it is triangular, with such elements first."""
        order = np.argsort([not self.moved_bases(theta, index) for index in range(len(theta))], kind="stable")
        return np.linalg.cholesky(covariance[np.ix_(order, order)])[np.argsort(order)]

    def dense_place(self, block: Block) -> slice:
        return slice(self.places[block].start - self.sparse_size, self.places[block].stop - self.sparse_size)

    def laid_out(self, entries: Mapping[Block, Floats | float]) -> tuple[Floats, Floats]:
        """Entries of some blocks' precisions as values on the pattern, and as the dense part's diagonal."""
        sparse, dense = np.zeros(len(self.pattern)), np.zeros(self.size - self.sparse_size)
        for block, values in entries.items():
            if block.is_dense:
                dense[self.dense_place(block)] = values
            else:
                sparse[self.prior_slots[block]] = values
        return sparse, dense

    def prior_dot(self, prior: tuple[Floats, Floats], latent: Floats) -> Floats:
        """A matrix that is `laid_out` times a vector."""
        split = self.sparse_size
        dense = prior[1] * latent[split:]
        return np.concatenate([self.pattern.dot(prior[0], latent[:split]), dense]) if split else dense

    def stack_sparse(self, parts: Mapping[Block, Matrix], rows: int) -> sp.csr_array:
        """The given blocks' sparse columns side by side, with zeros for the others."""
        columns = [sp.csr_array(parts.get(block, (rows, block.size))) for block in self.sparse_blocks]
        matrix = sp.csr_array(sp.hstack(columns, format="csr") if columns else (rows, 0))
        matrix.sum_duplicates()
        return matrix

    def stack_dense(self, parts: Mapping[Block, Matrix], rows: int) -> Floats:
        columns = [to_dense(parts[b]) if b in parts else np.zeros((rows, b.size)) for b in self.dense_blocks]
        return np.ascontiguousarray(columns[0] if len(columns) == 1 else np.hstack([np.empty((rows, 0)), *columns]))

    def _multiplier(self, block: Block) -> float:
        """The typical size of what multiplies a field's element in a row, as a covariate does a varying coefficient."""
        for linear in self.predictors if block.variable in self.lgm.fields else ():
            matrix = linear.loading_matrices.get(block)
            if isinstance(matrix, sp.csr_array) and block not in linear.varying and np.diff(matrix.indptr).max() == 1:
                return float(np.sqrt(np.mean(matrix.data**2))) or 1.0
        return 1.0

    def starts(self, range_factor: float = 1.0, preferred: Sequence[tuple[Any, float]] = ()) -> Floats:
        """θ from the hints, which follow the data's units and not the priors. Ranges can be shortened."""
        lgm, default = self.lgm, self.at(self.lgm.hyper.start([]))
        units = [t.likelihood.unit(offset) for t, offset in zip(lgm.terms, default.offsets, strict=True)]
        unit = next((unit for unit in units if unit), 1.0)
        hints = [hint for b in self.blocks for hint in starting_hints([b], unit / self._multiplier(b), range_factor)]
        for term in lgm.terms:
            hints += zip(term.parameters, term.likelihood.hints(unit), strict=False)
        # A non-centred effect's scale starts where a centred one's does.
        loadings = (t.predictor.loadings.get(v) for t in lgm.terms for v in lgm.split.latent)
        scales = [(loading.multiplier, unit / 2) for loading in loadings if loading and loading.multiplier is not None]
        return lgm.hyper.start([*scales, *hints, *preferred])


def starting_hints(blocks: Iterable[Block], unit: float, range_factor: float) -> list[tuple[Any, float]]:
    """Each parameter's expression, with the value at which its block would start it."""
    pairs = ((block, block.starting_values(unit, range_factor)) for block in blocks)
    return [(block.parameters[name], value) for block, values in pairs for name, value in values.items()]


@dataclass(frozen=True)
class Affine:
    """offset + design · (scale ∘ latent values)."""

    offset: Floats
    design: Design
    scale: Floats

    def change(self, latent: Floats) -> Floats:
        return self.design @ (self.scale * latent.T).T

    def __call__(self, latent: Floats) -> Floats:
        """For a vector of latent values, or for one in each column."""
        return (self.offset + self.change(latent).T).T


class LinearMap:
    """A linear expression of the model, as a function of the system's latent values. See equation (1.3)."""

    def __init__(self, system: System, linear: Linear) -> None:
        self._system, self.linear = system, linear
        self.loadings = {b: linear.loadings[b.variable] for b in system.blocks if b.variable in linear.loadings}
        self.loading_matrices = {block: loading.matrix for block, loading in self.loadings.items()}
        self._multiplied = [block for block, loading in self.loadings.items() if loading.multiplier is not None]
        # The other multipliers only rescale the latent values, which leaves the design as it is.
        self.varying = [b for b in self._multiplied if not self.loadings[b].scales_columns(b.has_basis)]
        for block in self._multiplied:
            if block not in self.varying and self.loadings[block].varies:
                self.loading_matrices[block] = self.loadings[block].at(np.ones(self.loadings[block].fixed.shape[1]))
        multipliers = [self.loadings[block].multiplier for block in self._multiplied]
        # In one program, since the offset often goes through the same costly steps as a multiplier.
        self._program = system.lgm.program([linear.expression.astype("float64").ravel(), *multipliers])
        steady = {b: matrix for b, matrix in self.loading_matrices.items() if not b.is_dense and b not in self.varying}
        sparse = {block: block.thinned(compose(matrix, block.fixed_basis)) for block, matrix in steady.items()}
        self._sparse = system.stack_sparse(sparse, linear.size)
        self.varying_sparse = [block for block in self.varying if not block.is_dense]
        if self.varying_sparse:
            self._entries = VaryingColumns(self._sparse, [self._factors(block) for block in self.varying_sparse])
            self._sparse = self._entries.reach
        self._latest: tuple[list[Any], list[Floats], Design] | None = None

    def _factors(self, block: Block) -> tuple[sp.csr_array, sp.csr_array]:
        loading = self.loadings[block]
        right = self._system.stack_sparse({block: loading.picks @ block.fixed_basis}, loading.fixed.shape[1])
        return sp.csr_array(loading.fixed), right

    def reach(self) -> sp.csr_array:
        """Ones where the sparse columns have entries."""
        z = self._sparse
        return sp.csr_array((np.ones(z.nnz), z.indices, z.indptr), shape=z.shape)

    def latent_keys(self) -> Floats:
        """A number for each row: equal where rows load alike on the latent variables, and zero where on none."""
        rng, keys = np.random.default_rng(0), np.zeros(self.linear.size)
        for variable in self._system.lgm.split.latent:
            if loading := self.linear.loadings.get(variable):
                # A sparse product adds up each row in the same order, which BLAS does not.
                keys += sp.csr_array(loading.matrix) @ rng.uniform(1, 2, loading.matrix.shape[1])
        return keys

    @cached_property
    def _columns(self) -> SparseColumns:
        return SparseColumns(self._sparse, self._system.pattern)

    def _evaluated(self, matrices: "ModelMatrices") -> list[Floats]:
        if self not in matrices.evaluated:
            matrices.evaluated[self] = self._program(*matrices.natural)
        return matrices.evaluated[self]

    def offset(self, matrices: "ModelMatrices") -> Floats:
        return self._evaluated(matrices)[0]

    def multipliers(self, matrices: "ModelMatrices") -> dict[Block, Floats]:
        return dict(zip(self._multiplied, self._evaluated(matrices)[1:], strict=True)) if self._multiplied else {}

    def scale(self, matrices: "ModelMatrices") -> Floats:
        scale = matrices.scale.copy()
        for block, multiplier in self.multipliers(matrices).items():
            if block not in self.varying:
                picks = self.loadings[block].picks
                scale[self._system.places[block]] *= multiplier if picks is None else multiplier @ picks
        return scale

    def matrix(self, block: Block, matrices: "ModelMatrices") -> Matrix:
        """What takes the block's basis to the design's columns."""
        return (
            self.loadings[block].at(self.multipliers(matrices)[block])
            if block in self.varying
            else self.loading_matrices[block]
        )

    def columns(self, matrices: "ModelMatrices") -> SparseColumns:
        if not self.varying_sparse:
            return self._columns
        return self._columns.with_entries(
            self._entries.at([self.multipliers(matrices)[b] for b in self.varying_sparse])
        )

    def dense_changes(
        self, here: "ModelMatrices", below: "ModelMatrices", above: "ModelMatrices"
    ) -> Iterator[tuple[Block, Matrix, float]]:
        """Matrices and numbers whose products add up to the change in dense blocks' columns, over a short step."""
        for block in self.loading_matrices:
            if block.basis_differs(below.values[block], above.values[block]):
                change, factor = block.basis_change(here.values[block], below.values[block], above.values[block])
                yield block, compose(self.matrix(block, here), change), factor
        for block in (block for block in self.varying if block.is_dense):
            if (step := self.multipliers(above)[block] - self.multipliers(below)[block]).any():
                yield block, to_dense(compose(self.loadings[block].at(step), block.basis(here.values[block]))), 1.0

    def sparse_differs(self, one: "ModelMatrices", other: "ModelMatrices") -> bool:
        return not all(
            np.array_equal(self.multipliers(one)[b], self.multipliers(other)[b]) for b in self.varying_sparse
        )

    def design(self, matrices: "ModelMatrices") -> Design:
        bases = {block: block.basis(matrices.values[block]) for block in self.loading_matrices if block.is_dense}
        multipliers = [self.multipliers(matrices)[block] for block in self.varying]
        if (
            self._latest is None
            or any(new is not old for new, old in zip(bases.values(), self._latest[0], strict=True))
            or not all(map(np.array_equal, multipliers, self._latest[1]))
        ):
            parts = {block: compose(self.matrix(block, matrices), basis) for block, basis in bases.items()}
            design = Design(self.columns(matrices), self._system.stack_dense(parts, self.linear.size))
            self._latest = (list(bases.values()), multipliers, design)
        return self._latest[2]

    def at(self, matrices: "ModelMatrices") -> Affine:
        return Affine(self.offset(matrices), self.design(matrices), self.scale(matrices))


class ModelMatrices:
    """Everything that θ decides. Each part is computed when it is first used. See equation (1.3)."""

    def __init__(self, system: System, theta: Floats) -> None:
        self.system, self.theta = system, theta
        self.natural = system.lgm.hyper.natural(theta)
        self.values: dict[Block, Values] = {b: run(*self.natural) for b, run in system.block_programs.items()}
        self.parameters = [run(*self.natural) for run in system.term_programs]
        self.likelihoods = system.likelihoods
        self.evaluated: dict[LinearMap, list[Floats]] = {}  # filled by each map as it needs its offset and multipliers

    def under(self, likelihoods: Mapping[int, Likelihood]) -> "ModelMatrices":
        """The same, with stand-ins for the likelihoods of some terms."""
        other = copy(self)
        other.predictors, other.prior = self.predictors, self.prior
        other.likelihoods = [likelihoods.get(j, own) for j, own in enumerate(self.likelihoods)]
        return other

    @cached_property
    def scale(self) -> Floats:
        scale = np.empty(self.system.size)
        for block, place in self.system.places.items():
            scale[place] = block.scale(self.values[block])
        return scale

    @cached_property
    def offsets(self) -> list[Floats]:
        return [predictor.offset(self) for predictor in self.system.predictors]

    @cached_property
    def predictors(self) -> list[Affine]:
        pairs = zip(self.system.predictors, self.offsets, strict=True)
        return [Affine(offset, predictor.design(self), predictor.scale(self)) for predictor, offset in pairs]

    @cached_property
    def prior(self) -> tuple[Floats, Floats]:
        """The latent values' precision Q: values on the pattern, and the dense part's diagonal."""
        return self.system.laid_out({block: block.precision(values) for block, values in self.values.items()})

    def _reshaped(self, below: "ModelMatrices", above: "ModelMatrices") -> dict[Block, tuple[Values, Values, Values]]:
        triples = ((block, values, below.values[block], above.values[block]) for block, values in self.values.items())
        return {block: (here, low, high) for block, here, low, high in triples if block.precision_differs(low, high)}

    def prior_change(self, below: "ModelMatrices", above: "ModelMatrices") -> tuple[Floats, Floats] | None:
        """The same for Q above less Q below, a short step to either side of here. None if they are alike."""
        changes = {block: block.precision_change(*values) for block, values in self._reshaped(below, above).items()}
        return self.system.laid_out(changes) if any(map(np.any, changes.values())) else None

    def log_det_change(self, below: "ModelMatrices", above: "ModelMatrices") -> float:
        reshaped = self._reshaped(below, above)
        return sum(block.log_det_change(*reshaped[block]) for block in self._integrated(reshaped))

    def prior_dot(self, latent: Floats) -> Floats:
        return self.system.prior_dot(self.prior, latent)

    def checks(self) -> list[Check]:
        return [check for block, values in self.values.items() for check in block.checks(values)]

    @cached_property
    def log_det(self) -> float:
        """Of Q, over the latent values that are integrated out."""
        return sum(block.log_det(self.values[block]) for block in self._integrated(self.system.blocks))

    def _integrated(self, blocks: Iterable[Block]) -> list[Block]:
        return [block for block in blocks if not (self.system.n_fixed and block.is_fixed_effect)]
