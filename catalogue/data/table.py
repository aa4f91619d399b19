"""Columns of a table, checked once on the way in."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from sglmm.arrays import Floats, Mask
from sglmm.errors import InputError, counted, listing, unknown


def as_table(data: Any, argument: str = "data") -> pd.DataFrame:
    if isinstance(data, dict):
        data = pd.DataFrame(data)
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"{argument} must be a pandas DataFrame or a GeoDataFrame, not {type(data).__name__}.")
    if not len(data):
        raise InputError(f"{argument} has no rows.")
    return data


def has_geometry(table: pd.DataFrame) -> bool:
    return getattr(table, "active_geometry_name", None) in table.columns


def require_columns(table: pd.DataFrame, names: Iterable[str]) -> None:
    for name in names:
        if not isinstance(name, Hashable) or name not in table.columns:
            raise unknown("column", name, table.columns)
        if isinstance(table[name], pd.DataFrame):
            raise InputError(f"The table has more than one column named {name!r}. Rename one of them.")


def rows_where(table: pd.DataFrame, mask: Mask) -> str:
    """Such as '2 rows (7, 31)', by the table's index."""
    first = listing(table.index[mask][:5])
    return f"{counted(int(mask.sum()), 'row')} ({first}{', ...' if mask.sum() > 5 else ''})"


def refuse_rows(table: pd.DataFrame, mask: Mask, problem: str, remedy: str) -> None:
    if mask.any():
        raise InputError(f"{problem} in {rows_where(table, mask)}. {remedy}".strip())


def is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column)


def numbers(table: pd.DataFrame, column: pd.Series, label: str) -> Floats:
    """A column as floats, with NaN where it is missing."""
    if column.dtype.kind in "Mmc":
        raise InputError(f"{label} holds {column.dtype} values. Convert it to plain numbers.")
    if not is_numeric(column):
        parsed = pd.to_numeric(column.astype(object), errors="coerce")
        text = (parsed.isna() & column.notna()).to_numpy()
        remedy = f"The first is {column[text].iloc[0]!r}." if text.any() else ""
        refuse_rows(table, text, f"{label} is not a number", remedy)
        column = parsed
    return column.to_numpy(dtype=float, na_value=np.nan, copy=True)


def is_absent(column: pd.Series) -> Mask:
    """Missing or infinite entries, and empty geometries."""
    if column.dtype.name == "geometry":
        return np.asarray(column.isna() | column.is_empty)
    if is_numeric(column):
        return ~np.isfinite(column.to_numpy(dtype=float, na_value=np.nan))
    return column.isna().to_numpy()


class Screen:
    """Applies the `missing=` rule: refuse unusable rows, or drop them and keep a note."""

    def __init__(self, table: pd.DataFrame, missing: str | None) -> None:
        if missing not in ("raise", "drop", None):
            raise unknown("value of missing=", missing, ("raise", "drop"))
        self.table, self._missing = table, missing
        self.notes: list[str] = []

    def columns(self, names: Iterable[str]) -> None:
        for name in names:
            self.rows(is_absent(self.table[name]), f"Column {name!r} is missing or infinite")

    def rows(self, unusable: Mask, problem: str) -> None:
        if self._missing != "drop":
            hint = ", or pass missing='drop'" if self._missing else ""
            refuse_rows(self.table, unusable, problem, f"Mend or remove those rows{hint}.")
        elif unusable.all():
            raise InputError(f"{problem} in every row that is left.")
        elif unusable.any():
            self.notes.append(f"{problem} in {rows_where(self.table, unusable)}: dropped.")
            self.table = self.table[~unusable]
