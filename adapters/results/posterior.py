"""What a fit knows of the model's variables."""

from abc import ABC, abstractmethod
from typing import Any

import pymc as pm

from sglmm.adapters.results.predictive import Predictive
from sglmm.arrays import Floats
from sglmm.catalogue.recipe import Recipe


class Posterior(ABC):
    model: pm.Model
    known: dict[Any, Any]  # the observations and named data, as they were when fitted
    shape: tuple[int, int]  # the number of chains, and of draws in each
    variables: list[Any]  # the free variables that were fitted

    @abstractmethod
    def draws(self, wanted: list[Any]) -> dict[Any, Floats]:
        """Joint draws of these free variables, by chain and draw."""

    @abstractmethod
    def predictive(self, recipe: Recipe) -> Predictive: ...

    def statistics(self) -> dict[str, Floats]:
        """A sampler's own record, by chain and draw."""
        return {}
