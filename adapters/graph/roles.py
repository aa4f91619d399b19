"""Sorts a model's free variables into latent variables, coefficients and hyperparameters."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import FlatRV
from pymc.distributions.multivariate import ZeroSumNormalRV
from pytensor.graph import Apply, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.sharedvar import TensorSharedVariable
from pytensor.tensor.subtensor import AdvancedSubtensor

from sglmm.adapters.graph.nodes import is_product, parents, rearranges, scalar_name, upstream, value_inputs
from sglmm.catalogue.fields.base import FieldRV
from sglmm.catalogue.recipe import recipe_of
from sglmm.errors import InputError, listing, unknown
from sglmm.program import Program

# A vector longer than this is hardly a set of hyperparameters, nor plainly a set of coefficients.
FEW = 20


@dataclass(frozen=True)
class Split:
    latent: list[Any]
    coefficients: list[Any]
    hyper: list[Any]
    idle: list[Any]  # no likelihood or potential depends on these, so they integrate to one
    doubtful: list[Any]  # Gaussian with a fixed scale, yet used as random effects are

    @property
    def reported(self) -> list[Any]:
        return [*self.coefficients, *self.hyper]

    def describe(self) -> list[str]:
        lines = [f"Integrated out: {', '.join(v.name for v in self.latent) or 'nothing'}."]
        if self.idle:
            lines.append(f"Left out, since the data do not depend on them: {', '.join(v.name for v in self.idle)}.")
        return lines


def shape_of(variable: Any) -> tuple[int, ...]:
    if None not in variable.type.shape:
        return variable.type.shape
    # Ones stand in for the random variables, so that nothing is drawn.
    random = [v for v in ancestors([variable]) if v.owner and isinstance(v.owner.op, RandomVariable) and v.index == 1]
    ones = {v: pt.ones(v.owner.op._infer_shape(v.owner.inputs[1], v.owner.inputs[2:]), v.dtype) for v in random}
    return np.shape(Program([], [variable], ones)()[0])


def known_values(model: pm.Model) -> dict[Any, Any]:
    """The observations, and named data as it stands now, so that a later `set_value` cannot reach a fit."""
    frozen = {v: pt.constant(v.get_value()) for v in model.data_vars if isinstance(v, TensorSharedVariable)}
    return frozen | {v: model.rvs_to_values[v] for v in model.observed_RVs}


def is_field(variable: Any) -> bool:
    return isinstance(variable.owner.op, FieldRV)


def is_gaussian(model: pm.Model, variable: Any) -> bool:
    """Whether the variable is one whose Gaussian law can be read from its node."""
    plain = model.rvs_to_transforms[variable] is None
    op = variable.owner.op
    return is_field(variable) or (
        plain and (isinstance(op, NormalRV) or (isinstance(op, MvNormalRV) and variable.ndim == 1))
    )


def is_zero_sum(variable: Any) -> bool:
    return isinstance(variable.owner.op, ZeroSumNormalRV) and variable.ndim == 1


def is_flat(variable: Any) -> bool:
    return isinstance(variable.owner.op, FlatRV)


def spread_inputs(model: pm.Model, variable: Any) -> list[Any]:
    """A variable's parameters, without the mean if it is Gaussian."""
    has_mean = isinstance(variable.owner.op, NormalRV | MvNormalRV) and model.rvs_to_transforms[variable] is None
    return list(variable.owner.inputs[3:] if has_mean else variable.owner.inputs)


def split_variables(model: pm.Model, latent: Sequence[str] | None) -> Split:
    """The roles that the graph implies. `latent` overrides which variables are integrated out."""
    if not isinstance(model, pm.Model):
        raise InputError(f"The model must be a pm.Model, not {type(model).__name__}.")
    usage = _Usage(model)
    free = [v for v in model.free_RVs if v in usage.reached]
    if not free:
        raise InputError("The model has nothing to fit: no free variable reaches an observed variable or a Potential.")
    hyper = usage.hyperparameters(free)
    if recipe := recipe_of(model):
        # An edit reorders a model's variables, and should not reorder its summary.
        hyper.sort(key=lambda v: [*recipe.parameters, v.name].index(v.name))
    rest = [v for v in free if v not in hyper]
    random = [v for v in rest if is_field(v) or usage.has_estimated_scale(v, hyper)]
    doubtful = [v for v in rest if v not in random and usage.looks_random(v, alone=not random)]
    if latent is not None:
        random, doubtful = _named(model, latent, free), []
    return Split(
        latent=random,
        coefficients=[v for v in rest if v not in random],
        hyper=[v for v in hyper if v not in random],
        idle=[v for v in model.free_RVs if v not in free],
        doubtful=doubtful,
    )


