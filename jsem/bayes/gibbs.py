"""The Gibbs sampler for triangular systems (Percy 1992; Okewole 2014).

In a triangular system the Jacobian of the likelihood is 1, so with H the inverse of the error
covariance and E the T x G residuals, both conditionals are those of seemingly unrelated
regressions:

    H | b ~ Wishart(nu + T, (S + E'E)^-1)
    b | H ~ N(V (X'(H kron I)y + P m), V),    V = (X'(H kron I)X + P)^-1

The prior is b ~ N(m, P^-1) and H ~ Wishart(nu, S^-1). The layout must have an equation for every
endogenous variable that no identity defines. For a system with feedback these conditionals are
wrong; `jsem.fit` refuses one, but the core sees no identities and cannot.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jsem.linear.least_squares import basis_products, regressions, weigh_blocks
from jsem.linear.sample import Sample, root_matrix
from jsem.system.layout import Layout
from jsem_kernels import variates
from jsem_kernels.linalg import Matrix
from jsem_kernels.threefry import fold_in

__all__ = ["Draw", "Prior", "default_prior", "init", "prepare", "step"]


class Prior(NamedTuple):
    """Independent normal coefficients, and a Wishart error precision.

    Attributes:
        mean: (n,).
        variance: (n,).
        degrees: nu, a scalar.
        scale: S, (G, G), which BUGS calls R.
    """

    mean: Array
    variance: Array
    degrees: Array
    scale: Array


class Posterior(NamedTuple):
    """What all sweeps share, in coordinates that are orthonormal and centred on OLS."""

    layout: Layout
    least_squares: Matrix
    to_coefficients: Matrix
    basis_products: list[list[Matrix]]
    basis_residuals: list[list[Matrix]]  # Q_i'e_j, for the OLS residuals e
    scale: Matrix  # S + e'e
    degrees: Array
    prior_precision: Matrix
    prior_shift: Matrix
    regular: Array


class Draw(NamedTuple):
    """One sweep's output.

    Attributes:
        coefficients: (n,).
        error_precision: H, (G, G).
        conditional_mean: the mean of the coefficients given H, (n,). Its average estimates the
            posterior mean with less noise than that of the draws.
    """

    coefficients: Array
    error_precision: Array
    conditional_mean: Array


def default_prior(layout: Layout, variance: float | Array, dtype: Any) -> Prior:
    """Okewole's prior: N(0, variance) coefficients, G degrees of freedom and S = 0.01 I."""
    size, equations = sum(layout.sizes), len(layout.sizes)
    return Prior(
        mean=jnp.zeros(size, dtype),
        variance=jnp.full(size, variance, dtype),
        degrees=jnp.asarray(equations, dtype),
        scale=0.01 * jnp.eye(equations, dtype=dtype),
    )


def prepare(
    layout: Layout, sample: Sample, prior: Prior, *, unroll: bool | None = None
) -> Posterior:
    """Do the work that no sweep needs to repeat. The result is for `init` and `step` alone."""
    root = root_matrix(layout, sample, unroll)
    fits = regressions(layout, root, projected=False)
    residuals = [fit.residual(fit.coordinates) for fit in fits]
    least_squares = root.vstack([fit.to_coefficients @ fit.coordinates for fit in fits])
    to_coefficients = root.block_diagonal([fit.to_coefficients for fit in fits])

    inverse_sd = root.from_array(1 / jnp.sqrt(prior.variance)[:, None])
    whiten = root.block_diagonal([inverse_sd[i, :] for i in range(inverse_sd.shape[0])])
    prior_root = whiten @ to_coefficients
    prior_gap = whiten @ (root.from_array(prior.mean[:, None]) - least_squares)
    return Posterior(
        layout=layout,
        least_squares=least_squares,
        to_coefficients=to_coefficients,
        basis_products=basis_products(fits),
        basis_residuals=[
            [
                root.zeros(fit.size, 1) if i == j else fit.basis.T @ residual
                for j, residual in enumerate(residuals)
            ]
            for i, fit in enumerate(fits)
        ],
        scale=root.from_array(prior.scale) + root.block([residuals]).gram(),
        degrees=prior.degrees + jnp.asarray(sample.nobs, root.dtype),
        prior_precision=prior_root.gram(),
        prior_shift=prior_root.T @ prior_gap,
        regular=jnp.stack([fit.regular for fit in fits]).all(),
    )


def init(key: Array, posterior: Posterior) -> Matrix:
    """A starting state, spread around OLS at three times its standard errors."""
    scale = posterior.scale
    noise = variates.normal_matrix(key, posterior.least_squares.shape, scale.dtype, type(scale))
    return scale.vstack(
        [
            noise[span, :] * (3 * jnp.sqrt(scale.entry(i, i) / posterior.degrees))
            for i, span in enumerate(posterior.layout.spans)
        ]
    )


def step(key: Array, state: Matrix, posterior: Posterior) -> tuple[Matrix, Draw]:
    """One sweep: the error precision, then all coefficients at once. Failure gives NaN."""
    storage, equations = type(state), posterior.scale.shape[0]
    bartlett = variates.bartlett_factor(fold_in(key, 0), posterior.degrees, equations, storage)
    precision = _residual_scale(state, posterior).cholesky().solve_upper(bartlett.T).T.gram()

    factor = (
        weigh_blocks(precision, posterior.basis_products) + posterior.prior_precision
    ).cholesky()
    shift = weigh_blocks(precision, posterior.basis_residuals).row_sums() + posterior.prior_shift
    whitened = factor.solve_upper(shift, transpose=True)
    noise = variates.normal_matrix(fold_in(key, 1), state.shape, state.dtype, storage)
    state = factor.solve_upper(whitened + noise)

    def coefficients(coordinates: Matrix) -> Array:
        return (posterior.least_squares + posterior.to_coefficients @ coordinates).to_vector()

    mean = factor.solve_upper(whitened)
    return state, Draw(coefficients(state), precision.to_array(), coefficients(mean))


def _residual_scale(state: Matrix, posterior: Posterior) -> Matrix:
    """S + E'E, where the residuals of equation i are e_i - Q_i state_i."""
    moves = state.block_diagonal([state[span, :] for span in posterior.layout.spans])
    cross = moves.T @ state.block(posterior.basis_residuals)
    return (
        posterior.scale
        - cross
        - cross.T
        + moves.T @ (state.block(posterior.basis_products) @ moves)
    )
