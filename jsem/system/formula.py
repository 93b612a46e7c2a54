"""Formulas and identities, read as data: they are parsed and never evaluated."""

import re
from dataclasses import dataclass

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos import tokenize
from formulaic.parser.types import Token

from jsem.errors import InputError

INTERCEPT = "Intercept"

_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_IDENTITY = re.compile(rf"\s*({_NAME})\s*=(.*)", re.DOTALL)
_SUMMAND = re.compile(rf"\s*([+-]?)\s*(?:(?:({_NUMBER})\s*\*\s*)?({_NAME})|({_NUMBER}))\s*")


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


def parse_equation(name: str, formula: str) -> Equation:
    """Read `y ~ x1 + x2`. The constant is included unless the formula has `0 +` or `- 1`."""
    where = f"equation {name!r}"
    if not isinstance(formula, str):
        raise InputError(f"{where} must be a formula such as 'y ~ x1 + x2', not {formula!r}")
    try:
        _require_plain_tokens(where, formula)
        sides = DefaultFormulaParser().get_terms(formula)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"{where}: cannot read {formula!r}: {reason}") from None
    if not hasattr(sides, "lhs"):
        raise InputError(f"{where} has no variable on the left of '~'")
    outcomes, terms = (
        tuple(INTERCEPT if term.degree == 0 else term.factors[0].expr for term in side)
        for side in (sides.lhs, sides.rhs)
    )
    if len(outcomes) != 1 or outcomes[0] == INTERCEPT:
        raise InputError(f"{where} needs exactly one variable on the left of '~'")
    if not terms:
        raise InputError(f"{where} has no term on the right of '~'")
    if outcomes[0] in terms:
        raise InputError(f"{where} has {outcomes[0]!r} on both sides")
    return Equation(name, outcomes[0], terms)


def _require_plain_tokens(where: str, formula: str) -> None:
    tokens = list(tokenize(formula))
    for token in tokens:
        if token.kind == Token.Kind.NAME:
            if token.token == INTERCEPT:
                raise InputError(f"{where}: {INTERCEPT!r} names the constant; write it as 1")
        elif token.token not in ("0", "1") and token.token.strip("~+-"):
            raise InputError(
                f"{where}: {token.token!r} is not allowed. A formula holds column names joined by "
                "'+'; put a name with other characters between backticks"
            )
    if sum(token.token.count("~") for token in tokens if token.kind != Token.Kind.NAME) != 1:
        raise InputError(f"{where} must have the form 'y ~ x1 + x2', not {formula!r}")


def parse_identity(text: str) -> Identity:
    """Read `y = a - b + 0.5 * c + 2`."""
    sides = _IDENTITY.fullmatch(text)
    if sides is None:
        raise InputError(f"identity {text!r} must have the form 'y = a + b - 0.5 * c'")
    outcome, right = sides[1].strip("`"), sides[2]
    weights: dict[str, float] = {}
    position = 0
    while position < len(right) or not weights:
        summand = _SUMMAND.match(right, position)
        if summand is None or (weights and not summand[1]):
            raise InputError(f"identity {text!r}: cannot read {right[position:].strip()!r}")
        sign, factor, name, constant = summand.groups()
        term = name.strip("`") if name else INTERCEPT
        weights[term] = weights.get(term, 0.0) + float(sign + (factor or constant or "1"))
        position = summand.end()
    if outcome in weights:
        raise InputError(f"identity {text!r} has {outcome!r} on both sides")
    return Identity(text, outcome, tuple(weights), tuple(weights.values()))
