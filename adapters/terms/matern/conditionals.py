"""The law of each site given its neighbours, and the sparse precision that those laws make."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache, partial

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from sglmm._core.arrays import Floats, Ints, row_dots
from sglmm._core.errors import NumericalError
from sglmm._core.linalg import Pattern
from sglmm._core.parallel import over_rows
from sglmm.adapters.terms.matern.ordering import Ordering
from sglmm.adapters.terms.matern.sharing import shared
from sglmm.catalogue.fields.kernel import Kernel

# The share of its variance that each site has to itself. A smooth field is singular in floating point, and with less
# than this its precision would drown the data's. The `neighbours` check measures what it does to the estimates.
FLOOR = 1e-8
_KEPT, _KEPT_PRECISIONS = 4, 2  # kernels, for a few fields
_ABSENT = (0.0, 1.0)  # the correlations in slots 0 and 1, which make a missing neighbour independent of the others


def regressions(correlations: Floats, slots: Ints, width: int) -> Floats:
    """See `neighbour_loops.regress`."""
    from sglmm.adapters.terms.matern.neighbour_loops import regress

    roots = np.empty((len(correlations), len(slots), width))
    over_rows(lambda rows: regress(correlations, slots[rows], rows.start, roots), len(slots), width)
    if not np.isfinite(roots).all():
        raise NumericalError("the correlations among neighbouring sites are not positive definite")
    return roots


def regressions_among(points: Floats, kernel: Kernel) -> Floats:
    """The same for cliques that are given by their coordinates, and share no pairs."""
    points, width = kernel.rounded(points - points[:, -1:]), points.shape[1]
    later, earlier = np.tril_indices(width)

    def some(rows: slice) -> Floats:
        squared = sum((axis[:, later] - axis[:, earlier]) ** 2 for axis in np.moveaxis(points[rows], 2, 0))
        correlations = kernel.at(np.ascontiguousarray(np.sqrt(squared)))
        correlations[:, later == earlier] += FLOOR
        slots = np.arange(correlations.size, dtype=np.uint32).reshape(correlations.shape)
        return regressions(correlations.reshape(1, -1), slots, width)[0]

    return np.vstack(over_rows(some, len(points), len(later), least=32))


class Cliques:
    """Each site with its neighbours, in independent groups of sites that are numbered one group after another.

    The cliques, and the pairs of sites within them, are listed along the leaves of a k-d tree. Those that share sites
    are then close in memory, which halves the time of a pass over them.

    The `sites` are all the groups' own, unless those were ordered on a stretched map.
    """

    def __init__(self, groups: Sequence[Ordering], neighbours: int, sites: Floats | None = None) -> None:
        from sglmm.adapters.terms.matern.neighbour_loops import pair_slots

        self.width = min(neighbours + 1, max(len(group.sites) for group in groups))
        placed = list(zip(groups, np.cumsum([0, *(len(group.sites) for group in groups)]), strict=False))
        self.order = np.concatenate([group.order + first for group, first in placed])
        visits = np.concatenate([KDTree(group.sites, balanced_tree=False).indices + first for group, first in placed])
        own = ((group.cliques(self.width - 1), first) for group, first in placed)
        self.members = np.vstack([np.where(cliques < 0, -1, cliques + first) for cliques, first in own])[visits]
        self.size, self.of_site = len(visits), np.argsort(visits)
        renumbered = np.append(self.of_site, -1)[self.members]
        self.slots = np.tile(np.equal(*np.tril_indices(self.width)).astype(np.uint32), (self.size, 1))
        ends, earlier = pair_slots(renumbered, self.slots)
        self._pairs, self._diagonal = (np.repeat(visits, np.diff(ends, prepend=0)), visits[earlier]), ends - 1
        self.pattern, self._sources = Pattern.with_sources(self.size, *self._pairs)
        self._sites = np.vstack([group.sites for group in groups]) if sites is None else sites

    @cached_property
    def _steps(self) -> Floats:
        return self._steps_of(slice(None))

    def _steps_of(self, pairs: slice) -> Floats:
        one, other = (self._sites.take(ends[pairs], axis=0) for ends in self._pairs)
        return one - other

    @cached_property
    def _distances(self) -> Floats:
        return np.concatenate(over_rows(lambda pairs: _lengths(self._steps_of(pairs)), len(self.pattern), 4))

    def _distances_under(self, pairs: slice, kernel: Kernel) -> Floats:
        return self._distances[pairs] if kernel.is_isotropic else length_under(kernel, self._steps[pairs])

    def roots(self, kernel: Kernel, floor: float, names: Sequence[str] = ()) -> Floats:
        """The entries of U at the `members`, where the precision is UᵀU, and then their slopes in these parameters."""
        correlations = np.zeros((1 + len(names), len(_ABSENT) + len(self.pattern)))
        correlations[0, : len(_ABSENT)], among = _ABSENT, correlations[:, len(_ABSENT) :]
        self._distances_under(slice(0), kernel)  # or else each thread would work them out

        def fill(pairs: slice) -> None:
            distances = partial(self._distances_under, pairs)
            among[0, pairs], by_range = kernel.with_slope(distances(kernel))
            for row, name in enumerate(names, 1):
                among[row, pairs] = kernel.slope(name, distances, by_range)

        over_rows(fill, len(self.pattern))
        among[0, self._diagonal] += floor
        return regressions(correlations, self.slots, self.width)

    def product(self, left: Floats, right: Floats) -> Floats:
        """(LᵀR + RᵀL)/2 on the pattern, from entries at the `members`."""
        from sglmm.adapters.terms.matern.neighbour_loops import add_products

        total = np.zeros(len(_ABSENT) + len(self.pattern))
        add_products(left, right, self.slots, total)
        return total[len(_ABSENT) :].take(self._sources)

    @cached_property
    def _layout(self) -> tuple[Ints, Ints]:
        return np.maximum(self.members, 0).ravel(), self.width * np.arange(self.size + 1)

    def matrix(self, entries: Floats) -> sp.csr_array:
        """With a row for each clique, from entries at the `members`, which are zero where there is none."""
        return sp.csr_array((entries.ravel(), *self._layout), shape=(self.size, self.size))


def _lengths(steps: Floats) -> Floats:
    return np.sqrt(row_dots(steps, steps))


def length_under(kernel: Kernel, steps: Floats) -> Floats:
    return _lengths(kernel.rounded(steps))


def _precision(cliques: Cliques, with_slopes: Callable[[Kernel], Floats], kernel: Kernel) -> Floats:
    return cliques.product(with_slopes(kernel)[0], with_slopes(kernel)[0])


class Conditionals:
    """Vecchia's (1988) product of the sites' conditional densities, under the latest kernels. See equation (10.11).

    It has slopes in the parameters that have these `names`, and a change is given as a step in the log of some of them.
    """

    def __init__(self, neighbours: int, floor: float, names: tuple[str, ...], sites: Floats, *groups: Ordering) -> None:
        self.cliques, self.names, self.floor = shared(Cliques, groups, neighbours, sites), names, floor
        self.with_slopes = lru_cache(maxsize=_KEPT)(partial(self.cliques.roots, floor=floor, names=names))
        self.precision = lru_cache(maxsize=_KEPT_PRECISIONS)(partial(_precision, self.cliques, self.with_slopes))

    def roots(self, kernel: Kernel) -> Floats:
        return self.with_slopes(kernel)[0]

    def _change(self, kernel: Kernel, steps: Mapping[str, float]) -> Floats:
        return np.tensordot([steps.get(name, 0.0) for name in self.names], self.with_slopes(kernel)[1:], 1)

    def precision_change(self, kernel: Kernel, steps: Mapping[str, float]) -> Floats:
        """The precision's own entries are too large to be subtracted. See equation (10.12)."""
        return self.cliques.product(self.roots(kernel), 2 * self._change(kernel, steps))

    def log_det_change(self, kernel: Kernel, steps: Mapping[str, float]) -> float:
        return 2 * float(np.sum(self._change(kernel, steps)[:, -1] / self.roots(kernel)[:, -1]))

    def coloured(self, kernel: Kernel, noise: Floats) -> Floats:
        """The field from standard normal noise, one site after another."""
        from sglmm.adapters.terms.matern.neighbour_loops import substitute

        field = noise.copy()
        substitute(self.cliques.members, self.roots(kernel), self.cliques.of_site[self.cliques.order], field)
        return field

    def log_det(self, kernel: Kernel) -> float:
        return 2 * float(np.log(self.roots(kernel)[:, -1]).sum())
