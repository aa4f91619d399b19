"""A root B of a Matérn correlation matrix, C ≈ BBᵀ, through the field's values at landmarks.

With every site a landmark it is exact. With fewer it is the Nyström approximation. Cutting it down to
its leading eigenvectors gives Park and Lee's basis, with no n × n decomposition.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import blas, eigh, lapack
from scipy.spatial.distance import cdist, pdist, squareform

from sglmm.arrays import Floats, row_dots
from sglmm.catalogue.fields.kernel import correlation, correlation_and_slope
from sglmm.catalogue.fields.matern import pivoted_root
from sglmm.errors import NumericalError


class Geometry:
    """What does not change with the range."""

    def __init__(self, sites: Floats, landmarks: Floats, nu: float, rank: int | None) -> None:
        self.sites, self.landmarks, self.nu, self.rank = sites, landmarks, nu, rank
        self.size = rank or len(landmarks)
        self.is_complete = len(landmarks) == len(sites) and np.array_equal(landmarks, sites)

    @cached_property
    def among(self) -> Floats:
        return pdist(self.landmarks)

    @cached_property
    def across(self) -> Floats:
        return cdist(self.landmarks, self.sites)

    @cached_property
    def tie_break(self) -> Floats:
        """Site weights within 1e-6 of one. A regular grid has equal eigenvalues, and without these the
        eigenvectors kept at the cut would be arbitrary and would jump from one range to the next."""
        standard = (self.sites - self.sites.mean(axis=0)) / np.sqrt(self.sites.var(axis=0).sum())
        return 1 + 1e-6 * np.sin(standard @ np.sqrt(np.arange(2, 2 + standard.shape[1])) + 1)


class Projection:
    """The root at one range. `basis` is padded with zeros where the numerical rank falls short."""

    def __init__(self, geometry: Geometry, range_: float) -> None:
        if not 0 < range_ < np.inf:
            raise NumericalError("the range is not positive")
        self._geometry, self._range = geometry, range_
        among, self._among_slope = map(squareform, correlation_and_slope(geometry.among, range_, geometry.nu))
        np.fill_diagonal(among, 1)
        root, self._pivots = pivoted_root(among)
        self._triangle = root[self._pivots]
        # `_whole` is the untruncated root F, with a row for each site.
        if geometry.is_complete:
            self._whole, self._across_slope = root, self._among_slope[:, self._pivots]
        else:
            across, slope = correlation_and_slope(geometry.across[self._pivots], range_, geometry.nu)
            self._whole, self._across_slope = self._whiten(across.T), slope.T
        self._kept: Floats | None = None
        if geometry.rank is not None:
            if geometry.is_complete:
                self._whole, self._across_slope = (m * geometry.tie_break[:, None] for m in (root, self._across_slope))
            spectrum, vectors = eigh(self._whole.T @ self._whole, driver="evd", check_finite=False)
            self.spectrum, self._vectors = spectrum[::-1], np.ascontiguousarray(vectors[:, ::-1])
            self._kept = self._vectors[:, : geometry.rank]
        self.basis = self._truncated(self._whole)

    @cached_property
    def _whitener(self) -> Floats:
        """L⁻¹, where LLᵀ is the correlation among the pivots."""
        return lapack.dtrtri(self._triangle, lower=True)[0]

    def _whiten(self, correlations: Floats) -> Floats:
        return blas.dtrmm(1.0, self._whitener, correlations, side=1, lower=1, trans_a=1)

    def _truncated(self, whole: Floats) -> Floats:
        return self._padded(whole if self._kept is None else whole @ self._kept)

    def _padded(self, columns: Floats) -> Floats:
        lacking = self._geometry.size - columns.shape[1]
        return np.pad(columns, ((0, 0), (0, lacking))) if lacking else columns

    def at(self, points: Floats) -> Floats:
        """The basis at any points."""
        distance = cdist(self._geometry.landmarks[self._pivots], points)
        return self._truncated(self._whiten(correlation(distance, self._range, self._geometry.nu).T))

    @cached_property
    def left_out(self) -> float:
        """The share of the field's variance at the sites that the basis lacks."""
        return max(0.0, 1 - float(row_dots(self.basis, self.basis).mean()))

    @cached_property
    def slope(self) -> Floats:
        """The basis's derivative in the log range, up to a rotation of its columns, which changes no fit."""
        whole, kept = self._whole, self._kept
        if kept is None and whole.shape[0] == whole.shape[1] and self._geometry.is_complete:
            return 0.5 * self._whiten(self._across_slope)
        among = self._whiten(self._whiten(self._among_slope[np.ix_(self._pivots, self._pivots)]).T)
        if kept is None:
            return self._padded(self._whiten(self._across_slope) - 0.5 * whole @ among)
        rank = kept.shape[1]
        inside, outside, dropped = self.spectrum[:rank], self.spectrum[rank:, None], self._vectors[:, rank:]
        direct = self._across_slope @ (self._whitener.T @ kept)
        # First-order perturbation of FᵀF: how far each kept eigenvector turns towards each dropped one.
        coupling = whole.T @ direct + self._whitener @ (self._across_slope.T @ self.basis[:, :rank])
        coupling = dropped.T @ coupling - 0.5 * (inside + outside) * (dropped.T @ among @ kept)
        gaps = inside - outside
        turn = np.divide(coupling, gaps, out=np.zeros_like(coupling), where=gaps > 1e-13 * inside[0])
        return self._padded(direct + whole @ (dropped @ turn - 0.5 * among @ kept))
