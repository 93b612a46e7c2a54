"""`jsem bounds`: identified sets for discrete IV models."""

from pathlib import Path
from typing import Any, Literal

from cyclopts import App

import jsem
from jsem.cli.common import (
    CLUSTER,
    COMMON,
    READING,
    REPLICATES,
    Cluster,
    Common,
    Flag,
    Reading,
    Replicates,
    Words,
    split_commas,
)
from jsem.errors import InputError, given_options, require_count

app = App(name="bounds")


@app.default
def bounds(
    data: Path,
    /,
    *,
    outcome: str,
    endogenous: str,
    instruments: Words,
    weights: str | None = None,
    covariates: Words = None,
    outcome_order: Words = None,
    endogenous_order: Words = None,
    monotone: Literal["increasing", "decreasing", "either"] | None = None,
    outer: Flag = False,
    budget: int | None = None,
    level: float | None = None,
    bootstrap: int = 2000,
    seed: int = 0,
    model: Literal["probit", "logit"] | None = None,
    grid: Words = None,
    continuous: Flag = False,
    reading: Reading = READING,
    common: Common = COMMON,
) -> None:
    """Bound P(Y(x) <= y) sharply, for a discrete outcome with instruments.

    Args:
        data: A table of observations, or with --weights of counts.
        outcome: The column of Y.
        endogenous: The column of X.
        instruments: One or more columns.
        weights: The column of counts.
        covariates: Exogenous columns.
        outcome_order: The labels of Y from low to high.
        endogenous_order: The labels of X from low to high.
        monotone: How every P(Y(x) <= y) moves with x.
        outer: Add the outer set of Chesher (2010).
        budget: The most prefixes that may survive pruning (5,000,000).
        level: Add precision-corrected bounds and a confidence region, such as 0.95.
        bootstrap: Draws for that region.
        seed: Of the bootstrap.
        model: Bound the parameters of this ordered model, on a grid.
        grid: With --model, NAME=LOW:HIGH:POINTS for any of cut1, cut2, ... and the columns' slopes.
        continuous: With --model, use the outer bounds for a continuous or mixed X.
    """
    common.start()
    orders = {outcome: split_commas(outcome_order), endogenous: split_commas(endogenous_order)}
    options: dict[str, Any] = {
        "outcome": outcome,
        "endogenous": endogenous,
        "instruments": _columns(instruments),
        "covariates": _columns(covariates),
        "weights": weights,
        "order": {name: labels for name, labels in orders.items() if labels},
        "level": level,
        "bootstrap": bootstrap,
        "seed": seed,
        **common.engine,
    }
    free: dict[str, Any] = {"monotone": monotone, "outer": outer, "budget": budget}
    if model is None:
        if grid or continuous:
            raise InputError("--grid and --continuous need --model")
        given = given_options("bounds", free, free)
        common.deliver(jsem.bounds.fit(reading.table(data), **given, **options))
        return
    given_options(model, free, ())
    axes = dict(map(_axis, split_commas(grid)))
    frame = reading.table(data)
    common.deliver(
        jsem.bounds.fit_parametric(frame, model=model, grid=axes, continuous=continuous, **options)
    )


@app.command
def table(arrangement: str, /, *, reduced: Flag = False, common: Common = COMMON) -> None:
    """Print the inequalities of one arrangement in symbols.

    Args:
        arrangement: From the smallest threshold up, the value of X (from 0) that each belongs to,
            such as 0,1,0,2,2,1.
        reduced: Leave out those that the others imply.
    """
    common.start()
    from jsem.engine.job import start_job

    words = split_commas([arrangement])
    order: list[Any] = [int(word) if word.isdecimal() else word for word in words]
    result = jsem.bounds.symbolic_table(order, reduced=reduced)
    with start_job(
        lambda: {"command": "bounds table", "arrangement": order, "reduced": reduced},
        out=common.out,
    ) as job:
        common.deliver(job.finish(result))


@app.command
def study(
    design: str,
    /,
    *,
    size: Replicates = REPLICATES,
    common: Common = COMMON,
    hosts: Cluster = CLUSTER,
) -> None:
    """Measure how often the estimated sets and confidence regions cover the true set.

    Args:
        design: A study file (TOML), or the bundled study: coverage.
    """
    common.start(hosts)
    common.deliver(jsem.read_coverage_study(design).run(**vars(size), **common.engine))


def _columns(words: list[str] | None) -> list[str]:
    return [name for word in words or [] for name in split_commas([word])]


def _axis(text: str) -> tuple[str, list[float]]:
    name, _, numbers = text.rpartition("=")
    try:
        low, high, count = numbers.split(":")
        start, width, points = float(low), float(high) - float(low), int(count)
    except ValueError:
        raise InputError(f"a grid must be NAME=LOW:HIGH:POINTS, not {text!r}") from None
    points = require_count(f"the points of {name!r}", points, maximum=10**6)
    return name, [start + width * step / max(points - 1, 1) for step in range(points)]
