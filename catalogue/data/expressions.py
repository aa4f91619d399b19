"""The Python that a formula may hold. formulaic passes it to `eval`, so nothing else gets that far."""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from sglmm.errors import InputError, listing

_ARITHMETIC = (
    *("abs", "sqrt", "square", "power", "exp", "expm1", "log", "log1p", "log2", "log10"),
    *("sin", "cos", "tan", "tanh", "floor", "ceil", "round", "sign", "minimum", "maximum", "clip", "where"),
)
FUNCTIONS: dict[str, Any] = {name: getattr(np, name) for name in _ARITHMETIC} | {"np": np, "I": lambda x: x}
_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly", "SAS")
_ENCODERS = ("C", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "cs")
_CALLABLE = {
    *_ARITHMETIC,
    *(f"np.{name}" for name in _ARITHMETIC),
    *("I", "Treatment", "Sum", "Helmert", "Diff", "Poly"),
    *_ENCODERS,
    *(f"contr.{name}" for name in _CONTRASTS),
}
_CONSTANTS = {"np.pi", "np.e", "Treatment", "Sum", "Helmert", "Diff", "Poly", *(f"contr.{c}" for c in _CONTRASTS)}
_PLAIN_NODES = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.keyword, ast.Constant)


class Expression:
    """A vetted expression in a table's columns. Names with spaces go between backticks."""

    def __init__(self, text: str) -> None:
        self.text = text.strip()
        self._aliases: dict[str, str] = {}
        self.columns: list[str] = []
        try:
            self._tree = ast.parse(re.sub(r"`([^`]*)`", self._alias, self.text), mode="eval")
        except (SyntaxError, ValueError) as error:
            raise InputError(f"Cannot read {self.text!r}. Put a name with spaces between backticks.") from error
        self._vet(self._tree.body)

    def _alias(self, match: re.Match[str]) -> str:
        # Inside a string, a backtick could hide code from the vetting that formulaic would then run.
        if re.search(r"""["'\\]""", self.text[: match.start()]) or re.search(r'["\\]', match[1]):
            raise InputError(f"Cannot read {self.text!r}: it mixes backticks and quotes. Rename the column.")
        alias = f"_quoted_{len(self._aliases)}"
        self._aliases[alias] = match[1]
        return alias

    def _vet(self, node: ast.AST) -> None:
        children: list[ast.AST] = []
        if isinstance(node, ast.Name | ast.Attribute) and ast.unparse(node) in _CONSTANTS:
            return
        if isinstance(node, ast.Name):
            self.columns.append(self._aliases.get(node.id, node.id))
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in _CALLABLE:
            children = [*node.args, *node.keywords]
        elif isinstance(node, _PLAIN_NODES):
            children = [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
        else:
            raise InputError(
                f"A formula cannot hold {ast.unparse(node)!r}. It takes columns, arithmetic, comparisons and "
                f"{listing((*_ARITHMETIC, 'I', *_ENCODERS), 40)}. Compute anything else as a column first."
            )
        for child in children:
            self._vet(child)

    def __call__(self, table: pd.DataFrame) -> pd.Series:
        aliases = {column: alias for alias, column in self._aliases.items()}
        columns = {name: table[column] for column in self.columns for name in (column, aliases.get(column, column))}
        try:
            with np.errstate(all="ignore"):
                value = eval(compile(self._tree, "<formula>", "eval"), {"__builtins__": {}}, FUNCTIONS | columns)
            return value if isinstance(value, pd.Series) else pd.Series(value, index=table.index)
        except NameError as error:
            raise InputError(
                f"{self.text!r} uses {error.name}(), which serves only in a term. Compute it as a column."
            ) from error
        except (TypeError, ValueError, ArithmeticError, AttributeError) as error:
            raise InputError(f"Cannot compute {self.text!r}: {error}. Are its columns numbers?") from error
