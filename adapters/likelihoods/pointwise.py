"""Closed forms for the likelihoods in which each observation has its own predictor."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betaln, expit, gammaln

from sglmm._core.arrays import Floats, Ints, Mask, row_dots, scale_rows
from sglmm._core.linalg.design import Covariance, Design, Symmetric
from sglmm._core.parallel import over_rows
from sglmm.adapters.likelihoods.base import Expansion, Likelihood

_COMPILED_ROWS = 2**16  # from which a compiled loop pays for loading numba
_WIDE = 32  # columns of a design, from which a product with them is worth its memory
_HUGE_COUNT = 1e4  # from here the terms left out of Stirling's series are below 1e-14


@dataclass
class Diagonal(Expansion):
    """W is diagonal. The slope of its weights in η is computed only if asked for."""

    densities: Floats
    gradient: Floats
    weight: Floats
    weight_slope: Callable[[], Floats]

    def __post_init__(self) -> None:
        self.value = float(self.densities.sum())

    def convex(self) -> "Diagonal":
        return replace(self, weight=np.abs(self.weight))

    def dot(self, vectors: Floats) -> Floats:
        return scale_rows(vectors, self.weight)

    def diagonal(self) -> Floats:
        return self.weight

    def gram(self, design: Design) -> Symmetric:
        return design.gram(self.weight)

    def eta_covariance(self, design: Design, covariance: Symmetric) -> Floats:
        return design.variances(covariance)

    def covariances(self, design: Design, covariance: Covariance) -> tuple[Floats, Callable[[], Floats]]:
        if design.sparse.shape[1] or design.dense.shape[1] < _WIDE:
            return super().covariances(design, covariance)
        with_latent = design.with_dense_weights(covariance)
        return row_dots(with_latent, design.dense), lambda: self.dot(with_latent)

    def trace(self, eta_covariance: Floats) -> float:
        return float(self.weight @ eta_covariance)

    def log_det_gradient(self, eta_covariance: Floats) -> Floats:
        return -0.5 * self.weight_slope() * eta_covariance


class Pointwise(Likelihood):
    can_split = True

    def __init__(self, y: Floats) -> None:
        self.y = y
        self._chunks: dict[int, Pointwise] = {}

    @property
    def has_information(self) -> bool:
        return not self.has_rival_modes

    @abstractmethod
    def at(self, eta: Floats, *parameters: Floats) -> Diagonal: ...

    def of_rows(self, rows: slice | Ints) -> "Pointwise":
        return type(self)(self.y[rows])

    def part(self, kept: Mask) -> tuple[Likelihood, Ints]:
        rows = np.flatnonzero(kept)
        return self.of_rows(rows), rows

    def each(self, etas: Floats, parameters: list[Floats]) -> tuple[Floats, Floats]:
        expansion = self.at(etas, *(p.ravel() for p in parameters))
        return expansion.densities.sum(axis=1), expansion.gradient

    def expand(self, eta: Floats, parameters: list[Floats]) -> Diagonal:
        densities, gradient, weight = np.empty((3, len(eta)))

        def fill(rows: slice) -> Callable[[], Floats]:
            if rows.start not in self._chunks:
                self._chunks[rows.start] = self.of_rows(rows)
            part = self._chunks[rows.start].at(
                eta[rows], *(p.ravel()[rows] if p.size > 1 else p.ravel() for p in parameters)
            )
            densities[rows], gradient[rows], weight[rows] = part.densities, part.gradient, part.weight
            return part.weight_slope

        with np.errstate(all="ignore"):
            slopes = over_rows(fill, len(eta), width=3)
        return Diagonal(densities, gradient, weight, lambda: np.concatenate([slope() for slope in slopes]))


def _softplus_and_logistic(x: Floats) -> tuple[Floats, Floats, Floats]:
    """log(1 + eˣ), p = 1/(1 + e⁻ˣ) and p(1 − p), from one exponential that cannot overflow."""
    small = np.exp(-np.abs(x))
    larger = 1 / (1 + small)
    smaller = small * larger
    return np.maximum(x, 0) - np.log(larger), larger * np.maximum(small, x > 0), larger * smaller


class Gaussian(Pointwise):
    is_quadratic = True

    def at(self, eta: Floats, *parameters: Floats) -> Diagonal:
        (sd,) = parameters
        residual, weight = self.y - eta, np.broadcast_to(sd**-2.0, eta.shape).copy()
        densities = -0.5 * (weight * residual**2 + np.log(2 * np.pi)) - np.log(sd, dtype=float)
        return Diagonal(densities, weight * residual, weight, lambda: np.zeros_like(eta))

    def guess(self, offset: Floats) -> Floats:
        return self.y

    def noise_sd(self, parameters: list[Any]) -> Any:
        (sd,) = parameters
        return sd

    def unit(self, offset: Floats) -> float | None:
        return float(np.std(self.y - offset)) or None

    def hints(self, unit: float) -> list[float]:
        return [unit / 2]


class Poisson(Pointwise):
    can_saturate = True

    @cached_property
    def _constant(self) -> Floats:
        return -gammaln(self.y + 1)

    def at(self, eta: Floats, *parameters: Floats) -> Diagonal:
        mean = np.exp(eta)
        return Diagonal(self.y * eta - mean + self._constant, self.y - mean, mean, lambda: mean)

    def guess(self, offset: Floats) -> Floats:
        return np.log(np.abs(self.y) + 0.5)


class Binomial(Pointwise):
    can_saturate = True

    def __init__(self, y: Floats, trials: Floats | float = 1.0) -> None:
        super().__init__(y)
        self.trials = trials
        is_binary = np.isscalar(trials) and np.all((y == 0) | (y == 1))
        self.constant = 0.0 if is_binary else gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)

    def of_rows(self, rows: slice | Ints) -> "Binomial":
        return Binomial(self.y[rows], self.trials[rows] if isinstance(self.trials, np.ndarray) else self.trials)

    def at(self, eta: Floats, *parameters: Floats) -> Diagonal:
        softplus, p, variance = _softplus_and_logistic(eta)
        weight = self.trials * variance
        densities = self.y * eta - self.trials * softplus + self.constant
        return Diagonal(densities, self.y - self.trials * p, weight, lambda: weight * (1 - 2 * p))

    @cached_property
    def _counts(self) -> tuple[Floats, Floats]:
        return np.array(self.y, float), np.array(np.broadcast_to(self.trials, self.y.shape), float)

    def expand(self, eta: Floats, parameters: list[Floats]) -> Diagonal:
        if len(eta) < _COMPILED_ROWS:
            return super().expand(eta, parameters)
        from sglmm.adapters.likelihoods import loops

        densities, gradient, weight, slope = found = np.empty((4, len(eta)))
        arrays = np.ascontiguousarray(eta, float), *self._counts, *found
        over_rows(lambda rows: loops.binomial(*(array[rows] for array in arrays)), len(eta))
        if np.any(self.constant):
            densities += self.constant
        return Diagonal(densities, gradient, weight, lambda: slope)

    def guess(self, offset: Floats) -> Floats:
        return np.log(np.abs(self.y) + 0.5) - np.log(np.abs(self.trials - self.y) + 0.5)


class NegativeBinomial(Poisson):
    @cached_property
    def _distinct(self) -> tuple[Floats, Any]:
        return np.unique(self.y, return_inverse=True)

    def _log_choose(self, size: Floats) -> Floats:
        # Through the beta function, which stays accurate as the size grows without bound.
        counts, index = self._distinct if size.size == 1 else (self.y, slice(None))
        result = -betaln(size, counts + 1) - np.log(size + counts)
        if (huge := (counts > _HUGE_COUNT) & (counts > size)).any():
            # There the beta function is a difference of huge logs, whose rounding would swamp derivatives in the size.
            y, r = np.broadcast_to(counts, huge.shape)[huge] + 1, np.broadcast_to(size, huge.shape)[huge] - 1
            stirling = (y - 0.5) * np.log1p(r / y) + r * (np.log(y + r) - 1) - r / (12 * y * (y + r))
            result[huge] = stirling - gammaln(r + 1)
        return result[index]

    def at(self, eta: Floats, *parameters: Floats) -> Diagonal:
        (size,) = parameters
        odds = eta - np.log(size)
        # Each of p and 1 − p is found by itself, so that nothing is a small difference of terms the size of a count.
        small = np.exp(-np.abs(odds))
        larger = 1 / (1 + small)
        p, q = larger * np.maximum(small, odds > 0), larger * np.maximum(small, odds <= 0)
        total = self.y + size
        weight = total * p * q
        linear = self.y * np.minimum(odds, 0) - size * np.maximum(odds, 0)
        densities = linear - total * np.log1p(small) + self._log_choose(size)
        return Diagonal(densities, self.y * q - size * p, weight, lambda: weight * (q - p))

    def hints(self, unit: float) -> list[float]:
        return [3.0]


class Gamma(Pointwise):
    def at(self, eta: Floats, *parameters: Floats) -> Diagonal:
        (shape,) = parameters
        log_y = np.log(self.y)
        weight = shape * np.exp(log_y - eta)
        densities = shape * (np.log(shape) + log_y - eta) - weight - log_y - gammaln(shape)
        return Diagonal(densities, weight - shape, weight, lambda: -weight)

    def guess(self, offset: Floats) -> Floats:
        return np.log(np.maximum(self.y, 1e-300))

    def hints(self, unit: float) -> list[float]:
        return [3.0]


class ZeroInflated(Pointwise):
    """A count that is a structural zero with the probability in its last parameter."""

    can_saturate = True

    def __init__(self, counts: Pointwise) -> None:
        super().__init__(counts.y)
        self.counts = counts

    def of_rows(self, rows: slice | Ints) -> "ZeroInflated":
        return ZeroInflated(self.counts.of_rows(rows))

    def at(self, eta: Floats, *parameters: Floats) -> Diagonal:
        *rest, zero_prob = parameters
        base = self.counts.at(eta, *rest)
        counted = np.log1p(-zero_prob) + base.densities
        structural = np.where(self.y == 0, np.log(zero_prob), -np.inf)
        counted_prob = expit(counted - structural)
        doubt = counted_prob * expit(structural - counted)
        # Where a zero is surely structural the count's derivatives may overflow, and do not matter.
        g, w = np.where(counted_prob > 0, base.gradient, 0), np.where(counted_prob > 0, base.weight, 0)

        def weight_slope() -> Floats:
            own = counted_prob * np.where(counted_prob > 0, base.weight_slope(), 0)
            return own + doubt * g * (3 * w - (1 - 2 * counted_prob) * g * g)

        return Diagonal(
            np.logaddexp(counted, structural), counted_prob * g, counted_prob * w - doubt * g * g, weight_slope
        )

    def guess(self, offset: Floats) -> Floats | None:
        return self.counts.guess(offset)

    def hints(self, unit: float) -> list[float]:
        return self.counts.hints(unit)
