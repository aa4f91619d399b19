"""A fit's draws as the DataTree that ArviZ reads."""

import warnings
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from sglmm.adapters.graph.nodes import parents
from sglmm.adapters.graph.roles import shape_of
from sglmm.adapters.results.posterior import Posterior
from sglmm.arrays import Floats
from sglmm.memory import total_memory
from sglmm.program import Program

_MEMORY_SHARE = 0.1  # for any one variable


def evaluate_draws(posterior: Posterior, expressions: list[Any], draws: dict[Any, Floats]) -> list[Floats]:
    """Expressions of the free variables at each draw, by chain and draw."""
    program = Program(list(draws), expressions, posterior.known)
    results: list[Floats] = []
    for at in np.ndindex(posterior.shape):
        values = program(*(value[at] for value in draws.values()))
        results = results or [np.empty((*posterior.shape, *np.shape(v)), np.asarray(v).dtype) for v in values]
        for result, value in zip(results, values, strict=True):
            result[at] = value
    return results


def build_idata(posterior: Posterior, method: str, description: str, largest: float = np.inf) -> xr.DataTree:
    model = posterior.model

    def fits(variable: Any) -> bool:
        return 8 * prod(posterior.shape) * prod(shape_of(variable)) <= min(largest, _MEMORY_SHARE * total_memory())

    draws = posterior.draws([v for v in model.free_RVs if v in posterior.variables and fits(v)])
    derived = [v for v in model.deterministics if set(parents([v], set(model.free_RVs))) <= set(draws) and fits(v)]
    values = draws | dict(zip(derived, evaluate_draws(posterior, derived, draws) if derived else [], strict=True))
    attrs = {"inference_library": "sglmm", "method": method, "draws_from": description}
    if left_out := [v.name for v in (*posterior.variables, *model.deterministics) if not fits(v)]:
        attrs["left_out"] = ", ".join(left_out)
        warnings.warn(f"idata leaves out {attrs['left_out']}: the draws would take too much memory.", stacklevel=4)

    sample = {"chain": np.arange(posterior.shape[0]), "draw": np.arange(posterior.shape[1])}
    observed = dict(zip(model.observed_RVs, Program([], model.observed_RVs, posterior.known)(), strict=True))
    groups = {"posterior": _dataset(model, values, sample).assign_attrs(attrs)}
    if statistics := posterior.statistics():
        groups["sample_stats"] = xr.Dataset({k: (tuple(sample), v) for k, v in statistics.items()}, sample)
    if observed:
        groups["observed_data"] = _dataset(model, observed, {})
    return xr.DataTree.from_dict(groups)


def _dataset(model: Any, values: dict[Any, Floats], leading: dict[str, Any]) -> xr.Dataset:
    variables, coords = {}, dict(leading)
    for variable, value in values.items():
        named = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
        dims = [dim or f"{variable.name}_dim_{axis}" for axis, dim in enumerate(named)]
        variables[variable.name] = ((*leading, *dims), value)
        for dim, length in zip(dims, np.shape(value)[len(leading) :], strict=True):
            labels = np.asarray(model.coords.get(dim) or np.arange(length))
            coords[dim] = (
                labels
                if labels.ndim == 1 and labels.dtype.kind in "biufU"
                else [str(label) for label in model.coords[dim]]
            )
    return xr.Dataset(variables, coords)
