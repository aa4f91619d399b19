"""What a fit knows of the model's variables."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm

from sglmm.adapters.results.mixture import Mixture
from sglmm.arrays import Floats
from sglmm.catalogue.recipe import Placement, Rows
from sglmm.errors import InputError


class Posterior(ABC):
    """A weighted set of components: quadrature nodes, draws, or the one maximum of a likelihood."""

    model: pm.Model
    weights: Floats
    known: dict[Any, Any]  # the observations and named data, as they were when fitted

    @abstractmethod
    def predictor(self, rows: Rows) -> Mixture:
        """The linear predictor at these rows."""

    @abstractmethod
    def predictor_draws(self, rows: Rows) -> Iterator[tuple[Floats, Floats]]:
        """Joint draws of the predictor, a few at a time, with the variance at each row that they lack."""

    @abstractmethod
    def values(self, name: str) -> Floats:
        """A scalar hyperparameter in each component."""

    @abstractmethod
    def draws(self, wanted: list[Any]) -> dict[Any, Floats]:
        """Joint draws of these free variables, by chain and draw."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The number of chains, and of draws in each."""

    @property
    @abstractmethod
    def variables(self) -> list[Any]:
        """The free variables that were fitted."""

    def statistics(self) -> dict[str, Floats]:
        """A sampler's own record, by chain and draw."""
        return {}


def require_fitted_places(name: str, placement: Placement, values: Floats | None) -> None:
    """A variable that an edit has replaced has no law beyond its own elements, unless it is zero."""
    if (placement.positions < 0).any() and (values is None or np.any(values)):
        raise InputError(f"{name!r} was replaced in this model, so it has no value at a new site or level.")
