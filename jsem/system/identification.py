"""What follows from the pattern of a system alone, before any data."""

from graphlib import CycleError, TopologicalSorter

import numpy as np

from jsem.errors import InputError, quoted
from jsem.system.formula import Equation
from jsem.system.system import System


def require_identified(system: System) -> None:
    """Refuse an equation that fails the order or the rank condition."""
    if len(system.relations) > len(system.endogenous):
        raise InputError(
            f"the system has {len(system.relations)} equations and identities but only "
            f"{len(system.endogenous)} endogenous ({quoted(system.endogenous)}). List the other "
            "variables that it determines under 'endogenous'"
        )
    for equation in system.equations:
        included, excluded = _endogenous_and_excluded(system, equation)
        if len(excluded) < len(included):
            raise InputError(
                f"equation {equation.name!r} is not identified: it has {len(included)} endogenous "
                f"regressor(s) ({quoted(included)}) but leaves out {len(excluded)} instrument(s)"
                + (f" ({quoted(excluded)})" if excluded else "")
            )
    # Ranks at random coefficients are, with probability one, those of almost all coefficients.
    generator = np.random.default_rng(0)
    known = system.structural_matrix(generator.normal(size=sum(system.layout.sizes)))
    unstated = generator.normal(size=(len(known), len(system.endogenous) - known.shape[1]))
    structure = np.hstack([known, unstated])
    if np.linalg.matrix_rank(structure[len(system.instruments) :]) < len(system.endogenous):
        raise InputError(
            "the equations and identities cannot be solved for the endogenous variables "
            f"({quoted(system.endogenous)}): one of them repeats what the others say"
        )
    for equation in system.equations:
        absent = [name not in (equation.outcome, *equation.terms) for name in system.variables]
        if _rank(structure[absent]) < len(system.endogenous) - 1:
            included, excluded = _endogenous_and_excluded(system, equation)
            raise InputError(
                f"equation {equation.name!r} is not identified (rank condition): the instruments "
                f"it leaves out ({quoted(excluded)}) cannot move {quoted(included)} independently"
            )


def _rank(matrix: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(matrix)) if matrix.size else 0


def _endogenous_and_excluded(system: System, equation: Equation) -> tuple[list[str], list[str]]:
    return (
        [term for term in equation.terms if term in system.endogenous],
        [name for name in system.instruments if name not in equation.terms],
    )


def require_triangular(system: System) -> None:
    """Refuse a system in which an endogenous variable feeds back on itself."""
    explained_by: dict[str, tuple[str, ...]] = {}
    for relation in system.relations:
        if relation.outcome in explained_by:
            raise InputError(
                f"gibbs needs a triangular system, but {relation.outcome!r} is on the left of more "
                "than one equation or identity"
            )
        explained_by[relation.outcome] = relation.terms
    try:
        TopologicalSorter(explained_by).prepare()
    except CycleError as cycle:
        loop = " -> ".join(cycle.args[1])
        raise InputError(
            f"gibbs needs a triangular system, but this one has a loop: {loop}"
        ) from None


def with_first_stages(system: System) -> tuple[Equation, ...]:
    """The equations, and a regression on all instruments for each variable that has none."""
    explained = {relation.outcome for relation in system.relations}
    return system.equations + tuple(
        Equation(f"{name} (first stage)", name, system.instruments)
        for name in system.endogenous
        if name not in explained
    )
