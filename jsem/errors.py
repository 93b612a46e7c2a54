"""What jsem raises and warns with, and the checks that every front-level function shares."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real


class InputError(ValueError):
    """The model, data or options cannot be used. The message names the cause."""


class MixingWarning(UserWarning):
    """The chains have not mixed, so the posterior summaries are not yet reliable."""


def quoted(names: Iterable[object]) -> str:
    return ", ".join(repr(name) for name in names)


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or lists them when none is near."""
    by_lower_case = {str(option).lower(): str(option) for option in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    options = list(by_lower_case.values())
    return f"Known: {quoted(options[:20])}{', ...' if len(options) > 20 else ''}."


def require_choice(what: str, value: object, choices: Iterable[object]) -> None:
    choices = list(choices)
    if value not in choices:
        raise InputError(f"unknown {what} {value!r}. {suggest(value, choices)}")


def require_count(what: str, value: object, minimum: int = 1, maximum: int = 2**31 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"{what} must be a whole number, not {value!r}")
    if not minimum <= int(value) <= maximum:
        limit = f"at least {minimum}" if int(value) < minimum else f"at most {maximum:,}"
        raise InputError(f"{what} must be {limit}, not {value}")
    return int(value)


def require_number(what: str, value: object, *, positive: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{what} must be a finite number, not {value!r}")
    if positive and float(value) <= 0:
        raise InputError(f"{what} must be positive, not {value}")
    return float(value)
