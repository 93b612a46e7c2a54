"""`jsem.bounds.fit`: the identified set of a user's data."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np

from jsem.bounds import inference
from jsem.bounds.arrangements import MOST_THRESHOLDS, Direction
from jsem.bounds.inequalities import Allowance, tolerance
from jsem.bounds.result import IdentifiedSet
from jsem.bounds.search import DEFAULT_BUDGET, Problem
from jsem.bounds.table import Counts, Names, Roles, Rows, frequencies
from jsem.bounds.union import Union
from jsem.engine.job import Job, Out, start_job
from jsem.engine.keys import require_seed
from jsem.engine.precision import Precision, warn_of_precision
from jsem.errors import InputError, require_choice, require_count, require_fraction
from jsem.system.columns import Table, as_frame

_DIRECTIONS: dict[str | None, list[Direction | None]] = {
    None: [None],
    "increasing": ["increasing"],
    "decreasing": ["decreasing"],
    "either": ["increasing", "decreasing"],
}


def fit(
    data: Table,
    *,
    outcome: str,
    endogenous: str,
    instruments: Names,
    covariates: Names = (),
    weights: str | None = None,
    order: Mapping[str, Sequence[Any]] | None = None,
    monotone: Literal["increasing", "decreasing", "either"] | None = None,
    outer: bool = False,
    level: float | None = None,
    bootstrap: int = 2000,
    budget: int = DEFAULT_BUDGET,
    seed: int = 0,
    devices: int | None = None,
    precision: Precision = "float64",
    progress: bool = True,
    out: Out = None,
) -> IdentifiedSet:
    """The sharp identified set of P(Y(x) <= y), at the sample frequencies.

    Args:
        data: one row for each observation, or with `weights` for each cell.
        outcome, endogenous: the columns of Y and X.
        instruments: one or more columns, whose combinations are the values of Z.
        covariates: discrete exogenous columns. Each of their combinations has its own thresholds.
        weights: the column of counts.
        order: for a column, its categories from low to high. Any that the data lack are empty.
        monotone: every threshold P(Y(x) <= y) is "increasing" in x, "decreasing", or all "either".
        outer: add the outer set of Chesher (2010).
        level: add precision-corrected bounds, and a region that covers the whole set this often.
        bootstrap: draws for that region.
        budget: the most prefixes of arrangements that may survive pruning in one search.
        seed, devices, precision, progress, out: as in `jsem.fit`.

    Raises:
        InputError: for bad data, and when a search passes its budget. An empty set is a result.
    """
    require_choice("monotone", monotone, _DIRECTIONS)
    budget = require_count("budget", budget, maximum=10**9)
    roles = Roles.of(outcome, endogenous, instruments, covariates, weights)
    rows = Rows.read(as_frame(data), roles, order)
    require_few_thresholds(rows)
    if monotone and endogenous not in rows.ordered:
        raise InputError(
            f"monotone thresholds need the order of the labels of {endogenous!r}. State it"
        )
    sampling = sampling_options(rows, level, bootstrap, seed)
    counts = Counts.of(rows)
    directions = _DIRECTIONS[monotone if len(rows.labels[endogenous]) > 1 else None]
    request = {"command": "bounds", **vars(roles), "monotone": monotone, "outer": outer, **sampling}
    with start_job(
        lambda: request | {"data": rows.digest()},
        out=out,
        precision=precision,
        devices=devices,
        progress=progress,
        steps=("Prefixes, of the budget", budget),
    ) as job:

        def unions(allowances: Sequence[Allowance | None], outer: bool = False) -> list[Union]:
            pairs = zip(counts.tables, allowances, strict=True)
            return [
                Union(job, Problem(frequencies(t), a, outer), directions, budget) for t, a in pairs
            ]

        sets, critical = {"intervals": unions([None] * len(counts.tables))}, None
        if outer:
            sets["outer"] = unions([None] * len(counts.tables), outer=True)
        if level is not None:
            sets["corrected"] = unions(list(map(inference.median_correction, counts.tables)))
            critical = _critical_value(
                job, counts.tables, directions, budget, level, bootstrap, seed
            )
            sets["confidence"] = unions([allowance(table, critical) for table in counts.tables])
        notices = counts.notices + precision_notices(counts.tables, job.dtype)
        return job.finish(IdentifiedSet(rows, counts, sets, monotone, level, critical, notices))


def require_few_thresholds(rows: Rows) -> None:
    outcomes, values = (len(rows.labels[n]) for n in (rows.roles.outcome, rows.roles.endogenous))
    if (outcomes - 1) * values > MOST_THRESHOLDS:
        raise InputError(
            f"{outcomes:,} outcomes and {values:,} values of {rows.roles.endogenous!r} make "
            f"{(outcomes - 1) * values:,} thresholds, and the limit is {MOST_THRESHOLDS}. Merge "
            "categories; or for a continuous X, use --model with --continuous"
        )


def sampling_options(rows: Rows, level: float | None, bootstrap: int, seed: int) -> dict[str, Any]:
    if level is None:
        return {}
    rows.require_counts()
    draws = require_count("bootstrap", bootstrap, 100, 10**7)
    return {"level": require_level(level), "bootstrap": draws, "seed": require_seed(seed)}


def require_level(level: float) -> float:
    if require_fraction("level", level) <= 0.5:
        raise InputError(f"level must be above 0.5, such as 0.95, not {level}")
    return level


def allowance(table: np.ndarray, critical: float) -> Allowance:
    return Allowance(table.sum(axis=(1, 2)), np.float64(critical))


def screening_value(tables: list[np.ndarray], level: float) -> float:
    total = sum(table.sum() for table in tables)
    _, outcomes, values = tables[0].shape
    return inference.screening_value(sum(map(len, tables)), outcomes, values, total, level)


def precision_notices(tables: list[np.ndarray], dtype: np.dtype) -> tuple[str, ...]:
    """One observation must move a share by more than the allowance for rounding."""
    if dtype != np.float32 or max(t.sum(axis=(1, 2)).max() for t in tables) * tolerance(dtype) < 1:
        return ()
    return warn_of_precision(
        f"In float32, gaps under {tolerance(dtype):g} are taken for rounding, which is more than "
        "one observation here. Components may be joined, or kept though empty. Use float64."
    )


def _critical_value(
    job: Job,
    tables: list[np.ndarray],
    directions: list[Direction | None],
    budget: int,
    level: float,
    draws: int,
    seed: int,
) -> float:
    screen, found = screening_value(tables, level), []
    for table in tables:
        wide = allowance(table, screen)
        found.append(inference.Contacts(frequencies(table), wide))
        for listed, least, _ in Problem(frequencies(table), wide).search(job, directions, budget):
            found[-1].add(listed.T, least)
    return inference.critical_value(job, found, screen, level, draws, seed)