def _named(model: pm.Model, latent: Sequence[str], free: list[Any]) -> list[Any]:
    names = [latent] if isinstance(latent, str) else [getattr(name, "name", name) for name in latent]
    for name in names:
        if name not in [v.name for v in model.free_RVs]:
            raise unknown("free variable in latent=", name, [v.name for v in free])
    if left := [v.name for v in free if is_field(v) and v.name not in names]:
        raise InputError(f"A field is always integrated out. Add {listing(left)} to latent=.")
    return [v for v in free if v.name in names]


class _Usage:
    """How the likelihoods, potentials and priors use each variable."""

    def __init__(self, model: pm.Model) -> None:
        self._model, self._free = model, set(model.free_RVs)
        self._clients: dict[Variable, list[Apply]] = defaultdict(list)
        self.reached = set(upstream([*model.observed_RVs, *model.potentials], ()))
        for node in {v.owner for v in self.reached if v.owner}:
            for source in value_inputs(node):
                self._clients[source].append(node)

    def hyperparameters(self, free: list[Any]) -> list[Any]:
        model = self._model
        spreads = set(parents([source for v in free for source in spread_inputs(model, v)], self._free))
        found = []
        for variable in free:
            size = prod(shape_of(variable))
            if is_field(variable):
                continue
            if variable in spreads:
                found.append(variable)
            elif size > 1 and self.has_estimated_scale(variable, list(self._free - {variable}), own_only=True):
                continue
            elif size <= FEW and (model.rvs_to_transforms[variable] is not None or self._acts_on_others(variable)):
                found.append(variable)
        return found

    def _views(self, variable: Variable, through_sums: bool) -> list[Variable]:
        """The variable and the expressions that only rearrange it or, if asked, are linear in it."""
        views = [variable]
        for view in views:
            for node in self._clients[view]:
                output, name = node.outputs[0], scalar_name(node.outputs[0])
                others = parents([source for source in node.inputs if source is not view], self._free)
                linear = (through_sums or not others) and name in ("Add", "Sub", "Neg")
                scaled = not others and (name in ("Mul", "TrueDiv") or (through_sums and is_product(node)))
                if (rearranges(node) or linear or scaled) and output not in views:
                    views.append(output)
        return views

    def _acts_on_others(self, variable: Any) -> bool:
        """Whether it is bent by a function before it meets any data, or multiplies a larger variable."""
        size = prod(shape_of(variable))
        for view in self._views(variable, through_sums=False):
            for node in self._clients[view]:
                name = scalar_name(node.outputs[0])
                others = parents([source for source in node.inputs if source is not view], self._free)
                if name in ("Mul", "TrueDiv") and any(prod(shape_of(other)) > size for other in others):
                    return True
                if name in ("Exp", "Sigmoid", "Softplus", "Abs", "Sqr", "Tanh") and size == 1:
                    return view.type.shape.count(1) == view.ndim and self._is_parameter(node.outputs[0])
        return False

    def _is_parameter(self, variable: Variable) -> bool:
        """Whether the expression is used by more than potentials."""
        return variable in set(upstream(self._model.observed_RVs, ())) or not self._model.observed_RVs

    def has_estimated_scale(self, variable: Any, hyper: list[Any], own_only: bool = False) -> bool:
        if prod(shape_of(variable)) == 1:
            return False
        scales = spread_inputs(self._model, variable)
        for view in [] if own_only else self._views(variable, through_sums=True):
            for node in self._clients[view]:
                if scalar_name(node.outputs[0]) in ("Mul", "TrueDiv") or is_product(node):
                    scales += [source for source in node.inputs if source is not view]
        # `pm.do` turns a scale into named data. The effects that it scales are still random.
        fixed = [v for v in self._model.data_vars if not v.ndim and self._is_indexed(variable)]
        return bool(parents(scales, {*hyper, *fixed}))

    def _is_indexed(self, variable: Any) -> bool:
        views = self._views(variable, through_sums=False)
        return any(isinstance(node.op, AdvancedSubtensor) for view in views for node in self._clients[view])

    def looks_random(self, variable: Any, alone: bool) -> bool:
        views = self._views(variable, through_sums=False)
        in_regression = any(is_product(node) for view in views for node in self._clients[view])
        many = prod(shape_of(variable)) > FEW
        return not is_flat(variable) and not in_regression and (many or (alone and self._is_indexed(variable)))
