"""A posterior held as draws."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pymc as pm
from scipy.linalg import lstsq

from sglmm.adapters.blocks.base import Block
from sglmm.adapters.blocks.matern import MaternBlock
from sglmm.adapters.graph.roles import known_values
from sglmm.adapters.results.mixture import Mixture
from sglmm.adapters.results.posterior import Posterior, require_fitted_places
from sglmm.arrays import Floats, Ints
from sglmm.catalogue.recipe import Placement, Rows
from sglmm.program import Program

_RANGE_BIN = 0.1  # of the log range: draws this close share their kriging weights
_SHARE_BIN = 0.02
_ENTRIES = 2**23  # draws × rows, in one piece of work


class Sampled(Posterior):
    """`blocks` are those that know a variable's law beyond its own elements, or what a projection left out.

    `draws` is keyed by variable. A meshed field also has its values at the vertices, under its name.
    """

    def __init__(
        self, model: pm.Model, draws: dict[Any, Floats], statistics: dict[str, Floats], blocks: Sequence[Block]
    ) -> None:
        self._vertex_values = {key: values for key, values in draws.items() if isinstance(key, str)}
        draws = {key: values for key, values in draws.items() if not isinstance(key, str)}
        self.model, self._draws, self._statistics = model, draws, statistics
        self.known = known_values(model)
        self._blocks: Mapping[str, Block] = {block.variable.name: block for block in blocks}
        self.weights = np.full(prod(self.shape), 1 / prod(self.shape))
        self._evaluated: dict[Any, Floats] = {v: x.reshape(-1, *x.shape[2:]) for v, x in draws.items()}

    @cached_property
    def shape(self) -> tuple[int, int]:
        chains, count = next(iter(self._draws.values())).shape[:2]
        return chains, count

    @property
    def variables(self) -> list[Any]:
        return list(self._draws)

    def draws(self, wanted: list[Any]) -> dict[Any, Floats]:
        return {variable: self._draws[variable] for variable in wanted}

    def statistics(self) -> dict[str, Floats]:
        return self._statistics

    def evaluate(self, expression: Any) -> Floats:
        """An expression of the model, with a row for each draw."""
        if expression not in self._evaluated:
            program = Program(self.variables, [expression], self.known)
            columns = [self._evaluated[variable] for variable in self.variables]
            if program.varies[0]:
                self._evaluated[expression] = np.array([program(*draw)[0] for draw in zip(*columns, strict=True)])
            else:
                value = program(*(column[0] for column in columns))[0]
                self._evaluated[expression] = np.broadcast_to(value, (len(self.weights), *np.shape(value)))
        return self._evaluated[expression]

    def values(self, name: str) -> Floats:
        return self.evaluate(self.model[name])

    def predictor(self, rows: Rows) -> Mixture:
        means, variances = self._at(rows, np.arange(len(self.weights)))
        return Mixture(self.weights, means, np.sqrt(variances), is_sample=True)

    def predictor_draws(self, rows: Rows) -> Iterator[tuple[Floats, Floats]]:
        count = len(self.weights)
        return (
            self._at(rows, piece)
            for piece in np.array_split(np.arange(count), min(count, 1 + count * len(rows) // _ENTRIES))
        )

    def _at(self, rows: Rows, draws: Ints) -> tuple[Floats, Floats]:
        means, variances = np.tile(rows.offset, (len(draws), 1)), np.zeros((len(draws), len(rows)))
        if rows.covariates.shape[1]:
            means += self.values("beta")[draws] @ rows.covariates.T
        for name, placement in rows.placements.items():
            values = self.values(name)
            means += np.where(placement.positions >= 0, values[np.ix_(draws, placement.positions)], 0)
            if name in self._blocks:
                self._extend(self._blocks[name], draws, placement, means, variances)
            else:
                require_fitted_places(name, placement, values)
        return means, variances

    def _extend(self, block: Block, draws: Ints, placement: Placement, means: Floats, variances: Floats) -> None:
        """Adds the kriged values at new places, and the variance that the draws do not carry."""
        new = placement.positions < 0
        if block.is_exact and not new.any():
            return
        parameters = np.column_stack([self.evaluate(parameter).ravel()[draws] for parameter in block.parameters])
        scales = np.array([np.mean(block.scale(draw)) for draw in parameters])
        is_matern = isinstance(block, MaternBlock)
        bins = np.round(
            np.log(parameters[:, 1]) / _RANGE_BIN if is_matern else parameters[:, 1:].sum(axis=1) / _SHARE_BIN
        )
        for chosen in (np.flatnonzero(bins == value) for value in np.unique(bins)):
            typical = list(np.median(parameters[chosen], axis=0))
            basis, unexplained = block.rows(typical, placement)
            if (scale := np.mean(block.scale(typical))) > 0:
                variances[chosen] += np.outer((scales[chosen] / scale) ** 2, unexplained)
            if isinstance(block, MaternBlock) and new.any():
                if block.variable.name in self._vertex_values:
                    weights = np.concatenate(self._vertex_values[block.variable.name])[draws[chosen]].T
                else:
                    weights = lstsq(block.basis(typical), self.evaluate(block.variable)[draws[chosen]].T, cond=1e-9)[0]
                means[np.ix_(chosen, np.flatnonzero(new))] += (basis[np.flatnonzero(new)] @ weights).T
