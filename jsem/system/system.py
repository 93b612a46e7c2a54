"""The declaration of a model, which serves fitting, sampling and simulation alike."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from jsem.errors import InputError, quoted, suggest
from jsem.system.formula import INTERCEPT, Equation, Identity, parse_equation, parse_identity
from jsem.system.layout import Layout


class System:
    """Simultaneous linear equations and identities.

    The endogenous variables are the left-hand sides and those in `endogenous`. The instruments are
    all other variables of the equations and identities, those in `instruments`, and the constant
    when any of them has one.

    Args:
        equations: formulas by name, such as `{"demand": "q ~ p + income"}`.
        endogenous: endogenous variables that are on no left-hand side.
        instruments: instruments that are in no equation or identity.
        identities: exact relations, such as `"gnp = consump + invest + govExp"`.

    Attributes:
        variables: the instruments and then the endogenous variables, which is the order of the
            columns that core functions take.
        layout: the same system in column numbers, for core functions.
    """

    def __init__(
        self,
        equations: Mapping[str, str],
        *,
        endogenous: Sequence[str] = (),
        instruments: Sequence[str] = (),
        identities: Sequence[str] = (),
    ) -> None:
        if not isinstance(equations, Mapping) or not equations:
            raise InputError("a system needs named equations, such as demand = 'q ~ p + income'")
        self.equations = tuple(parse_equation(str(name), text) for name, text in equations.items())
        self.identities = tuple(map(parse_identity, text_list("identities", identities)))
        endogenous = text_list("endogenous", endogenous)
        instruments = text_list("instruments", instruments)

        terms = _unique(term for relation in self.relations for term in relation.terms)
        outcomes = _unique(relation.outcome for relation in self.relations)
        self.endogenous = _unique([*outcomes, *endogenous])
        _check_roles(self.endogenous, instruments, used=[*outcomes, *terms])
        exogenous = _unique(name for name in [*terms, *instruments] if name not in self.endogenous)
        self.instruments = tuple(sorted(exogenous, key=lambda name: name != INTERCEPT))
        self.variables = self.instruments + self.endogenous
        self.layout = self.layout_of(self.equations)

    @property
    def relations(self) -> tuple[Equation | Identity, ...]:
        return self.equations + self.identities

    def layout_of(self, equations: Sequence[Equation]) -> Layout:
        column = self.variables.index
        return Layout(
            outcomes=tuple(column(equation.outcome) for equation in equations),
            regressors=tuple(tuple(map(column, equation.terms)) for equation in equations),
            instruments=len(self.instruments),
        )

    def structural_matrix(self, coefficients: np.ndarray) -> np.ndarray:
        """The C, variables by relations, for which (data row) C = (errors, zeros)."""
        weights = [coefficients[span] for span in self.layout.spans]
        weights += [np.array(identity.weights) for identity in self.identities]
        matrix = np.zeros((len(self.variables), len(self.relations)))
        for column, (relation, values) in enumerate(zip(self.relations, weights, strict=True)):
            matrix[self.variables.index(relation.outcome), column] = 1
            matrix[[self.variables.index(term) for term in relation.terms], column] = -values
        return matrix

    def __repr__(self) -> str:
        return (
            f"<System of {quoted(equation.name for equation in self.equations)}; "
            f"endogenous: {quoted(self.endogenous)}; instruments: {quoted(self.instruments)}>"
        )


def coefficient_names(equations: Iterable[Equation]) -> list[tuple[str, str]]:
    """(equation, term) for each entry of the stacked coefficient vector."""
    return [(equation.name, term) for equation in equations for term in equation.terms]


def text_list(what: str, values: object) -> list[str]:
    if isinstance(values, Iterable) and not isinstance(values, str | Mapping):
        texts = list(values)
        if all(isinstance(text, str) for text in texts):
            return texts
    raise InputError(f"{what} must be a list of strings, not {values!r}")


def _unique(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(names))


def _check_roles(endogenous: Sequence[str], instruments: Sequence[str], used: list[str]) -> None:
    for name in endogenous:
        if name == INTERCEPT:
            raise InputError("the constant cannot be endogenous")
        if name in instruments:
            raise InputError(f"{name!r} is endogenous, so it cannot also be an instrument")
        if name not in used:
            raise InputError(
                f"{name!r} is listed as endogenous but is in no equation. {suggest(name, used)}"
            )
