"""How much the data say about the elements of some fields, before any prior on them."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np
import scipy.sparse as sp

from sglmm._core.arrays import Floats, Ints
from sglmm._core.graphs.shapes import shape_of
from sglmm.adapters.contract.block import Block
from sglmm.adapters.engine.mode import Mode
from sglmm.adapters.engine.system import System


def data_precision(system: System, mode: Mode, blocks: Sequence[Block]) -> sp.csr_array | None:
    """See `contract.term.Estimate`."""
    parts = []
    terms = zip(system.predictors, mode.matrices.predictors, mode.point.expansions, system.likelihoods, strict=True)
    for linear, at, expansion, likelihood in terms:
        if not any(block in linear.loading_matrices for block in blocks):
            continue
        weights = np.maximum(expansion.diagonal(), 0)
        loadings = {block: sp.csr_array(linear.matrix(block, mode.matrices)) for block in linear.loading_matrices}
        own = [loadings.pop(b, sp.csr_array((len(weights), shape_of(b.variable)[0]))) for b in blocks]
        elements = [found for found in map(_elements, own) if found is not None]
        if likelihood.has_ridge or len(elements) < len(own):
            return None
        within = [b for b, loading in loadings.items() if _lies_within(loading, elements)]
        if any(block.has_basis or not block.is_independent for block in within):
            return None
        # The finest come first, so that taking one out leaves the next one's precision diagonal.
        within.sort(key=lambda block: block.size, reverse=True)
        effects = [loadings[block] @ sp.diags_array(at.scale[system.places[block]]) for block in within]
        # A multiplier in the predictor, such as a shared field's loading, is part of the design's scale.
        multipliers = at.scale / mode.matrices.scale
        own = [loading * np.abs(multipliers[system.places[b]]).mean() for b, loading in zip(blocks, own, strict=True)]
        parts.append(_integrated(effects, own, weights))
    return reduce(add, parts) if parts else None


def _elements(loading: sp.csr_array) -> Ints | None:
    """Each row's, or -1 where it has none. None if a row has several."""
    counts, elements = np.diff(loading.indptr), np.full(loading.shape[0], -1)
    if counts.max() > 1:
        return None
    elements[counts > 0] = loading.indices
    return elements


def _lies_within(loading: sp.csr_array, elements: Sequence[Ints]) -> bool:
    """Whether all the rows of any one of its effects are at one element of some field."""
    if (levels := _elements(loading)) is None or not (is_met := levels >= 0).any():
        return False
    last = np.zeros(loading.shape[1], np.int64)
    last[levels[is_met]] = np.flatnonzero(is_met)
    return any((each[is_met] >= 0).any() and (each[last[levels]] == each)[is_met].all() for each in elements)


def _integrated(effects: Sequence[sp.csr_array], own: Sequence[sp.csr_array], weights: Floats) -> sp.csr_array:
    """The precision of the `own` columns, given effects of unit variance."""
    design = sp.csr_array(sp.hstack([*effects, *own]))
    precision = sp.csr_array(design.T @ (sp.diags_array(weights) @ design))
    for size in (effect.shape[1] for effect in effects):
        crossed = precision[:size, size:]
        taken = crossed.T @ (sp.diags_array(1 / (1 + precision.diagonal()[:size])) @ crossed)
        precision = sp.csr_array(precision[size:, size:] - taken)
    return precision
