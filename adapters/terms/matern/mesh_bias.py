"""The bias that an automatic mesh gives the estimates, worked out from spectra and not from another fit.

The mesh's prior has about twice the Matérn variance in the shortest waves that it can hold. Where the data resolve
those waves, the fit answers with too smooth a field. That bias hardly changes between two such meshes, so a comparison
alone would miss it. Lengths here are in edges.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.spatial import KDTree

from sglmm._core.arrays import Floats, selection
from sglmm.adapters.contract.block import Values
from sglmm.adapters.contract.term import Estimate
from sglmm.adapters.terms.matern.cells import time_covariance
from sglmm.adapters.terms.matern.time_blocks import OverTime
from sglmm.catalogue.fields.kernel import Kernel

_SIDES = np.array([[1, 0], [-0.5, 0.75**0.5], [-0.5, -(0.75**0.5)]])  # of a triangle
_CELL = 0.75**0.5  # the area for each vertex
_FREQUENCIES, _ALIASES = 36, 2  # on each axis, and to each side
_SAMPLE, _NEIGHBOURS = 2000, 16  # sites at which the data's density is measured, and from how many others
_LEVELS = 40  # of that density
_NEGLIGIBLE = 1e-9  # of the greatest strength: a smaller one is mostly rounding


class Waves(NamedTuple):
    """Those on the lattice. `squares` has |ω|² for each one's aliases, and `shares` what projection keeps of them."""

    stiffness: Floats
    squares: Floats
    shares: Floats
    mass: Floats


@cache
def _waves() -> Waves:
    def grid(steps: Floats) -> Floats:
        return 2 * np.pi * np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2) @ np.linalg.inv(_SIDES[:2]).T

    own = grid((np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES - 0.5)
    aliases, cosines = own[:, None] + grid(np.arange(-_ALIASES, _ALIASES + 1.0)), np.cos(own @ _SIDES.T).sum(axis=1)
    hats, mass = np.sinc(aliases @ _SIDES.T / (2 * np.pi)).prod(axis=-1), 0.5 + cosines / 6
    return Waves(4 - 4 * cosines / 3, np.square(aliases).sum(axis=-1), (hats / mass[:, None]) ** 2, mass)


class MeshBias:
    """Of independent fields with one kernel. See equation (10.16).

    The data's precision for each, at unit variance, is its element of `strengths` times a site's of `weights`.
    """

    def __init__(self, sites: Floats, weights: Floats, strengths: Floats, kernel: Kernel) -> None:
        sample, count = sites[:: 1 + len(sites) // _SAMPLE], min(_NEIGHBOURS, len(sites) - 1)
        distances, nearest = KDTree(sites, balanced_tree=False).query(sample, count + 1)
        areas, near = np.pi * distances[:, -1] ** 2 / count, weights[nearest[:, :-1]].mean(axis=1)
        levels = np.array_split(np.argsort(near / areas), min(_LEVELS, len(sample)))
        totals = np.array([(areas[level].sum(), near[level].sum()) for level in levels])
        self._areas, self._densities = totals[:, 0] * len(sites) / len(sample), totals[:, 1] / totals[:, 0]
        self._strengths, self._kernel = strengths, kernel

    def scores(self, edge: float) -> Floats:
        """The log-likelihood's expected slopes on such a mesh, in the logs of each variance and then of the range."""
        waves, nu = _waves(), self._kernel.nu
        kappa_squared = 8 * nu * (edge / self._kernel.range) ** 2

        def spectrum(squares: Floats) -> Floats:
            return 4 * np.pi * nu * kappa_squared**nu / (kappa_squared + squares) ** (nu + 1)

        assumed, true = spectrum(waves.stiffness), (waves.shares * spectrum(waves.squares)).sum(axis=1)
        signal = assumed * waves.mass * self._densities[:, None] * edge**2  # over the noise
        resolved = np.array([self._areas @ (1 - 1 / (1 + each * signal)) ** 2 for each in self._strengths])
        slopes = resolved / (_CELL * edge**2) * (true / assumed - 1) / 2
        by_range = 2 * (nu + 1) * kappa_squared / (kappa_squared + waves.stiffness) - 2 * nu
        return np.append(slopes.mean(axis=1), (by_range * slopes.sum(axis=0)).mean())


def expected_shifts(estimate: Estimate, sites: Floats) -> Callable[[float], Floats] | None:
    """By the edge. None if the data's precision is not known.

    A field has a sheet over the map for each of its times. Some combinations of all the sheets are independent both
    in the prior and in the data, and each of those is biased as a field alone would be.
    """
    if (precision := estimate.data_precision()) is None:
        return None
    blocks: Any = estimate.blocks

    def covariance(values: Sequence[Values]) -> Floats:
        return block_diag(*map(_covariance, blocks, values))

    sheets = sp.block_diag([_sheets(block) for block in blocks], format="csr")
    places = np.concatenate([b.all_cells.places if isinstance(b, OverTime) else np.arange(len(sites)) for b in blocks])
    among = (sheets.T @ precision @ sheets).toarray()
    variances = sheets @ covariance(estimate.all_values).diagonal()
    weights = np.bincount(places, variances * precision.diagonal(), len(sites))
    if not weights.sum() > 0:
        return None
    precisions, axes = np.linalg.eigh(among / weights.sum())
    root = axes * np.sqrt(np.maximum(precisions, 0))

    def strengths(values: Sequence[Values]) -> Floats:
        found = np.linalg.eigvalsh(root.T @ covariance(values) @ root)
        return np.maximum(found, _NEGLIGIBLE * found[-1])

    bias = MeshBias(sites, weights, strengths(estimate.all_values), blocks[0].kernel(estimate.values))
    shifts = estimate.shifts_from(lambda values: np.log([*strengths(values), values[0].range]))
    return lambda edge: shifts @ bias.scores(edge)


def _sheets(block: Any) -> sp.csr_array:
    """Picks each element's."""
    if isinstance(block, OverTime):
        return selection(block.all_cells.steps, len(block.dynamics.times))
    return sp.csr_array(np.ones((len(block.sites), 1)))


def _covariance(block: Any, values: Values) -> Floats:
    """Among the sheets, at one site."""
    if not isinstance(block, OverTime):
        return np.full((1, 1), block.scale(values) ** 2)
    sd = block.scale(values) * block.dynamics.typical_sd
    return sd**2 * time_covariance(block.dynamics, block.shape(values)[1])
