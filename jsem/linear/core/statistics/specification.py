"""Tests of a fitted equation's exogeneity and errors."""

from typing import Any

import numpy as np

from jsem.engine.shapes import require_shape
from jsem.linear.core.distributions import Statistic
from jsem.linear.core.least_squares import has_full_rank, regressions
from jsem.linear.core.partition import Partition
from jsem.linear.core.sample import Cov, Sample, in_rows, root_matrix, storage_for_rows, with_folded
from jsem.linear.core.statistics.instruments import moment_variance
from jsem.linear.core.structure import residual_weights
from jsem.system.layout import Layout
from jsem_kernels.linalg import Matrix


def overidentification(
    layout: Layout, sample: Sample, equation: int, coefficients: Any, *, cov: Cov = "unadjusted"
) -> Statistic:
    """That all instruments are valid, given the system's stacked `coefficients`.

    Sargan's (1958) e'Pe / (e'e / T); or Hansen's (1982) J, the two-step GMM criterion with moments
    weighted at these residuals.

    Args:
        layout, sample, equation, cov: as in `first_stage_f`.
        coefficients: of all equations, stacked as in an `Estimate`.

    Returns:
        A `Statistic`.
    """
    part = Partition.of(layout, sample, equation)
    residual = _residuals(layout, part.root, coefficients)[:, equation]
    variance = moment_variance(sample, part.root, part.instruments, residual, cov)
    if cov == "unadjusted":
        moments = (part.root @ part.instruments).T @ (part.root @ residual)
        value = moments.squared_norm() / variance.entry(0, 0)
    else:
        value = _gmm_criterion(layout, equation, part.root, part.instruments, variance)
    return Statistic(value, with_folded(sample, layout.instruments - layout.sizes[equation]))


def wu_hausman(
    layout: Layout, sample: Sample, equation: int, *, cov: Cov = "unadjusted", score: bool = False
) -> Statistic:
    """That the endogenous regressors are in fact exogenous (Wu 1973; Hausman 1978).

    The F of their first-stage residuals when added to the equation. With `score`, or with another
    `cov`, the chi-square difference of two GMM criteria, which is Durbin's (1954) if unadjusted.

    Args:
        layout, sample, equation, cov: as in `first_stage_f`.
        score: take the variance under the null.

    Returns:
        A `Statistic`.
    """
    part = Partition.of(layout, sample, equation)
    root, count, size = part.root, part.regressors, layout.sizes[equation]
    columns = [*layout.regressors[equation], layout.outcomes[equation]]
    # The last orthonormal direction of (X y) is the OLS residual, up to a scale that cancels.
    last = root[:, columns].r_factor()
    residual = root.units(root.shape[0], columns) @ last.invert_upper()[:, size]
    residual = residual * last.entry(size, size)
    added = part.residual[:, :count].r_factor()
    extra = part.without(layout.instruments)[:, :count] @ added.invert_upper()
    wider = root.hstack([part.instruments, extra])
    variance, own = moment_variance(sample, root, wider, residual, cov), slice(layout.instruments)
    value = _gmm_criterion(layout, equation, root, wider, variance) - _gmm_criterion(
        layout, equation, root, part.instruments, variance[own, own]
    )
    regular = has_full_rank(added, (root @ part.y)[:, :count].T.row_squares())
    value = root.xp.where(regular, value, np.nan)
    if score or cov != "unadjusted":
        return Statistic(value, count)
    nobs = root.scalar(sample.nobs)
    return Statistic(
        value / count * (nobs - size - count) / (nobs - value), count, nobs - size - count
    )


def breusch_pagan(
    layout: Layout, sample: Sample, coefficients: Any, *, instrumented: bool = True
) -> Statistic:
    """That the equations' errors are uncorrelated: T sum r_ij^2 (Breusch and Pagan 1980).

    With endogenous regressors, the error of 2SLS adds to the variance of each r_ij, and the plain
    statistic rejects far too often. So if `instrumented`, `coefficients` must be those of 2SLS, and
    the r_ij are weighted by their covariance.

    Args:
        layout, sample: as in `first_stage_f`.
        coefficients: of all equations, stacked as in an `Estimate`.
        instrumented: allow for the estimation of endogenous regressors' coefficients.

    Returns:
        A `Statistic`.
    """
    root, count, owners = root_matrix(layout, sample), layout.instruments, layout.owners
    residuals = root @ _residuals(layout, root, coefficients)
    residuals = residuals.T.scale_rows(residuals.T.row_squares().map(lambda x: x**-0.5)).T
    first, second = (side.tolist() for side in np.triu_indices(len(layout.sizes), 1))
    correlations = (residuals[:, first] * residuals[:, second]).T.row_sums()
    value = correlations.squared_norm()
    if instrumented and max(layout.columns) >= count:
        fits = regressions(layout, root, projected=True)
        unexplained = root.hstack([root @ fit.weights for fit in fits])[count:, :]
        slopes, own = unexplained.T @ residuals[count:, :], root.units(len(fits), owners).T
        loadings = (own[:, first] * slopes[:, second] + own[:, second] * slopes[:, first]).T
        # r'(I + LL')^-1 r is the least value of |r - Lx|^2 + |x|^2.
        below = [root.identity(len(owners)), root.zeros(len(owners), 1)]
        value = root.block([[loadings, correlations], below]).r_factor().entry(-1, -1) ** 2
    return Statistic(root.scalar(sample.nobs) * value, len(first))


def heteroskedasticity(
    layout: Layout, sample: Sample, equation: int, coefficients: Any
) -> Statistic:
    """That the error variance does not move with the instruments.

    Koenker's (1981) form of Breusch and Pagan's (1979) test: T R^2 of e^2 on the instruments.

    Args:
        layout, sample, equation: as in `first_stage_f`.
        coefficients: of all equations, stacked as in an `Estimate`.

    Returns:
        A `Statistic`.
    """
    root, first = root_matrix(layout, sample), int(layout.constant)
    squares = in_rows(sample, _residuals(layout, root, coefficients)[:, equation]) ** 2
    columns = root.xp.concatenate([sample.rows[:, first : layout.instruments], squares], axis=1)
    storage = storage_for_rows(root)
    last = storage(columns - columns.mean(axis=0, keepdims=True)).r_factor()[:, -1]
    value = root.scalar(sample.nobs) * last[:-1, :].squared_norm() / last.squared_norm()
    return Statistic(value, layout.instruments - first)


def _residuals(layout: Layout, root: Matrix, coefficients: Any) -> Matrix:
    require_shape("coefficients", coefficients, "n", sum(layout.sizes))
    return residual_weights(layout, root.from_array(coefficients[:, None]), root.shape[0])


def _gmm_criterion(
    layout: Layout, equation: int, root: Matrix, instruments: Matrix, variance: Matrix
) -> Any:
    columns = [*layout.regressors[equation], layout.outcomes[equation]]
    moments = (root @ instruments).T @ root[:, columns]
    return variance.cholesky().solve_upper(moments, transpose=True).r_factor().entry(-1, -1) ** 2
