"""Whether a Matérn field's approximation was fine enough for the fit, and what to try if it was not."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from sglmm._core.arrays import Floats
from sglmm._core.checks import Check, verdict
from sglmm._core.graphs.shapes import shape_of
from sglmm.adapters.approx import Approximation, Choice, Eigen, Exact, Knots, Mesh
from sglmm.adapters.contract.block import Block
from sglmm.adapters.contract.term import Estimate, Review, Surroundings
from sglmm.adapters.terms.matern.blocks import Projected, rank_for_share
from sglmm.adapters.terms.matern.costs import Costs, affordable
from sglmm.adapters.terms.matern.landmarks import landmarks
from sglmm.adapters.terms.matern.triangulation import vertex_estimate
from sglmm.catalogue.data.sites import extent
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
_FIRST_EDGES = 50  # across the map, which resolves a typical range
_FIRST_EDGES_OVER_TIME = 25  # each vertex then costs much more, so the search starts on fewer
_FEWEST_EDGES = 4  # across the map, however many times there are
_LEAST_EDGES, _AIMED_EDGES = 7, 10  # per range, where the mesh is ours to choose
_WORTH_A_FIT = 0.85  # of the edge: a mesh that is less fine than this would change little
_URGENT_EDGES = 2.5  # per range: with fewer, the mesh would steer the search, so it is refined on the way
_SPARE_VERTICES = 4000  # beyond two for each observation: a mesh of this size is cheap whatever the data
_MOST_VERTICES = 150_000  # 3 GB
_LARGE_MESH = 25_000  # vertices. A finer one is fitted only if it is expected to pass.
# A coarser mesh understates the error, which falls slowly until the mesh resolves all that the data do. So a large
# mesh that is chosen on its word has its edge cut by this power of the error.
_SLOWER = 0.7
# A finer mesh for the check may have half as many vertices as there are observations, within these limits.
_COMPARED_VERTICES = 12_000, 60_000
_MOST_NODES_OVER_TIME = 40_000  # vertices × times, whose factor fills as that of a solid does
_MOST_TIED_PAIRS = 4e6  # vertices² over the sums that tie them; an evaluation then takes a few seconds
_ENOUGH_EDGES = 6  # per range, where more are costly: the check asks for five, and the range may yet shrink
_MOST_TIED_VERTICES = 2500  # under a likelihood that ties them all together

type Instead = Callable[[float], Approximation | None]  # another kind that should serve, at less than this cost


def review_rank(estimate: Estimate, choice: Choice, used: Eigen, may_shrink: bool, space: Any) -> Review:
    """`space` is the field in space alone."""
    block: Any = estimate.blocks[0]
    if isinstance(choice, Eigen) and not isinstance(choice.rank, Integral):
        needed = rank_for_share(space, block.kernel(estimate.values), float(choice.rank))
        if needed > int(used.rank) or (needed < int(used.rank) and may_shrink):
            return Review(better=replace(used, rank=needed))
    shift = _rank_shift(estimate, block, block.on(block.geometry.landmarks))
    return Review([shift_check("rank", block, shift, CHOSEN_LIMIT, "Raise the rank, or use approx=Exact().")])


def review_knots(estimate: Estimate, choice: Choice, costs: Costs, instead: Instead) -> Review:
    block: Any = estimate.blocks[0]
    (sites, dimensions), count, (cells,) = block.sites.shape, len(block.geometry.landmarks), shape_of(block.variable)
    times = block.size // count
    most = min(int(_LARGEST_BASIS / cells), LARGEST_EXACT) // times
    richer = min(max(2 * count, count + FIRST_KNOTS // times), max(most, int(1.5 * count), count + 1))
    shift = 0.0 if block.is_exact else _rank_shift(estimate, block, block.on(landmarks(block.sites, richer)))
    if choice != "auto":
        remedy = (
            f"Use more knots{'' if block.restores_variance or times > 1 else ', or modified=True'}, or approx='auto'."
        )
        return Review([shift_check("rank", block, shift, CHOSEN_LIMIT, remedy)])
    check = shift_check("rank", block, shift, AUTO_AIM, "Use more Knots, or approx=Exact().")
    if check.ok:
        return Review([check])
    # The variance that is lost falls as the count to the power of -2ν/dimensions.
    power = 1 / (2 * block.kernel(estimate.values).nu / dimensions + _FASTER)
    growth = (shift / (MARGIN * share_of(block, AUTO_AIM))) ** power
    wanted, needed = 10 * round(count * np.clip(growth, *_GROWTH) / 10), count * max(growth, _GROWTH[0])
    if cells <= LARGEST_EXACT:
        if max(wanted, needed if shift < np.inf else 0) * times > _NEARLY_ALL * cells:
            return Review([check], Exact())
    elif other := instead(costs.knots(needed) if needed <= most else np.inf):
        return Review([check], other)
    return Review([check], Knots(min(wanted, most, sites)) if most > 1.2 * count else None)


def share_of(block: Any, limit: float) -> float:
    """The shifts from an entry's fields can add up, most of all in a range that they share. So they share the limit."""
    return limit / company_of(block.variable).fields


def shift_check(name: str, block: Any, shift: float, limit: float, remedy: str) -> Check:
    finding = f"The exact {block.variable.name!r} would move the estimates by about {shift:.2f} standard errors."
    return verdict(name, shift <= share_of(block, limit), finding, finding, remedy)


def _rank_shift(estimate: Estimate, block: Projected, richer: Projected) -> float:
    """The shift on a richer basis, scaled up by the variance that even it leaves out. See equation (10.7)."""
    rival = estimate.under(richer.with_companions())
    if rival.shift == np.inf:
        return np.inf
    before, after = (each.projection(block.kernel(estimate.values)).left_out for each in (block, richer))
    return max(rival.shift * (before / max(before - after, 1e-12) if before > 1e-9 else 1), rival.missed())


