"""When the nearest-neighbour process is the better buy, and whether it had neighbours enough."""

from collections.abc import Callable
from math import ceil
from typing import Any

import numpy as np

from sglmm._core.memory import require_memory
from sglmm.adapters.approx import Choice, Vecchia
from sglmm.adapters.contract.block import Block
from sglmm.adapters.contract.term import Estimate, Review, Surroundings
from sglmm.adapters.terms.matern.conditionals import FLOOR
from sglmm.adapters.terms.matern.costs import Costs, affordable, room
from sglmm.adapters.terms.matern.refinement import AUTO_AIM, CHOSEN_LIMIT, MARGIN, share_of, shift_check

ROUGH = Vecchia(5)  # for a first search, which then ends within a standard error or two at a fifth of the cost
_FEWEST, _MOST = 8, 60  # neighbours, where the choice is ours
_ROUGH_NU = 0.75  # below this, too few neighbours are still far better than all the knots that can be afforded
_MANY_SITES = 30_000  # beyond these the first count seldom passes, so the price to compare is that of a later one
_LEAST_GAIN = 8  # neighbours, in a comparison: among a very few, two fits can agree by chance
_COSTLY = 0.5  # of what can be afforded. Such a fit is made only if it may pass:
_HOPE = 1.5  # if its predicted error is within this factor of the limit, which is about the prediction's own error
_BYTES_PER_ENTRY = 300  # of the precision, at a fit's peak and before any fill


class Neighbourhoods:
    """The error of an estimate falls about as the square of the neighbours, in simulations."""

    def __init__(self, costs: Costs, surroundings: Surroundings) -> None:
        self._costs = costs
        self._is_sparse = not surroundings.ties(costs.sites)

    def _affordable(self, wanted: int) -> int:
        costs = self._costs
        while wanted and (costs.neighbours(wanted) > affordable() or costs.neighbours_bytes(wanted) > room()):
            wanted -= 1
        return wanted

    def likely(self, nu: float) -> Vecchia:
        return Vecchia(max(self._affordable(self._costs.likely_neighbours(nu)), _FEWEST))

    def cheaper_than(self, cost: float, nu: float) -> Vecchia | None:
        """The process that is likely to pass its check, if it can be afforded and would cost less than that."""
        likely = self._costs.likely_neighbours(nu)
        fewest = min(_FEWEST, likely) if nu < _ROUGH_NU else likely
        can_serve = self._is_sparse and self._affordable(likely) >= fewest
        in_the_end = ceil(likely * max(1, self._costs.sites / _MANY_SITES) ** (1 / 3))
        return self.likely(nu) if can_serve and self._costs.neighbours(in_the_end) < cost else None

    def require_room(self, approx: Vecchia) -> None:
        sites, cells = self._costs.sites, self._costs.company.cells
        slots = 2 * max(sites, cells) * min(approx.neighbours, sites) ** 2
        needed = _BYTES_PER_ENTRY * self._costs.entries(approx.neighbours) + slots
        require_memory(needed, f"{approx} on {sites:,} sites", "Use fewer neighbours, or approx='auto'.")

    def review(
        self, estimate: Estimate, choice: Choice, count: int, most: int, blocks: Callable[[int, float], list[Block]]
    ) -> Review:
        """By one Newton step with more neighbours and a lower floor. With `most`, every site has all the others.

        See equation (10.13).
        """
        richer = max(2 * count, count + _LEAST_GAIN)
        richer = max(self._affordable(richer), ceil(1.4 * count), count + 2)
        rival = estimate.under(blocks(richer, FLOOR * (count / richer) ** 2))
        shift = rival.shift / (1 - (count / richer) ** 2)
        if np.isfinite(shift) and not estimate.log_error("sigma"):
            shift = max(shift, rival.missed())
        own: Any = estimate.blocks[0]
        limit = AUTO_AIM if choice == "auto" else CHOSEN_LIMIT
        growth = np.clip(np.sqrt(shift / (MARGIN * share_of(estimate, limit))), 1.3, 3)
        likely = self._costs.likely_neighbours(own.kernel(estimate.values).nu)
        wanted = min(max(2 * ceil(count * growth / 2), likely), most)
        remedy = f"Use Vecchia(neighbours={wanted})." if wanted > count else "Use approx=Exact()."
        check = shift_check("neighbours", estimate, shift, limit, remedy)
        if check.ok or choice != "auto":
            return Review([check])
        # A few more, where many more are needed, would not be worth a fit.
        possible = self._affordable(min(wanted, _MOST))
        is_hopeless = shift * count**2 > _HOPE * limit * possible**2
        if is_hopeless and self._costs.neighbours(possible) > _COSTLY * affordable():
            return Review([check])
        return Review([check], Vecchia(possible) if possible > count and possible >= min(wanted, 1.5 * count) else None)
