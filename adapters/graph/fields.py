"""A model's fields as terms, and the approximation that the user chose for each."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from sglmm._core.arrays import Floats, to_dense
from sglmm._core.errors import InputError, listing, unknown
from sglmm._core.graphs.shapes import shape_of
from sglmm.adapters.approx import Approx, Approximation, Choice, Exact
from sglmm.adapters.contract.term import LatentTerm, Surroundings
from sglmm.adapters.graph.summands import LikelihoodTerm
from sglmm.catalogue.recipe import recipe_of


def surroundings_of(
    field: Any, model: pm.Model, terms: Sequence[LikelihoodTerm], coefficients: Sequence[Any]
) -> Surroundings:
    loadings = [term.predictor.loadings for term in terms if field in term.predictor.loadings]

    def covariates() -> Floats:
        products = (own[field].matrix.T @ own[v].matrix for own in loadings for v in coefficients if v in own)
        return np.hstack([np.empty((shape_of(field)[0], 0)), *map(to_dense, products)])

    def rows() -> Floats:
        return np.sum([np.ravel((own[field].matrix * own[field].matrix).sum(axis=0)) for own in loadings], axis=0)

    others = {v: loading.matrix.shape[1] for own in loadings for v, loading in own.items() if v not in coefficients}
    keeps_screening = all(term.likelihood.keeps_screening for term in terms)
    declared = recipe.all_terms.get(field.name) if (recipe := recipe_of(model)) else None
    return Surroundings(
        covariates,
        rows,
        observations=sum(term.likelihood.observations or term.predictor.size for term in terms),
        keeps_sparsity=all(term.likelihood.keeps_sparsity for term in terms),
        spanning=lambda count: sum(size for size in others.values() if size < count) if keeps_screening else np.inf,
        plane=declared.sites.plane if declared and declared.sites else None,
    )


def choices_by_field(fields: Iterable[LatentTerm], approx: Approx) -> dict[LatentTerm, Choice]:
    """One choice for each. A single approximation goes to the fields that it suits."""
    by_name = {field.name: field for field in fields}
    for choice in approx.values() if isinstance(approx, Mapping) else [approx]:
        if not (isinstance(choice, Approximation) or (isinstance(choice, str) and choice == "auto")):
            raise InputError(f"approx must be 'auto', or an object such as Exact() or Eigen(50), not {choice!r}.")

    def suits(field: LatentTerm, choice: Choice) -> bool:
        return isinstance(choice, (str, *field.approximations))

    if not isinstance(approx, Mapping):
        if not any(field.has_choice for field in by_name.values()) and approx not in ("auto", Exact()):
            raise InputError(f"The model has no spatial field for {approx} to approximate. Leave approx= out.")
        approx = dict.fromkeys([name for name, field in by_name.items() if suits(field, approx)] or by_name, approx)
    for name, choice in approx.items():
        if name not in by_name:
            raise unknown("field in approx=", name, by_name)
        if not suits(field := by_name[name], choice):
            others = listing(cls.__name__ for cls in field.approximations)
            raise InputError(f"{choice} does not suit {name!r}, {field.description}. Use {others}.")
    return {field: approx.get(name, "auto") for name, field in by_name.items()}
