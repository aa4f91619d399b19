"""Whether a Matérn field's approximation was fine enough for the fit, and what to try if it was not."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from sglmm._core.checks import Check, verdict
from sglmm._core.graphs.shapes import shape_of
from sglmm.adapters.approx import Approximation, Choice, Eigen, Exact, Knots
from sglmm.adapters.contract.term import Estimate, Review
from sglmm.adapters.terms.matern.blocks import Projected, rank_for_share
from sglmm.adapters.terms.matern.costs import BYTES_PER_BASIS_ENTRY, Costs, room
from sglmm.adapters.terms.matern.landmarks import landmarks
from sglmm.catalogue.fields.matern_rv import company_of

# Expected shifts from the exact fit, in standard errors: where the choice is ours, and where it is the user's.
AUTO_AIM, CHOSEN_LIMIT = 0.2, 1.0
FIRST_KNOTS = 100
LARGEST_EXACT = 2500  # sites; a dense factorisation then takes a second
MARGIN = 0.5  # of the aim, so that one refinement is usually enough
_FASTER = 0.7  # the shift falls faster than the lost variance, by about this power of the count in simulations
_GROWTH = (1.5, 3)  # of the knots in one round: less is not worth a fit, and more is beyond the extrapolation
_NEARLY_ALL = 0.6  # of the sites: more knots than this cost as much as the exact field
_LARGEST_BASIS = 6e7  # sites × landmarks, which is 7 GB with its copies

type Instead = Callable[[float], Approximation | None]  # another kind that should serve, at less than this cost


def review_rank(estimate: Estimate, choice: Choice, used: Eigen, may_shrink: bool, space: Any) -> Review:
    """`space` is the field in space alone."""
    block: Any = estimate.blocks[0]
    if isinstance(choice, Eigen) and not isinstance(choice.rank, Integral):
        needed = rank_for_share(space, block.kernel(estimate.values), float(choice.rank))
        if needed > int(used.rank) or (needed < int(used.rank) and may_shrink):
            return Review(better=replace(used, rank=needed))
    shift = _rank_shift(estimate, block, block.on(block.geometry.landmarks))
    return Review([shift_check("rank", estimate, shift, CHOSEN_LIMIT, "Raise the rank, or use approx=Exact().")])


def review_knots(estimate: Estimate, choice: Choice, costs: Costs, instead: Instead) -> Review:
    block: Any = estimate.blocks[0]
    (sites, dimensions), count, (cells,) = block.sites.shape, len(block.geometry.landmarks), shape_of(block.variable)
    times = block.size // count
    most = min(int(min(_LARGEST_BASIS, room() / BYTES_PER_BASIS_ENTRY) / cells), LARGEST_EXACT) // times
    richer = min(max(2 * count, count + FIRST_KNOTS // times), max(most, int(1.5 * count), count + 1))
    shift = 0.0 if block.is_exact else _rank_shift(estimate, block, block.on(landmarks(block.sites, richer)))
    if choice != "auto":
        remedy = (
            f"Use more knots{'' if block.restores_variance or times > 1 else ', or modified=True'}, or approx='auto'."
        )
        return Review([shift_check("rank", estimate, shift, CHOSEN_LIMIT, remedy)])
    check = shift_check("rank", estimate, shift, AUTO_AIM, "Use more Knots, or approx=Exact().")
    if check.ok:
        return Review([check])
    # The variance that is lost falls as the count to the power of -2ν/dimensions.
    power = 1 / (2 * block.kernel(estimate.values).nu / dimensions + _FASTER)
    growth = (shift / (MARGIN * share_of(estimate, AUTO_AIM))) ** power
    wanted, needed = 10 * round(count * np.clip(growth, *_GROWTH) / 10), count * max(growth, _GROWTH[0])
    is_small = cells <= LARGEST_EXACT
    if is_small and max(wanted, needed if shift < np.inf else 0) * times > _NEARLY_ALL * cells:
        return Review([check], instead(costs.exact()) or Exact())
    if other := instead(costs.knots(needed) if needed <= most else costs.exact() if is_small else np.inf):
        return Review([check], other)
    return Review([check], Knots(min(wanted, most, sites)) if most > 1.2 * count else None)


def share_of(estimate: Estimate, limit: float) -> float:
    """The shifts from an entry's fields can add up, so those that are reviewed apart share the limit."""
    return limit * min((1 + len(estimate.partners)) / company_of(estimate.blocks[0].variable).fields, 1)


def shift_check(name: str, estimate: Estimate, shift: float, limit: float, remedy: str) -> Check:
    names = " and ".join(repr(each.name) for each in (estimate.blocks[0].variable, *estimate.partners))
    finding = f"The exact {names} would move the estimates by about {shift:.2f} standard errors."
    return verdict(name, shift <= share_of(estimate, limit), finding, finding, remedy)


def _rank_shift(estimate: Estimate, block: Projected, richer: Projected) -> float:
    """The shift on a richer basis, scaled up by the variance that even it leaves out. See equation (10.7)."""
    rival = estimate.under(richer.with_companions())
    if rival.shift == np.inf:
        return np.inf
    before, after = (each.projection(block.kernel(estimate.values)).left_out for each in (block, richer))
    return max(rival.shift * (before / max(before - after, 1e-12) if before > 1e-9 else 1), rival.missed())
