"""A Matérn field's behaviour under each adapter."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any

import numpy as np

from sglmm._core.arrays import Floats
from sglmm._core.checks import Check
from sglmm._core.errors import InputError
from sglmm._core.memory import require_memory
from sglmm._core.triangles import subdivided
from sglmm.adapters.approx import Approximation, Choice, Eigen, Exact, Knots, Mesh, Vecchia
from sglmm.adapters.contract.block import Block, Values
from sglmm.adapters.contract.pseudo_data import PseudoData
from sglmm.adapters.contract.term import Estimate, LatentTerm, Review, Surroundings, represents
from sglmm.adapters.contract.transform import Coordinates, FieldTransform, Transformed
from sglmm.adapters.terms.matern import refinement
from sglmm.adapters.terms.matern.autocorrelated import Autocorrelated
from sglmm.adapters.terms.matern.automatic import Automatic, can_mesh
from sglmm.adapters.terms.matern.blocks import (
    EXACT_SITES,
    Projected,
    estimated,
    landmark_count,
    rank_for_share,
    sites_of,
    typical_kernel,
)
from sglmm.adapters.terms.matern.cells import CONSTANT, Cells
from sglmm.adapters.terms.matern.conditionals import FLOOR
from sglmm.adapters.terms.matern.conditioned import CarriedRoot, Cholesky, ConditionedTransform
from sglmm.adapters.terms.matern.costs import BYTES_PER_BASIS_ENTRY, BYTES_PER_VERTEX
from sglmm.adapters.terms.matern.grid_transform import GridTransform, MeshPrior
from sglmm.adapters.terms.matern.inverted import (
    Inverted,
    InvertedByTime,
    InvertedPanel,
    InvertedPrior,
)
from sglmm.adapters.terms.matern.knots import Modified, knot_points
from sglmm.adapters.terms.matern.mesh import GivenMeshed, Meshed
from sglmm.adapters.terms.matern.mesh_choice import is_coarse, review_given_mesh
from sglmm.adapters.terms.matern.mesh_transform import MeshTransform
from sglmm.adapters.terms.matern.moments import variogram_estimates
from sglmm.adapters.terms.matern.neighbour_prior import NeighbourPrior
from sglmm.adapters.terms.matern.neighbourhoods import ROUGH
from sglmm.adapters.terms.matern.nugget import nugget_checks
from sglmm.adapters.terms.matern.smoothness import smoothness_checks
from sglmm.adapters.terms.matern.time_blocks import Carried, ExactOverTime, OverTime
from sglmm.adapters.terms.matern.transforms import ModifiedTransform, dense_transform
from sglmm.adapters.terms.matern.triangulation import vertex_estimate
from sglmm.adapters.terms.matern.variants import RestrictedProjected, randomly_projected
from sglmm.adapters.terms.matern.vecchia import Neighboured, NeighbouredByTime, NeighbouredPanel
from sglmm.catalogue.data.sites import extent
from sglmm.catalogue.fields.kernel import Kernel
from sglmm.catalogue.fields.matern_rv import MaternRV, company_of, share_kernel
from sglmm.catalogue.fields.space_time import SpaceTimeRV

FULL_SITES = 1500  # beyond this many, NUTS takes hours on the exact field
_BYTES_PER_ENTRY = 400  # of a precision, at a fit's peak
_FIRST_WEIGHTS = 1000  # knots × times: a fit on so many takes about as long as placing one on fewer would save
_FEWEST_KNOTS = 10  # at each time; with fewer, a review cannot tell how many are needed


@represents(MaternRV)
class Matern(LatentTerm):
    description = "a Matérn field"
    approximations = (Exact, Eigen, Knots, Mesh, Vecchia)

    def __init__(self, variable: Any, surroundings: Surroundings | None = None) -> None:
        super().__init__(variable, surroundings)
        self.sites, self._company = sites_of(variable), company_of(variable)

    @property
    def space(self) -> Any:
        """The field in space alone."""
        return self.variable

    @cached_property
    def _automatic(self) -> Automatic:
        return Automatic(self.space, self.sites, self._company, self.surroundings)

    def _instead(self, choice: Choice, values: Values, of_dense: bool = False) -> refinement.Instead:
        if choice != "auto":
            return lambda cost: None
        other = self._automatic.instead_of_dense if of_dense else self._automatic.instead_of_mesh
        return partial(other, self.space.owner.op.kernel(values).nu)

    @property
    def _entries(self) -> float:
        return np.inf if self._surroundings is None else self._automatic.entries

    def first_approximation(self, choice: Choice) -> Approximation:
        if isinstance(choice, str):
            return self._automatic.first() or self._first_dense()
        if isinstance(choice, Eigen) and not isinstance(choice.rank, Integral):
            return replace(choice, rank=rank_for_share(self.space, None, float(choice.rank)))
        # A rough search saves time on a large field, and shows an anisotropic one where its neighbours lie.
        gains = self._automatic.is_large or self.space.owner.op.anisotropic
        if isinstance(choice, Vecchia) and gains and choice.neighbours > 2 * ROUGH.neighbours:
            self._automatic.neighbourhoods.require_room(choice)
            return ROUGH
        return self._automatic.meshes.first() if choice == Mesh() else choice

    def _first_dense(self) -> Approximation:
        return Exact() if len(self.sites) <= EXACT_SITES else Knots(refinement.FIRST_KNOTS)

    def sampled_choice(self, choice: Choice) -> Choice:
        return choice if max(len(self.sites), self._company.cells) > FULL_SITES else super().sampled_choice(choice)

    def blocks(self, approx: Approximation) -> list[Block]:
        match approx:
            case Mesh():
                return [self._lifted(self._mesh_block(approx))]
            case Vecchia():
                return self.blocks_near(approx, None)
            case Knots():
                if isinstance(approx.count, int):
                    self._require_room(approx, min(approx.count, len(self.sites)))  # before the time to place them
                knots = knot_points(self.space, approx, self.surroundings.plane)
                self._require_room(approx, len(knots))
                return self._lifted((Modified if approx.modified else Projected)(self.space, knots)).with_companions()
            case Eigen(restricted=True):
                covariates, rows = self.surroundings.covariates(), self.surroundings.rows()
                return [RestrictedProjected(self._eigen_block(approx), covariates, rows)]
            case Eigen():
                return [self._lifted(self._eigen_block(approx))]
        return [self._exact_block()]

    def blocks_near(self, approx: Approximation, values: Values | None) -> list[Block]:
        if not isinstance(approx, Vecchia):
            return self.blocks(approx)
        self._automatic.neighbourhoods.require_room(approx)
        return [self.neighboured(approx.neighbours, FLOOR, self.space.owner.op.kernel(values) if values else None)]

    def _lifted(self, block: Any) -> Any:
        """The field's block, from that of `space`."""
        return block

    def neighboured(self, neighbours: int, floor: float, shape: Kernel | None) -> Block:
        return Neighboured(self.variable, neighbours, floor, shape=shape)

    def _exact_block(self) -> Block:
        if self._entries < np.inf:
            self._require_sparse_room()
            return Inverted(self.variable, self.sites)
        self._require_room(Exact(), len(self.sites))
        return Projected(self.variable, self.sites)

    def _require_sparse_room(self) -> None:
        what = f"Exact(), at {self._company.cells:,} pairs of a site and a time,"
        require_memory(_BYTES_PER_ENTRY * self._entries, what, "Use approx='auto', or round the times.")

    def _eigen_block(self, approx: Eigen) -> Projected:
        sites, rank, field = len(self.sites), int(approx.rank), self.space
        if rank > sites:
            raise InputError(f"{approx} asks for more vectors than the {sites} distinct sites. Use approx=Exact().")
        self._require_room(approx, sites if approx.random else landmark_count(field, rank))
        return randomly_projected(field, rank, approx.seed) if approx.random else Projected.eigen(field, rank)

    def _mesh_block(self, approx: Mesh) -> Meshed:
        if (nu := self.space.owner.op.nu) is None:
            raise InputError(
                f"Mesh serves nu=1 and nu=2, so it cannot estimate the smoothness of {self.name!r}. "
                "Give nu as a number, or use approx='auto'."
            )
        if not can_mesh(self.space, self.sites):
            found = f"nu={nu:g} in {self.sites.shape[1]} dimensions"
            raise InputError(f"Mesh serves nu=1 and nu=2 in two dimensions, and {self.name!r} has {found}. Use Eigen.")
        if approx.is_given:
            self._require_mesh_room(approx, len(approx.vertices), "Use a coarser mesh.")
            return GivenMeshed(self.space, self._on_plane(approx.vertices), approx.triangles)
        assert approx.max_edge is not None
        remedy = f"Raise max_edge, which is in the coordinates' units: the map spans {extent(self.sites):.3g}."
        self._require_mesh_room(approx, vertex_estimate(self.sites, approx.max_edge), remedy)
        return Meshed(self.space, approx.max_edge)

    def _on_plane(self, points: Floats) -> Floats:
        plane = self.surroundings.plane
        return points if plane is None else plane(points, plane.crs)

    def _require_mesh_room(self, approx: Mesh, vertices: float, remedy: str) -> None:
        require_memory(BYTES_PER_VERTEX * vertices, f"{approx}, with {vertices:,.0f} vertices,", remedy)

    def _require_room(self, approx: Approximation, width: int) -> None:
        sites, remedy = len(self.sites), "Use approx='auto', or Eigen with a lower rank."
        require_memory(BYTES_PER_BASIS_ENTRY * sites * width, f"{approx} on {sites:,} sites", remedy)

    def leading_vectors(self, choice: Approximation, most: int) -> Floats:
        """At a typical range."""
        basis = self._eigen_block(Eigen(min(most, len(self.sites) - 1))).projection(typical_kernel(self.space)).basis
        return basis[:, basis.any(axis=0)]

    def follows_search(self, choice: Choice, used: Approximation) -> bool:
        return isinstance(used, Mesh | Vecchia) and used != choice

    def refined(self, choice: Choice, used: Any, values: Values, has_ended: bool) -> Approximation | None:
        kernel = self.space.owner.op.kernel(values)
        if isinstance(used, Vecchia):
            if not (has_ended and used == ROUGH):
                return None
            return choice if isinstance(choice, Vecchia) else self._automatic.neighbourhoods.likely(kernel.nu)
        if not isinstance(used, Mesh) or used.max_edge is None:
            return None
        finer = self._automatic.meshes.finer(used.max_edge, kernel.shortest, has_ended, self._instead(choice, values))
        # A mesh that coarse says little of where the maximum is, so the rough search goes on with few neighbours.
        return ROUGH if isinstance(finer, Vecchia) else finer

    def is_reviewed_with(self, other: LatentTerm, used: Approximation) -> bool:
        """Fields with one kernel compete for the same detail. Refined alone, one would take it from the others."""
        is_alike = isinstance(other, Matern) and share_kernel(self.space, other.space)
        return is_alike and isinstance(used, Mesh | Vecchia)

    def review(self, estimate: Estimate, choice: Choice, used: Approximation, may_shrink: bool) -> Review:
        review = self._review(estimate, choice, used, may_shrink)
        if choice != "auto" or not isinstance(used, Mesh | Vecchia):
            return review
        has_failed = is_coarse(estimate) or not all(check.ok for check in review.checks)
        return replace(review, better=self._automatic.or_exact(review.better)) if has_failed else review

    def _review(self, estimate: Estimate, choice: Choice, used: Approximation, may_shrink: bool) -> Review:
        instead = self._instead(choice, estimate.values, isinstance(used, Knots))

        def of_team(block: Callable[..., Block]) -> Callable[..., list[Block]]:
            return lambda *how: [block(field, *how) for field in (self, *estimate.partners)]

        match used:
            case Vecchia():
                shape = self.space.owner.op.kernel(estimate.values)
                blocks = of_team(lambda field, count, floor: field.neighboured(count, floor, shape))
                return self._automatic.neighbourhoods.review(
                    estimate, choice, used.neighbours, len(self.sites) - 1, blocks
                )
            case Mesh() if used == choice and is_coarse(estimate):
                return Review(is_too_coarse=True)
            case Mesh(is_given=True):
                return review_given_mesh(estimate, of_team(lambda field: field.subdivided(used)))
            case Mesh(max_edge=float(edge)) if choice == "auto":
                return self._automatic.meshes.review(estimate, edge, of_team(Matern.meshed), instead)
            case Knots():
                return refinement.review_knots(estimate, choice, self._automatic.costs, instead)
            case Eigen():
                return refinement.review_rank(estimate, choice, used, may_shrink, self.space)
        return Review()

    def meshed(self, edge: float) -> Block:
        return self._lifted(Meshed(self.space, edge))

    def subdivided(self, mesh: Any) -> Block:
        return self._lifted(GivenMeshed(self.space, *subdivided(self._on_plane(mesh.vertices), mesh.triangles)))

    def structure_checks(self, estimate: Estimate, is_resolved: bool) -> list[Check]:
        # What a coarse approximation lacks would pass for a nugget.
        nugget = nugget_checks(estimate, self.surroundings) if is_resolved else []
        return [*nugget, *smoothness_checks(estimate)]

    def moment_estimates(self, effects: Floats) -> Mapping[str, float]:
        return variogram_estimates(self.sites, typical_kernel(self.space).nu, effects)

    def transform(self, blocks: Sequence[Any], pseudo_data: PseudoData, coordinates: Coordinates) -> Transformed:
        block, start = blocks[0], coordinates.at_start(blocks[0])
        transform: FieldTransform
        if isinstance(block, Inverted):
            transform = dense_transform(Projected(self.variable, self.sites), pseudo_data, start)
        elif isinstance(block, Neighboured):
            transform = GridTransform(block, NeighbourPrior(block, start), CONSTANT, pseudo_data, start)
        elif block.is_dense:
            transform = (ModifiedTransform if block.restores_variance else dense_transform)(block, pseudo_data, start)
        elif block.law.anisotropic:
            transform = GridTransform(block, MeshPrior(block, start), CONSTANT, pseudo_data, start)
        else:
            transform = MeshTransform(block, pseudo_data, start)
        return coordinates.external(block, transform, pseudo_data)


