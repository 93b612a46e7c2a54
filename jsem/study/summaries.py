"""One cell's replicates, summarised as rows of the study's tables."""

from typing import Any

import jax
import numpy as np

from jsem.engine.kept import Kept
from jsem.engine.status import Status
from jsem.linear.distributions import Statistic, rejects
from jsem.study.classical_replicate import Outcome
from jsem.study.experiment import Cell, Experiment
from jsem.study.measures import chosen, measure, rate, relative_efficiency

Row = dict[str, Any]


def estimator_rows(
    part: Experiment, cell: Cell, found: dict[str, Outcome], baseline: str
) -> list[Row]:
    baseline_ok, rows = found[baseline].status.column() == Status.OK, []
    for estimator in part.estimators:
        outcome, orders = found[estimator.label], part.finite_moments(estimator, cell)
        ok = outcome.status.column() == Status.OK
        both = ok & baseline_ok
        for index, ((equation, term), truth) in enumerate(
            zip(part.names, cell.target, strict=True)
        ):
            estimates, other = (
                outcome.estimate.column(index),
                found[baseline].estimate.column(index),
            )
            measures = measure(chosen(estimates, ok), truth)
            noise = np.nan
            if outcome.noise is not None and measures["mse"] > 0:
                noise = np.mean(chosen(outcome.noise.column(index), ok) ** 2) / measures["mse"]
            rows.append(
                {
                    "scenario": cell.scenario.name,
                    "n": cell.nobs,
                    "estimator": estimator.label,
                    "equation": equation,
                    "term": term,
                    "truth": truth,
                    **measures,
                    **rate("coverage", chosen(outcome.covered.column(index), ok)),
                    **relative_efficiency(chosen(estimates, both), chosen(other, both), truth),
                    "chain_noise": float(noise),
                    "failed": int((~ok).sum()),
                    "mean_exists": bool(orders[index] >= 1),
                    "mse_exists": bool(orders[index] >= 2),
                }
            )
    return rows


def rejection_rows(part: Experiment, cell: Cell, statistics: dict[str, Any]) -> list[Row]:
    system, rows = part.system, []
    for test in part.tests:
        for (equation, regressor), statistic in zip(
            test.places, statistics[test.label], strict=True
        ):
            value, df, df2, strength = jax.tree.map(Kept.column, statistic)
            ok = np.isfinite(value if strength is None else value + strength)
            common = Statistic(
                value, float(df[0]), None if df2 is None else float(df2[0]), strength
            )
            column = (
                None
                if equation is None or regressor is None
                else system.layout.endogenous_in(equation)[regressor]
            )
            rows.append(
                {
                    "scenario": cell.scenario.name,
                    "n": cell.nobs,
                    "test": test.label,
                    "equation": "" if equation is None else system.equations[equation].name,
                    "term": "" if column is None else system.variables[column],
                    "alpha": test.alpha,
                    **rate("rejection_rate", rejects(common, test.alpha)[ok]),
                    "failed": int((~ok).sum()),
                }
            )
    return rows
