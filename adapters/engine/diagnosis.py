"""Checks on an optimum. Their thresholds are in standard errors or on log scales, so units do not matter."""

from collections.abc import Mapping

import numpy as np

from sglmm._core.arrays import Floats
from sglmm._core.checks import Check, verdict
from sglmm._core.errors import listing
from sglmm._core.parallel import over_rows
from sglmm.adapters.engine.optimum import Optimum

_CONVERGED = 0.1  # standard errors, which changes no conclusion
# Distances from the start on a log or logit scale. The start follows the data's units, so an undetermined
# parameter that has moved by a factor of 12 has gone to a limit. Without a profile to confirm it, 55 is asked.
NEAR_BOUNDARY, _ON_BOUNDARY = 2.5, 4.0
_INVOLVED = 0.5  # of the largest part that any coefficient has in the directions without information
# With less information than a hundredth of one event, fitted probabilities or rates have run off to zero.
_VANISHED = 0.01


def convergence_check(optimum: Optimum) -> Check:
    if optimum.is_discontinuous:
        finding = "The search ended on a spike of Laplace's approximation, where the latent mode is about to split."
        remedy = "Use nuts." if optimum.evaluation.objective.is_profiled else "Pass correct=True, or use nuts."
        return Check("convergence", False, finding, remedy)
    return verdict(
        "convergence",
        optimum.distance < _CONVERGED,
        "The search reached a maximum.",
        f"The search stopped {optimum.distance:.2g} standard errors short of a maximum.",
        "Raise the rank if the field is projected. Otherwise simplify the model, or use nuts.",
    )


def curvature_checks(optimum: Optimum, closed_sides: Mapping[int, tuple[bool, ...]]) -> list[Check]:
    """`closed_sides` says, for each undetermined element of θ, whether its profile falls away below and above."""
    hyper, singular = optimum.hyper, [j for j in closed_sides if optimum.is_undetermined[j]]
    offset = optimum.evaluation.x - optimum.evaluation.objective.centre
    at_bound = [
        j for j in singular if sum(closed_sides[j]) == 1 and hyper.is_bounded[j] and abs(offset[j]) > NEAR_BOUNDARY
    ]
    # With nothing to fix the others, a variance that has run down to zero can have a profile that never falls.
    at_bound = at_bound or [j for j in singular if hyper.is_bounded[j] and abs(offset[j]) > _ON_BOUNDARY]
    undetermined = [hyper.names[j] for j in singular if j not in at_bound]
    if optimum.is_undetermined[hyper.size :].any() and all(check.ok for check in coefficient_check(optimum)):
        pairs = zip(optimum.system.lgm.rows, optimum.is_undetermined[hyper.size :], strict=False)
        undetermined += [row for row, is_undetermined in pairs if is_undetermined]
    values = dict(zip(hyper.rows, hyper.table(optimum.evaluation.x[None, : hyper.size])[0], strict=True))
    found = ", ".join(
        f"{hyper.names[j]!r} ({values.get(hyper.names[j], optimum.evaluation.x[j]):.3g})" for j in at_bound
    )
    shape = "curves upward" if optimum.is_saddle else "is flat"
    remedy = "Fix it with pm.do, remove the term that it belongs to, or give it a prior and use quadrature."
    if optimum.is_saddle:
        remedy += " An upward curve can also be Laplace's method breaking down: compare with nuts."
    return [
        verdict(
            "hessian",
            not undetermined,
            "The curvature determines every parameter that is not on a boundary.",
            f"The likelihood {shape} in {listing(undetermined)}, so the data do not determine it.",
            remedy,
        ),
        verdict(
            "boundary",
            not at_bound,
            "No variance or share is on its boundary.",
            f"The estimate of {found} is on its boundary: "
            "the data prefer the simpler model there, or a value that the prior rules out.",
            "Fit that simpler model, or keep the term and use quadrature, whose prior holds it off the boundary.",
        ),
    ]


def _largest_effects(columns: Floats, vectors: Floats) -> Floats:
    return np.max(over_rows(lambda rows: np.abs(vectors.T @ columns[rows].T).max(axis=1), *columns.shape), axis=0)


def coefficient_check(optimum: Optimum) -> list[Check]:
    """Finds coefficients that have run off to infinity, as under separation or in a level with no events."""
    system, mode = optimum.system, optimum.evaluation.marginal.mode
    terms, count = system.lgm.terms, len(optimum.coefficients)
    loaded = [j for j, term in enumerate(terms) if any(v in term.predictor.loadings for v in system.lgm.flat)]
    if not loaded or not all(terms[j].likelihood.can_saturate for j in loaded):
        return []
    # The information along each direction of the coefficients, per squared unit of its largest effect on a row.
    information, vectors = np.linalg.eigh(mode.curvature.matrix.dense[-count:, -count:])
    effects = [_largest_effects(mode.matrices.predictors[j].design.dense[:, -count:], vectors) for j in loaded]
    loose = vectors[:, information < _VANISHED * np.max(effects, axis=0) ** 2]
    rows = system.coefficient_rows(mode.matrices)[:, -count:]
    parts = np.linalg.norm(rows @ loose, axis=1) / np.linalg.norm(rows, axis=1)
    names = [name for name, part in zip(system.lgm.rows, parts, strict=False) if part > _INVOLVED * parts.max() > 0]
    fault = f"No finite estimate for {listing(names)}: it separates the outcomes or marks rows with no events."
    remedy = "Remove or merge the term, or use quadrature, whose prior keeps it finite."
    if system.lgm.split.latent:
        remedy += " If a variance is huge too, it is the latent variables that separate them: use nuts."
    return [verdict("separation", not names, "Every coefficient has a finite estimate.", fault, remedy)]
