"""Neighbourhood graphs, and the area that each row belongs to."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from sglmm.arrays import Ints
from sglmm.catalogue.data.levels import match_labels
from sglmm.catalogue.data.plane import in_crs
from sglmm.catalogue.data.table import Screen, has_geometry, refuse_rows, require_columns
from sglmm.catalogue.fields.lattice import Lattice
from sglmm.errors import InputError, counted, listing


@dataclass(frozen=True)
class NamedGraph:
    """The two parts of a libpysal `Graph` that are read."""

    sparse: sp.csr_array
    unique_ids: pd.Index


def read_graph(graph: Any) -> tuple[Lattice, pd.Index | None]:
    """The graph as a lattice, and its ids if it has any."""
    ids = getattr(graph, "unique_ids", getattr(graph, "id_order", None))
    weights = graph.sparse if ids is not None else graph
    if not (sp.issparse(weights) or isinstance(weights, np.ndarray)):
        raise InputError(f"graph must be a libpysal Graph or W, or a sparse matrix, not {type(graph).__name__}.")
    if weights.ndim != 2 or weights.shape[0] != weights.shape[1]:
        raise InputError(f"The graph's matrix must be square, but its shape is {weights.shape}.")
    entries = sp.coo_array(sp.csr_array(weights, dtype=float))
    if not np.all(np.isfinite(entries.data) & (entries.data >= 0)):
        raise InputError("The graph has negative or missing weights. Pass its adjacency matrix of zeros and ones.")
    # libpysal stores an island as a self-loop of weight zero.
    linked = (entries.data > 0) & (entries.row != entries.col)
    size = weights.shape[0]
    ends = np.sort(np.column_stack(entries.coords)[linked].astype(np.int64), axis=1)
    edges = np.column_stack(np.divmod(np.unique(ends[:, 0] * size + ends[:, 1]), size))
    if not len(edges):
        raise InputError("The graph has no edges: no area has a neighbour. For points, use catalogue.matern.")
    if 2 * len(edges) != len(ends) or np.any(entries.data[linked] != 1):
        warnings.warn(
            "The graph is asymmetric or weighted. It was made symmetric and binary: "
            "two areas are neighbours if either lists the other.",
            stacklevel=4,
        )
    return Lattice.of(size, edges), None if ids is None else pd.Index(ids)


def queen_contiguity(polygons: Any) -> Lattice:
    """Polygons are neighbours if they meet anywhere, even where they share no vertex."""
    import shapely

    shapes = np.asarray(polygons)
    if not np.isin(shapely.get_dimensions(shapes), 2).all():
        raise InputError("Contiguity needs polygons. Pass graph=, or use catalogue.matern for points.")
    first, second = shapely.STRtree(shapes).query(shapes, predicate="intersects")
    return read_graph(sp.coo_array((np.ones(len(first)), (first, second)), shape=(len(shapes),) * 2))[0]


class Areas:
    """A lattice with an id for each area. Rows find their area by the `column`, or else by their index."""

    def __init__(self, table: pd.DataFrame, graph: Any, column: str | None) -> None:
        self.column = column
        require_columns(table, [column] if column else [])
        if graph is None:
            self.lattice, ids = self._from_polygons(table)
        else:
            self.lattice, ids = read_graph(graph)
        numbered = ids is None or ids.equals(pd.RangeIndex(len(ids)))
        by_order = column is None and (ids is None or (numbered and not table.index.isin(ids).all()))
        if by_order:
            if len(table) != self.lattice.size:
                raise InputError(
                    f"The graph has {counted(self.lattice.size, 'area')} and the table "
                    f"{counted(len(table), 'row')}. Pass area='column' to say which area each row is in."
                )
            ids = table.index
        self.ids = pd.RangeIndex(self.lattice.size) if ids is None else ids
        if not self.ids.is_unique:
            raise InputError("The table's index repeats, so it cannot name the areas. Reset it, or pass area=.")
        self._map = table.geometry if column is None and has_geometry(table) else None

    def _from_polygons(self, table: pd.DataFrame) -> tuple[Lattice, pd.Index | None]:
        if not has_geometry(table):
            raise InputError("Without graph=, the data must be a GeoDataFrame of polygons.")
        if self.column:
            table = table[table[self.column].notna() & ~table[self.column].duplicated()]
        Screen(table, None).columns([table.active_geometry_name])
        repeated = table.geometry.normalize().to_wkb().duplicated().to_numpy()
        remedy = "If several rows belong to one area, name the column of area ids with area=."
        refuse_rows(table, repeated, "The polygon is the same as an earlier one", remedy)
        return queen_contiguity(table.geometry), pd.Index(np.asarray(table[self.column])) if self.column else None

    def locate(self, table: pd.DataFrame) -> Ints:
        """The areas of new rows. A geometry counts for more than an index, which any merge renumbers."""
        if self._map is None or not has_geometry(table):
            return self.positions(table)
        Screen(table, None).columns([table.active_geometry_name])
        points = in_crs(table.geometry, self._map.crs, "the fitted map").representative_point()
        rows, found = self._map.sindex.query(points, predicate="intersects")
        areas, positions = self.positions(self._map.to_frame())[found], np.full(len(table), -1)
        positions[rows] = areas
        # Where fitted polygons overlap, the index decides between them.
        agrees = areas == match_labels(self.ids.to_flat_index(), table.index.to_flat_index())[rows]
        positions[rows[agrees]] = areas[agrees]
        refuse_rows(table, positions < 0, "The geometry lies in none of the fitted areas", "Check its coordinates.")
        return positions

    def positions(self, table: pd.DataFrame) -> Ints:
        if self.column:
            require_columns(table, [self.column])
            Screen(table, None).columns([self.column])
        labels = table[self.column] if self.column else table.index.to_flat_index()
        positions = match_labels(self.ids.to_flat_index(), labels)
        if (positions < 0).any():
            source = f"Column {self.column!r}" if self.column else "The index"
            strays = listing(pd.unique(np.asarray(labels)[positions < 0]))
            remedy = f"The graph's ids are {listing(self.ids, 3)}."
            remedy += "" if self.column else " Pass area='column' to name the column that holds them."
            refuse_rows(table, positions < 0, f"{source} holds ids that are not in the graph ({strays})", remedy)
        return positions

    def notes(self, kind: str) -> list[str]:
        notes = []
        if (islands := self.lattice.is_island).any():
            names = listing(self.ids[islands], 10)
            notes.append(f"{counted(int(islands.sum()), 'island')} with an independent effect: {names}.")
        sums = self.lattice.zero_sums
        if sums.shape[0] > 1:
            rule = ", each summing to zero" if kind in ("icar", "bym2") else ""
            firsts = self.ids[sums.indices[sums.indptr[:-1]]]
            parts = [f"{size} areas with {first}" for size, first in zip(np.diff(sums.indptr), firsts, strict=True)]
            more = " and more" if len(parts) > 10 else ""
            notes.append(f"{len(parts)} connected components{rule}: {'; '.join(parts[:10])}{more}.")
        return notes
