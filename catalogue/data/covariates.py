"""The fixed effects' design matrix, for the fitted rows and for new ones."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from sglmm.arrays import Floats, Mask
from sglmm.catalogue.data.expressions import FUNCTIONS
from sglmm.catalogue.data.formula import Formula
from sglmm.catalogue.data.table import is_numeric, refuse_rows
from sglmm.errors import InputError, listing
from sglmm.memory import require_memory

_LIKE_A_NUMBER = r"[\s(<>~$€£+\u2212-]*[.,]?\d[\d\s.,']*(?:[eE][+-]?\d+)?[\s)%$€£-]*"


class Covariates:
    """The encoding that a formula's terms take on in one table: levels, centres, scales and knots."""

    def __init__(self, formula: Formula, table: pd.DataFrame, intercept: bool = True) -> None:
        self._columns = formula.covariates
        frame = self._frame(table)
        for name in self._columns:
            _refuse_stray_text(table, frame[name], name, formula)
        self._numeric = {name: is_numeric(frame[name]) for name in self._columns}
        for name in (name for name in self._columns if formula.takes_as_labels(name) or not self._numeric[name]):
            levels = frame[name].nunique()
            what = f"A coefficient for each of the {levels:,} levels of {name!r}"
            require_memory(40 * levels * (len(frame) + levels), what, f"Write (1 | {name}) instead.")
        encoded = _encode(formula.fixed, frame)
        self._spec = encoded.model_spec
        names = list(self._spec.column_names)
        if len(set(names)) < len(names) or "Intercept" in self._columns:
            raise InputError("Two of the formula's columns would share a name. Rename the column 'Intercept'.")
        self._kept = [j for j, name in enumerate(names) if intercept or name != "Intercept"]
        self.names = [names[j] for j in self._kept]
        self._centre = np.zeros(len(self.names))
        self.fitted = self._matrix(encoded, len(table))
        if not intercept and np.isfinite(self.fitted).all():
            # With no intercept to absorb it, the predictor is measured from the average row.
            self._centre = self.fitted.mean(axis=0)
            self.fitted -= self._centre

    def _frame(self, table: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({name: _plain(table[name], name) for name in self._columns}, index=range(len(table)))

    def _matrix(self, encoded: Any, rows: int) -> Floats:
        return np.subtract(np.asarray(encoded, dtype=float).reshape(rows, -1)[:, self._kept], self._centre, order="C")

    def __call__(self, table: pd.DataFrame) -> Floats:
        frame = self._frame(table)
        for name, numeric in self._numeric.items():
            if is_numeric(frame[name]) != numeric:
                was, now = ("numbers", "text") if numeric else ("text", "numbers")
                raise InputError(f"Column {name!r} held {was} in the fit and holds {now} now. Convert it back.")
        self._refuse_new_levels(table, frame)
        matrix = self._matrix(_encode(self._spec, frame), len(table))
        for name, unusable in self.not_finite(matrix):
            refuse_rows(table, unusable, f"The term {name!r} is not finite", "Mend or remove those rows.")
        return matrix

    def _refuse_new_levels(self, table: pd.DataFrame, frame: pd.DataFrame) -> None:
        for factor, (_, state) in self._spec.encoder_state.items():
            for name in self._columns:
                if "categories" in state and factor.removeprefix("C(").strip("`").split(",")[0].strip(")`") == name:
                    new = ~frame[name].isin(state["categories"]).to_numpy()
                    problem = f"Column {name!r} has a level that the fit did not ({listing(frame[name][new].unique())})"
                    refuse_rows(table, new, problem, f"Its levels are {listing(state['categories'], 12)}.")

    def not_finite(self, matrix: Floats) -> list[tuple[str, Mask]]:
        finite = np.isfinite(matrix)
        return [(name, ~finite[:, j]) for j, name in enumerate(self.names) if not finite[:, j].all()]


def _plain(column: pd.Series, name: str) -> Any:
    if column.dtype.kind in "Mmc" or column.dtype.name == "geometry":
        raise InputError(f"Column {name!r} holds {column.dtype} values. Convert it to numbers or to labels.")
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().array
    column = column.infer_objects()
    if column.dtype.kind == "b":
        return column.to_numpy(dtype=bool)
    if is_numeric(column):
        # Narrow integers would overflow in a product or a square.
        return column.to_numpy(dtype=np.int64 if column.dtype.kind in "iu" else float)
    return pd.Series(column.astype(str).to_numpy(), dtype=object)


def _refuse_stray_text(table: pd.DataFrame, column: pd.Series, name: str, formula: Formula) -> None:
    """One 'n/a' among numbers would otherwise turn a slope into hundreds of levels."""
    if column.dtype != object or formula.takes_as_labels(name):
        return
    text = ~column.str.fullmatch(_LIKE_A_NUMBER).to_numpy(dtype=bool)
    if text.mean() < 0.5:
        remedy = f"Convert the column to numbers, or write C({name}) if its values are labels."
        refuse_rows(table, text, f"Column {name!r} holds numbers, but text", remedy)
        raise InputError(f"Column {name!r} holds numbers stored as text. {remedy}")


def _encode(spec: Any, frame: pd.DataFrame) -> Any:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            return spec.get_model_matrix(frame, context=FUNCTIONS, na_action="ignore", output="numpy")
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError) as error:
            raise InputError(f"Cannot compute the formula's terms: {str(error).splitlines()[0]}") from error


def refuse_collinear(matrix: Floats, names: list[str], within: str = "") -> None:
    """Name the terms of an exact linear dependence among the columns."""
    if not names:
        return
    if len(matrix) < len(names):
        raise InputError(f"The formula has {len(names)} coefficients, but only {len(matrix)} rows have a response.")
    has_constant = "Intercept" in names
    slopes = [j for j, name in enumerate(names) if name != "Intercept"]
    columns = matrix[:, slopes]
    sizes = np.sqrt(np.einsum("ij,ij->j", columns, columns))
    columns -= columns.mean(axis=0) if has_constant else 0
    gram = columns.T @ columns
    spread = np.sqrt(gram.diagonal())
    if (flat := spread <= 1e-12 * sizes).any():
        constant = listing(names[slopes[j]] for j in np.flatnonzero(flat))
        raise InputError(
            f"The term {constant} is constant{within}, so it has no coefficient. Remove it from the formula."
        )
    values, vectors = np.linalg.eigh(gram / np.outer(spread, spread))
    if (null := values < 1e-12).any():
        involved = np.flatnonzero(np.abs(vectors[:, null]).max(axis=1) > 1e-4)
        terms = listing((names[slopes[j]] for j in involved), 10)
        raise InputError(f"The terms {terms} are collinear{within}: one follows from the others. Remove one of them.")
