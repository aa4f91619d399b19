"""Symmetric positive definite systems with a fixed pattern, for both the catalogue and the adapters."""

from sglmm._core.linalg.cholesky import Pattern
from sglmm._core.linalg.factor import Factor

__all__ = ["Factor", "Pattern"]
