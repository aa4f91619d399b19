"""Whether a system's curvature has a close factor with no fill, and in what order and on what pattern.

Fields with the same neighbours are sheets over one set of sites. Their values at a site are eliminated together, and
each meets every sheet's at that site's neighbours. With fewer links than that, the factor would be far off in the
differences between sheets, which the data leave to the prior.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sglmm._core.arrays import Ints
from sglmm._core.linalg import Pattern
from sglmm.adapters.contract.block import SCREENED_SIZE, Block, widest_border

_BESIDE, _BORDER = -1, -2  # in the place of a site, for the latent values on no sheet


@dataclass(frozen=True)
class Screening:
    order: Ints  # from coarse to fine. It leaves out the small blocks, which may meet any sites.
    links: Ints  # the rows and the columns of the entries to add between sheets


def screening(places: Mapping[Block, slice], filled: Ints) -> Screening | None:
    """`filled` are the likelihoods' entries. Any other large block's latent values must each meet one site at most."""
    first = next((block.sheet for block in places if block.sheet is not None), None)
    if first is None:
        return None
    pattern, size = first.pattern, first.pattern.size
    fields = [block for block in places if block.sheet is not None and block.sheet.pattern is pattern]
    starts = np.concatenate([np.arange(places[block].start, places[block].stop, size) for block in fields])
    rest, widest = [block for block in places if block not in fields], widest_border(size * len(starts))
    if size * len(starts) < SCREENED_SIZE or sum(block.size for block in rest if block.size <= widest) > widest:
        return None

    sites = np.repeat([_BORDER if block.size <= widest else _BESIDE for block in places], [b.size for b in places])
    sites[np.add.outer(starts, np.arange(size))] = np.arange(size)
    ends = np.hstack([filled, *(np.array(block.entries()) + places[block].start for block in rest)])
    ends = ends[:, (sites[ends] != _BORDER).all(axis=0) & (ends[0] != ends[1])]
    if not _keeps_to_sites(sites, ends, pattern):
        return None
    order = np.concatenate([np.add.outer(first.order, starts).ravel(), np.flatnonzero(sites == _BESIDE)])
    if len(starts) == 1:
        return Screening(order, np.empty((2, 0), int))
    # The sheets of one block are taken to be linked, and so are all that meet any latent value beside them.
    owners = np.full(len(sites), len(fields))
    for number, block in enumerate(fields):
        owners[places[block]] = number
    meetings = sp.coo_array((np.ones(ends.shape[1]), tuple(owners[ends])), shape=(len(fields) + 1,) * 2)
    groups = connected_components(meetings, directed=False)[1][owners[starts]]
    pairs = [(a, b) for a, one in zip(starts, groups, strict=True) for b in starts[groups == one] if a != b]
    links = [np.array([pattern.rows + a, pattern.cols + b]) for a, b in pairs]
    return Screening(order, np.hstack([np.empty((2, 0), int), *links]))


def _keeps_to_sites(sites: Ints, ends: Ints, pattern: Pattern) -> bool:
    """Whether the entries join only neighbouring sites, or a latent value beside the sheets to its one site."""
    ends = np.where(sites[ends[0]] > sites[ends[1]], ends[::-1], ends)
    lower, upper = sites[ends]
    is_beside, met = lower == _BESIDE, np.zeros(len(sites), int)
    met[ends[0, is_beside]] = upper[is_beside]
    is_plain = (upper != _BESIDE).all() and (met[ends[0]] == upper)[is_beside].all()
    return bool(is_plain and pattern.covers(lower[~is_beside], upper[~is_beside]))
