"""Conditions such as `psi < 0.005 and u >= 10`. They are parsed, and never evaluated as code."""

from __future__ import annotations

import ast
import operator
import re
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from ruinlab._base.errors import InputError, unknown
from ruinlab.pipelines._queries.selection import is_numeric, slack

_TOKEN = re.compile(
    r"""\s*(?:(?P<text>'[^']*'|"[^"]*")|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<name>[^\W\d]\w*)|(?P<sign>[<>=!]=|&&?|\|\|?|[-+*/()<>=]))"""
)
_SPELLINGS = {"&": "and", "&&": "and", "|": "or", "||": "or", "=": "=="}
_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv}
_COMPARISONS = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_LONGEST = 2000
_GRAMMAR = "use names, numbers, quoted labels, + - * /, < <= > >= == !=, and, or, not, and brackets"


class Where:
    """A parsed condition. A cell that is NaN in any variable that it names never meets it."""

    def __init__(self, text: str) -> None:
        if len(text) > _LONGEST:
            raise InputError("where", f"is longer than the limit of {_LONGEST} characters")
        # Each name and constant is replaced by a placeholder, so the parser sees nothing that a user wrote.
        self._constants: dict[str, Any] = {}
        self._variables: dict[str, str] = {}
        words: list[str] = []
        position, text = 0, text.strip()
        while position < len(text):
            if not (token := _TOKEN.match(text, position)):
                raise InputError("where", f"cannot read {text[position:][:30].strip()!r}; {_GRAMMAR}")
            words.append(self._word(token, f"_{len(words)}"))
            position = token.end()
        try:
            self._tree = ast.parse(" ".join(words), mode="eval").body
        except (SyntaxError, RecursionError, MemoryError):
            raise InputError("where", f"{text!r} is not a condition; {_GRAMMAR}") from None
        if any(isinstance(node, ast.Call | ast.Tuple | ast.Starred) for node in ast.walk(self._tree)):
            raise InputError("where", f"{text!r} is not a condition; {_GRAMMAR}")

    def _word(self, token: re.Match[str], placeholder: str) -> str:
        word = token[0].strip()
        if token["sign"] or word.lower() in ("and", "or", "not"):
            return _SPELLINGS.get(word, word.lower())
        if token["name"] and word != "inf":
            self._variables[placeholder] = word
        else:
            self._constants[placeholder] = word[1:-1] if token["text"] else np.float64(word)
        return placeholder

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self._variables.values()))

    def mask(self, data: xr.Dataset) -> xr.DataArray:
        for name in self.names:
            if name not in data.variables:
                raise InputError("where", unknown("name", name, data.variables))
        try:
            met = self._truth(self._tree, data)
        except (TypeError, RecursionError):
            raise InputError("where", "compares a label with a number, or is nested too deeply") from None
        return xr.DataArray(reduce(operator.and_, (data[name].notnull() for name in self.names), met))

    def _truth(self, node: ast.expr, data: xr.Dataset) -> Any:
        if isinstance(node, ast.BoolOp):
            return reduce(
                operator.and_ if isinstance(node.op, ast.And) else operator.or_,
                (self._truth(each, data) for each in node.values),
            )
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return np.logical_not(self._truth(node.operand, data))
        if not isinstance(node, ast.Compare):
            raise InputError("where", "needs a comparison, such as psi < 0.005")
        sides = [self._value(each, data) for each in (node.left, *node.comparators)]
        pairs = zip(node.ops, sides, sides[1:], strict=False)
        return reduce(
            operator.and_, (_compare(_COMPARISONS[type(sign)], left, right, data) for sign, left, right in pairs)
        )

    def _value(self, node: ast.expr, data: xr.Dataset) -> Any:
        if isinstance(node, ast.Name):
            return data[self._variables[node.id]] if node.id in self._variables else self._constants[node.id]
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            return self._value(node.operand, data) * np.float64(-1 if isinstance(node.op, ast.USub) else 1)
        if isinstance(node, ast.BinOp):
            with np.errstate(all="ignore"):
                return _ARITHMETIC[type(node.op)](
                    *(self._value(each, data) / np.float64(1) for each in (node.left, node.right))
                )
        raise InputError("where", f"uses a condition as a number; {_GRAMMAR}")


def _compare(compare: Any, left: Any, right: Any, data: xr.Dataset) -> Any:
    """A coordinate within rounding of a number counts as equal to it."""
    textual = [not is_numeric(np.asarray(each) if np.isscalar(each) else each) for each in (left, right)]
    if textual[0] != textual[1]:
        raise TypeError
    for axis, number, swapped in ((left, right, False), (right, left, True)):
        if getattr(axis, "name", None) in data.coords and isinstance(number, float):
            with np.errstate(invalid="ignore"):
                snapped = axis.where(~(abs(axis - number) <= slack(np.ravel(axis.values), number)), number)
            return compare(number, snapped) if swapped else compare(snapped, number)
    return compare(left, right)
