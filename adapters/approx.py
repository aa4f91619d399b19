"""The ways in which an adapter may represent a field."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal

from sglmm.errors import InputError


def _require_rank(rank: object) -> None:
    is_count = isinstance(rank, Integral) and not isinstance(rank, bool) and int(rank) >= 1
    is_share = isinstance(rank, Real) and 0 < float(rank) < 1
    if not (is_count or is_share):
        raise InputError(f"rank must be a count such as 50, or a share of variance such as 0.99, not {rank!r}.")


@dataclass(frozen=True)
class Exact:
    """The field as declared."""


@dataclass(frozen=True)
class Eigen:
    """A Matérn field on the leading eigenvectors of its correlation matrix.

    `rank` is their number, or the share of the field's variance that they must keep.
    """

    rank: int | float

    def __post_init__(self) -> None:
        _require_rank(self.rank)


@dataclass(frozen=True)
class Moran:
    """A lattice field on the leading eigenvectors of the Moran operator, which are orthogonal to the covariates.

    `rank` is their number, or their share of the operator's positive eigenvalues.
    """

    rank: int | float

    def __post_init__(self) -> None:
        _require_rank(self.rank)


@dataclass(frozen=True)
class Mesh:
    """A Matérn field with ν = 1 or 2 in its sparse SPDE form, on an automatic triangulation.

    `max_edge` is the side of the triangles over the data, in the range's units. By default it is refined
    until it is short against the fitted range.
    """

    max_edge: float | None = None

    def __post_init__(self) -> None:
        if self.max_edge is not None and not (isinstance(self.max_edge, Real) and 0 < self.max_edge < float("inf")):
            raise InputError(f"max_edge must be a positive length, not {self.max_edge!r}.")


type Approximation = Exact | Eigen | Moran | Mesh
type Choice = Approximation | Literal["auto"]
type Approx = Choice | Mapping[str, Choice]
