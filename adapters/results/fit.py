"""The one result type of every adapter."""

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import pymc as pm

from sglmm.adapters.approx import Approximation, Moran
from sglmm.adapters.results.checks import Check, Checks
from sglmm.adapters.results.estimates import Estimates
from sglmm.adapters.results.posterior import Posterior
from sglmm.adapters.results.prediction import predict, surface, survival
from sglmm.adapters.threads import one_thread
from sglmm.catalogue.recipe import recipe_of

if TYPE_CHECKING:
    import xarray as xr

_RESTRICTED = (
    "The field is restricted to be orthogonal to the covariates. That changes what the coefficients mean, "
    "and their intervals can be far too narrow."
)


class Fit:
    """A fitted model. Adapters make these.

    Attributes:
        method: the adapter's name.
        model: the `pm.Model` that was fitted.
        approx: how each field was represented, by its name.
        checks: named checks with remedies. `checks.ok` says whether all passed.
        loglik: for likelihood fits, the log marginal likelihood with every constant. Otherwise None.
        cov: for likelihood fits, the estimates' covariance on the unconstrained scale. Otherwise None.
        log_evidence: for `quadrature`, the log marginal density of the data. Otherwise None.
    """

    def __init__(
        self,
        method: str,
        title: str,
        estimates: Estimates,
        posterior: Posterior,
        approx: dict[str, Approximation],
        checks: Iterable[Check],
        notes: Iterable[str],
        *,
        loglik: float | None = None,
        cov: pd.DataFrame | None = None,
        log_evidence: float | None = None,
    ) -> None:
        self.method, self.approx, self.checks = method, approx, Checks(checks)
        self.model: pm.Model = posterior.model
        self.loglik, self.cov, self.log_evidence = loglik, cov, log_evidence
        self._title, self._estimates, self._posterior, self._notes = title, estimates, posterior, list(notes)

    def summary(self) -> pd.DataFrame:
        """A row per parameter: the estimate (a maximum, or a posterior median), its sd and a 95% interval."""
        return self._estimates.table()

    def predict(
        self, new: Any = None, scale: str = "response", exceed: float | None = None, *, offset: bool = True
    ) -> pd.DataFrame:
        """The mean at each row of `new`, or at the fitted rows, with its sd and a 95% interval.

        `scale` is "response" or "link". `exceed` adds the probability of exceeding that value on that scale.
        `offset=False` leaves the offset out, which gives rates or relative risks.
        """
        with one_thread():
            return predict(self._posterior, new, scale, exceed, offset)

    def surface(
        self, scale: str = "response", exceed: float | None = None, *, path: str | Path | None = None
    ) -> "xr.Dataset":
        """An aggregated model's rate per unit of exposure in each cell, with the columns of `predict` as variables.

        With `path`, they are also written there as the bands of a GeoTIFF.
        """
        with one_thread():
            return surface(self._posterior, scale, exceed, path)

    def survival(self, new: Any, times: Any = None) -> pd.DataFrame:
        """A Cox model's probability of surviving past each of `times`, for each row of `new`.

        The bands include the uncertainty of the baseline hazard. By default the times span the events.
        """
        with one_thread():
            return survival(self._posterior, new, times)

    @cached_property
    def idata(self) -> "xr.DataTree":
        """Draws for ArviZ, made on first use. A likelihood fit's come from its normal approximation."""
        from sglmm.adapters.results.idata import build_idata

        with one_thread():
            return build_idata(self._posterior, self.method, self._title)

    def _heading(self) -> list[str]:
        recipe = recipe_of(self.model)
        lines = [*([recipe.description] if recipe else []), f"{self.method}: {self._title}."]
        lines += [f"{name}: {approx}" for name, approx in self.approx.items()]
        lines += [*self._notes, *(recipe.notes if recipe else [])]
        if any(isinstance(approx, Moran) for approx in self.approx.values()):
            lines.append(_RESTRICTED)
        totals = {"Log-likelihood": self.loglik, "Log evidence": self.log_evidence}
        return lines + [f"{name}: {value:.3f}" for name, value in totals.items() if value is not None]

    def __repr__(self) -> str:
        table = self.summary().rename_axis(None).to_string(float_format="{:.4g}".format)
        return "\n\n".join(["\n".join(self._heading()), table, f"Checks\n{self.checks}"])
