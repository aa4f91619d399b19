"""The plane on which distances are measured."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from sglmm.arrays import Floats
from sglmm.errors import InputError


def read_crs(crs: Any) -> Any:
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"crs={crs!r} is not a coordinate reference system. Try 'EPSG:4326'.") from error


def in_crs(shapes: Any, crs: Any, name: str) -> Any:
    """A GeoSeries in the CRS of the thing called `name`."""
    if (shapes.crs is None) != (crs is None):
        has, lacks = (name, "the polygons have") if shapes.crs is None else ("The polygons", f"{name} has")
        raise InputError(f"Only one layer has a coordinate reference system ({has}); {lacks} none. Set it on both.")
    return shapes if crs is None or shapes.crs == crs else shapes.to_crs(crs)


def reproject(points: Floats, source: Any, target: Any) -> Floats:
    import pyproj

    if source == target:
        return points
    moved = np.column_stack(pyproj.Transformer.from_crs(source, target, always_xy=True).transform(*points.T))
    if not np.isfinite(moved).all():
        raise InputError(f"Some coordinates lie outside their coordinate reference system, {source.name}.")
    return moved


@dataclass(frozen=True)
class Plane:
    """The data's own coordinates, or for longitude and latitude an equidistant projection in km.

    The projection is centred on the data's mean direction, so the 180° meridian and the poles are no trouble.
    """

    crs: Any = None
    centre: tuple[float, float] | None = None

    @classmethod
    def around(cls, points: Floats, crs: Any) -> Self:
        if crs is None or not crs.is_geographic:
            return cls(crs)
        longitude, latitude = np.radians(_degrees(points)).T
        x, y = np.mean(np.cos(latitude) * [np.cos(longitude), np.sin(longitude)], axis=1)
        centre = np.degrees([np.arctan2(y, x), np.arctan2(np.sin(latitude).mean(), np.hypot(x, y))])
        return cls(crs, (round(float(centre[0]), 6), round(float(centre[1]), 6)))

    @cached_property
    def projected_crs(self) -> Any:
        if self.centre is None:
            return self.crs
        return read_crs("+proj=aeqd +lon_0={} +lat_0={} +datum=WGS84 +units=km".format(*self.centre))

    def __call__(self, points: Floats, crs: Any) -> Floats:
        """Points given in `crs`, on this plane."""
        if (crs is None) != (self.crs is None):
            has, lacks = ("The new data", "the fitted data") if self.crs is None else ("The fit", "the new data")
            raise InputError(f"{has} has a coordinate reference system but {lacks} has none. Set it on both.")
        if crs is None:
            return points
        return reproject(_degrees(points) if crs.is_geographic else points, crs, self.projected_crs)


def _degrees(points: Floats) -> Floats:
    if points.shape[1] != 2 or np.any(np.abs(points) > (360, 90)):
        raise InputError(
            "The coordinate reference system is geographic, but the coordinates are not longitude (first, "
            "within ±360) and latitude (second, within ±90). Check their order, and the crs."
        )
    return points
