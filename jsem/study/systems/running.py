"""One cell of a study on the engine, and the rows of one of its replicates."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jsem.data.rank import r_factor
from jsem.engine.job import Job, Out
from jsem.engine.keys import named_key, replicate_key
from jsem.engine.precision import Precision, in_precision, precision_scope
from jsem.engine.replicates import run_replicates
from jsem.engine.storage.folder import stored_request
from jsem.engine.storage.kept import Kept
from jsem.errors import (
    first_few,
)
from jsem.study.systems.core.classical import Outcome
from jsem.study.systems.core.rows import Process, simulate
from jsem.study.systems.experiment import Cell, Experiment
from jsem.study.systems.tasks import Task
from jsem_kernels.linalg import Dense
from jsem_kernels.threefry import fold_in


def keeps_errors(out: Out) -> bool:
    """A folder that was begun without standard errors goes on without them."""
    return (stored := stored_request(out)) is None or "std_errors" in stored


def design_notices(parts: list[tuple[Experiment, list[Cell]]]) -> list[str]:
    scenarios: dict[str, dict[str, None]] = {}
    for part, cells in parts:
        for name, notice in part.notices(cells):
            scenarios.setdefault(notice, {})[repr(name)] = None
    return [f"In scenario {first_few(list(own))} the {notice}" for notice, own in scenarios.items()]


def run_cell(
    job: Job,
    part: Experiment,
    cell: Cell,
    tasks: list[Task],
    seed: int,
    count: int,
    chunk: int | None,
) -> tuple[dict[str, Outcome], dict[str, Any]]:
    place, found, statistics = (cell.scenario.name, cell.nobs), {}, {}
    for task in tasks:
        results = run_replicates(
            job,
            task.function,
            named_key(seed, *place),
            *task.arguments,
            count=count,
            chunk=chunk,
            cpu_chunk=task.cpu_chunk,
            name=(*place, task.name),
        )
        if isinstance(results, Outcome):
            outcomes = {task.estimators[0].label: results}
        else:
            outcomes, statistics = results["estimators"], results["tests"]
        returned = task.coefficients
        entries = part.chosen if returned is None else np.searchsorted(returned, part.chosen)
        for label, outcome in outcomes.items():
            found[label] = Outcome._make(_chosen(own, entries) for own in outcome)
    return found, statistics


def _chosen(kept: Kept | None, entries: np.ndarray) -> Kept | None:
    """These entries of a field that has one for each coefficient."""
    if kept is None or kept.field.shape in ((), entries.shape):
        return kept
    return replace(
        kept,
        field=kept.field._replace(shape=entries.shape),
        read=lambda own: np.array([kept.column(entry) for entry in entries[own]]),
    )


def rows_of(cell: Cell, seed: int, index: int, precision: Precision) -> np.ndarray:
    with precision_scope(precision) as dtype:
        key = replicate_key(named_key(seed, cell.scenario.name, cell.nobs), index)
        process = in_precision(cell.process(with_rows=True), dtype)
        return np.asarray(_simulated_rows(key, process))


@jax.jit
def _simulated_rows(key: jax.Array, process: Process) -> jax.Array:
    return simulate(fold_in(key, 0), process, Dense).rows


def typical_root(cell: Cell, seed: int) -> np.ndarray:
    if cell.series is not None:
        return r_factor(np.nan_to_num(rows_of(cell, seed, 0, "float64")))
    z, (*_, reduced_form, errors, nobs) = cell.exogenous.typical_root(cell.nobs), cell.population
    return np.block(
        [[z, z @ reduced_form], [np.zeros((len(errors), z.shape[1])), np.sqrt(nobs) * errors]]
    )
