"""Transforms of columns and weighted sums. They are parsed here, and never run as code."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jsem.errors import InputError, quoted

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_TOKEN = re.compile(rf"{_NUMBER}|{_NAME}|\[[^\]]*\]|\*\*|\S")
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "I": np.positive,
    "log": np.log,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
}
FUNCTIONS = (*_ELEMENTWISE, "lag", "diff")
_MOST_TOKENS_IN_TRANSFORM = 100


class Call(NamedTuple):
    operator: str
    operands: tuple[Any, ...]


Expression = Call | str | float


class Tokens:
    """A text as numbers, names, [subscripts] and single signs, read from the left."""

    def __init__(self, text: str) -> None:
        self._tokens: list[str] = _TOKEN.findall(text)
        self.position = 0

    @property
    def next(self) -> str:
        return self._tokens[self.position] if self.position < len(self._tokens) else ""

    def take(self, *wanted: str) -> str:
        """The next token if it is one of these, or else ""."""
        token = self.next if self.next in wanted else ""
        self.position += bool(token)
        return token

    def matching(self, pattern: str) -> str:
        return self.take(self.next) if re.fullmatch(pattern, self.next) else ""

    def require(self, found: object) -> None:
        if not found:
            rest = " ".join(self._tokens[self.position :][:8])
            raise InputError(f"cannot read {rest!r}" if rest else "it ends too early")

    def number(self) -> float | None:
        token = self.matching(_NUMBER)
        if token and not np.isfinite(float(token)):
            raise InputError(f"the number {token} is too large")
        return float(token) if token else None

    def variable(self) -> tuple[str, Expression]:
        """A column or a transform, with the name that results give it."""
        start = self.position
        expression = self._named(start)
        if isinstance(expression, str):
            return expression, expression
        spelt = (", " if token == "," else token for token in self._tokens[start : self.position])
        return "".join(spelt), expression

    def _named(self, start: int) -> Expression:
        name = self.matching(_NAME)
        self.require(name)
        if not self.take("("):
            return name.strip("`")
        function = name.removeprefix("np.")
        if function not in FUNCTIONS:
            raise InputError(f"{name!r} is not a transform. Known: {quoted(FUNCTIONS)}")
        operands = [self._binary(start)]
        if function in ("lag", "diff"):
            periods = self.matching(r"[1-9][0-9]{0,5}") if self.take(",") else "1"
            if not periods:
                raise InputError(f"the periods of {function} must be a whole number from 1")
            operands.append(float(periods))
        self.require(self.take(")"))
        return Call(function, tuple(operands))

    def _binary(self, start: int, signs: tuple[str, str] = ("+", "-")) -> Expression:
        def operand() -> Expression:
            return self._binary(start, ("*", "/")) if "+" in signs else self._power(start)

        expression = operand()
        while sign := self.take(*signs):
            expression = Call(sign, (expression, operand()))
        return expression

    def _power(self, start: int) -> Expression:
        if self.position - start > _MOST_TOKENS_IN_TRANSFORM:
            raise InputError(f"a transform may have {_MOST_TOKENS_IN_TRANSFORM} parts at most")
        if self.take("-"):
            return Call("-", (0.0, self._power(start)))
        if self.take("("):
            base = self._binary(start)
            self.require(self.take(")"))
        else:
            base = number if (number := self.number()) is not None else self._named(start)
        return Call("**", (base, self._power(start))) if self.take("**", "^") else base

    def weighted_sum(self, read: Callable[[], Any]) -> dict[Any, float]:
        """`2 * a - b + 3` as weights by what `read` returns, with the constant under None."""
        weights: dict[Any, float] = {}
        while (sign := self.take("+", "-")) or not weights:
            factor = self.number()
            key = read() if factor is None or self.take("*") else None
            weight = (-1 if sign == "-" else 1) * (1.0 if factor is None else factor)
            weights[key] = weights.get(key, 0.0) + weight
        return weights


def columns_of(expression: Expression, *, current: bool = False) -> frozenset[str]:
    """The columns that an expression reads; with `current`, those read in the row itself."""
    if not isinstance(expression, Call):
        return frozenset([expression] if isinstance(expression, str) else [])
    if current and expression.operator == "lag":
        return frozenset()
    return frozenset().union(*(columns_of(part, current=current) for part in expression.operands))


def longest_lag(expression: Expression) -> int:
    """How many rows back an expression reaches."""
    if not isinstance(expression, Call):
        return 0
    own = int(expression.operands[1]) if expression.operator in ("lag", "diff") else 0
    return own + max(map(longest_lag, expression.operands))


def evaluate(
    expression: Expression, column: Callable[[str], np.ndarray], rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """The values, and where they are missing. Any other value that is not finite is undefined."""
    if not isinstance(expression, Call):
        values = column(expression) if isinstance(expression, str) else np.full(rows, expression)
        return values, np.isnan(values)
    operator, operands = expression
    if operator == "diff":
        return evaluate(Call("-", (operands[0], Call("lag", operands))), column, rows)
    if operator == "lag":
        values, missing = evaluate(operands[0], column, rows)
        shift = (min(int(operands[1]), rows), 0)
        return (
            np.pad(values, shift, constant_values=np.nan)[:rows],
            np.pad(missing, shift, constant_values=True)[:rows],
        )
    parts, gaps = zip(*(evaluate(part, column, rows) for part in operands), strict=True)
    missing = np.any(gaps, axis=0)
    with np.errstate(all="ignore"):
        values = (_ELEMENTWISE | _ARITHMETIC)[operator](*parts)
    return np.where(missing, np.nan, values), missing
