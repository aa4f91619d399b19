"""A Matérn field over the rows' locations, and one for each of their times."""

from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from sglmm._core.arguments import require_flag
from sglmm._core.arrays import Ints
from sglmm._core.named import Named
from sglmm.catalogue.data.sites import Sites
from sglmm.catalogue.data.times import Times
from sglmm.catalogue.fields.anisotropy import declare_anisotropy, require_plane
from sglmm.catalogue.fields.base import inputs_of
from sglmm.catalogue.fields.dynamics import Dynamics
from sglmm.catalogue.fields.matern import matern_law, smoothness
from sglmm.catalogue.fields.matern_rv import Company, MaternRV
from sglmm.catalogue.fields.space_time import SpaceTimeRV
from sglmm.catalogue.priors import Parameter, matern_range, standard_deviation
from sglmm.catalogue.terms.base import FieldTerm, Placement, Term
from sglmm.catalogue.terms.independent import NuggetTerm, add_dimension
from sglmm.catalogue.terms.time import time_notes, time_parameters

# Rougher than this a field is much like noise, and smoother ones cannot be told apart.
_ROUGHEST, _SMOOTHEST = 0.2, 5.0
_LOG_NU_SD = 0.8  # about ν = 1, which leaves the usual 0.5 to 2.5 well inside the prior
_SMOOTHNESS = Parameter(
    "nu", lambda unit: pm.Truncated.dist(pm.LogNormal.dist(0.0, _LOG_NU_SD), _ROUGHEST, _SMOOTHEST), (0.0, 20.0)
)


class MaternTerm(FieldTerm):
    description, lengths = "Matérn field", ("range",)
    sites: Sites

    def __init__(self, sites: Sites, nu: Any, anisotropic: bool = False, rows_are: str = "row") -> None:
        require_flag("anisotropic", anisotropic)
        parameters = {"sigma": standard_deviation("sigma"), "range": matern_range("range", sites.extent)}
        super().__init__("field", parameters, Placement(sites.fitted))
        is_estimated = isinstance(nu, str) and nu == "estimate"
        self.sites, self.nu = sites, nu if is_estimated else smoothness(nu, "'estimate'")
        self.notes, self.options, self._is_anisotropic = sites.notes(rows_are), {"nu": self.nu}, bool(anisotropic)
        self._company = _Gathering()
        if is_estimated:
            self.parameters["nu"] = _SMOOTHNESS
        if anisotropic:
            require_plane(sites.points.shape[1])
            self.description, self.options["anisotropic"] = "anisotropic Matérn field", True
            self.notes.append(
                "The range is the geometric mean of the longest and the shortest. The angle is the direction of the "
                "longest, in degrees anticlockwise from the first coordinate's axis (east)."
            )

    def sibling(self, name: str, suffix: str, shares: bool, typical: float = 1.0) -> Self:
        """It may have its own range. The smoothness and the anisotropy are always the entry's."""
        other = super().sibling(name, suffix, shares, typical)
        if "nu" in self.parameters:
            other.parameters["nu"] = self.parameters["nu"]
        return other

    def apart(self) -> Self:
        if self._is_anisotropic:  # which the parts share
            return self
        other = copy(self)
        other._company = _Gathering()  # noqa: SLF001 (this class's own)
        return other

    def law(self, parameters: Named[Any]) -> tuple[MaternRV, dict[str, Any]]:
        """The operation of the field in space, and its inputs."""
        anisotropy = declare_anisotropy("anisotropy") if self._is_anisotropic else False
        nu = parameters.get("nu", self.nu)
        return matern_law(pt.constant(self.sites.points), parameters.sigma, parameters.range, nu, anisotropy)

    def register(self, law: Any, name: str, dim: str, **over_time: Any) -> Any:
        variable = pm.modelcontext(None).register_rv(law, name, dims=(dim,))
        self._company.add(variable, **over_time)
        return variable

    def declare(self, name: str, parameters: Named[Any]) -> Any:
        add_dimension("site", len(self.sites.points))
        op, inputs = self.law(parameters)
        return self.register(op.variable(inputs), name, "site")

    def place(self, table: pd.DataFrame) -> Placement:
        return Placement(*self.sites.locate(table))

    def over_time(self, times: Times, dynamics: Dynamics) -> Term:
        return SpaceTimeTerm(self, times, dynamics)

    def nugget(self) -> NuggetTerm:
        sites = self.sites
        return NuggetTerm(
            sites.fitted, "site", len(sites.points), lambda table: Placement(*sites.locate(table, warn=False))
        )


class _Gathering:
    """Tells each of the variables of a term and its siblings about them all."""

    def __init__(self) -> None:
        self._tags: list[Any] = []
        self._ranges: set[Any] = set()
        self._company = Company()

    def add(self, variable: Any, **over_time: Any) -> None:
        self._tags.append(variable.tag)
        self._ranges.add(inputs_of(variable).range)
        self._company = replace(self._company, fields=len(self._tags), shares_range=len(self._ranges) == 1, **over_time)
        for tag in self._tags:
            tag.company = self._company


class SpaceTimeTerm(Term):
    """An element for each distinct pair of a time and a site. A row's `points` are its coordinates, site and time."""

    sites: Sites
    times: Times

    def __init__(self, space: MaternTerm, times: Times, dynamics: Dynamics) -> None:
        self._space, self._dynamics = space, dynamics
        self.sites, self.times, self.lengths = space.sites, times, space.lengths
        places = space.fitted.positions
        self._cells, positions = np.unique(self._keys(times.fitted, places), return_inverse=True)
        points = np.column_stack([self.sites.points[places], places, times.values[times.fitted]])
        parameters = space.parameters | time_parameters(dynamics, times, "time")
        super().__init__(space.name, parameters, Placement(positions, points))
        self.notes = time_notes(dynamics, times, self.name)

    def _keys(self, steps: Ints, places: Ints) -> Ints:
        return steps.astype(np.int64) * len(self.sites.points) + places

    def place(self, table: pd.DataFrame) -> Placement:
        (places, coordinates), (steps, times) = self.sites.locate(table), self.times.locate(table)
        cells = pd.Index(self._cells).get_indexer(self._keys(steps, places))
        return Placement(np.where((places < 0) | (steps < 0), -1, cells), np.column_stack([coordinates, places, times]))

    def location_of(self, placement: Placement) -> Ints:
        assert placement.points is not None
        return placement.points[:, -2].astype(np.int64)

    def declare(self, name: str, parameters: Named[Any]) -> Any:
        dynamics, dim, labels = self._dynamics, f"cell_{self.name}", self.times.labels()
        steps, places = np.divmod(self._cells, len(self.sites.points))
        add_dimension(dim, [f"{place}:{labels[step]}" for step, place in zip(steps, places, strict=True)])
        space, inputs = self._space.law(parameters)
        constants = {"times": pt.constant(dynamics.times), "steps": pt.constant(steps), "places": pt.constant(places)}
        law = SpaceTimeRV(space=space, dynamics=dynamics.name).variable({**parameters, **inputs, **constants})
        sizes = {"cells": len(steps), "times": len(labels), "is_correlated": bool(dynamics.lags)}
        return self._space.register(law, name, dim, **sizes, pairs=float(np.square(np.bincount(steps)).sum() / 2))
