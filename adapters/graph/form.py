"""A PyMC model in latent Gaussian form. This is all that the Laplace-based adapters know of it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from sglmm.adapters.graph.affine import AffineReader, Linear
from sglmm.adapters.graph.hyper import Hyperparameters
from sglmm.adapters.graph.names import row_names
from sglmm.adapters.graph.nodes import parents
from sglmm.adapters.graph.quadratic import is_quadratic
from sglmm.adapters.graph.roles import (
    FEW,
    Split,
    is_field,
    is_flat,
    is_gaussian,
    is_zero_sum,
    known_values,
    shape_of,
    split_variables,
    spread_inputs,
)
from sglmm.adapters.graph.terms import read_terms
from sglmm.errors import InputError, listing
from sglmm.program import Program

# "ml" maximises over the coefficients, "reml" integrates them without their prior, "posterior" with it.
type Target = Literal["ml", "reml", "posterior"]


class Form:
    """Hyperparameters θ; Gaussian variables given θ; and terms, each a likelihood of a linear predictor."""

    def __init__(self, model: pm.Model, target: Target, latent: Sequence[str] | None = None) -> None:
        self.model, self.target = model, target
        split = split_variables(model, latent)
        self.split = split = posterior_split(model, split) if target == "posterior" else split
        _refuse_unserved(model, split)
        self.flat = [v for v in split.coefficients if target != "posterior" or is_flat(v)]
        self.hyper, self.known = Hyperparameters(model, split.hyper), known_values(model)
        self._start = dict(zip(self.hyper.variables, self.hyper.natural(self.hyper.start([])), strict=True))
        self._means = {v: pt.constant(np.zeros(shape_of(v))) for v in (*split.latent, *split.coefficients)}
        # The Gaussian variables whose node does not give a linear mean and a covariance. Their priors become terms.
        self.by_density: list[Any] = []
        for variable in (v for v in model.free_RVs if v in self._means):
            if not (variable in self.flat or is_field(variable) or is_zero_sum(variable)):
                self._read_prior(variable)
        self.terms = read_terms(model, self._reader(), split.hyper, self.known, self.by_density)
        self.rows = [row for v in split.reported for row in row_names(model, v)]

    def _read_prior(self, variable: Any) -> None:
        spreads = set(parents(spread_inputs(self.model, variable), set(self.model.free_RVs)))
        if is_gaussian(self.model, variable) and spreads.isdisjoint(self._means):
            if self._reader().linear(mean := variable.owner.inputs[2]):
                self._means[variable] = self._means[variable] + mean
                return
        elif not is_flat(variable) and not is_quadratic(
            self.model, variable, self._start | {v: np.ones(shape_of(v)) for v in self._means}
        ):
            raise _unserved(variable, "is a latent variable that is not Gaussian")
        self.by_density.append(variable)

    def _reader(self) -> AffineReader:
        return AffineReader(self._means, self._start, self.known)

    def program(self, outputs: Sequence[Any]) -> Program:
        """Expressions as functions of the hyperparameters, with each Gaussian variable at its mean."""
        return Program(self.hyper.variables, outputs, {**self._means, **self.known})

    def linear(self, expression: Any) -> Linear | None:
        return self._small_reader.linear(expression)

    @cached_property
    def _small_reader(self) -> AffineReader:
        # The one that read the terms is let go: it holds arrays as long as the data.
        return self._reader()

    @property
    def fields(self) -> list[Any]:
        return [v for v in self.split.latent if is_field(v)]


def posterior_split(model: pm.Model, split: Split) -> Split:
    """A posterior integrates all that is Gaussian, so a doubt only decides what the summary lists."""
    many = [v for v in split.doubtful if prod(shape_of(v)) > FEW]
    coefficients = [v for v in split.coefficients if v not in many]
    others = [v for v in coefficients if not (is_gaussian(model, v) or is_flat(v))]
    return replace(
        split,
        latent=[*split.latent, *many],
        coefficients=[v for v in coefficients if v not in others],
        hyper=[*others, *split.hyper],
        doubtful=[],
    )


def _refuse_unserved(model: pm.Model, split: Split) -> None:
    """Refuse what Laplace's method cannot integrate."""
    free = [*split.latent, *split.reported]
    for variable in free:
        if not variable.dtype.startswith("float"):
            raise _unserved(variable, "is discrete")
    for variable in split.reported:
        constrained = model.rvs_to_transforms[variable] is not None
        if prod(shape_of(variable)) > FEW and (variable in split.hyper or constrained):
            raise _unserved(variable, "has many elements and is not a Gaussian variable with a linear role")
    for variable in parents(
        [source for v in (*split.hyper, *filter(is_field, free)) for source in spread_inputs(model, v)], set(free)
    ):
        if variable in split.latent:
            raise _unserved(variable, "is latent, yet sets the spread of another variable")
    if split.doubtful:
        names = [v.name for v in split.doubtful]
        rest = [v.name for v in split.latent]
        raise InputError(
            f"{listing(names)} has a fixed scale, so it could be a random effect or a set of coefficients. "
            f"Pass latent={[*rest, *names]} to integrate it out, or latent={rest} to estimate it."
        )


def _unserved(variable: Any, reason: str) -> InputError:
    return InputError(f"{variable.name!r} {reason}, so Laplace's method cannot serve this model. Use adapters.nuts.")
