"""Which kind of approximation `"auto"` gives a Matérn field, by what each would cost."""

from functools import cached_property
from typing import Any

import numpy as np

from sglmm._core.arrays import Floats
from sglmm.adapters.approx import Approximation, Exact, Vecchia
from sglmm.adapters.contract.term import Surroundings
from sglmm.adapters.terms.matern import refinement
from sglmm.adapters.terms.matern.blocks import EXACT_SITES, typical_kernel
from sglmm.adapters.terms.matern.costs import Costs, dimensions_filled
from sglmm.adapters.terms.matern.inverted import precision_entries
from sglmm.adapters.terms.matern.mesh_choice import Meshes
from sglmm.adapters.terms.matern.neighbourhoods import ROUGH, Neighbourhoods
from sglmm.catalogue.fields.matern_rv import Company

_MOST_ENTRIES = 5e6  # of an exact precision: a fit then takes a few minutes and 2 GB
_QUICK = 5e9  # a cost at which a fit takes about a second, so that no other kind is worth a try
_PREMIUM = 2  # that a small field's exact or dense form may cost, since a sparse one may need a second fit
_TYPICAL_VERTICES = 2000


class Automatic:
    """The costs are those of all the fields of an entry, so they make the same choices."""

    def __init__(self, space: Any, sites: Floats, company: Company, surroundings: Surroundings) -> None:
        self._space, self._sites, self._company, self._surroundings = space, sites, company, surroundings
        self._size = max(len(sites), company.cells)
        self.is_large = self._size > refinement.LARGEST_EXACT

    @cached_property
    def costs(self) -> Costs:
        company, border = self._company, np.inf
        # Independent times have neighbours that no other field shares, and so has a field that is refined by itself.
        is_by_time = company.cells and not company.is_correlated
        if company.shares_range and not (is_by_time and company.fields > 1):
            border = self._surroundings.spanning(company.cells if is_by_time else len(self._sites))
        return Costs(len(self._sites), dimensions_filled(self._sites), company, border)

    @cached_property
    def meshes(self) -> Meshes:
        return Meshes(self._sites, self.costs, self._surroundings)

    @cached_property
    def neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(self.costs, self._surroundings)

    @cached_property
    def entries(self) -> float:
        """Of the exact fields' precision, if that is the form for them."""
        is_sparse = self._surroundings.keeps_sparsity
        return precision_entries(self._space, self._sites, self._company) if is_sparse else np.inf

    @cached_property
    def exact_cost(self) -> float:
        if self.entries <= _MOST_ENTRIES:
            return self.costs.inverted(self.entries)
        return np.inf if self.is_large else self.costs.exact()

    @property
    def suits_knots(self) -> bool:
        """Few knots at each of many times seldom suffice, and each round of refinement is a fit."""
        return 3 * refinement.FIRST_KNOTS * self._company.times <= self._company.cells <= refinement.LARGEST_EXACT

    def first(self) -> Approximation | None:
        """None where the field should start on a dense basis. For one small field, a try on knots costs little."""
        is_alone = self._company.fields == self._company.times == 1
        if self._size > (refinement.LARGEST_EXACT if is_alone else EXACT_SITES) and (sparse := self._first_sparse()):
            return sparse
        return Exact() if self.entries <= _MOST_ENTRIES and not self.suits_knots else None

    def _first_sparse(self) -> Approximation | None:
        costs, nu = self.costs, typical_kernel(self._space).nu
        is_exact = self.entries <= _MOST_ENTRIES or (self._company.cells and not self.is_large)
        knots = np.inf if is_exact and not self.suits_knots else costs.knots(costs.likely_knots(nu))
        bar = self._bar(min(knots, self.exact_cost))
        suits_mesh = can_mesh(self._space, self._sites) and self._surroundings.keeps_sparsity
        if suits_mesh and (self.exact_cost == np.inf or costs.mesh(_TYPICAL_VERTICES) < bar):
            return self.meshes.first()
        return ROUGH if self.neighbourhoods.cheaper_than(bar, nu) else None

    def _bar(self, cost: float) -> float:
        """What a sparse form must cost less than, to be taken for a dense or an exact one."""
        if self.exact_cost == np.inf:
            return cost
        return cost / _PREMIUM if cost > _QUICK else 0.0

    def instead_of_dense(self, nu: float, cost: float) -> Approximation | None:
        return self.neighbourhoods.cheaper_than(self._bar(cost), nu)

    def instead_of_mesh(self, nu: float, cost: float) -> Approximation | None:
        if other := self.neighbourhoods.cheaper_than(cost, nu):
            return self.or_exact(other)
        return Exact() if self.exact_cost < _PREMIUM * cost else None

    def or_exact(self, finer: Approximation | None) -> Approximation | None:
        """The exact field, if it can be had, and there is no finer fit or its neighbours would save too little."""
        if finer is None or isinstance(finer, Vecchia):
            cost = self.costs.neighbours(finer.neighbours) if finer else np.inf
            return Exact() if self.exact_cost < _PREMIUM * cost else finer
        return finer


def can_mesh(space: Any, sites: Floats) -> bool:
    return space.owner.op.nu in (1, 2) and sites.shape[1] == 2
