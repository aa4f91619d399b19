"""The contract of a field in the adapters. `catalogue.terms.base` is its other half."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp

from sglmm._core.arrays import Floats
from sglmm._core.checks import Check
from sglmm._core.errors import InputError
from sglmm.adapters.approx import Approximation, Choice, Exact
from sglmm.adapters.contract.block import Block, Values
from sglmm.adapters.contract.pseudo_data import PseudoData
from sglmm.adapters.contract.transform import Coordinates, Transformed, preconditioned
from sglmm.catalogue.data.plane import Plane
from sglmm.catalogue.fields.base import inputs_of, parameters_of


@dataclass(frozen=True)
class Surroundings:
    """What a field may know of the rest of its model."""

    covariates: Callable[[], Floats]  # the coefficients' columns, summed over the rows at each element
    rows: Callable[[], Floats]  # the number of those rows
    observations: int
    keeps_sparsity: bool  # False under a likelihood that ties every row to every other
    spanning: Callable[[int], float]  # latent values of variables with fewer elements; infinite if the likelihood ties
    plane: Plane | None  # from the data's coordinates to the field's

    def ties(self, sites: int) -> bool:
        """Whether the likelihood ties so many sites together, as sums over them do. Those with no data do not count."""
        if not self.keeps_sparsity:
            return True
        return 2 * self.observations <= sites and 2 * self.observations <= int(np.count_nonzero(self.rows()))


class Rival(Protocol):
    """A fit with other blocks in the place of a field's."""

    shifts: Floats  # the estimates' moves, in standard errors. They are infinite if there is no such fit.
    shift: float  # the largest in size

    def missed(self) -> float:
        """The same from a fresh search, if the fit is on a boundary, which no single step can leave."""


class Estimate(Protocol):
    """What the engine tells a term of the fit, and the trials that it will run for it."""

    blocks: Sequence[Block]  # the term's own, and then its partners'
    all_values: Sequence[Values]  # each block's
    values: Values  # the first one's
    partners: Sequence["LatentTerm"]  # in a review, the other terms that it speaks for

    def under(self, blocks: Sequence[Block]) -> Rival: ...

    def shifts_from(self, quantities: Callable[[Sequence[Values]], Floats]) -> Floats:
        """As a rival's, in a column for each quantity, if the log-likelihood had a slope of one in it.

        The quantities are functions of each block's values.
        """

    def data_precision(self) -> sp.csr_array | None:
        """The data's precision among the blocks' elements, with the other effects at an element integrated out.

        None unless each observation has one element of a block at most, and those other effects are independent.
        """

    def log_error(self, name: str) -> float:
        """The standard error of a parameter's log. It is zero if the parameter is fixed, or undetermined."""

    def levels_p_value(self, sets: sp.csr_array) -> float:
        """Of the hypothesis that these sets of the field's elements need no level of their own."""

    def noise_score(self) -> tuple[float, float] | None:
        """The score and the information for the variance of an independent effect at each element.

        None if the model has such an effect already, or if no refit could show one.
        """

    def refit_with(self, extra: Block, lengthening: float) -> tuple[float, Values] | None:
        """A short search with one more block, from a log range that much higher: its gain, and where it ended."""

    def effective_size(self) -> float:
        """The effective degrees of freedom of the first block, which must be dense, with the coefficients free."""

    def designs(self) -> list[Any]:
        """The constant matrices, as nodes, whose products with the variable enter the likelihoods."""

    def score_test(self, columns: Callable[[Any], sp.csr_array]) -> tuple[float, int]:
        """Rao's statistic and its degrees of freedom, for more columns beside each of the `designs`."""


@dataclass(frozen=True)
class Review:
    checks: list[Check] = field(default_factory=list)
    better: Approximation | None = None  # to fit again with
    is_too_coarse: bool = False  # as a check of one of its blocks will report


class LatentTerm(ABC):
    """All that the adapters know of one kind of field. Only `blocks` must be written."""

    description = "a field"
    approximations: tuple[type[Approximation], ...] = (Exact,)

    def __init__(self, variable: Any, surroundings: Surroundings | None = None) -> None:
        """Without `surroundings` the model could not be read, and the term is asked only for `Exact`."""
        self.variable, self.name, self._surroundings = variable, variable.name, surroundings
        self.parameters = parameters_of(variable)

    @property
    def surroundings(self) -> Surroundings:
        assert self._surroundings is not None
        return self._surroundings

    @property
    def has_choice(self) -> bool:
        """Whether it can be approximated. A fit lists only such fields in its `approx`."""
        return self.approximations != (Exact,)

    @abstractmethod
    def blocks(self, approx: Approximation) -> list[Block]:
        """The first is the main one, which reaches new places."""

    def blocks_near(self, approx: Approximation, values: Values | None) -> list[Block]:
        """`blocks`, which may be suited to the parameters' `values` at which an earlier search ended."""
        return self.blocks(approx)

    def first_approximation(self, choice: Choice) -> Approximation:
        """What to fit first, with nothing left open."""
        return Exact() if isinstance(choice, str) else choice

    def sampled_choice(self, choice: Choice) -> Choice:
        """NUTS takes "auto" to mean the full model, wherever that is feasible."""
        return Exact() if choice == "auto" else choice

    def leading_vectors(self, choice: Approximation, most: int) -> Floats:
        """Up to `most` basis vectors in order, for an approximation whose rank is cross-validated."""
        raise NotImplementedError

    def follows_search(self, choice: Choice, used: Approximation) -> bool:
        """Whether a rough search should come first, in which `refined` is asked at every step."""
        return False

    def refined(self, choice: Choice, used: Approximation, values: Values, has_ended: bool) -> Approximation | None:
        return None

    def is_reviewed_with(self, other: "LatentTerm", used: Approximation) -> bool:
        """Whether one review serves both, if they have the same choice and the same approximation."""
        return False

    def review(self, estimate: Estimate, choice: Choice, used: Approximation, may_shrink: bool) -> Review:
        """Whether the approximation was fine enough."""
        return Review()

    def structure_checks(self, estimate: Estimate, is_resolved: bool) -> list[Check]:
        """Whether the data ask for a term beside this one. `is_resolved` says that every approximation passed."""
        return []

    def moment_estimates(self, effects: Floats) -> Mapping[str, float]:
        """Rough values of the parameters from a rough value at each element, or NaN where there is none."""
        return {}

    def transform(self, blocks: Sequence[Block], pseudo_data: PseudoData, coordinates: Coordinates) -> Transformed:
        """The field in NUTS's coordinates. This default suits one sparse block with no basis."""
        (block,), op = blocks, self.variable.owner.op
        scale = self.parameters[op.scale_name]
        latent, log_jacobian = preconditioned(block, scale, pseudo_data, coordinates)
        log_jacobian += np.float64(block.size - block.zero_sums.shape[0]) * pt.log(scale)
        return Transformed(scale * latent, op.logp(scale * latent, inputs_of(self.variable)) + log_jacobian)


_REGISTRY: dict[type, type[LatentTerm]] = {}


def represents[Term: type[LatentTerm]](law: type) -> Callable[[Term], Term]:
    """Makes the decorated class the term of every variable whose operation is a `law`."""

    def register(term: Term) -> Term:
        _REGISTRY[law] = term
        return term

    return register


def term_of(variable: Any, surroundings: Surroundings | None = None) -> LatentTerm:
    for law in type(variable.owner.op).__mro__:
        if law in _REGISTRY:
            return _REGISTRY[law](variable, surroundings)
    raise InputError(f"No LatentTerm represents {variable.name!r}, a {type(variable.owner.op).__name__}.")
