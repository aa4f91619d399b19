"""The contract between a likelihood and the engine."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from sglmm._core.arrays import Floats, Ints, Mask
from sglmm._core.linalg.design import Covariance, Design, Symmetric
from sglmm._core.parallel import over_rows


class Expansion(ABC):
    """A log-likelihood near one value of its predictor η. W is minus its Hessian."""

    value: float
    gradient: Floats

    def convex(self) -> "Expansion":
        """The same with W made positive semi-definite, if there is a cheap way. It serves far from the mode."""
        return self

    def free_levels(self) -> Ints | None:
        """Labels for sets of rows whose predictors can rise together and change nothing, if there are any."""
        return None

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
    def eta_covariance(self, design: Design, covariance: Covariance) -> Any:
        """The parts of η's covariance AΣAᵀ that `trace` and `log_det_gradient` need."""

    def covariances(self, design: Design, covariance: Covariance) -> tuple[Any, Callable[[], Floats]]:
        """`eta_covariance`, and a way to the dense latent values' columns of WAΣ. The two can share their work."""
        return self.eta_covariance(design, covariance), lambda: self.dot(design.with_dense_weights(covariance))

    @abstractmethod
    def trace(self, eta_covariance: Any) -> float:
        """tr(W · AΣAᵀ)."""

    @abstractmethod
    def log_det_gradient(self, eta_covariance: Any) -> Floats:
        """The gradient in η of −½ tr(W · AΣAᵀ), at fixed Σ. See equation (4.1)."""


class Likelihood(ABC):
    is_quadratic = False
    can_saturate = False  # whether its curvature counts events, and vanishes under separation
    has_rival_modes = False  # whether a row pulls less the further off it is, so that its predictor can go either way
    has_ridge = False  # see `engine.primal_dual`
    ties_rows = False  # whether an observation depends on many rows
    observations: int | None = None  # if there is not one for each predictor
    can_split = False  # whether it has `part`
    is_rowwise = False  # whether it is a sum with one term for each element of η, and has `rowwise`

    @property
    def keeps_sparsity(self) -> bool:
        """Whether a large sparse field stays cheap under it."""
        return True

    @property
    def has_information(self) -> bool:
        """Whether the average information is a safe guide far from the maximum. It is not near a spike or a saddle."""
        return self.is_quadratic

    @property
    def keeps_screening(self) -> bool:
        """Whether the sparse part of its curvature is diagonal, as a factor with no fill needs."""
        return not self.ties_rows

    @abstractmethod
    def expand(self, eta: Floats, parameters: list[Floats]) -> Expansion: ...

    def each(self, etas: Floats, parameters: list[Floats]) -> tuple[Floats, Floats]:
        """The value and the gradient at each row of `etas`."""
        expansions = [self.expand(eta, parameters) for eta in etas]
        return np.array([e.value for e in expansions]), np.array([e.gradient for e in expansions])

    def rowwise(self, etas: Floats, parameters: list[Floats]) -> tuple[Floats, Floats]:
        """Each observation's log density and its derivative at each row of `etas`. Both have the shape of `etas`."""
        raise NotImplementedError

    def part(self, kept: Mask) -> tuple["Likelihood", Ints]:
        """The likelihood of the kept observations alone, and the elements of η that it takes."""
        raise NotImplementedError

    def tracker(self, parameters: list[Floats], anchor: Expansion, eta: Floats) -> "Tracker":
        return Tracker(self, parameters, eta)

    def suited(self, sparse_size: int) -> "Likelihood":
        """The same, with its curvature in the form that suits so many sparse latent values."""
        return self

    def fill(self, reach: sp.csr_array) -> sp.csr_array:
        """Where ZᵀWZ can be non-zero, given where Z is."""
        # In runs of rows that stay in the processor's cache.
        parts = over_rows(lambda rows: (part := reach[rows]).T @ part, reach.shape[0], least=16 * reach.shape[1])
        return sp.csr_array(sum(parts[1:], parts[0]))

    def guess(self, offset: Floats) -> Floats | None:
        """A predictor that fits the data closely, from which Newton's method can start."""
        return None

    def noise_sd(self, parameters: list[Any]) -> Any:
        """The one of these parameters, or of their values, that is the sd of additive normal noise. Else None."""
        return None

    def unit(self, offset: Floats) -> float | None:
        """The predictor's natural unit, if the data set one."""
        return None

    def hints(self, unit: float) -> list[float]:
        """Starting values for the parameters."""
        return []


class Tracker:
    """Follows a term's predictor along a ridge. Most likelihoods have none, and are simply evaluated."""

    def __init__(self, likelihood: Likelihood, parameters: list[Floats], eta: Floats) -> None:
        self._likelihood, self._parameters, self.eta = likelihood, parameters, eta

    def advance(self, change: Floats) -> None:
        self.eta = self.eta + change

    def gradient(self) -> Floats:
        return self.reanchor().gradient

    def reanchor(self) -> Expansion:
        """The expansion on which to factorise afresh."""
        return self._likelihood.expand(self.eta, self._parameters)
