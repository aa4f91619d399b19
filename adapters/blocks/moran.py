"""The leading eigenvectors of the Moran operator PAP, where P projects off the covariates."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh, orth
from scipy.sparse.linalg import LinearOperator, eigsh

from sglmm.arrays import Floats
from sglmm.errors import InputError

_DENSE_AREAS = 1200
_LARGEST_SPECTRUM = 8000


def orthonormal(covariates: Floats) -> Floats:
    lengths = np.linalg.norm(covariates, axis=0)
    return orth(covariates[:, lengths > 0] / lengths[lengths > 0]) if lengths.any() else covariates[:, :0]


def _dense_operator(adjacency: sp.csr_array, span: Floats) -> Floats:
    half = adjacency.toarray() - span @ (adjacency @ span).T
    return half - (half @ span) @ span.T


def rank_for_share(adjacency: sp.csr_array, span: Floats, share: float) -> int:
    if len(span) > _LARGEST_SPECTRUM:
        raise InputError(f"A share needs every eigenvalue. Above {_LARGEST_SPECTRUM:,} areas, give Moran a count.")
    spectrum = eigh(_dense_operator(adjacency, span), eigvals_only=True)[::-1]
    positive = np.cumsum(spectrum[spectrum > 1e-9])
    return int(np.searchsorted(positive, share * positive[-1])) + 1 if len(positive) else 1


def moran_vectors(adjacency: sp.csr_array, span: Floats, rank: int) -> Floats:
    """`span` is an orthonormal basis of the covariates."""
    size = len(span)
    if rank >= size:
        raise InputError(f"Moran({rank}) asks for too many vectors: there are {size} areas. Use approx=Exact().")
    if size <= _DENSE_AREAS or rank > size / 4:
        spectrum, vectors = eigh(_dense_operator(adjacency, span), subset_by_index=(size - rank, size - 1))
    else:

        def apply(vector: Floats) -> Floats:
            product = adjacency @ (vector - span @ (span.T @ vector))
            return product - span @ (span.T @ product)

        operator = LinearOperator((size, size), matvec=apply, dtype=float)
        spectrum, vectors = eigsh(operator, rank, which="LA", v0=np.random.default_rng(0).normal(size=size), tol=1e-9)
    if (positive := int((spectrum > 1e-9).sum())) < rank:
        raise InputError(
            f"Moran({rank}) asks for too many vectors: only {positive} describe positive spatial dependence. "
            "Lower the rank, or use approx=Exact()."
        )
    return vectors
