"""A mixture of Gaussian approximations of the weights, one for each value of θ."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sglmm.adapters.blocks.base import Block
from sglmm.adapters.engine.matrices import Design, Precision, SparseColumns, Symmetric
from sglmm.adapters.engine.mode import Mode, Point
from sglmm.adapters.engine.system import Affine, Setting, System
from sglmm.adapters.graph.roles import shape_of
from sglmm.adapters.results.mixture import Mixture
from sglmm.adapters.results.posterior import Posterior, require_fitted_places
from sglmm.arrays import Floats, Ints, Matrix, row_dots, scale_rows, selection
from sglmm.catalogue.recipe import Rows
from sglmm.errors import InputError

CHAINS = 4  # independent draws are split into chains, because ArviZ's diagnostics need several
_ENTRIES = 2**22  # of a dense array, in one piece of work


@dataclass(frozen=True)
class Component:
    theta: Floats
    mode: Floats
    mean: Floats


@dataclass(frozen=True)
class Outer:
    """Draws of θ, the component that each belongs with, and the coefficients if they are drawn with θ."""

    thetas: Floats
    components: Ints
    coefficients: Floats | None = None


class GaussianMixture(Posterior):
    def __init__(
        self,
        system: System,
        components: list[Component],
        weights: Floats,
        draw_outer: Callable[[np.random.Generator, int], Outer],
        draws: int,
        seed: int | None,
    ) -> None:
        self.system, self.model, self.components, self.weights = system, system.form.model, components, weights
        self._draw_outer, self._count = draw_outer, -(-draws // CHAINS)
        self.known = system.form.known
        self._seed = np.random.SeedSequence(seed)

    @property
    def shape(self) -> tuple[int, int]:
        return CHAINS, self._count

    @property
    def variables(self) -> list[Any]:
        split = self.system.form.split
        return [*split.reported, *split.latent]

    def _mode(self, component: Component) -> Mode:
        return Mode.at(Point(self.system.at(component.theta), component.mode, np.zeros(self.system.size)))

    def values(self, name: str) -> Floats:
        form = self.system.form
        program = form.program([self.model[name]])
        return np.array([program(*form.hyper.natural(component.theta))[0] for component in self.components])

    def predictor(self, rows: Rows) -> Mixture:
        means, variances = np.empty((2, len(self.components), len(rows)))
        length = max(1, _ENTRIES // max(1, 4 * (self.system.size - self.system.sparse_size)))
        for k, component in enumerate(self.components):
            mode = self._mode(component)
            covariance = mode.precision.covariance()
            for start in range(0, len(rows), length):
                piece = slice(start, start + length)
                affine, unexplained = self._affine(mode.setting, rows[piece])
                means[k, piece] = affine(component.mean)
                variances[k, piece] = unexplained + _variances(affine.design, mode.precision, covariance)
        return Mixture(self.weights, means, np.sqrt(np.maximum(variances, 0)))

    def _affine(self, setting: Setting, rows: Rows) -> tuple[Affine, Floats]:
        """The predictor as a function of the weights, and the variance that they do not carry."""
        system, unexplained = self.system, np.zeros(len(rows))
        parts: dict[Block, Matrix] = {}
        others: dict[str, Matrix] = {"beta": rows.covariates} if rows.covariates.shape[1] else {}
        for name, placement in rows.placements.items():
            blocks = [block for block in system.blocks if block.variable.name == name]
            for block in blocks:
                basis, variance = block.rows(setting.values[block], placement)
                parts[block] = scale_rows(basis.T, setting.scale[system.places[block]]).T
                unexplained += variance
            if not blocks:
                others[name] = selection(placement.positions, shape_of(self.model[name])[0])
        offset, sparse, dense = rows.offset, system.stack_sparse(parts, len(rows)), system.stack_dense(parts, len(rows))
        for name, matrix in others.items():
            if (readout := system.readout(self.model[name])) is None:
                raise InputError(f"{name!r} was replaced by an expression that is not linear. Predict with nuts.")
            inner = readout.at(setting)
            if name in rows.placements:
                require_fitted_places(name, rows.placements[name], None if readout.matrices else inner.offset)
            head, tail = np.split(inner.scale, [system.sparse_size])
            offset, dense = offset + matrix @ inner.offset, dense + matrix @ (inner.design.dense * tail)
            if inner.design.sparse.nnz:
                sparse = sparse + sp.csr_array(matrix) @ inner.design.sparse @ sp.diags_array(head)
        return Affine(offset, Design(SparseColumns(sparse, system.pattern), dense), np.ones(system.size)), unexplained

    def _weight_draws(self, width: int) -> Iterator[tuple[Setting, Iterator[tuple[Ints, Floats]]]]:
        """For each component, its draws' numbers and weights, in pieces that suit outputs of this width."""
        rng = np.random.default_rng(self._seed.generate_state(2))
        for k in np.unique(self._outer.components):
            mode, chosen = self._mode(self.components[k]), np.flatnonzero(self._outer.components == k)
            count = min(len(chosen), 1 + len(chosen) * max(width, self.system.size) // _ENTRIES)
            yield mode.setting, (self._drawn(mode, k, piece, rng) for piece in np.array_split(chosen, count))

    def _drawn(self, mode: Mode, component: int, piece: Ints, rng: np.random.Generator) -> tuple[Ints, Floats]:
        noise = rng.standard_normal((len(piece), self.system.size)).T
        weights = self.components[component].mean[:, None] + mode.precision.colour(noise)
        if (coefficients := self._outer.coefficients) is not None and coefficients.size:
            weights = self._conditioned(mode, weights, coefficients[piece].T)
        return piece, weights

    @cached_property
    def _outer(self) -> Outer:
        return self._draw_outer(np.random.default_rng(self._seed), CHAINS * self._count)

    def predictor_draws(self, rows: Rows) -> Iterator[tuple[Floats, Floats]]:
        for setting, pieces in self._weight_draws(len(rows)):
            affine, unexplained = self._affine(setting, rows)
            yield from ((affine(weights).T, unexplained[None]) for _, weights in pieces)

    def draws(self, wanted: list[Any]) -> dict[Any, Floats]:
        hyper = self.system.form.hyper
        values = dict(zip(hyper.variables, hyper.natural(self._outer.thetas), strict=True))
        readouts = {v: readout for v in wanted if v not in values and (readout := self.system.readout(v))}
        values |= {v: np.empty((CHAINS * self._count, readout.linear.size)) for v, readout in readouts.items()}
        for setting, pieces in self._weight_draws(max((r.linear.size for r in readouts.values()), default=0)):
            for piece, weights in pieces:
                for variable, readout in readouts.items():
                    values[variable][piece] = readout.at(setting)(weights).T
        return {v: values[v].reshape(*self.shape, *shape_of(v)) for v in wanted}

    def _conditioned(self, mode: Mode, weights: Floats, coefficients: Floats) -> Floats:
        rows = self.system.coefficient_rows(mode.setting)
        gain = mode.precision.solve(rows.T)
        drawn = np.vstack([affine(weights) for affine in self.system.coefficient_maps(mode.setting)])
        return weights + gain @ np.linalg.solve(rows @ gain, coefficients - drawn)


def _variances(design: Design, precision: Precision, covariance: Symmetric) -> Floats:
    """diag(AΣAᵀ). The selected inverse serves unless the rows join weights that no fitted row joins."""
    reach = abs(design.sparse)
    if covariance.pattern.covers(*(reach.T @ reach).tocoo().coords):
        return design.variances(covariance)
    size = covariance.pattern.size + len(covariance.dense)
    pieces = np.array_split(np.arange(len(design.dense)), 1 + len(design.dense) * size // _ENTRIES)
    blocks = (np.hstack([design.sparse[piece].toarray(), design.dense[piece]]) for piece in pieces)
    return np.concatenate([row_dots(rows, precision.solve(rows.T).T) for rows in blocks])