def _mesh(edge: float) -> Mesh:
    return Mesh(float(f"{edge:.6g}"))


class Meshes:
    """The automatic meshes that a field can afford. The fields of an entry have one budget, so they stay alike."""

    def __init__(self, sites: Floats, costs: Costs, surroundings: Surroundings) -> None:
        company = costs.company
        self._sites, self._times, self._costs = sites, company.times, costs
        # Vertices that far outnumber the observations add little.
        useful = _SPARE_VERTICES + 2 * min(len(sites), surroundings.observations)
        self._useful = useful if surroundings.keeps_sparsity else _MOST_TIED_VERTICES / company.times
        if company.times > 1:
            self._useful = min(self._useful, _MOST_NODES_OVER_TIME / company.times)
        self._most = min(self._useful, _MOST_VERTICES)
        # A few sums over many sites can need more. Each sum ties together all the vertices under it.
        tied = min(_SPARE_VERTICES + 2 * len(sites), np.sqrt(_MOST_TIED_PAIRS * surroundings.observations), _LARGE_MESH)
        self._most_if_needed = tied if surroundings.keeps_sparsity and company.times == 1 else 0
        is_plain = surroundings.keeps_sparsity and company.times == 1 and 2 * surroundings.observations > len(sites)
        self._most_compared = np.clip(surroundings.observations / 2, *_COMPARED_VERTICES) if is_plain else 0

    def first(self) -> Mesh:
        span = extent(self._sites)
        if self._times == 1:
            return _mesh(span / _FIRST_EDGES)
        return _mesh(self._affordable_edge(span / _FEWEST_EDGES, span / _FIRST_EDGES_OVER_TIME))

    def finer(self, edge: float, range_: float, has_ended: bool, instead: Instead) -> Approximation | None:
        """A mesh that suits this range, if that spans too few edges. An edge shrinks at most fourfold in a step."""
        if range_ >= (_LEAST_EDGES if has_ended else _URGENT_EDGES) * edge:
            return None
        wanted = max(range_ / _AIMED_EDGES, edge / 4)
        return instead(self._cost(wanted)) or self._affordable(edge, wanted)

    def _cost(self, edge: float) -> float:
        vertices = vertex_estimate(self._sites, edge)
        cost = self._costs.mesh(vertices)
        return cost if vertices <= self._useful and cost <= affordable() else np.inf

    def _affordable_edge(self, longest: float, wanted: float) -> float:
        while wanted < longest and vertex_estimate(self._sites, wanted) > self._most:
            wanted *= 1.1
        return wanted

    def _affordable(self, edge: float, wanted: float) -> Mesh | None:
        """None if it would be too little finer to be worth a fit."""
        wanted = self._affordable_edge(edge, wanted)
        return _mesh(wanted) if wanted < _WORTH_A_FIT * edge else None

    def _compared_edge(self, edge: float) -> float:
        """That of a finer mesh, if one is cheap. A coarser one has the greater error, and can agree by chance."""
        ratio = np.sqrt(self._most_compared / vertex_estimate(self._sites, edge))
        return edge / min(ratio, 2) if ratio >= 2**0.5 else edge * 2**0.5

    def review(self, estimate: Estimate, edge: float, other: Callable[[float], Block], instead: Instead) -> Review:
        block: Any = estimate.blocks[0]
        compared = self._compared_edge(edge)
        # The error falls as the square of the edge.
        shift = estimate.under([other(compared)]).shift / abs(1 - (compared / edge) ** 2)
        excess = shift / (MARGIN * share_of(block, AUTO_AIM))
        wanted = edge / np.clip(np.sqrt(excess), 1, 6)
        is_large = vertex_estimate(self._sites, wanted) > _LARGE_MESH
        if is_large and compared > edge:
            bolder = edge / np.clip(excess**_SLOWER, 1, 6)
            wanted = bolder if self._cost(bolder) < np.inf else wanted
        # A mesh that is too coarse for the range has a remedy already, and a second would differ from it.
        is_too_coarse = is_coarse(estimate)
        remedy = "" if is_too_coarse else f"For a closer and slower fit, use Mesh(max_edge={wanted:.2g})."
        check = shift_check("mesh", block, shift, AUTO_AIM, remedy)
        needed = min(wanted, block.kernel(estimate.values).shortest / _ENOUGH_EDGES)
        has_failed = is_too_coarse or not check.ok
        if has_failed and self._most < vertex_estimate(self._sites, needed) <= self._most_if_needed:
            return Review([check], _mesh(needed) if needed < _WORTH_A_FIT * edge else None)
        if check.ok:
            return Review([check])
        if kind := instead(self._cost(wanted)):
            return Review([check], kind)
        if is_large:
            return Review([check], _mesh(wanted) if self._cost(wanted) < np.inf else None)
        return Review([check], self._affordable(edge, wanted))


def is_coarse(estimate: Estimate) -> bool:
    return any(check.name == "mesh" and not check.ok for check in estimate.blocks[0].checks(estimate.values))


def review_given_mesh(estimate: Estimate, finer: Callable[[], Block]) -> Review:
    """A mesh that passes for its edges and its boundary is compared with itself, with each triangle cut into four."""
    block = estimate.blocks[0]
    if is_coarse(estimate) or 4 * block.size > _MOST_VERTICES:
        return Review()
    # The error falls as the square of the edge, so the finer mesh shows three quarters of it.
    shift = estimate.under([finer()]).shift * 4 / 3
    return Review([shift_check("mesh", block, shift, CHOSEN_LIMIT, "Use a finer mesh, or approx='auto'.")])
