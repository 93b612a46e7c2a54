"""A study: scenarios x sample sizes x estimators, every estimator on the same samples."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jsem.engine.devices import choose_devices
from jsem.engine.keys import named_key, require_seed
from jsem.engine.precision import Precision, precision_scope
from jsem.engine.progress import progress_bar
from jsem.engine.replicates import run_replicates
from jsem.engine.runner import Runner
from jsem.engine.status import Status
from jsem.errors import InputError, quoted, require_choice, require_count
from jsem.study.estimators import Outcome, finite_moments, parse_estimator, tasks
from jsem.study.measures import measure, relative_efficiency
from jsem.study.result import StudyResult
from jsem.study.scenario import Coefficients, Scenario, population, true_coefficients
from jsem.study.simulate import Population
from jsem.system.system import System, coefficient_names


class _Cell(NamedTuple):
    scenario: Scenario
    nobs: int
    truth: np.ndarray
    population: Population


class Study:
    """A Monte Carlo design. It is checked when made, and computed by `run`.

    Args:
        system: the model, with one equation or identity for each endogenous variable.
        coefficients: true values, as `{equation: {term: value}}`.
        scenarios: the distributions of errors and regressors.
        sample_sizes: the numbers of rows.
        estimators: method names, or mappings with a `method`, its options and a `label`.
        replicates: samples for each scenario and sample size.
        seed: with a scenario's name, the sample size and a replicate's index, fixes its draws.
        baseline: the label that relative efficiency is measured against (the first estimator's).
    """

    def __init__(
        self,
        system: System,
        *,
        coefficients: Coefficients,
        scenarios: Sequence[Scenario],
        sample_sizes: Sequence[int],
        estimators: Sequence[str | Mapping[str, Any]],
        replicates: int = 1000,
        seed: int = 0,
        baseline: str | None = None,
    ) -> None:
        if len(system.relations) != len(system.endogenous):
            raise InputError(
                "to be simulated, a system needs one equation or identity for each endogenous "
                f"variable; this has {len(system.relations)} for {quoted(system.endogenous)}"
            )
        fewest_rows = len(system.instruments) + len(system.equations) + 1
        self.system = system
        self.replicates = require_count("replicates", replicates, minimum=2)
        self.seed = require_seed(seed)
        self._coefficients = coefficients
        self._scenarios = _listed("scenarios", scenarios)
        self._sizes = [
            require_count("each sample size of this system", size, fewest_rows)
            for size in _listed("sample_sizes", sample_sizes)
        ]
        self._estimators = [parse_estimator(system, e) for e in _listed("estimators", estimators)]
        labels = [estimator.label for estimator in self._estimators]
        _require_distinct("scenario name", [scenario.name for scenario in self._scenarios])
        _require_distinct("sample size", self._sizes)
        _require_distinct("estimator label", labels)
        self._baseline = labels[0] if baseline is None else baseline
        require_choice("baseline", self._baseline, labels)
        self._cells(self.seed)

    def run(
        self,
        *,
        replicates: int | None = None,
        seed: int | None = None,
        chunk: int | None = None,
        devices: int | None = None,
        precision: Precision = "float64",
        progress: bool = True,
    ) -> StudyResult:
        """Simulate, estimate and summarise.

        Args:
            replicates, seed: replace the design's.
            chunk: replicates in one device call. It changes speed and memory, not results.
            devices: how many of JAX's devices to use (all).
            precision: "float64" or "float32", for this call only.
            progress: whether to show a progress bar in a terminal or notebook.
        """
        count = (
            self.replicates if replicates is None else require_count("replicates", replicates, 2)
        )
        seed = self.seed if seed is None else seed
        cells, outcomes, rows = self._cells(seed), {}, []
        with precision_scope(precision) as dtype:
            plans = [
                tasks(self.system.layout, self._estimators, cell.nobs, dtype) for cell in cells
            ]
            with progress_bar("Replicates", count * sum(map(len, plans)), show=progress) as advance:
                runner = Runner(choose_devices(devices), advance)
                for cell, plan in zip(cells, plans, strict=True):
                    key = named_key(seed, cell.scenario.name, cell.nobs)
                    model = jax.tree.map(
                        lambda x: np.asarray(x, dtype), (cell.population, cell.truth)
                    )
                    found: dict[str, Outcome] = {}
                    for estimators, function, settings in plan:
                        results = run_replicates(
                            runner, function, key, *model, *settings, count=count, chunk=chunk
                        )
                        found.update(zip((e.label for e in estimators), results, strict=True))
                    with runner.stopwatch.phase("summarise"):
                        rows += self._summarise(cell, found)
                    outcomes[cell.scenario.name, cell.nobs] = found
        return StudyResult(
            replicates=count,
            seed=seed,
            seconds=runner.stopwatch.seconds,
            _rows=pd.concat(rows, ignore_index=True),
            _outcomes=outcomes,
            _names=coefficient_names(self.system.equations),
            _conventions={estimator.label: estimator.describe() for estimator in self._estimators},
            _baseline=self._baseline,
        )

    def population(self, scenario: str, n: int) -> Population:
        """One cell's data-generating process, for `jsem.study.draw_sample`."""
        cells = {(cell.scenario.name, cell.nobs): cell for cell in self._cells(self.seed)}
        require_choice("scenario and sample size", (scenario, n), cells)
        return cells[scenario, n].population

    def _cells(self, seed: int) -> list[_Cell]:
        cells = []
        for scenario in self._scenarios:
            try:
                truth = true_coefficients(self.system, self._coefficients, scenario.coefficients)
                cells += [
                    _Cell(
                        scenario, size, truth, population(self.system, truth, scenario, size, seed)
                    )
                    for size in self._sizes
                ]
            except InputError as error:
                raise InputError(f"scenario {scenario.name!r}: {error}") from None
        return cells

    def _summarise(self, cell: _Cell, found: dict[str, Outcome]) -> list[pd.DataFrame]:
        equations, terms = zip(*coefficient_names(self.system.equations), strict=True)
        baseline, frames = found[self._baseline], []
        for estimator in self._estimators:
            outcome = found[estimator.label]
            ok = outcome.status == Status.OK
            both = ok & (baseline.status == Status.OK)
            orders = finite_moments(
                self.system.layout, estimator.method, cell.nobs, redrawn=cell.scenario.redraws
            )
            columns = {
                "scenario": cell.scenario.name,
                "n": cell.nobs,
                "estimator": estimator.label,
                "equation": equations,
                "term": terms,
                "truth": cell.truth,
                **measure(_rows(outcome.estimate, ok), _rows(outcome.covered, ok), cell.truth),
                **relative_efficiency(
                    _rows(outcome.estimate, both), _rows(baseline.estimate, both), cell.truth
                ),
                "failed": int((~ok).sum()),
                "mean_exists": orders >= 1,
                "mse_exists": orders >= 2,
            }
            frames.append(pd.DataFrame(columns))
        return frames


def _rows(values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The wanted replicates, contiguous for each coefficient."""
    return np.ascontiguousarray((values if wanted.all() else values[wanted]).T)


def _listed(what: str, values: Any) -> list[Any]:
    if (
        isinstance(values, Iterable)
        and not isinstance(values, str | Mapping)
        and (v := list(values))
    ):
        return v
    raise InputError(f"{what} must be a list with at least one entry, not {values!r}")


def _require_distinct(what: str, values: Sequence[object]) -> None:
    value, count = Counter(values).most_common(1)[0]
    if count > 1:
        raise InputError(f"the {what} {value!r} is used {count} times")
