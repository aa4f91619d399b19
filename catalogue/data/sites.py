"""The distinct locations of a table's rows."""

import re
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sglmm.arrays import Floats, Ints
from sglmm.catalogue.data.plane import Plane, read_crs
from sglmm.catalogue.data.table import Screen, has_geometry, numbers, require_columns, rows_where
from sglmm.errors import InputError, counted

SAME_SITE = 1e-7  # of the map's extent


def extent(points: Floats) -> float:
    """The diameter of the circle about the centroid that holds every point. Rotation does not change it."""
    return 2 * float(np.sqrt(np.square(points - points.mean(axis=0)).sum(axis=1).max()))


def location_columns(table: pd.DataFrame, coords: Sequence[str] | None) -> list[str]:
    if coords is None:
        if not has_geometry(table):
            raise InputError("Pass coords=('x', 'y') to name the coordinate columns, or use a GeoDataFrame.")
        return [table.active_geometry_name]
    if not isinstance(coords, tuple | list) or not 1 <= len(set(coords)) == len(coords) <= 3:
        raise InputError(f"coords names one to three different columns, as in coords=('x', 'y'), not {coords!r}.")
    return list(coords)


class Sites:
    """Rows at the same place share a site. Sites are in the order of their first row."""

    def __init__(self, table: pd.DataFrame, coords: Sequence[str] | None, crs: Any) -> None:
        self.columns = None if coords is None else list(coords)
        raw, own_crs = self._read(table)
        given_crs = None if crs is None else read_crs(crs)
        if given_crs is not None and own_crs is not None and given_crs != own_crs:
            raise InputError(f"crs={crs!r} contradicts the data's own, {own_crs.name}. Leave crs= out.")
        self.plane = Plane.around(raw, own_crs or given_crs)
        if self.plane.crs is None and _look_like_degrees(raw, self.columns):
            warnings.warn(
                "The coordinates look like longitude and latitude, but are taken as planar. "
                "If they are degrees, pass crs='EPSG:4326' and the range will be in km.",
                stacklevel=4,
            )
        points = self.plane(raw, self.plane.crs)
        self.extent = extent(points)
        self.fitted, first_rows = _merge(points, SAME_SITE * self.extent)
        self.points = points[first_rows]
        if len(self.points) < 2:
            raise InputError("Every row has the same location, so there is no spatial field to estimate.")

    def _read(self, table: pd.DataFrame) -> tuple[Floats, Any]:
        """The raw coordinates, and their CRS if the table states it."""
        if self.columns and (set(self.columns) <= set(table.columns) or not has_geometry(table)):
            require_columns(table, self.columns)
            Screen(table, None).columns(self.columns)
            return np.column_stack([numbers(table, table[c], f"Column {c!r}") for c in self.columns]), None
        if not has_geometry(table):
            raise InputError("The fit took its locations from a geometry, so the new data must be a GeoDataFrame.")
        import shapely

        Screen(table, None).columns([table.active_geometry_name])
        return shapely.get_coordinates(shapely.centroid(np.asarray(table.geometry))), table.crs

    def locate(self, table: pd.DataFrame, warn: bool = True) -> tuple[Ints, Floats]:
        """Each row's site, or -1 for a new one, and its place on the plane."""
        raw, crs = self._read(table)
        from_columns = self.columns and set(self.columns) <= set(table.columns)
        points = self.plane(raw, self.plane.crs if from_columns else crs)
        distance, nearest = self._tree.query(points)
        if warn and (far := distance > self.extent).any():
            warnings.warn(
                f"{rows_where(table, far)} lie far outside the fitted map, where the field is just its prior. "
                "Are the coordinates in other units (km against m), in another CRS, or swapped?",
                stacklevel=5,
            )
        return np.where(distance <= SAME_SITE * self.extent, nearest, -1), points

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points)

    def notes(self, rows_are: str) -> list[str]:
        notes = ["Longitude and latitude were projected; lengths are in km."] if self.plane.centre else []
        if len(self.points) < len(self.fitted):
            notes.append(f"{counted(len(self.fitted), rows_are)} share {counted(len(self.points), 'site')}.")
        return notes


def _merge(points: Floats, tolerance: float) -> tuple[Ints, Ints]:
    """Each point's site, and each site's first point."""
    site = np.zeros(len(points), np.int64)
    for axis in points.T:
        site = pd.factorize(site * len(points) + pd.factorize(axis)[0])[0]
    distinct = points[np.unique(site, return_index=True)[1]]
    pairs = KDTree(distinct, balanced_tree=False).query_pairs(tolerance, output_type="ndarray")
    if len(pairs):
        links = sp.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(distinct),) * 2)
        site = pd.factorize(connected_components(links, directed=False)[1][site])[0]
    return site, np.unique(site, return_index=True)[1]


def _look_like_degrees(points: Floats, names: list[str] | None) -> bool:
    if points.shape[1] != 2 or np.any(np.abs(points).max(axis=0) > (360, 90)):
        return False
    if names and any(re.search(r"(\b|_)(lon|lng|long|longitude|lat|latitude)(\b|_)", str(n), re.I) for n in names):
        return True
    # A made-up plane starts near its origin. A region of the globe is small beside its distance from (0°, 0°).
    return bool(np.abs(points).min(axis=0).max() > max(5, np.ptp(points, axis=0).max()))
