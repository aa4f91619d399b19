"""The automatic meshes that a field can afford, and whether one was fine enough."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sglmm._core.arrays import Floats
from sglmm.adapters.approx import Approximation, Mesh
from sglmm.adapters.contract.block import Block
from sglmm.adapters.contract.term import Estimate, Review, Surroundings
from sglmm.adapters.terms.matern.costs import BYTES_PER_VERTEX, Costs, affordable, room
from sglmm.adapters.terms.matern.mesh_bias import expected_shifts
from sglmm.adapters.terms.matern.refinement import AUTO_AIM, CHOSEN_LIMIT, MARGIN, Instead, share_of, shift_check
from sglmm.adapters.terms.matern.triangulation import vertex_estimate
from sglmm.catalogue.data.sites import extent

_FIRST_EDGES = 50  # across the map, which resolves a typical range
_FIRST_EDGES_OVER_TIME = 25  # each vertex then costs much more, so the search starts on fewer
_FEWEST_EDGES = 4  # across the map, however many times there are
_LEAST_EDGES, _AIMED_EDGES = 7, 10  # per range, where the mesh is ours to choose
_WORTH_A_FIT = 0.85  # of the edge: a mesh that is less fine than this would change little
_AFTER_A_FAILURE = 0.8  # of the edge, at the most
_URGENT_EDGES = 2.5  # per range: with fewer, the mesh would steer the search, so it is refined on the way
_SPARE_VERTICES = 4000  # beyond two for each observation: a mesh of this size is cheap whatever the data
_MOST_VERTICES = 150_000  # 3 GB
_LARGE_MESH = 25_000  # vertices. A finer one is fitted only if it is expected to pass.
_BIAS_AIMS = 0.25, 0.6  # of the limit, which the rest of the error shares: where that can be afforded, and elsewhere
_MOST_REFINED = 6  # times shorter edges, in one round
# Where the bias is not known, a coarser mesh understates the error, which falls slowly until the mesh resolves all that
# the data do. So a large mesh that is chosen on its word has its edge cut by this power of the error.
_SLOWER = 0.7
# A finer mesh for the check may have half as many vertices as there are observations, within these limits.
_COMPARED_VERTICES = 12_000, 60_000
_MOST_NODES_OVER_TIME = 40_000  # vertices × times, whose factor fills as that of a solid does
_MOST_TIED_PAIRS = 4e6  # vertices² over the sums that tie them; an evaluation then takes a few seconds
_ENOUGH_EDGES = 6  # per range, where more are costly: the check asks for five, and the range may yet shrink
_MOST_TIED_VERTICES = 2500  # under a likelihood that ties them all together

type OnEdge = Callable[[float], list[Block]]  # the reviewed fields, on a mesh of another edge


def _mesh(edge: float) -> Mesh:
    return Mesh(float(f"{edge:.6g}"))


class Meshes:
    """The fields of an entry have one budget, so they stay alike."""

    def __init__(self, sites: Floats, costs: Costs, surroundings: Surroundings) -> None:
        company = costs.company
        self._sites, self._times, self._costs = sites, company.times, costs
        # Vertices that far outnumber the observations add little.
        useful = _SPARE_VERTICES + 2 * min(len(sites), surroundings.observations)
        self._useful = useful if surroundings.keeps_sparsity else _MOST_TIED_VERTICES / company.times
        if company.times > 1:
            self._useful = min(self._useful, _MOST_NODES_OVER_TIME / company.times)
        self._most = min(self._useful, _MOST_VERTICES, room() / BYTES_PER_VERTEX)
        # A few sums over many sites can need more. Each sum ties together all the vertices under it.
        tied = min(_SPARE_VERTICES + 2 * len(sites), np.sqrt(_MOST_TIED_PAIRS * surroundings.observations), _LARGE_MESH)
        self._most_if_needed = tied if surroundings.keeps_sparsity and company.times == 1 else 0
        self._is_summed = surroundings.ties(len(sites))
        self._most_compared = np.clip(surroundings.observations / 2, *_COMPARED_VERTICES)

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

    def _compared_edge(self, edge: float, is_bias_known: bool) -> float:
        """That of a finer mesh, if one is cheap or needed. A coarser one is the likelier to agree by chance."""
        if self._is_summed:
            return edge * 2**0.5
        vertices = vertex_estimate(self._sites, edge)
        if self._times == 1 and 2 * vertices <= self._most_compared:
            return edge / min(np.sqrt(self._most_compared / vertices), 2)
        return edge * 2**0.5 if is_bias_known or self._costs.mesh(2 * vertices) > affordable() else edge / 2**0.5

    def _bias(self, estimate: Estimate) -> Callable[[float], Floats] | None:
        """The estimates' expected shifts, by the edge. It is known for fields that have the data to themselves."""
        is_whole = 1 + len(estimate.partners) >= self._costs.company.fields
        return expected_shifts(estimate, self._sites) if is_whole else None

    def _error(self, estimate: Estimate, edge: float, other: OnEdge) -> tuple[float, float]:
        """In standard errors, and an edge that should pass. See equation (10.17)."""
        bias, limit = self._bias(estimate), share_of(estimate, AUTO_AIM)
        own = bias(edge) if bias else np.zeros(1)
        compared = edge * 2**0.5 if np.abs(own).max(initial=0) > limit else self._compared_edge(edge, bool(bias))
        expected = bias(compared) - own if bias else 0
        rest = np.abs(estimate.under(other(compared)).shifts - expected) / abs(1 - (compared / edge) ** 2)
        excess = rest.max(initial=0) / (MARGIN * limit)
        wanted = edge / np.clip(np.sqrt(excess), 1, _MOST_REFINED)
        if bias:
            # From the finest up, since a mesh that is far too coarse has little bias again.
            biases = {each: np.abs(bias(each)).max(initial=0) for each in edge / np.geomspace(_MOST_REFINED, 1, 40)}
            safe, bare = (next((e for e, b in biases.items() if b > aim * limit), edge) for aim in _BIAS_AIMS)
            wanted = min(wanted, safe if self._cost(safe) < np.inf else bare)
        elif compared > edge and vertex_estimate(self._sites, wanted) > _LARGE_MESH:
            bolder = edge / np.clip(excess**_SLOWER, 1, _MOST_REFINED)
            wanted = bolder if self._cost(bolder) < np.inf else wanted
        shift = float((np.abs(own) + rest).max(initial=0))
        # Each part can be within its aim while their sum fails.
        return shift, wanted if shift <= limit else min(wanted, _AFTER_A_FAILURE * edge)

    def review(self, estimate: Estimate, edge: float, other: OnEdge, instead: Instead) -> Review:
        block: Any = estimate.blocks[0]
        shift, wanted = self._error(estimate, edge, other)
        # A mesh that is too coarse for the range has a remedy already, and a second would differ from it.
        is_too_coarse = is_coarse(estimate)
        remedy = "" if is_too_coarse else f"For a closer and slower fit, use Mesh(max_edge={wanted:.2g})."
        check = shift_check("mesh", estimate, shift, AUTO_AIM, remedy)
        needed = min(wanted, block.kernel(estimate.values).shortest / _ENOUGH_EDGES)
        has_failed = is_too_coarse or not check.ok
        if has_failed and self._most < vertex_estimate(self._sites, needed) <= self._most_if_needed:
            return Review([check], _mesh(needed) if needed < _WORTH_A_FIT * edge else None)
        if check.ok:
            return Review([check])
        if kind := instead(self._cost(wanted)):
            return Review([check], kind)
        if vertex_estimate(self._sites, wanted) > _LARGE_MESH:
            return Review([check], _mesh(wanted) if self._cost(wanted) < np.inf else None)
        return Review([check], self._affordable(edge, wanted))


def is_coarse(estimate: Estimate) -> bool:
    return any(check.name == "mesh" and not check.ok for check in estimate.blocks[0].checks(estimate.values))


def review_given_mesh(estimate: Estimate, finer: Callable[[], list[Block]]) -> Review:
    """A mesh that passes for its edges and its boundary is compared with itself, with each triangle cut into four."""
    block = estimate.blocks[0]
    if 4 * block.size > _MOST_VERTICES:
        return Review()
    # The error falls as the square of the edge, so the finer mesh shows three quarters of it.
    shift = estimate.under(finer()).shift * 4 / 3
    return Review([shift_check("mesh", estimate, shift, CHOSEN_LIMIT, "Use a finer mesh, or approx='auto'.")])
