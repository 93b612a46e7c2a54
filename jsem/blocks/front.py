"""`jsem.reduced_form`: the reduced form of a user's system, with forecasts."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from jsem.blocks.methods import METHODS, BlockMethod
from jsem.blocks.ordering import Ordering
from jsem.engine.job import Out, start_job
from jsem.engine.precision import Precision
from jsem.errors import InputError, require_fraction
from jsem.linear.coefficients import CoefficientFit
from jsem.linear.estimate import Estimate
from jsem.linear.methods import critical_values
from jsem.linear.on_data import (
    on_data,
    precision_notices,
    require_cluster,
    require_ok,
    require_residual_variation,
)
from jsem.linear.sample import Cov
from jsem.report import text
from jsem.system.columns import Table, as_frame
from jsem.system.design import (
    Design,
    broken_identities,
    r_factor,
    reduce_frame,
    require_full_rank,
    variable_rows,
)
from jsem.system.identification import completed
from jsem.system.system import System, coefficient_names

_ORDER_TOLERANCE = 1e-7


@dataclass(frozen=True, repr=False, eq=False)
class ReducedForm(CoefficientFit):
    """Each endogenous variable, as `equation`, on the exogenous variables that can move it."""

    _ordering: Ordering
    _estimator: BlockMethod
    _forecasts: pd.DataFrame | None = None

    @property
    def blocks(self) -> list[list[str]]:
        """The equations of each block, upstream first."""
        return [[e.name for e in block.structural.equations] for block in self._ordering.blocks]

    def forecast(self, data: Table, level: float = 0.95) -> pd.DataFrame:
        """Each variable at each row of exogenous values, which may hold lagged endogenous ones.

        `mean_std_error` is the error of estimation, and `std_error` adds the disturbance. A
        forecast is NaN where a value that it needs is missing.
        """
        direct, frame, parts = self._ordering.direct, as_frame(data), []
        names = list(dict.fromkeys(term for _, term in self._names))
        rows = variable_rows(self._ordering.system, frame, names)
        critical = critical_values(self._degrees, require_fraction("level", level))
        for index, (equation, span) in enumerate(
            zip(direct.equations, direct.layout.spans, strict=True)
        ):
            x = rows[:, [names.index(term) for term in equation.terms]]
            mean = x @ self._estimate.coefficients[span]
            variance = ((x @ self._estimate.covariance[span, span]) * x).sum(axis=1)
            std_error = np.sqrt(variance + self._estimate.error_covariance[index, index])
            columns = {
                "row": frame.index.astype(str),
                "variable": equation.name,
                "forecast": mean,
                "mean_std_error": np.sqrt(variance),
                "std_error": std_error,
                "low": mean - critical[span.start] * std_error,
                "high": mean + critical[span.start] * std_error,
            }
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)

    @cached_property
    def efficiency(self) -> pd.DataFrame:
        """The asymptotic covariances of the methods that apply, all at the best one's estimates.

        `relative_variance` is the mean over coefficients of a variance over the direct one, and
        `order` compares each covariance matrix with the next.
        """
        ordering, usable = self._ordering, []
        for name in METHODS:
            with suppress(InputError):
                method = BlockMethod.of(ordering, name, {})
                usable.append((method, _estimate(ordering, self._design, method)))
        expected = (
            _expected_design(ordering, self._design, usable[0][1]) if usable else self._design
        )
        covariances = [
            on_data(method, ordering.layout(), expected).covariance for method, _ in usable
        ]
        rows = []
        for index, ((method, _), own) in enumerate(zip(usable, covariances, strict=True)):
            # An identity can leave a variable without any error.
            varies = np.diag(covariances[-1]) > 0
            scale, order = np.sqrt(np.diag(covariances[-1])[varies]), ""
            if index + 1 < len(usable):
                gap = (covariances[index + 1] - own)[varies][:, varies] / np.outer(scale, scale)
                order = f"{_order(gap)} {usable[index + 1][0].name}"
            rows.append((method.name, np.mean(np.diag(own)[varies] / scale**2), order))
        return pd.DataFrame(rows, columns=["method", "relative_variance", "order"])

    def _sections(self) -> list[str]:
        order = " -> ".join(f"[{', '.join(block)}]" for block in self.blocks)
        sections = [
            *self._heading(),
            text.paragraph(f"95% intervals; {self._estimator.describe()}. Blocks: {order}."),
            "Asymptotic efficiency under homoskedastic errors, at common estimates\n"
            + text.table(
                self.efficiency[["method", "order", "relative_variance"]], labels=2, digits=4
            ),
        ]
        if self._forecasts is not None:
            table = text.table(self._forecasts, labels=2, most_rows=text.MOST_ROWS_SHOWN)
            sections.append(f"Forecasts with 95% intervals\n{table}")
        return sections

    def _document(self) -> dict[str, Any]:
        forecasts = {} if self._forecasts is None else {"forecasts": self._forecasts}
        return (
            super()._document() | {"blocks": self.blocks, "efficiency": self.efficiency} | forecasts
        )


def reduced_form(
    system: System,
    data: Table,
    method: str,
    *,
    within: Literal["3sls", "fiml"] | None = None,
    cov: Cov | None = None,
    cluster: str | None = None,
    small_sample: bool = False,
    forecast: Table | None = None,
    precision: Precision = "float64",
    out: Out = None,
) -> ReducedForm:
    """Estimate the reduced form of a block-recursive system.

    Args:
        system: the model. Without `blocks`, all its errors may be correlated.
        method: "direct", "partial-2sls", "recursive" or "structural".
        within: for "structural", the estimator of each block ("3sls").
        forecast: rows of exogenous values, whose forecasts join the result's tables.
        data, cov, cluster, small_sample, precision, out: as in `jsem.fit`.
    """
    ordering = Ordering(system if system.blocks else completed(system))
    cov = cov or ("unadjusted" if cluster is None else "cluster")
    options = {"cov": cov, "small_sample": small_sample, "within": within}
    estimator = BlockMethod.of(ordering, method, options)
    require_cluster(estimator.convention, cluster)
    design = reduce_frame(system, as_frame(data), cluster)
    request = {"command": "reduced-form", "model": system._statement(), **estimator.statement()}
    with start_job(
        lambda: request | {"data": design.digest()}, out=out, precision=precision
    ) as job:
        result = ReducedForm(
            method=method,
            _title=f"Reduced form ({method})",
            _names=coefficient_names(ordering.direct.equations),
            _sizes=estimator.sizes(ordering),
            _design=design,
            _estimate=_estimate(ordering, design, estimator, job.dtype),
            _convention=estimator.convention,
            notices=(
                *broken_identities(system, design),
                *precision_notices(system.layout, design.root, design.nobs, job.dtype),
            ),
            _ordering=ordering,
            _estimator=estimator,
        )
        if forecast is not None:
            table = result.forecast(forecast)
            empty = table["forecast"].isna().sum()
            lacking = (f"{empty} forecast(s) are empty, for want of a value.",) if empty else ()
            result = replace(result, _forecasts=table, notices=result.notices + lacking)
        return job.finish(result)


def _estimate(
    ordering: Ordering, design: Design, method: BlockMethod, dtype: Any = None
) -> Estimate:
    dtype, whole = np.dtype(dtype), ordering.system
    if method.name == "direct":
        require_full_rank(ordering.direct, design, instrumented=False)
    for block in ordering.blocks if method.name != "direct" else []:
        system = block.structural if method.name == "structural" else block.partial
        own = design.of_columns([whole.variables.index(name) for name in system.variables])
        require_full_rank(system, own, instrumented=method.name != "recursive")
        if method.name == "structural":
            require_residual_variation(system, own, jointly=True)
    estimate = on_data(method, ordering.layout(), design, dtype=dtype)
    require_ok(estimate, method.name, dtype)
    return estimate


def _expected_design(ordering: Ordering, design: Design, estimate: Estimate) -> Design:
    """A sample whose moments are those that the estimates imply.

    On it every estimator returns these estimates, with its asymptotic covariance.
    """
    layout, count = ordering.direct.layout, ordering.direct.layout.instruments
    means = np.zeros((count, len(layout.sizes)))
    means[layout.columns, layout.owners] = estimate.coefficients
    sd = np.sqrt(np.diag(estimate.error_covariance))
    scale = np.where(sd > 0, sd, 1)
    values, vectors = np.linalg.eigh(estimate.error_covariance / np.outer(scale, scale))
    # Identities make the covariance singular, and its zero eigenvalues round either way.
    errors = np.sqrt(design.nobs * np.where(values > 1e-12, values, 0))[:, None] * vectors.T * scale
    z = design.root[:count, :count]
    root = r_factor(np.block([[z, z @ means], [np.zeros((len(errors), count)), errors]]))
    return replace(design, root=root)


def _order(gap: np.ndarray) -> str:
    if np.abs(gap).max(initial=0) < _ORDER_TOLERANCE:
        return "equal to"
    ordered = np.isfinite(gap).all() and np.linalg.eigvalsh(gap)[0] > -_ORDER_TOLERANCE
    return "more efficient than" if ordered else "not ordered with"
