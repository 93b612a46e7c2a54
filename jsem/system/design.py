"""A system's data, reduced once to a triangular root, and the checks that need only that root."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.linalg

from jsem.errors import InputError, quoted
from jsem.system.columns import numeric_column, row_name
from jsem.system.formula import INTERCEPT
from jsem.system.system import System

_BLOCK_ROWS = 8192
# A column is dependent when less than this share of its length is its own. Longley's least is 1e-4.
_DEPENDENCE_TOLERANCE = 1e-10
# Published identities hold only to the rounding of their figures.
_IDENTITY_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Design:
    """`root` is the R of the QR decomposition of the complete rows, in `System.variables` order."""

    root: np.ndarray
    nobs: int
    dropped: tuple[str, ...]


def r_factor(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def reduce_frame(system: System, frame: pd.DataFrame) -> Design:
    """Drop incomplete rows, by one mask for all equations, and reduce the rest block by block."""
    columns = [
        np.broadcast_to(1.0, len(frame))
        if name == INTERCEPT
        else numeric_column(frame, name, _first_user(system, name))
        for name in system.variables
    ]
    complete = np.ones(len(frame), dtype=bool)
    for name, values in zip(system.variables, columns, strict=True):
        present = ~np.isnan(values)
        if not present.any():
            raise InputError(f"column {name!r} has no values")
        complete &= present
    root = np.zeros((len(columns), len(columns)))
    for start in range(0, len(frame), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        block = np.column_stack([values[rows] for values in columns])[complete[rows]]
        root = r_factor(np.vstack([root, block]))
    dropped = tuple(row_name(frame, int(position)) for position in np.flatnonzero(~complete))
    return Design(root, int(complete.sum()), dropped)


def _first_user(system: System, name: str) -> str:
    for equation in system.equations:
        if name in (equation.outcome, *equation.terms):
            return f"equation {equation.name!r}"
    for identity in system.identities:
        if name in (identity.outcome, *identity.terms):
            return f"identity {identity.text!r}"
    return "the list of instruments"


def dependence(columns: np.ndarray, names: Sequence[str], lengths: np.ndarray | None = None) -> str:
    """Words for the first linear dependence among the columns, or "" when there is none."""
    lengths = np.linalg.norm(columns, axis=0) if lengths is None else lengths
    scaled = columns / np.where(lengths == 0, 1, lengths)
    factor = r_factor(np.vstack([scaled, np.zeros((len(names), len(names)))]))
    for index, name in enumerate(names):
        if abs(factor[index, index]) < _DEPENDENCE_TOLERANCE:
            weights = scipy.linalg.solve_triangular(factor[:index, :index], factor[:index, index])
            partners = [names[int(other)] for other in np.flatnonzero(np.abs(weights) > 1e-7)]
            if not partners:
                return f"{name!r} is zero in every row"
            return f"{name!r} is a linear combination of {quoted(partners)}"
    return ""


def require_full_rank(system: System, design: Design, *, instrumented: bool) -> None:
    """Refuse collinear regressors and, for an estimator that uses them, inadequate instruments."""
    layout, root = system.layout, design.root
    for equation, columns in zip(system.equations, layout.regressors, strict=True):
        if design.nobs <= len(columns):
            raise InputError(
                f"equation {equation.name!r} has {len(columns)} coefficients but the data have "
                f"only {design.nobs} complete row(s)"
            )
        if problem := dependence(root[:, columns], equation.terms):
            raise InputError(f"equation {equation.name!r} has collinear regressors: {problem}")
    if not instrumented:
        return
    if design.nobs <= layout.instruments:
        raise InputError(
            f"the system has {layout.instruments} instruments but the data have only "
            f"{design.nobs} complete rows"
        )
    if problem := dependence(root[:, : layout.instruments], system.instruments):
        raise InputError(f"the instruments are collinear: {problem}")
    for equation, columns in zip(system.equations, layout.regressors, strict=True):
        lengths = np.linalg.norm(root[:, columns], axis=0)
        if problem := dependence(root[: layout.instruments, columns], equation.terms, lengths):
            raise InputError(
                f"equation {equation.name!r} is not identified in these data: once projected on "
                f"the instruments, {problem}"
            )


def broken_identities(system: System, design: Design) -> list[str]:
    """A notice for each identity that the data do not satisfy."""
    structure = system.structural_matrix(np.zeros(sum(system.layout.sizes)))
    notices = []
    for identity, weights in zip(
        system.identities, structure.T[len(system.equations) :], strict=True
    ):
        gap = np.linalg.norm(design.root @ weights)
        if gap > _IDENTITY_TOLERANCE * np.linalg.norm(design.root * weights, axis=0).max():
            notices.append(
                f"The data do not satisfy the identity {identity.text!r}: its root mean square "
                f"gap is {gap / np.sqrt(design.nobs):.3g}."
            )
    return notices
