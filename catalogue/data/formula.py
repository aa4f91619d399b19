"""A formula split into its response, fixed terms, offsets and grouped effects."""

import re
from collections.abc import Iterator

import formulaic
from formulaic.errors import FormulaicError

from sglmm.catalogue.data.expressions import Expression
from sglmm.errors import InputError

_QUOTED = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"")


def split_outside_brackets(text: str, separators: str) -> Iterator[tuple[str, str]]:
    """Each piece of `text`, after the separator that comes before it."""
    depth, start, separator = 0, 0, ""
    for position, character in enumerate(_QUOTED.sub(lambda match: "_" * len(match[0]), text)):
        depth += (character in "([{") - (character in ")]}")
        if depth == 0 and character in separators:
            yield separator, text[start:position].strip()
            start, separator = position + 1, character
    if depth:
        raise InputError(f"The brackets in {text!r} do not match.")
    yield separator, text[start:].strip()


def pieces(text: str, separators: str) -> list[str]:
    return [piece for _, piece in split_outside_brackets(text, separators)]


class Formula:
    def __init__(self, text: str) -> None:
        sides = pieces(text, "~") if isinstance(text, str) else []
        if len(sides) != 2 or not all(sides):
            raise InputError(f"A formula looks like 'cases ~ x + offset(log(expected))', not {text!r}.")
        self.text, self.response = text, sides[0]
        self.offsets: list[Expression] = []
        self.groups: dict[str, list[str]] = {}
        fixed = ["1"]
        for sign, term in split_outside_brackets(sides[1], "+-"):
            offset = re.fullmatch(r"offset\s*\((.*)\)", term, re.DOTALL)
            grouped = re.fullmatch(r"\(([^|`]*)\|(.*)\)", term, re.DOTALL)
            if (offset or grouped) and sign == "-":
                raise InputError(f"{term!r} cannot be subtracted. For a negative offset, write offset(-x).")
            if term == ".":
                raise InputError("A formula cannot use '.' for every column. Name the terms.")
            if offset:
                self.offsets.append(Expression(offset[1]))
            elif grouped:
                self._add_groups(term, grouped[1].strip(), grouped[2])
            elif term or sign:
                fixed.append(f"{sign or '+'} {term}")
        self.fixed = _parse_fixed(" ".join(fixed), text)
        self.covariates = list(dict.fromkeys(self._fixed_columns()))

    def _add_groups(self, term: str, slope: str, grouping: str) -> None:
        if slope != "1" or "|" in grouping:
            raise InputError(f"{term!r} is not supported: a grouped effect is an intercept, as in (1 | group).")
        columns: list[str] = []
        for level in pieces(grouping, "/"):
            columns = columns + [name.strip("`") for name in pieces(level, ":")]
            name = ":".join(columns).replace("/", "_")  # PyMC and netCDF take no slash in a name
            if name in self.groups:
                raise InputError(f"The formula groups by {name!r} twice.")
            self.groups[name] = columns

    def _fixed_columns(self) -> Iterator[str]:
        for factor in (factor for term in self.fixed for factor in term.factors):
            if factor.eval_method.value == "lookup":
                yield factor.expr
            elif factor.eval_method.value == "python":
                yield from Expression(factor.expr).columns

    def takes_as_labels(self, column: str) -> bool:
        return re.search(rf"\bC\(\s*`?{re.escape(column)}`?\s*[,)]", self.text) is not None

    @property
    def columns(self) -> list[str]:
        """Every column on the right-hand side."""
        offsets = [name for offset in self.offsets for name in offset.columns]
        return list(dict.fromkeys([*self.covariates, *offsets, *(c for g in self.groups.values() for c in g)]))


def _parse_fixed(terms: str, text: str) -> formulaic.SimpleFormula:
    try:
        parsed = formulaic.Formula(terms)
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"Cannot read the formula {text!r}: {reason}") from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(f"Cannot read the formula {text!r}. A grouped effect needs brackets: (1 | group).")
    return parsed
