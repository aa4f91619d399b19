"""From a sheet's grid of text to a typed table: the header, the missing values and the numbers."""

import re
import unicodedata

import numpy as np
import pandas as pd

from sglmm.errors import InputError, listing

_MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", ".")
_SPACES = "[ \u00a0\u202f\u2009'’]"


def _thousands(decimal: str) -> str:
    return f"(?:{_SPACES}|{re.escape(',' if decimal == '.' else '.')})"


def _number(decimal: str) -> str:
    group = _thousands(decimal)
    mark, whole = (
        re.escape(decimal),
        rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}})",
    )
    return rf"[+-]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?|[iI]nf)"


def typed_table(cells: pd.DataFrame, name: str, decimal: str | None, usual: str | None) -> pd.DataFrame:
    """`usual` is the decimal mark to assume if no cell settles it, or None if the file's form suggests neither."""
    table = _under_header(cells, name)
    table = table.mask(table.isin(_MISSING))
    signed = {column: _with_plain_signs(values.dropna()) for column, values in table.items()}
    fits = {mark: {c: values.str.fullmatch(_number(mark)) for c, values in signed.items()} for mark in ".,"}
    numeric = [c for c in signed if (fits["."][c] | fits[","][c]).all() and not signed[c].str.match(r"0\d").any()]
    decimal = decimal or _decimal_mark(name, {c: signed[c] for c in numeric}, fits, usual)
    for column in numeric:
        if not (fit := fits[decimal][column]).all():
            line = fit.idxmin()
            raise InputError(
                f"{name}, line {line}: {signed[column][line]!r} in column {column!r} is not a number with "
                f"{decimal!r} as its decimal mark, as the others are. Use one mark throughout."
            )
        digits = signed[column].str.replace(_thousands(decimal), "", regex=True)
        is_whole = len(digits) == len(table) and digits.str.fullmatch(r"[+-]?\d{1,18}").all()
        table[column] = digits.str.replace(",", ".").str.removeprefix("+").astype(np.int64 if is_whole else float)
    for column in table.columns.difference(numeric):
        truth = table[column].str.lower().map({"true": 1.0, "false": 0.0})
        if truth.notna().equals(table[column].notna()):
            table[column] = truth
    return table.reset_index(drop=True)


def _with_plain_signs(values: pd.Series) -> pd.Series:
    """Wide digits, a typeset minus, and the accountant's (5) and 5- as ordinary numbers."""
    values = values.str.normalize("NFKC").str.replace("\u2212", "-").str.removeprefix("'")
    return values.str.replace(r"^\((.+)\)$", r"-\1", regex=True).str.replace(r"^(.+)-$", r"-\1", regex=True)


def _under_header(cells: pd.DataFrame, name: str) -> pd.DataFrame:
    cells = cells.fillna("").apply(lambda column: column.str.strip(" \t\n\u00a0\u200b\u202f"))
    filled = cells != ""
    cells, filled = (frame.loc[filled.any(axis=1), filled.any(axis=0)] for frame in (cells, filled))
    if len(cells) < 2:
        raise InputError(f"{name} has no rows under a header.")
    counts = filled.sum(axis=1)
    # A title fills a cell or two. The header is the first row about as full as the rows below it.
    typical = counts[1:200].median()
    first = int(np.argmax((counts >= min(typical, max(typical - 1, 2))).to_numpy()))
    header = cells.iloc[first].map(lambda text: unicodedata.normalize("NFC", text))
    body = cells.iloc[first + 1 :]
    if header[header != ""].str.fullmatch(f"{_number('.')}|{_number(',')}").all():
        raise InputError(f"{name}, line {cells.index[first]}: the first row holds numbers. Add a header of names.")
    if (repeated := header[(header != "") & header.duplicated()]).size:
        raise InputError(f"{name} has more than one column named {listing(repeated.unique())}. Rename them.")
    last = header[header != ""].index[-1]
    if (beyond := (body.loc[:, body.columns > last] != "").any(axis=1)).any():
        raise InputError(f"{name}, line {beyond.idxmax()}: there are more cells than the header has names.")
    body = body[~body.eq(header).all(axis=1)]
    labels = body.iloc[:, 0].str.lower().str.rstrip(":")
    if len(body) and labels.iloc[-1] in ("total", "totals", "sum", "grand total"):
        raise InputError(f"{name}, line {body.index[-1]}: this looks like a row of totals. Remove it.")
    body = body.apply(lambda column: column.str.normalize("NFC"))
    return body.set_axis([text or f"column_{j + 1}" for j, text in enumerate(header)], axis=1)


def _decimal_mark(
    name: str, columns: dict[str, pd.Series], fits: dict[str, dict[str, pd.Series]], usual: str | None
) -> str:
    only = {a: sum(int((fits[a][c] & ~fits[b][c]).sum()) for c in columns) for a, b in (".,", ",.")}
    if any(only.values()):
        return max(only, key=lambda mark: only[mark])
    for column, values in columns.items():
        doubtful = values[values.str.contains("," if usual == "." else "[.,]")]
        if len(doubtful):
            raise InputError(
                f"{name}, line {doubtful.index[0]}: {doubtful.iloc[0]!r} in column {column!r} could hold a decimal "
                "mark or a thousands separator. Pass --decimal . or --decimal ,"
            )
    return "."
