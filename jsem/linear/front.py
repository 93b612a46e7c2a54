"""The classical estimators on a user's data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
from scipy import stats

from jsem.engine.status import Status
from jsem.errors import InputError
from jsem.linear.estimate import Estimate
from jsem.linear.kclass import liml, ols, two_sls
from jsem.linear.sample import Sample
from jsem.linear.three_stage import three_sls
from jsem.report import plots, text
from jsem.report.result import Result
from jsem.system.design import Design, dependence
from jsem.system.layout import Layout
from jsem.system.system import System, coefficient_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ESTIMATORS: dict[str, Callable[..., Estimate]] = {
    "ols": ols,
    "2sls": two_sls,
    "liml": liml,
    "3sls": three_sls,
}


def reference_distribution(layout: Layout, nobs: int, small_sample: bool) -> Any:
    """The distribution of each t-ratio: normal, or Student's with T - k degrees of freedom."""
    if small_sample:
        return stats.t(nobs - np.repeat(layout.sizes, layout.sizes))
    return stats.norm(np.zeros(sum(layout.sizes)))


def convention(small_sample: bool) -> str:
    divisor = "T - k, with t intervals" if small_sample else "T, with normal intervals"
    return f"unadjusted covariance, divisor {divisor}"


def describe_rows(design: Design) -> str:
    dropped = f"{len(design.dropped):,} dropped for missing values"
    which = f" ({text.first_few(design.dropped)})" if design.dropped else ""
    return f"{design.nobs:,} rows used, {dropped}{which}"


def as_sample(design: Design, dtype: np.dtype) -> Sample:
    return Sample(jax.numpy.asarray(design.root, dtype), jax.numpy.asarray(design.nobs, dtype))


def coefficient_plot(frame: pd.DataFrame, low: str, high: str, heading: str) -> "Figure":
    names = {"equation": "panel", "term": "row", "estimate": "centre", low: "low", high: "high"}
    return plots.intervals(frame.rename(columns=names).assign(reference=0.0), heading)


@dataclass(frozen=True, repr=False, eq=False)
class ClassicalFit(Result):
    """Estimates with standard errors. `covariance` and `error_covariance` are labelled frames."""

    method: str
    _system: System
    _design: Design
    _estimate: Estimate
    _small_sample: bool
    notices: tuple[str, ...]

    @property
    def nobs(self) -> int:
        return self._design.nobs

    @property
    def covariance(self) -> pd.DataFrame:
        names = pd.MultiIndex.from_tuples(coefficient_names(self._system.equations))
        return pd.DataFrame(np.asarray(self._estimate.covariance), names, names)

    @property
    def error_covariance(self) -> pd.DataFrame:
        names = [equation.name for equation in self._system.equations]
        return pd.DataFrame(np.asarray(self._estimate.error_covariance), names, names)

    def to_frame(self) -> pd.DataFrame:
        estimate, std_error = (np.asarray(values, float) for values in self._estimate[:2])
        reference = reference_distribution(self._system.layout, self.nobs, self._small_sample)
        statistic = estimate / np.where(std_error > 0, std_error, np.nan)
        half_width = reference.isf(0.025) * std_error
        names = coefficient_names(self._system.equations)
        return pd.DataFrame(names, columns=["equation", "term"]).assign(
            estimate=estimate,
            std_error=std_error,
            statistic=statistic,
            p_value=2 * reference.sf(np.abs(statistic)),
            ci_low=estimate - half_width,
            ci_high=estimate + half_width,
        )

    def plot(self) -> "Figure":
        heading = f"{self.method.upper()} estimates and 95% intervals"
        return coefficient_plot(self.to_frame(), "ci_low", "ci_high", heading)

    def _sections(self) -> list[str]:
        frame = self.to_frame()
        frame["p_value"] = frame["p_value"].map("{:.4f}".format).replace("nan", "-")
        notes = f"95% intervals; {convention(self._small_sample)}."
        if self.method != "ols":
            notes += f" Instruments: {', '.join(self._system.instruments)}."
        return [
            text.paragraph(f"{self.method.upper()}: {describe_rows(self._design)}"),
            text.table(frame, labels=2),
            text.paragraph(notes),
        ]

    def _document(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "nobs": self.nobs,
            "dropped": len(self._design.dropped),
            "cov": "unadjusted",
            "small_sample": self._small_sample,
            "coefficients": self.to_frame(),
        }


def fit_classical(
    system: System,
    design: Design,
    method: str,
    *,
    small_sample: bool,
    dtype: np.dtype,
    notices: tuple[str, ...],
) -> ClassicalFit:
    def run(name: str) -> Estimate:
        estimator = jax.jit(ESTIMATORS[name], static_argnames=("small_sample", "unroll"))
        sample = as_sample(design, dtype)
        estimate = estimator(system.layout, sample, small_sample=small_sample, unroll=False)
        return jax.device_get(estimate)

    if method in ("liml", "3sls"):
        _require_residual_variation(system, design, run("2sls"), jointly=method == "3sls")
    estimate = run(method)
    if estimate.status != Status.OK:
        advice = "Use precision 'float64'" if dtype == np.float32 else "Rescale or drop variables"
        raise InputError(f"{method} is numerically singular on these data in {dtype}. {advice}")
    return ClassicalFit(method, system, design, estimate, small_sample, notices)


def _require_residual_variation(
    system: System, design: Design, two_stage: Estimate, *, jointly: bool
) -> None:
    """LIML and 3SLS divide by residual moments, so name the equation that makes those singular."""
    if two_stage.status != Status.OK:
        return
    names = [equation.name for equation in system.equations]
    structure = system.structural_matrix(np.asarray(two_stage.coefficients, float))
    residuals = design.root @ structure[:, : len(names)]
    lengths = np.linalg.norm(design.root[:, system.layout.outcomes], axis=0)
    for index, name in enumerate(names):
        if dependence(residuals[:, [index]], [name], lengths[[index]]):
            raise InputError(f"equation {name!r} fits exactly; declare it as an identity")
    if jointly and (problem := dependence(residuals, names)):
        raise InputError(
            f"the residual covariance is not positive definite: among the residuals, {problem}"
        )
