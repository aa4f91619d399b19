"""Gaussian variables of any other kind, known only through PyMC's density of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import TruncatedNormalRV
from pytensor.gradient import NullTypeGradError

from sglmm.adapters.graph.nodes import substituted
from sglmm.adapters.graph.roles import shape_of
from sglmm.program import Program


def density_of(model: pm.Model, variable: Any, value: Any) -> Any:
    """The variable's log density at `value`, as an expression in the model's own variables.

    `pm.logp` may swap a random parent for a copy, so the parents are hidden from it.
    """
    hidden = {parent: parent.type() for parent in model.basic_RVs if parent is not variable}
    place = value.type()
    density = pm.logp(_with_finite_bounds(substituted([variable], hidden)[0], place), place)
    shown = {stand_in: parent for parent, stand_in in hidden.items()}
    return substituted([density], shown | {place: value}, keep=model.basic_RVs)[0]


def _with_finite_bounds(variable: Any, value: Any) -> Any:
    """PyMC's derivatives of a truncated Normal are NaN at an infinite bound. One 20 sd out is the same law."""
    if not isinstance(variable.owner.op, TruncatedNormalRV):
        return variable
    mean, sd, lower, upper = variable.owner.inputs[2:]
    lower, upper = (
        pt.switch(pt.isinf(lower), pt.minimum(pt.minimum(mean, upper), value) - 20 * sd, lower),
        pt.switch(pt.isinf(upper), pt.maximum(pt.maximum(mean, lower), value) + 20 * sd, upper),
    )
    return pm.TruncatedNormal.dist(mean, sd, lower=lower, upper=upper)


def is_quadratic(model: pm.Model, variable: Any, others: Mapping[Any, Any]) -> bool:
    """Whether the density's gradient is affine and not constant, at the given values of the other variables."""
    if model.rvs_to_transforms[variable] is not None:
        return False
    value = variable.type()
    fixed = {v: pt.as_tensor(x) for v, x in others.items()} | {v: model.rvs_to_values[v] for v in model.observed_RVs}
    try:
        (density,) = substituted([density_of(model, variable, value).sum()], fixed)
        gradient = pt.grad(density, value, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return False
    program = Program([value], [gradient])
    for first, second in np.random.default_rng(0).normal(size=(3, 2, *shape_of(variable))) * 3:
        for size in (1e-3, 1.0, 1e3):
            low, middle, high = (program(size * (first + step * second))[0] for step in (-1, 0, 1))
            if not np.abs(low + high - 2 * middle).max() < 1e-6 * np.abs(high - low).max():
                return False
    return True
