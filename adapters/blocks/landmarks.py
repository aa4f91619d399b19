"""A few points that cover the sites."""

import numpy as np
from scipy.spatial import KDTree

from sglmm.arrays import Floats

_SAMPLE_PER_LANDMARK = 24
_LLOYD_STEPS = 6


def landmarks(sites: Floats, count: int) -> Floats:
    """k-means centres, started from farthest points.

    Nothing here is random, and only distances are used, so the choice follows the sites under a change
    of order, origin, orientation or unit.
    """
    if count >= len(sites):
        return sites
    centred = sites - sites.mean(axis=0)
    inward = np.lexsort((*centred.T, -np.einsum("ij,ij->i", centred, centred)))
    sample = centred[inward[:: max(1, len(sites) // (_SAMPLE_PER_LANDMARK * count))]]
    axes = np.ascontiguousarray(sample.T)
    chosen, gap = [0], np.full(len(sample), np.inf)
    for _ in range(count - 1):
        gap = np.minimum(gap, np.square(axes - axes[:, chosen[-1], None]).sum(axis=0))
        chosen.append(int(gap.argmax()))
    centres = sample[chosen]
    for _ in range(_LLOYD_STEPS):
        nearest = KDTree(centres).query(sample)[1]
        sizes = np.bincount(nearest, minlength=count)[:, None]
        totals = np.column_stack([np.bincount(nearest, axis, count) for axis in axes])
        centres = np.where(sizes > 0, totals / np.maximum(sizes, 1), centres)
    return centres + sites.mean(axis=0)
