"""`jsem.diagnose`: identification, collinearity and instrument strength."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jsem.engine.job import Out, start_job
from jsem.errors import InputError, require_choice, require_fraction
from jsem.linear.collinearity import HIGH_VIF, Collinearity
from jsem.linear.confidence import anderson_rubin_set, likelihood_ratio_set
from jsem.linear.kclass import two_sls
from jsem.linear.methods import Convention
from jsem.linear.on_data import chosen_cov, on_data, require_residual_variation
from jsem.linear.partition import Partition
from jsem.linear.sample import Cov
from jsem.linear.tabulated import (
    error_tests,
    instrument_tests,
    show_tests,
    tests_frame,
    weak_instruments,
)
from jsem.report import plots, text
from jsem.report.intervals import Intervals
from jsem.report.result import Result
from jsem.system.columns import Table, as_frame
from jsem.system.design import Design, broken_identities, reduce_frame, require_full_rank
from jsem.system.identification import conditions
from jsem.system.system import System

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HIGH_CORRELATION = 0.5


@dataclass(frozen=True, repr=False, eq=False)
class Diagnosis(Result):
    """Frames of findings. `to_frame()` is `tests`, and a set is an `Intervals`."""

    identification: pd.DataFrame
    collinearity: pd.DataFrame
    conditioning: pd.DataFrame
    correlations: pd.DataFrame
    tests: pd.DataFrame
    confidence_sets: pd.DataFrame
    level: float
    _design: Design
    _cov: Cov
    notices: tuple[str, ...] = field()

    def to_frame(self) -> pd.DataFrame:
        return self.tests.copy()

    def confidence_set(self, equation: str, term: str, test: str = "anderson-rubin") -> Intervals:
        """The coefficients of an endogenous regressor that "anderson-rubin" or "clr" accepts."""
        sets = {tuple(row[:3]): row[3] for row in self.confidence_sets.to_numpy()}
        require_choice("equation, term and test", (equation, term, test), sets)
        return sets[equation, term, test]

    def plot(self) -> "Figure":
        """Variance inflation factors and first-stage F statistics, beside their thresholds."""
        first = self.tests[self.tests["test"] == "first-stage-f"]
        parts = [
            ("Variance inflation (high is bad)", self.collinearity, "vif", HIGH_VIF),
            ("First-stage F (low is bad)", first, "statistic", 10),
        ]
        bars = [
            pd.DataFrame(
                {"row": frame["equation"] + ": " + frame["term"], "value": frame[column]}
            ).assign(panel=title, reference=limit)
            for title, frame, column, limit in parts
        ]
        return plots.bars(pd.concat(bars), "Collinearity and instrument strength")

    def _conventions(self) -> str:
        return (
            f"Tests use 2SLS residuals and the {Convention(self._cov).kind} covariance, without "
            "restrictions. A statistic with two degrees of freedom is an F, and with one a "
            "chi-square. Confidence sets and clr assume homoskedastic errors."
        )

    def _sections(self) -> list[str]:
        high = self.correlations[self.correlations["correlation"].abs() >= _HIGH_CORRELATION]
        tables = [
            ("Identification", self.identification, 1),
            (f"Variance inflation factors ({HIGH_VIF} or more is high)", self.collinearity, 2),
            (
                "Correlation matrices (an eigenvalue ratio from 100 is moderate to strong, and "
                "from 1,000 severe)",
                self.conditioning,
                1,
            ),
            (f"Correlations of {_HIGH_CORRELATION} or more in size", high, 3),
            (
                f"{100 * self.level:g}% confidence sets under weak instruments",
                self.confidence_sets,
                4,
            ),
        ]
        shown = [
            f"{title}\n{text.table(frame, labels=labels, most_rows=text.MOST_ROWS_SHOWN)}"
            for title, frame, labels in tables
            if len(frame)
        ]
        tests = [f"Tests\n{show_tests(self.tests)}"] if len(self.tests) else []
        heading = text.paragraph(f"Diagnostics: {self._design.describe()}")
        return [heading, *shown, *tests, text.paragraph(self._conventions())]

    def _document(self) -> dict[str, Any]:
        frames = {k: v for k, v in vars(self).items() if isinstance(v, pd.DataFrame)}
        counts = {"nobs": self._design.nobs, "dropped": self._design.dropped.count}
        return counts | {"cov": self._cov, "level": self.level} | frames


def diagnose(
    system: System,
    data: Table,
    *,
    cov: Cov | None = None,
    cluster: str | None = None,
    level: float = 0.95,
    out: Out = None,
) -> Diagnosis:
    """Report on a system and its data. What `fit` would refuse is a finding here.

    Args:
        system, data, cov, cluster, out: as in `jsem.fit`.
        level: of the confidence sets.
    """
    convention = Convention(chosen_cov(cov, cluster))
    level = require_fraction("level", level)
    design = reduce_frame(system, as_frame(data), cluster)
    request = {"command": "diagnose", "model": system._statement(), "cov": convention.cov}
    with start_job(lambda: request | {"data": design.digest(), "level": level}, out=out) as job:
        found = conditions(system)
        identification = pd.DataFrame(
            {
                "equation": own.equation,
                "endogenous": len(own.endogenous),
                "excluded": len(own.excluded),
                "order_condition": own.order_holds,
                "rank_condition": own.rank_holds,
                "status": "not identified"
                if not own.rank_holds
                else f"{'over-' if len(own.excluded) > len(own.endogenous) else 'just '}identified",
            }
            for own in found
        )
        usable, notices = _testable(system, design, [own.rank_holds for own in found])
        tests, sets = tests_frame([]), []
        if usable.equations:
            coefficients = on_data(two_sls, usable.layout, design).coefficients
            rows = instrument_tests(usable, design, convention.cov, coefficients)
            tests = tests_frame(rows + error_tests(usable, design, coefficients))
            sets = _confidence_sets(usable, design, level)
        if tests["statistic"].isna().any():
            notices.append("A test without a statistic has a singular covariance in these data.")
        collinearity = Collinearity.of(system, design)
        notices += [*broken_identities(system, design), *weak_instruments(tests)]
        return job.finish(
            Diagnosis(
                identification,
                *collinearity,
                tests=tests,
                confidence_sets=pd.DataFrame(
                    sets, columns=["equation", "term", "test", "intervals"]
                ),
                level=level,
                _design=design,
                _cov=convention.cov,
                notices=(*notices, *collinearity.remarks),
            )
        )


def _testable(system: System, design: Design, identified: list[bool]) -> tuple[System, list[str]]:
    """The equations that 2SLS can estimate, and why it cannot estimate the others."""
    kept, notices = [], []
    for equation, holds in zip(system.equations, identified, strict=True):
        alone = system._rearranged(equations=(equation,), restrictions=())
        try:
            if not holds:
                raise InputError("it is not identified")
            require_full_rank(alone, design, instrumented=True)
            require_residual_variation(alone, design, jointly=False)
            kept.append(equation)
        except InputError as error:
            notices.append(f"Equation {equation.name!r} has no tests: {error}.")
    return system._rearranged(equations=tuple(kept), restrictions=()), notices


def _confidence_sets(system: System, design: Design, level: float) -> list[tuple[Any, ...]]:
    layout, rows = system.layout, []
    degrees = design.nobs - layout.instruments
    for index, equation in enumerate(system.equations):
        part = on_data(Partition.of, layout, design, index)
        for position, column in enumerate(layout.endogenous_in(index)):
            with np.errstate(all="ignore"):
                sets = {"anderson-rubin": anderson_rubin_set(part, position, degrees, level)}
                if part.regressors == 1:
                    sets["clr"] = likelihood_ratio_set(part, degrees, level)
            rows += [(equation.name, system.variables[column], *item) for item in sets.items()]
    return rows
