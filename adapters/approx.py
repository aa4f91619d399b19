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


type Approximation = Exact | Eigen | Moran
type Choice = Approximation | Literal["auto"]
type Approx = Choice | Mapping[str, Choice]
