"""The contract between a likelihood and the engine."""

from abc import ABC, abstractmethod
from typing import Any

import scipy.sparse as sp

from sglmm.adapters.engine.matrices import Design, Symmetric
from sglmm.arrays import Floats


class Expansion(ABC):
    """A log-likelihood near one value of its predictor η. W is minus its Hessian."""

    value: float
    gradient: Floats

    @abstractmethod
    def dot(self, vectors: Floats) -> Floats:
        """W · vectors."""

    @abstractmethod
    def diagonal(self) -> Floats:
        """The diagonal of W."""

    @abstractmethod
    def gram(self, design: Design) -> Symmetric:
        """AᵀWA."""

    @abstractmethod
    def spread(self, design: Design, covariance: Symmetric) -> Any:
        """The parts of η's covariance AΣAᵀ that `trace` and `skew` need."""

    @abstractmethod
    def trace(self, spread: Any) -> float:
        """tr(W · AΣAᵀ)."""

    @abstractmethod
    def skew(self, spread: Any) -> Floats:
        """The gradient in η of −½ tr(W · AΣAᵀ), at fixed Σ."""


class Likelihood(ABC):
    is_quadratic = False

    @abstractmethod
    def expand(self, eta: Floats, parameters: list[Floats]) -> Expansion: ...

    def fill(self, reach: sp.csr_array) -> sp.csr_array:
        """Where ZᵀWZ can be non-zero, given where Z is."""
        return sp.csr_array(reach.T @ reach)

    def guess(self) -> Floats | None:
        """A predictor that fits the data closely, from which Newton's method can start."""
        return None

    def unit(self, offset: Floats) -> float | None:
        """The predictor's natural unit, if the data set one."""
        return None

    def hints(self, unit: float) -> list[float]:
        """Starting values for the parameters."""
        return []
