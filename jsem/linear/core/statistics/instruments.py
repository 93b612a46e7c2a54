"""Tests of the instruments' strength, and of coefficients whatever that strength is."""

from typing import Any

import numpy as np

from jsem.linear.core.distributions import BIAS_BOUND, Statistic
from jsem.linear.core.least_squares import has_full_rank
from jsem.linear.core.moments import Moments, f_scale
from jsem.linear.core.partition import Partition
from jsem.linear.core.sample import Cov, Sample, with_folded
from jsem.linear.core.sandwich import score_products
from jsem.system.layout import Layout
from jsem_kernels.linalg import Matrix


def first_stage_f(
    layout: Layout, sample: Sample, equation: int, regressor: int = 0, *, cov: Cov = "unadjusted"
) -> Statistic:
    """That the excluded instruments do not move one of the equation's endogenous regressors.

    Args:
        layout, sample, cov: as in `jsem.linear.two_sls`.
        equation: its number, from 0.
        regressor: its number among the equation's endogenous regressors, from 0.

    Returns:
        A `Statistic`, for `p_value`.
    """
    part = Partition.of(layout, sample, equation)
    return _exclusion(sample, part, part.root.units(part.regressors + 1, [regressor]), cov)


def effective_f(
    layout: Layout, sample: Sample, equation: int, *, cov: Cov = "unadjusted"
) -> Statistic:
    """That the one endogenous regressor has weak instruments (Montiel Olea and Pflueger 2013).

    p'p / trace V, for first-stage coefficients p with variance V on orthonormal instruments. Its
    `conditioning` is the effective degrees of freedom of their simplified test of a 10% bias.

    Args:
        layout, sample, equation, cov: as in `first_stage_f`.

    Returns:
        A `Statistic`.

    Raises:
        ValueError: unless the equation has one endogenous regressor.
    """
    part = Partition.of(layout, sample, equation)
    if part.regressors != 1:
        raise ValueError("the effective F is for an equation with one endogenous regressor")
    root, count = part.root, part.explained.shape[0]
    if cov == "unadjusted":
        plain = first_stage_f(layout, sample, equation)
        return Statistic(plain.value, plain.df, None, root.scalar(plain.df))
    instruments, residual = part.instruments[:, part.included :], part.without(layout.instruments)
    variance = score_products(sample, instruments, residual[:, [0] * count], cov)
    trace = variance.diagonal().total()
    shares = variance * (1 / trace)
    largest = 1 - (root.identity(count) - shares).smallest_eigenvalue()
    degrees = (1 + 2 * BIAS_BOUND) / (shares.squared_norm() + 2 * BIAS_BOUND * largest)
    value = part.explained[:, 0].squared_norm() / trace * f_scale(sample, part, cov)[0]
    return Statistic(value, count, None, degrees)


def anderson_rubin(
    layout: Layout,
    sample: Sample,
    equation: int,
    null: Any = 0.0,
    *,
    cov: Cov = "unadjusted",
    score: bool = False,
) -> Statistic:
    """That the endogenous regressors' coefficients are `null`, whatever the instruments' strength.

    The F of the excluded instruments in a regression of y - Y2 null (Anderson and Rubin 1949). With
    `score` the variance is taken under the null, which gives Stock and Wright's (2000) S in the
    form of Stata's ivreg2: the moments of all instruments, at the least squares fit of the included
    ones.

    Args:
        layout, sample, equation, cov: as in `first_stage_f`.
        null: the value to test, for each coefficient that is tested.
        score: take the variance under the null.

    Returns:
        A `Statistic`.
    """
    part = Partition.of(layout, sample, equation)
    if not score:
        return _exclusion(sample, part, part.contrast(null), cov)
    root, residual = part.root, part.without(part.included) @ part.contrast(null)
    factor = moment_variance(sample, root, part.instruments, residual, cov).cholesky()
    moments = factor.solve_upper((root @ part.instruments).T @ (root @ residual), transpose=True)
    return Statistic(moments.squared_norm(), with_folded(sample, part.explained.shape[0]))


def subvector_anderson_rubin(
    layout: Layout,
    sample: Sample,
    equation: int,
    regressor: int = 0,
    null: Any = 0.0,
    *,
    cov: Cov = "unadjusted",
) -> Statistic:
    """That one endogenous regressor's coefficient is `null`, whatever those of the others.

    The others minimise the Anderson-Rubin statistic, and each costs a degree of freedom. For
    homoskedastic errors that holds however weak the instruments (Guggenberger, Kleibergen,
    Mavroeidis and Chen 2012). Otherwise the others must be well identified (Stock and Wright 2000).

    Args:
        layout, sample, equation, regressor, cov: as in `first_stage_f`.
        null: the value to test, for each coefficient that is tested.

    Returns:
        A `Statistic`.
    """
    part = Partition.of(layout, sample, equation)
    combinations, (factor, degrees) = part.holding(regressor, null), f_scale(sample, part, cov)
    if cov == "unadjusted":
        value = part.root.scalar(sample.nobs) * part.smallest_root(combinations)
    else:
        value = Moments.of(sample, part, cov).combined(combinations).minimum()[0]
    count = with_folded(sample, part.explained.shape[0] - part.regressors + 1)
    return Statistic(value * factor / count, count, degrees)


