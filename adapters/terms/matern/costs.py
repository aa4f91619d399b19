"""What one evaluation of the likelihood would cost under each approximation, before any of them is built.

The unit is a floating-point operation in a large product of matrices. The constants are from timings of whole fits,
and are good to a factor of about two. They decide only which approximation is tried, and its check has the last word.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy.spatial import KDTree

from sglmm._core.arrays import Floats
from sglmm._core.memory import total_memory
from sglmm.adapters.contract.block import SCREENED_SIZE, widest_border
from sglmm.catalogue.fields.matern_rv import Company

BYTES_PER_BASIS_ENTRY = 8 * 14  # a fit holds so many arrays the size of its basis, at its peak
BYTES_PER_VERTEX = 20_000  # at that peak, with the factor's fill
_BYTES_PER_ENTRY, _BYTES_PER_REGRESSED = 650, 550  # of a precision from neighbours, and of one sheet's regressions
_AFFORDABLE = 6e11  # where the choice is ours: a fit then takes a few minutes
_PER_BYTE = 50  # of the machine's memory, so that the costliest fit takes about half of it
_FACTORS = 8  # in the time of one factorisation's arithmetic: a few for the mode, and the selected inverse
_GRAMS = 16  # of rows × knots²: the basis, its slope, and a few curvatures
_PER_ENTRY = 6000  # of a sparse precision: its kernel, its assembly, and the factor's small panels
_PER_ENTRY_AND_PAIR = 30  # of neighbours, where nothing fills and the sites' own regressions take most of the time
_PER_ENTRY_AND_LINK = 60  # to another sheet at a neighbour
_PER_SOLVE = 600  # for each entry, by conjugate gradients
_PER_VERTEX = 100_000  # of a mesh: its assembly, and the factor's small panels
_ENTRIES_PER_NEIGHBOUR = 2.1  # for each site
# A factor takes c · sites^a · neighbours^b operations, by the sites' dimension. On a line it has no fill.
_FILL = {1: (1.0, 1.0, 2.0), 2: (0.38, 1.7, 2.2), 3: (0.1, 2.15, 1.9)}
_MESH_NEIGHBOURS = 7  # whose factor is about as costly as that of a mesh with a vertex for each site
_SITES_FOR_FEWEST = 10_000  # with more, the error on a rough field outgrows the standard errors
_RANGES_ACROSS = 5  # a typical map
_LOST_SHARE = 0.02  # of the variance, at which knots typically pass their check


def affordable() -> float:
    return min(_AFFORDABLE, _PER_BYTE * total_memory())


def room() -> float:
    """The bytes that an approximation may take, where the choice is ours."""
    return total_memory() / 2


def dimensions_filled(sites: Floats) -> int:
    """Sites on the globe have three coordinates, but fill two.

    Twice the radius holds four times as many sites on a surface, and eight times as many in a solid.
    """
    if sites.shape[1] <= 2 or len(sites) <= 32:
        return sites.shape[1]
    near, far = KDTree(sites, balanced_tree=False).query(sites[:: 1 + len(sites) // 200], [9, 33])[0].T
    return 2 if np.median(far / near) > 4 ** (1 / 2.4) else sites.shape[1]


@dataclass(frozen=True)
class Costs:
    """Of all the fields of an entry, under the same approximation."""

    sites: int
    dimensions: int
    company: Company
    border: float = np.inf  # the latent values that a factor with no fill would have to take exactly

    @property
    def _constant_fields(self) -> int:
        return self.company.fields - bool(self.company.cells)

    def _layers(self, per_time: float, constant: float) -> list[float]:
        """The sizes of the sheets of latent values that lie over the map."""
        return [constant] * self._constant_fields + [per_time] * (self.company.times if self.company.cells else 0)

    def _factor(self, layers: list[float], neighbours: int) -> float:
        """Sheets that are linked to each other must be cut together, so their separators add up.

        Their panels are wider too, and so take less time for each operation.
        """
        constant, of_sites, of_neighbours = _FILL[min(self.dimensions, 3)]
        if self.company.is_correlated or self._constant_fields:
            power = max(1 - 1 / self.dimensions, 0.5)
            constant /= len(layers) ** 0.5
            layers = [float(np.power(layers, power).sum() ** (1 / power))]
        return constant * float(np.power(layers, of_sites).sum()) * neighbours**of_neighbours

    def _neighboured(self) -> list[float]:
        company = self.company
        return self._layers(self.sites if company.is_correlated else company.cells / company.times, self.sites)

    @property
    def _is_screened(self) -> bool:
        size = sum(self._neighboured())
        return size >= SCREENED_SIZE and self.border <= widest_border(size)

    @property
    def _sheets(self) -> int:
        """Those that are linked to each other at all of a site's neighbours, in a factor with no fill."""
        return len(self._neighboured()) if self.company.is_correlated else self.company.fields

    def entries(self, neighbours: int) -> float:
        """Of the curvature under the nearest-neighbour process."""
        linked = self._sheets if self._is_screened else 3 if self.company.is_correlated else 1
        return linked * sum(size * min(_ENTRIES_PER_NEIGHBOUR * neighbours, size / 2) for size in self._neighboured())

    def neighbours(self, count: int) -> float:
        if self._is_screened:
            # The sheets share their regressions, but a row of the factor is as long as all of theirs.
            pairs = _PER_ENTRY_AND_PAIR * count**2 / self._sheets + _PER_ENTRY_AND_LINK * count * (self._sheets - 1)
            return (2 * _PER_ENTRY + pairs + _PER_SOLVE * self.border) * self.entries(count)
        factor = min(self._factor(self._neighboured(), count), sum(self._neighboured()) ** 3 / 3)
        return _FACTORS * factor + _PER_ENTRY * self.entries(count)

    def neighbours_bytes(self, count: int) -> float:
        """At the peak, while the check holds a richer fit beside this one."""
        sheets = self._sheets if self._is_screened else 1
        return (_BYTES_PER_ENTRY + _BYTES_PER_REGRESSED / sheets**2) * self.entries(count)

    def mesh(self, vertices: float) -> float:
        layers = self._layers(vertices, vertices)
        return _FACTORS * self._factor(layers, _MESH_NEIGHBOURS) + _PER_VERTEX * sum(layers)

    def knots(self, count: float) -> float:
        return _GRAMS * max(self.sites, self.company.cells) * sum(self._layers(count, count)) ** 2

    def exact(self) -> float:
        """On dense roots."""
        latent = self._constant_fields * self.sites + self.company.cells
        return _GRAMS * max(self.sites, self.company.cells) * float(latent) ** 2

    def inverted(self, entries: float) -> float:
        """The exact fields, on a precision with so many entries in dense blocks."""
        company = self.company
        width = self.sites if company.is_correlated or self._constant_fields else 2 * company.pairs / company.cells
        return (_PER_ENTRY + _GRAMS * width) * entries

    def likely_knots(self, nu: float) -> float:
        """At a typical range. The variance that they lose falls as their count to the power of −2ν/dimensions."""
        return min(_RANGES_ACROSS**self.dimensions * _LOST_SHARE ** (-self.dimensions / (2 * nu)), self.sites)

    def likely_neighbours(self, nu: float) -> int:
        """Those that passed their check in most simulations. A smoother field is screened less well by the nearest."""
        rough = 7 * np.clip(self.sites / _SITES_FOR_FEWEST, 1, 2.9) ** (1 / 3)
        return 2 * ceil(min(np.interp(nu, [0.5, 1, 2], [rough, 11, 15]) * self.dimensions / 2, 20))
