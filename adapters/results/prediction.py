"""Predictions at the rows of a table."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sglmm.adapters.results.mixture import Mixture
from sglmm.adapters.results.posterior import Posterior
from sglmm.catalogue.recipe import Recipe, recipe_of
from sglmm.errors import InputError, unknown

_ENTRIES = 2**23  # components × rows, in one piece of work


def required_recipe(posterior: Posterior) -> Recipe:
    if (recipe := recipe_of(posterior.model)) is None:
        raise InputError(
            "Only a catalogue model knows how to turn rows into predictions. For a hand-written model, "
            "add a pm.Deterministic and read it from fit.idata."
        )
    return recipe


def predict(posterior: Posterior, new: Any, scale: str, exceed: float | None, offset: bool) -> pd.DataFrame:
    if scale not in ("response", "link"):
        raise unknown("scale", scale, ("response", "link"))
    if exceed is not None and not (isinstance(exceed, Real) and np.isfinite(exceed)):
        raise InputError(f"exceed must be one finite number, a threshold on the {scale} scale, not {exceed!r}.")
    recipe = required_recipe(posterior)
    index, rows = recipe.rows(new, offset)
    inflated = scale == "response" and "zero_prob" in posterior.model.named_vars
    factors = 1 - posterior.values("zero_prob") if inflated else None
    length, pieces = max(1, _ENTRIES // len(posterior.weights)), []
    for start in range(0, len(rows), length):
        mixture = posterior.predictor(rows[start : start + length])
        if scale == "response":
            mixture = replace(mixture, link=recipe.link, factors=factors)
        pieces.append(describe(mixture, exceed))
    return pd.concat(pieces).set_axis(index)


def describe(mixture: Mixture, exceed: float | None) -> pd.DataFrame:
    with np.errstate(divide="ignore", over="ignore"):
        mean, sd = mixture.moments()
        columns = {"mean": mean, "sd": sd, "lower": mixture.quantile(0.025), "upper": mixture.quantile(0.975)}
        return pd.DataFrame(columns if exceed is None else columns | {"p_exceed": mixture.above(exceed)})
