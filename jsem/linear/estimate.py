"""What every classical estimator returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsem.engine.status import Status, status_of
from jsem.linear.least_squares import Regression
from jsem_kernels.fusion import computed_once
from jsem_kernels.linalg import Matrix


class Estimate(NamedTuple):
    """Estimates for n coefficients in G equations, stacked in the order of the layout.

    Attributes:
        coefficients: (n,).
        std_errors: (n,).
        covariance: of the coefficients, across equations too, (n, n).
        error_covariance: of the residuals, (G, G).
        status: a `Status` code. Everything else is NaN unless it is `OK`.
    """

    coefficients: Array
    std_errors: Array
    covariance: Array
    error_covariance: Array
    status: Array


def residual_covariance(
    fits: list[Regression], coordinates: list[Matrix], nobs: Array, small_sample: bool
) -> Matrix:
    """e_i'e_j / T, or e_i'e_j / sqrt((T - k_i)(T - k_j)) with `small_sample`."""
    nobs = jnp.asarray(nobs, fits[0].x.dtype)
    scaled = [
        fit.residual(at) * (1 / jnp.sqrt(nobs - fit.size if small_sample else nobs))
        for fit, at in zip(fits, coordinates, strict=True)
    ]
    return scaled[0].block([scaled]).gram()


def assemble(
    fits: list[Regression],
    coordinates: list[Matrix],
    covariance: Matrix,
    error_covariance: Matrix,
    regular: Array | bool = True,
) -> Estimate:
    """The estimate at the given coordinates, with NaN throughout if any step failed."""
    parts = [fit.to_coefficients @ at for fit, at in zip(fits, coordinates, strict=True)]
    # The status and the output both need these, and XLA would compute the output's copy
    # unvectorised.
    coefficients = covariance.vstack(parts).map(computed_once)
    std_errors = covariance.diagonal().map(lambda variance: computed_once(jnp.sqrt(variance)))
    for fit in fits:
        regular = regular & fit.regular
    status = status_of(jnp.asarray(regular), jnp.isfinite((coefficients + std_errors).total()))

    def checked(matrix: Matrix) -> Matrix:
        return matrix.map(lambda x: jnp.where(status == Status.OK, x, jnp.nan))

    return Estimate(
        checked(coefficients).to_vector(),
        checked(std_errors).to_vector(),
        checked(covariance).to_array(),
        checked(error_covariance).to_array(),
        status,
    )
