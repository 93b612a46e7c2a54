"""Estimators that take one equation at a time: OLS, 2SLS and LIML.

All are of Theil's k-class, b = [X'(I - kM)X]^-1 X'(I - kM)y, where M removes the instruments, with
covariance s^2 [X'(I - kM)X]^-1 (Davidson and MacKinnon 2004, chapter 12).

Each takes a `Layout` and a `Sample` and returns an `Estimate`. `small_sample` divides by T - k in
place of T. `unroll` forces scalar (True) or array (False) algebra; the numbers are the same.
"""

import jax.numpy as jnp
from jax import Array

from jsem.linear.estimate import Estimate, assemble, residual_covariance
from jsem.linear.least_squares import (
    Regression,
    basis_products,
    has_full_rank,
    regressions,
    weigh_blocks,
)
from jsem.linear.sample import Sample, root_matrix
from jsem.system.layout import Layout
from jsem_kernels.linalg import Matrix


def ols(
    layout: Layout, sample: Sample, *, small_sample: bool = False, unroll: bool | None = None
) -> Estimate:
    """Ordinary least squares: k = 0."""
    fits = regressions(layout, root_matrix(layout, sample, unroll), projected=False)
    return _estimate(fits, [_unchanged(fit) for fit in fits], sample.nobs, small_sample)


def two_sls(
    layout: Layout, sample: Sample, *, small_sample: bool = False, unroll: bool | None = None
) -> Estimate:
    """Two-stage least squares: k = 1."""
    fits = regressions(layout, root_matrix(layout, sample, unroll), projected=True)
    return _estimate(fits, [_unchanged(fit) for fit in fits], sample.nobs, small_sample)


def liml(
    layout: Layout, sample: Sample, *, small_sample: bool = False, unroll: bool | None = None
) -> Estimate:
    """Limited-information maximum likelihood (Anderson and Rubin 1949).

    k is the smallest root of det(Y'M1 Y - k Y'MY) = 0, where Y holds the equation's endogenous
    variables and M1 removes its exogenous regressors.
    """
    fits = regressions(layout, root_matrix(layout, sample, unroll), projected=True)
    solutions, regular = [], jnp.asarray(True)
    for fit in fits:
        if fit.size in (fit.exogenous, layout.instruments):
            # With no endogenous regressor k does not matter, and if just identified it is 1.
            solutions.append(_unchanged(fit))
        else:
            excess, defined = _liml_excess(fit, layout.instruments)
            solutions.append(_from_two_stage(fit, layout.instruments, excess))
            regular &= defined
    return _estimate(fits, solutions, sample.nobs, small_sample, regular)


def _liml_excess(fit: Regression, instruments: int) -> tuple[Array, Array]:
    """k - 1, and whether it is defined.

    It comes from the smallest squared canonical correlation between Y and the excluded instruments,
    which needs no inverse of Y'MY; an identity can make that matrix singular.
    """
    explained = fit.augmented[fit.exogenous :, fit.exogenous :]
    endogenous = fit.x.block([[fit.x[:, fit.exogenous :], fit.y]])
    total = fit.x.vstack([explained, endogenous[instruments:, :]]).r_factor()
    correlation = total.solve_upper(explained.T, transpose=True).gram().smallest_eigenvalue()
    return correlation / (1 - correlation), has_full_rank(total, endogenous.T.row_squares())


def _unchanged(fit: Regression) -> tuple[Matrix, Matrix]:
    return fit.coordinates, fit.x.identity(fit.size)


def _from_two_stage(fit: Regression, instruments: int, excess: Array) -> tuple[Matrix, Matrix]:
    """The coordinates at k = 1 + excess, and the Cholesky factor of their normal equations."""
    unexplained = fit.factor.solve_upper(fit.x[instruments:, :].T, transpose=True)
    normal = (fit.x.identity(fit.size) - unexplained.T.gram() * excess).cholesky()
    right = fit.coordinates - (unexplained @ fit.y[instruments:, :]) * excess
    return normal.cholesky_solve(right), normal


def _estimate(
    fits: list[Regression],
    solutions: list[tuple[Matrix, Matrix]],
    nobs: Array,
    small_sample: bool,
    regular: Array | bool = True,
) -> Estimate:
    coordinates = [at for at, _ in solutions]
    errors = residual_covariance(fits, coordinates, nobs, small_sample)
    loadings = errors.block_diagonal(
        [
            normal.solve_upper(fit.to_coefficients.T, transpose=True).T
            for fit, (_, normal) in zip(fits, solutions, strict=True)
        ]
    )
    covariance = loadings @ weigh_blocks(errors, basis_products(fits)) @ loadings.T
    return assemble(fits, coordinates, covariance, errors, regular)
