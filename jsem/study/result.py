"""The result of a study."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from jsem.engine.status import status_names
from jsem.errors import require_choice
from jsem.report import plots, text
from jsem.report.result import Result
from jsem.study.estimators import LEVEL, Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NAMES = ["equation", "term", "estimator"]
_MOMENTS = {
    "mean": "mean_exists",
    "bias": "mean_exists",
    "variance": "mse_exists",
    "mse": "mse_exists",
    "relative_efficiency": "efficiency_exists",
}
_QUANTILE_MEASURES = ["median_bias", "quantile_range", "coverage"]


@dataclass(frozen=True, repr=False, eq=False)
class StudyResult(Result):
    """One row for each scenario, sample size, estimator and coefficient."""

    replicates: int
    seed: int
    seconds: dict[str, float]
    _rows: pd.DataFrame
    _outcomes: dict[tuple[str, int], dict[str, Outcome]]
    _names: list[tuple[str, str]]
    _conventions: dict[str, str]
    _baseline: str

    def to_frame(self) -> pd.DataFrame:
        return self._rows.copy()

    def estimates(self, scenario: str, n: int, estimator: str) -> pd.DataFrame:
        """Every replicate's estimates, by (equation, term). Those of a failed one are NaN."""
        outcome = self._outcome(scenario, n, estimator)
        columns = pd.MultiIndex.from_tuples(self._names, names=["equation", "term"])
        return pd.DataFrame(outcome.estimate, columns=columns, copy=True)

    def status(self, scenario: str, n: int, estimator: str) -> pd.Series:
        """Every replicate's status: "ok", "singular" or "not_finite"."""
        return pd.Series(status_names(self._outcome(scenario, n, estimator).status))

    def _outcome(self, scenario: str, n: int, estimator: str) -> Outcome:
        require_choice("scenario and sample size", (scenario, n), self._outcomes)
        require_choice("estimator", estimator, self._conventions)
        return self._outcomes[scenario, n][estimator]

    def plot(self) -> "Figure":
        """Each estimator's median and 5% to 95% range, which exist where moments do not."""
        rows = self._rows
        columns = {
            "panel": rows["scenario"] + ": " + rows["term"] + " in " + rows["equation"],
            "row": rows["estimator"] + ", n = " + rows["n"].astype(str),
            "centre": rows["truth"] + rows["median_bias"],
            "low": rows["q05"],
            "high": rows["q95"],
            "reference": rows["truth"],
        }
        heading = (
            f"Medians and 5% to 95% ranges of {self.replicates:,} estimates; the truth is dashed"
        )
        return plots.intervals(pd.DataFrame(columns), heading)

    def _sections(self) -> list[str]:
        sections = [f"Study: {self.replicates:,} replicates, seed {self.seed}"]
        for (scenario, size), rows in self._rows.groupby(["scenario", "n"], sort=False):
            sections += [text.paragraph(f"Scenario {scenario}, n = {size}"), *self._tables(rows)]
        by_convention: dict[str, list[str]] = {}
        for label, convention in self._conventions.items():
            by_convention.setdefault(convention, []).append(label)
        notes = [
            "Monte Carlo standard errors are in parentheses. * marks a sample figure whose "
            "population moment does not exist, so it estimates nothing. Failed replicates are "
            "counted and left out of the measures. Relative efficiency is the MSE of "
            f"{self._baseline} over the estimator's. The range runs from the 5% to the 95% "
            f"quantile. Coverage is of {LEVEL:.0%} intervals.",
            *(f"{', '.join(labels)}: {words}." for words, labels in by_convention.items()),
        ]
        return [*sections, "\n".join(map(text.paragraph, notes)), text.timings(self.seconds)]

    def _tables(self, rows: pd.DataFrame) -> list[str]:
        # Estimators of one coefficient go next to each other.
        position = rows.groupby(["equation", "term"], sort=False).ngroup()
        rows = rows.loc[position.sort_values(kind="stable").index]
        baseline = rows["mse_exists"] | (rows["estimator"] != self._baseline)
        baseline_exists = baseline.groupby(position).transform("all")
        rows = rows.assign(efficiency_exists=rows["mse_exists"] & baseline_exists)

        def with_error(measure: str) -> pd.Series:
            figures = rows[measure].map(lambda value: text.number(value, 4))
            errors = rows[f"{measure}_mcse"].map(lambda value: f"({text.number(value, 2)})")
            marks = (
                rows[_MOMENTS[measure]].map({True: " ", False: "*"}) if measure in _MOMENTS else " "
            )
            return figures + marks + errors.str.ljust(errors.str.len().max())

        moments = rows[[*_NAMES, "truth"]].assign(**{name: with_error(name) for name in _MOMENTS})
        others = rows[_NAMES].assign(**{name: with_error(name) for name in _QUANTILE_MEASURES})
        return [
            text.table(moments, labels=3, digits=4),
            text.table(others.assign(failed=rows["failed"]), labels=3),
        ]

    def _document(self) -> dict[str, Any]:
        return {
            "replicates": self.replicates,
            "seed": self.seed,
            "baseline": self._baseline,
            "conventions": self._conventions,
            "rows": self.to_frame(),
            "seconds": self.seconds,
        }