def conditional_likelihood_ratio(
    layout: Layout, sample: Sample, equation: int, null: Any = 0.0
) -> Statistic:
    """Moreira's (2003) test of the same null, for homoskedastic errors.

    With several endogenous regressors, its p-value is the upper bound of Kleibergen (2007).

    Args:
        layout, sample, equation: as in `first_stage_f`.
        null: the value to test, for each coefficient that is tested.

    Returns:
        A `Statistic`.
    """
    part = Partition.of(layout, sample, equation)
    root, count, a = part.root, part.regressors, part.contrast(null)
    error = part.residual @ a
    degrees = root.scalar(sample.nobs) - with_folded(sample, layout.instruments)
    regressors = root.units(count + 1, range(count))
    purged = regressors - a @ (error.T @ part.residual @ regressors) * (1 / error.squared_norm())
    # The minimum is zero when just identified, and rounding may put it above the value at the null.
    least = part.smallest_root(root.identity(count + 1))
    ratio = root.xp.maximum(part.smallest_root(a) - least, 0)
    strength = degrees * part.smallest_root(purged)
    surplus = with_folded(sample, part.explained.shape[0] - count)
    return Statistic(degrees * ratio, count, surplus, strength)


def rank(
    layout: Layout, sample: Sample, equation: int, *, cov: Cov = "unadjusted", score: bool = False
) -> Statistic:
    """That the excluded instruments move fewer than all r endogenous regressors independently.

    The F of Cragg and Donald (1993), which has no p-value since it is read against Stock and Yogo's
    tables, or with `score` Anderson's (1951) LM test. With any other `cov` they are the
    rk statistics of Kleibergen and Paap (2006).

    Args:
        layout, sample, equation, cov: as in `first_stage_f`.
        score: take the variance under the null.

    Returns:
        A `Statistic`.
    """
    part = Partition.of(layout, sample, equation)
    root, count, excluded = part.root, part.regressors, part.explained.shape[0]
    total = root.vstack([part.explained, part.residual])[:, :count].r_factor()
    whitened = total.solve_upper(part.explained[:, :count].T, transpose=True).T
    weakest = total.solve_upper(whitened.gram().eigen()[1][:, 0])
    directions = whitened.T.gram().eigen()[1][:, : excluded - count + 1] if count > 1 else None
    a = root.vstack([weakest, root.zeros(1, 1)])
    found = _exclusion(sample, part, a, cov, score=score, directions=directions)
    return found if score else Statistic(found.value, np.nan)


def moment_variance(
    sample: Sample, root: Matrix, instruments: Matrix, residual: Matrix, cov: Cov
) -> Matrix:
    """Of the sums of orthonormal instruments times one residual."""
    count = instruments.shape[1]
    if cov == "unadjusted":
        return root.identity(count) * ((root @ residual).squared_norm() / root.scalar(sample.nobs))
    variance = score_products(sample, instruments, residual[:, [0] * count], cov)
    # Too few clusters leave it singular, which rounding could pass off as a huge statistic.
    regular = has_full_rank(variance.cholesky(), variance.diagonal(), power=0.75)
    return variance.where(regular, variance * np.nan)


def _exclusion(
    sample: Sample,
    part: Partition,
    a: Matrix,
    cov: Cov,
    *,
    score: bool = False,
    directions: Matrix | None = None,
) -> Statistic:
    """That Y a does not load on the excluded instruments, or on these directions among them."""
    instruments, moments = part.instruments[:, part.included :], part.explained @ a
    if directions is not None:
        instruments, moments = instruments @ directions, directions.T @ moments
    count = part.projected.shape[0]
    residual = part.without(part.included if score else count) @ a
    variance = moment_variance(sample, part.root, instruments, residual, cov)
    value = variance.cholesky().solve_upper(moments, transpose=True).squared_norm()
    if score:
        return Statistic(value, with_folded(sample, moments.shape[0]))
    excluded = with_folded(sample, count - part.included)
    factor, degrees = f_scale(sample, part, cov)
    return Statistic(value * factor / excluded, excluded, degrees)
