"""A Matérn field as a sparse block: the nearest-neighbour process of Vecchia (1988) and Datta and others (2016)."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sglmm._core.arrays import Floats, Ints, Matrix
from sglmm.adapters.contract.block import Sheet, Values
from sglmm.adapters.terms.matern.blocks import MaternBlock, estimated, sites_of, steps_between
from sglmm.adapters.terms.matern.cells import Cells
from sglmm.adapters.terms.matern.conditionals import Conditionals
from sglmm.adapters.terms.matern.inverted import ByTimeProjector, InvertedPanel
from sglmm.adapters.terms.matern.neighbour_projector import NeighbourProjector
from sglmm.adapters.terms.matern.ordering import Ordering
from sglmm.adapters.terms.matern.sharing import shared
from sglmm.adapters.terms.matern.time_blocks import OverTime
from sglmm.catalogue.fields.base import parameters_of
from sglmm.catalogue.fields.kernel import Kernel

_ROUND = 1.2  # a ratio of ranges up to which plain distance finds much the same neighbours


class Neighboured(MaternBlock):
    """The latent values are the field's own at its sites, or at each of some independent `groups` of them in turn.

    If the field is known to have about this anisotropic `shape`, neighbours are chosen on the map where it is round.
    """

    has_own_pattern = True
    is_exact = False

    def __init__(
        self, variable: Any, neighbours: int, floor: float, groups: Sequence[Floats] = (), shape: Kernel | None = None
    ) -> None:
        self._groups, self.neighbours = groups or [sites_of(variable)], neighbours
        maps = [shape.rounded(sites) for sites in self._groups] if shape and shape.ratio > _ROUND else self._groups
        orderings, names = [shared(Ordering.of, sites) for sites in maps], tuple(estimated(parameters_of(variable)))
        self.conditionals = shared(Conditionals, neighbours, floor, names, np.vstack(self._groups), *orderings)
        self.pattern = self.conditionals.cliques.pattern
        self.sheet = Sheet(self.pattern, self.conditionals.cliques.order)
        super().__init__(variable, self.pattern.size)

    def precision(self, values: Values) -> Floats:
        return self.conditionals.precision(self.kernel(values))

    precision_on_pattern = precision

    def precision_differs(self, values: Values, other: Values) -> bool:
        return bool(steps_between(values, other, self.conditionals.names))

    def precision_change(self, values: Values, below: Values, above: Values) -> Floats:
        steps = steps_between(below, above, self.conditionals.names)
        return self.conditionals.precision_change(self.kernel(values), steps)

    def log_det_change(self, values: Values, below: Values, above: Values) -> float:
        steps = steps_between(below, above, self.conditionals.names)
        return self.conditionals.log_det_change(self.kernel(values), steps)

    def log_det(self, values: Values) -> float:
        return self.conditionals.log_det(self.kernel(values))

    def projector(self, values: Values) -> NeighbourProjector:
        return self.projectors(values)[0]

    def projectors(self, values: Values) -> list[NeighbourProjector]:
        """One for each group."""
        kernel = vars(self.kernel(values))
        return [NeighbourProjector(group, self.neighbours, **kernel) for group in self._orderings]

    @cached_property
    def _orderings(self) -> list[Ordering]:
        """On the plain map. A new place takes neighbours enough for any shape."""
        return [shared(Ordering.of, sites) for sites in self._groups]

    def draw(self, values: Values, rng: np.random.Generator) -> Floats:
        return self.scale(values) * self.conditionals.coloured(self.kernel(values), rng.standard_normal(self.size))


class NeighbouredPanel(InvertedPanel):
    """Every site at every time. Only space is approximated."""

    def __init__(self, variable: Any, space: Neighboured, cells: Cells) -> None:
        super().__init__(variable, space, cells)
        self.sheet = space.sheet

    def precision_change(self, values: Values, below: Values, above: Values) -> Floats:
        change = np.zeros(len(self.entries()[0]))
        if self.space.precision_differs(below, above):
            change += self._kronecker(values, self.space.precision_change(values, below, above))
        if self._autocorrelation(below) != self._autocorrelation(above):
            spatial = self.space.precision(values)
            change += self._kronecker(above, spatial) - self._kronecker(below, spatial)
        return change

    def log_det_change(self, values: Values, below: Values, above: Values) -> float:
        low, high = (self.dynamics.log_det(self._autocorrelation(each)) for each in (below, above))
        return self.space.size * (high - low) + self.dynamics.rank * self.space.log_det_change(values, below, above)


class NeighbouredByTime(OverTime):
    """Independent times, each at its own sites. The latent values are the cells'."""

    def __init__(self, variable: Any, cells: Cells, neighbours: int, floor: float, shape: Kernel | None) -> None:
        super().__init__(variable, MaternBlock(cells.space, len(cells.sites)), cells)
        self.whole = Neighboured(cells.space, neighbours, floor, [run.geometry.sites for run in cells.runs], shape)
        self.size, self.zero_sums, self.is_exact = len(cells), sp.csr_array((0, len(cells))), False
        self.sheet = self.whole.sheet

    def basis(self, values: Values) -> Matrix:
        return self._identity

    def entries(self) -> tuple[Ints, Ints]:
        return self.whole.entries()

    def precision(self, values: Values) -> Floats:
        return self.whole.precision(values)

    def precision_change(self, values: Values, below: Values, above: Values) -> Floats:
        return self.whole.precision_change(values, below, above)

    def log_det_change(self, values: Values, below: Values, above: Values) -> float:
        return self.whole.log_det_change(values, below, above)

    def log_det(self, values: Values) -> float:
        return self.whole.log_det(values)

    def projector(self, values: Values) -> Any:
        return ByTimeProjector(**self._history(values), spaces=self.whole.projectors(values))
