"""Formulas, identities and restrictions, read as data: they are parsed and never evaluated."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Token

from jsem.errors import InputError, suggest
from jsem.system.expression import FUNCTIONS, Call, Expression, Tokens, columns_of

INTERCEPT = "Intercept"
LONGEST_TEXT = 20_000
_MOST_FACTORS = 10
_CALL = re.compile(rf"\s*(np\.)?({'|'.join(FUNCTIONS)})\(")


@dataclass(frozen=True)
class Equation:
    """outcome = sum of terms times unknown coefficients + error."""

    name: str
    outcome: str
    terms: tuple[str, ...]


@dataclass(frozen=True)
class Identity:
    """outcome = sum of terms times known weights."""

    text: str
    outcome: str
    terms: tuple[str, ...]
    weights: tuple[float, ...]


@dataclass(frozen=True)
class Restriction:
    """weights . coefficients = value, over the stacked coefficients."""

    text: str
    weights: tuple[float, ...]
    value: float


class Variables(dict[str, Expression]):
    """What each variable's name stands for: a column, or a transform of columns."""

    def add(self, name: str, expression: Expression) -> str:
        if self.setdefault(name, expression) != expression:
            raise InputError(f"{name!r} is both a column and a transform; rename the column")
        if not columns_of(expression):
            raise InputError(f"{name!r} uses no column")
        return name

    def listed(self, text: str) -> str:
        """An entry of a list of names, in which a column needs no backticks."""
        if text in self:
            return text
        if not _CALL.match(text):
            return self.add(text, text)
        with _reading(repr(text[:80]), text):
            return self.read(text)

    def read(self, text: str) -> str:
        tokens = Tokens(text)
        name, expression = tokens.variable()
        tokens.require(not tokens.next)
        return self.add(name, expression)


@contextmanager
def _reading(where: str, text: str) -> Iterator[None]:
    try:
        if len(text) > LONGEST_TEXT:
            raise InputError(f"it has {len(text):,} characters, and the limit is {LONGEST_TEXT:,}")
        yield
    except (InputError, FormulaicError) as error:
        raise InputError(f"{where}: {str(error).splitlines()[0]}") from None


def parse_equation(name: str, formula: str, variables: Variables) -> Equation:
    """Read `y ~ x1 + log(x2)`. The constant is included unless the formula has `0 +` or `- 1`."""
    if not isinstance(formula, str):
        raise InputError(f"equation {name!r} must be text such as 'y ~ x1 + x2', not {formula!r}")
    with _reading(f"equation {name!r}", formula):
        plain, names = _with_placeholders(formula, variables)
        sides = DefaultFormulaParser().get_terms(plain)
        if not hasattr(sides, "lhs"):
            raise InputError("there is no variable on the left of '~'")
        outcomes, terms = (
            tuple(_product([names.get(f.expr) for f in term.factors], variables) for term in side)
            for side in (sides.lhs, sides.rhs)
        )
        if len(outcomes) != 1 or outcomes[0] == INTERCEPT:
            raise InputError("exactly one variable must be on the left of '~'")
        if not terms:
            raise InputError("there is no term on the right of '~'")
        if outcomes[0] in terms:
            raise InputError(f"{outcomes[0]!r} is on both sides")
    return Equation(name, outcomes[0], terms)


def _with_placeholders(formula: str, variables: Variables) -> tuple[str, dict[str, str]]:
    """The formula with a plain name for each variable, so that formulaic sees nothing to run."""
    words: list[str] = []
    placeholders: dict[str, str] = {}
    for token in tokenize(formula):
        if token.kind == Token.Kind.NAME:
            if token.token == INTERCEPT:
                raise InputError(f"{INTERCEPT!r} names the constant; write it as 1")
            name = variables.add(token.token, token.token)
        elif token.kind == Token.Kind.PYTHON and token.token.endswith(")"):
            name = variables.read(token.token)
        elif token.token in ("0", "1", ":") or re.fullmatch(r"[~+-]{1,3}", token.token):
            words.append(token.token)
            continue
        else:
            raise InputError(
                f"{token.token!r} is not allowed. A formula joins columns, transforms such as "
                "log(x) or I(x**2), and products a:b by '+'; put an odd name between backticks"
            )
        words.append(placeholders.setdefault(name, f"v{len(placeholders)}"))
    plain = " ".join(words)
    if plain.count("~") != 1:
        raise InputError(f"it must have the form 'y ~ x1 + x2', not {formula!r}")
    if any(term.count(":") >= _MOST_FACTORS for term in re.split("[~+-]", plain)):
        raise InputError(f"a product may have {_MOST_FACTORS} factors at most")
    return plain, {placeholder: name for name, placeholder in placeholders.items()}


def _product(factors: list[str | None], variables: Variables) -> str:
    names = [name for name in factors if name is not None]
    if not names:
        return INTERCEPT
    if len(names) < len(factors):
        raise InputError("a product a:b cannot hold a number")
    expression = reduce(lambda a, b: Call("*", (a, b)), [variables[name] for name in names])
    return variables.add(":".join(names), expression)


def parse_identity(text: str, variables: Variables) -> Identity:
    """Read `y = a - lag(b) + 0.5 * c + 2`."""
    with _reading(f"identity {text[:200]!r}", text):
        tokens = Tokens(text)
        outcome = variables.add(*tokens.variable())
        tokens.require(tokens.take("="))
        weights = tokens.weighted_sum(lambda: variables.add(*tokens.variable()))
        tokens.require(not tokens.next)
        if None in weights:
            weights[INTERCEPT] = weights.pop(None) + weights.get(INTERCEPT, 0)
        if outcome in weights:
            raise InputError(f"{outcome!r} is on both sides")
    return Identity(text, outcome, tuple(weights), tuple(weights.values()))


def parse_restriction(text: str, coefficients: Sequence[tuple[str, str]]) -> Restriction:
    """Read `demand[p] + 2 * supply[p] = 1`. `demand.p` does too, and `p` if it is unique."""

    def bare(name: str) -> str:
        return re.sub(r"[\s`]", "", name)

    def position() -> int:
        spelt = tokens.variable()[0] + tokens.matching(r"\[.*\]")
        matches = [
            index
            for index, (equation, term) in enumerate(coefficients)
            if bare(spelt) in map(bare, (f"{equation}[{term}]", f"{equation}.{term}", term))
        ]
        if len(matches) != 1:
            known = [f"{equation}[{term}]" for equation, term in coefficients]
            problem = "names several coefficients" if matches else "is no coefficient"
            options = [known[index] for index in matches] or known
            raise InputError(f"{spelt!r} {problem}. {suggest(spelt, options)}")
        return matches[0]

    with _reading(f"restriction {text[:200]!r}", text):
        tokens = Tokens(text)
        left = tokens.weighted_sum(position)
        tokens.require(tokens.take("="))
        right = tokens.weighted_sum(position)
        tokens.require(not tokens.next)
        weights = tuple(left.get(i, 0.0) - right.get(i, 0.0) for i in range(len(coefficients)))
        if not any(weights):
            raise InputError("it restricts no coefficient")
    return Restriction(text, weights, right.get(None, 0.0) - left.get(None, 0.0))