@represents(SpaceTimeRV)
class MaternOverTime(Matern):
    description = "a Matérn field for each time"

    def __init__(self, variable: Any, surroundings: Surroundings | None = None) -> None:
        super().__init__(variable, surroundings)
        self._cells = Cells(variable)
        self._dynamics, self._times = self._cells.dynamics, self._cells.dynamics.rank

    @property
    def space(self) -> Any:
        return self._cells.space

    def _first_dense(self) -> Approximation:
        knots = min(max(_FIRST_WEIGHTS // self._times, _FEWEST_KNOTS), refinement.FIRST_KNOTS, len(self.sites))
        if len(self._cells) <= refinement.LARGEST_EXACT and not self._automatic.suits_knots:
            return Exact()
        return Knots(knots)

    def blocks(self, approx: Approximation) -> list[Block]:
        if approx.is_restricted or (isinstance(approx, Knots) and approx.modified):
            raise InputError(
                f"{approx} does not suit {self.name!r}, {self.description}, which can be neither restricted nor "
                "modified. Leave that option out, or give each field its own with approx={'field': ...}."
            )
        return super().blocks(approx)

    def _lifted(self, block: Any) -> Any:
        if not block.is_dense:
            return OverTime(self.variable, block, self._cells)
        self._require_dense_room(f"{block.size:,} knots or vectors at each time", self._times * block.size)
        return Carried(self.variable, block, self._cells)

    def neighboured(self, neighbours: int, floor: float, shape: Kernel | None) -> Block:
        if self._dynamics.lags:
            return NeighbouredPanel(self.variable, Neighboured(self.space, neighbours, floor, shape=shape), self._cells)
        return NeighbouredByTime(self.variable, self._cells, neighbours, floor, shape)

    def _exact_block(self) -> Block:
        if self._entries < np.inf:
            self._require_sparse_room()
            if self._dynamics.lags:
                return InvertedPanel(self.variable, Inverted(self.space, self.sites), self._cells)
            return InvertedByTime(self.variable, self._cells)
        self._require_dense_room("Exact()", len(self._cells))
        return ExactOverTime(self.variable, self._cells)

    def _require_dense_room(self, how: str, width: int) -> None:
        what = f"{self.name!r}, at {len(self._cells):,} pairs of a site and a time and with {how},"
        remedy = "Use a Mesh or fewer Knots, or round the times to years or months."
        require_memory(BYTES_PER_BASIS_ENTRY * max(len(self._cells), width) * width, what, remedy)

    def _require_mesh_room(self, approx: Mesh, vertices: float, remedy: str) -> None:
        # Links in time widen the factor's separators, until they are as wide as the mesh.
        fill = min(self._times, vertices**0.5) ** 0.5 if self._dynamics.lags else 1
        what = f"{approx}, with {vertices:,.0f} vertices at each of {self._times:,} times,"
        require_memory(BYTES_PER_VERTEX * vertices * self._times * fill, what, f"{remedy} Or round the times.")

    def leading_vectors(self, choice: Approximation, most: int) -> Floats:
        raise InputError(f"rank='cv' does not serve {self.name!r}, {self.description}. Give a count or a share.")

    def structure_checks(self, estimate: Estimate, is_resolved: bool) -> list[Check]:
        """A nugget is constant in time, so it is no rival to this field."""
        return smoothness_checks(estimate)

    def moment_estimates(self, effects: Floats) -> Mapping[str, float]:
        return {}

    def transform(self, blocks: Sequence[Any], pseudo_data: PseudoData, coordinates: Coordinates) -> Transformed:
        block, start = blocks[0], coordinates.at_start(blocks[0])
        transform: FieldTransform
        if isinstance(block, Carried):
            transform = ConditionedTransform([CarriedRoot(block, start)], pseudo_data)
        elif isinstance(block, ExactOverTime | InvertedByTime):
            roots = [Cholesky(block.space, run, estimated(block.parameters)) for run in self._cells.runs]
            transform = ConditionedTransform(roots, pseudo_data)
        elif isinstance(block, NeighbouredByTime):
            transform = GridTransform(block, NeighbourPrior(block.whole, start), CONSTANT, pseudo_data, start)
        else:
            prior: Any = NeighbourPrior if isinstance(block, NeighbouredPanel) else MeshPrior
            prior = (InvertedPrior if block.is_exact else prior)(block.space, start)
            transform = GridTransform(block, prior, self._dynamics, pseudo_data, start)
        if self._dynamics.has_autocorrelation:
            transform = Autocorrelated(transform, block, block.dynamics.can_alternate or start.autocorrelation <= 0)
            block = transform.block
        return coordinates.external(block, transform, pseudo_data)
