"""A scenario: the distribution of the errors and regressors, and the population it implies."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from jsem.engine.keys import host_generator
from jsem.errors import InputError, quoted, require_choice, require_number
from jsem.study.simulate import Population
from jsem.system.columns import Table, as_frame, numeric_column, row_name
from jsem.system.design import dependence, r_factor
from jsem.system.formula import INTERCEPT
from jsem.system.system import System, text_list

Coefficients = Mapping[str, Mapping[str, float]]


@dataclass(frozen=True, eq=False)
class NormalRegressors:
    """Jointly normal exogenous variables, drawn once or, with `redraw`, for each replicate."""

    names: Sequence[str]
    covariance: ArrayLike
    _: KW_ONLY
    mean: ArrayLike | None = None
    redraw: bool = False


@dataclass(frozen=True, eq=False)
class Scenario:
    """One setting of a study.

    Attributes:
        name: labels the results, and with the seed fixes the scenario's draws.
        error_covariance: of the normal structural errors, in the order of the equations.
        exogenous: `NormalRegressors`; or a table of fixed regressors, of which the first n rows are
            used; or a mapping from each sample size to such a table.
        coefficients: true values that replace the study's in this scenario.
    """

    name: str
    _: KW_ONLY
    error_covariance: ArrayLike
    exogenous: NormalRegressors | Table | Mapping[int, Table]
    coefficients: Coefficients | None = None

    @property
    def redraws(self) -> bool:
        return isinstance(self.exogenous, NormalRegressors) and self.exogenous.redraw


def true_coefficients(system: System, common: Coefficients, own: Coefficients | None) -> np.ndarray:
    """The stacked true coefficients, with a scenario's own values over the study's."""
    terms = {equation.name: equation.terms for equation in system.equations}
    values: dict[tuple[str, str], float] = {}
    for given in (common, {} if own is None else own):
        if not isinstance(given, Mapping) or not all(
            isinstance(v, Mapping) for v in given.values()
        ):
            raise InputError("coefficients must give each equation a table of terms and values")
        for name, entries in given.items():
            require_choice("equation", name, terms)
            for term, value in entries.items():
                require_choice(f"term of equation {name!r}:", term, terms[name])
                values[name, term] = require_number(f"coefficient {term!r} of {name!r}", value)
    for name in terms:
        if missing := [term for term in terms[name] if (name, term) not in values]:
            raise InputError(f"equation {name!r} has no true coefficient for {quoted(missing)}")
    return np.array([values[name, term] for name in terms for term in terms[name]])


def population(
    system: System, truth: np.ndarray, scenario: Scenario, nobs: int, seed: int
) -> Population:
    """The scenario at one sample size, in float64 NumPy arrays."""
    structure, count = system.structural_matrix(truth), len(system.instruments)
    if np.linalg.cond(structure[count:]) > 1e12:
        raise InputError("at the true coefficients the system has no unique solution")
    solve = np.linalg.inv(structure[count:])
    names = [equation.name for equation in system.equations]
    errors = covariance_root("the error covariance", scenario.error_covariance, names)
    fixed_root, regressor_root = _regressor_roots(system, scenario, nobs, seed)
    reduced_form, error_root = -structure[:count] @ solve, r_factor(errors @ solve[: len(names)])
    return Population._make(
        [fixed_root, regressor_root, reduced_form, error_root, np.float64(nobs)]
    )


def covariance_root(what: str, values: ArrayLike, names: Sequence[str]) -> np.ndarray:
    """The upper Cholesky factor of a user's covariance of the named variables."""
    matrix = _array(what, values, (len(names), len(names)), names)
    for row, column in np.argwhere(~np.isclose(matrix, matrix.T, rtol=1e-10, atol=0))[:1]:
        raise InputError(f"{what} is not symmetric between {names[row]!r} and {names[column]!r}")
    for size in range(1, len(names) + 1):
        sd = np.sqrt(np.abs(np.diag(matrix)[:size]))
        if sd[-1] == 0 or np.linalg.eigvalsh(matrix[:size, :size] / np.outer(sd, sd))[0] < 1e-12:
            raise InputError(
                f"{what} is not positive definite: row {size} ({names[size - 1]!r}) has too small "
                "a variance for its covariances with the rows before it"
            )
    return np.linalg.cholesky(matrix).T


def _array(what: str, values: Any, shape: tuple[int, ...], names: Sequence[str]) -> np.ndarray:
    entries = np.array(values, dtype=object)
    if entries.shape != shape:
        raise InputError(f"{what} must be of size {' x '.join(map(str, shape))}: {quoted(names)}")
    return np.reshape([require_number(f"each entry of {what}", v) for v in entries.flat], shape)


def _regressor_roots(
    system: System, scenario: Scenario, nobs: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    names = [name for name in system.instruments if name != INTERCEPT]
    constants = len(system.instruments) - len(names)
    if not isinstance(scenario.exogenous, NormalRegressors):
        rows = _fixed_rows(scenario.exogenous, names, nobs)
    else:
        mean, root = _normal_moments(scenario.exogenous, names)
        if scenario.redraws:
            first_row = np.sqrt(nobs) * np.concatenate([np.ones(constants), mean])
            return first_row[None][: constants or int(mean.any())], r_factor(root)
        rows = mean + _standard_normal(seed, scenario.name, (nobs, len(root))) @ root
    rows = np.hstack([np.ones((nobs, constants)), rows])
    if problem := dependence(rows, system.instruments):
        raise InputError(f"the first {nobs} rows of the regressors are collinear: {problem}")
    return r_factor(rows), np.zeros((0, 0))


def _normal_moments(
    regressors: NormalRegressors, names: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and a root of the covariance of the named variables."""
    given = text_list("names", regressors.names)
    if len(set(given)) < len(given):
        raise InputError(f"the exogenous names repeat: {quoted(given)}")
    if missing := [name for name in names if name not in given]:
        raise InputError(f"the exogenous names lack {quoted(missing)}")
    if not isinstance(regressors.redraw, bool):
        raise InputError(f"redraw must be true or false, not {regressors.redraw!r}")
    root = covariance_root("the exogenous covariance", regressors.covariance, given)
    mean = np.zeros(len(given)) if regressors.mean is None else regressors.mean
    order = [given.index(name) for name in names]
    return _array("the exogenous mean", mean, (len(given),), given)[order], root[:, order]


def _standard_normal(seed: int, scenario: str, shape: tuple[int, int]) -> np.ndarray:
    """Filled row by row from raw bits, so that a smaller sample is the start of a larger one."""
    bits = host_generator(seed, scenario, "regressors").bit_generator.random_raw(shape)
    return ndtri(((bits >> 12) + 0.5) / 2**52)


def _fixed_rows(source: Any, names: list[str], nobs: int) -> np.ndarray:
    if isinstance(source, Mapping) and all(isinstance(key, int) for key in source):
        if nobs not in source:
            raise InputError(f"no table of regressors is given for the sample size {nobs}")
        source = source[nobs]
    frame = as_frame(source)
    if len(frame) < nobs:
        raise InputError(f"the regressors have {len(frame)} rows, too few for sample size {nobs}")
    rows = np.empty((nobs, len(names)))
    for index, name in enumerate(names):
        rows[:, index] = numeric_column(frame.iloc[:nobs], name, "the system")
    for row, index in np.argwhere(np.isnan(rows))[:1]:
        raise InputError(f"column {names[index]!r}, {row_name(frame, row)}: the value is missing")
    return rows
