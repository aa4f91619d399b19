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
from sglmm.adapters.graph.roles import (
    FEW,
    Split,
    is_field,
    is_flat,
    is_gaussian,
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
        self.split = split = _served(model, posterior_split(model, split) if target == "posterior" else split)
        self.flat = [v for v in split.coefficients if target != "posterior" or is_flat(v)]
        self.hyper = Hyperparameters(model, split.hyper)
        self._data = {v: model.rvs_to_values[v] for v in model.observed_RVs}
        self._means = {v: self._mean(v) for v in (*split.latent, *split.coefficients)}
        reader = self._reader()
        self.terms = read_terms(model, reader, split.hyper)
        for variable in self._means:
            if self.linear(variable) is None:
                raise _unserved(variable, "has a mean that is not linear in the other Gaussian variables")
        self.rows = [row for v in split.reported for row in row_names(model, v)]

    def _mean(self, variable: Any) -> Any:
        zeros = pt.constant(np.zeros(shape_of(variable)))
        return zeros if is_field(variable) or variable in self.flat else zeros + variable.owner.inputs[2]

    def _reader(self) -> AffineReader:
        values = dict(zip(self.hyper.variables, self.hyper.natural(self.hyper.start([])), strict=True))
        return AffineReader(self._means, values, self._data)

    def program(self, outputs: Sequence[Any]) -> Program:
        """Expressions as functions of the hyperparameters, with each Gaussian variable at its mean."""
        return Program(self.hyper.variables, outputs, {**self._means, **self._data})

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


def _served(model: pm.Model, split: Split) -> Split:
    """Refuse what Laplace's method cannot integrate."""
    free = [*split.latent, *split.reported]
    for variable in free:
        if not variable.dtype.startswith("float"):
            raise _unserved(variable, "is discrete")
    for variable in split.latent:
        if not is_gaussian(model, variable):
            raise _unserved(variable, "is a latent variable that is not Gaussian")
    for variable in split.reported:
        constrained = model.rvs_to_transforms[variable] is not None
        if prod(shape_of(variable)) > FEW and (variable in split.hyper or constrained):
            raise _unserved(variable, "has many elements and is not a Gaussian variable with a linear role")
    for variable in parents([source for v in free for source in spread_inputs(model, v)], set(free)):
        if variable in split.latent:
            raise _unserved(variable, "is latent, yet sets the spread of another variable")
    if split.doubtful:
        names = [v.name for v in split.doubtful]
        rest = [v.name for v in split.latent]
        raise InputError(
            f"{listing(names)} has a fixed scale, so it could be a random effect or a set of coefficients. "
            f"Pass latent={[*rest, *names]} to integrate it out, or latent={rest} to estimate it."
        )
    return split


def _unserved(variable: Any, reason: str) -> InputError:
    return InputError(f"{variable.name!r} {reason}, so Laplace's method cannot serve this model. Use adapters.nuts.")
