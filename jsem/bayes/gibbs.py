"""The Gibbs sampler for a complete linear system, with independent normal and Wishart priors.

With H the inverse of the error covariance and E the T x G residuals, the likelihood is

    |det B|^T det(H)^(T/2) exp(-tr(H E'E) / 2)

and the prior is b ~ N(m, P^-1) and H ~ Wishart(nu, S^-1). Every sweep leaves the posterior exactly
invariant. It has three parts:

1. H | b ~ Wishart(nu + T, (S + E'E)^-1).
2. b | H. In a triangular system det B = 1, and this is the normal of seemingly unrelated
regressions
   (Percy 1992). Otherwise each equation is drawn in turn: det B is linear in its coefficients, so
   only one direction is not normal, and that takes a Metropolis step (Waggoner and Zha 2003).
3. Each equation with endogenous regressors again, now holding the reduced form's covariance fixed.
   Given H such a coefficient can hardly move, since it determines the errors' correlation; so the
   two parametrisations are interwoven (Yu and Meng 2011).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jsem.linear.least_squares import (
    basis_products,
    by_coefficient,
    in_own_column,
    own_column,
    regressions,
    to_coefficients,
)
from jsem.linear.sample import Sample, root_matrix
from jsem.linear.structure import error_effects, recursive_order, residual_weights
from jsem.system.layout import Layout
from jsem_kernels import variates
from jsem_kernels.elementary import log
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
        known_root: if given, the covariance of the reduced form's errors is known to be A'A for
            this A, (G, endogenous variables), and the Wishart prior is not used.
    """

    mean: Array
    variance: Array
    degrees: Array
    scale: Array
    known_root: Array | None = None


class Posterior(NamedTuple):
    """What all sweeps share, in coordinates that are orthonormal and centred on OLS."""

    layout: Layout
    least_squares: Matrix
    to_coefficients: Matrix
    basis: Matrix  # Q, (rows, n). S enters as G more rows, where Q is zero.
    basis_products: Matrix
    residuals: Matrix  # of OLS, (rows, G)
    nobs: Array
    prior_degrees: Array
    prior_root: Matrix  # the prior's whitened gaps are prior_root state - prior_gap
    prior_precision: Matrix
    prior_gap: Matrix
    prior_shift: Matrix
    known_root: Matrix | None
    regular: Array


class Draw(NamedTuple):
    """One sweep's output.

    Attributes:
        coefficients: (n,).
        error_precision: H, (G, G).
        conditional_mean: in a triangular system, each coefficient's mean when it was last drawn,
            and otherwise the draw, (n,). Its average estimates the posterior mean with less noise.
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
    """Do the work that no sweep needs to repeat. The result is for `init` and `step` alone.

    The layout needs one equation or identity for each endogenous variable, and no restrictions.
    """
    if layout.restrictions:
        raise ValueError("the Gibbs sampler takes no restrictions")
    root = root_matrix(layout, sample, unroll)
    fits = regressions(layout, root, projected=False)
    basis = root.hstack([fit.basis for fit in fits])
    residuals = root.hstack([fit.residual(fit.coordinates) for fit in fits])
    if prior.known_root is None:
        residuals = root.vstack([residuals, root.from_array(prior.scale).cholesky()])
        basis = root.vstack([basis, root.zeros(len(fits), basis.shape[1])])
    mapping = to_coefficients(fits)
    least_squares = mapping @ root.vstack([fit.coordinates for fit in fits])
    inverse_sd = root.from_array(prior.variance[:, None] ** -0.5)
    prior_root = mapping.scale_rows(inverse_sd)
    prior_gap = (root.from_array(prior.mean[:, None]) - least_squares) * inverse_sd
    return Posterior(
        layout=layout,
        least_squares=least_squares,
        to_coefficients=mapping,
        basis=basis,
        basis_products=basis_products(fits),
        residuals=residuals,
        nobs=root.scalar(sample.nobs),
        prior_degrees=root.scalar(prior.degrees if prior.known_root is None else 0),
        prior_root=prior_root,
        prior_precision=prior_root.gram(),
        prior_gap=prior_gap,
        prior_shift=prior_root.T @ prior_gap,
        known_root=None if prior.known_root is None else root.from_array(prior.known_root),
        regular=root.xp.stack([fit.regular for fit in fits]).all(),
    )


def init(key: Array, posterior: Posterior) -> Matrix:
    """A starting state, spread around OLS at three times its standard errors."""
    variances = posterior.residuals.T.row_squares() * (1 / posterior.nobs)
    spread = variances.map(lambda variance: 3 * jnp.sqrt(variance))[posterior.layout.owners, :]
    return spread * variates.normal_like(key, spread)


def step(key: Array, state: Matrix, posterior: Posterior) -> tuple[Matrix, Draw]:
    """One sweep. Failure gives NaN."""
    layout, equations = posterior.layout, range(len(posterior.layout.sizes))
    triangular, mean = recursive_order(layout) is not None, state
    if posterior.known_root is not None:
        errors = posterior.known_root @ _weights(state, posterior)[layout.instruments :, :]
        precision, again = errors.r_factor().invert_upper().T.gram(), list(equations)
    else:
        degrees = posterior.nobs + posterior.prior_degrees
        bartlett = variates.bartlett_factor(fold_in(key, 0), degrees, len(equations), type(state))
        scale = _residuals(state, posterior).gram().cholesky()
        precision = scale.solve_upper(bartlett.T).T.gram()
        again = [i for i in equations if layout.endogenous_in(i)]
        if triangular:
            state, mean = _all_equations(fold_in(key, 1), precision, posterior)
        for i in [] if triangular else equations:
            state = _one_equation(fold_in(key, 2 + 2 * i), state, precision, posterior, i)
    for i in again:
        state, precision, own = _interwoven(fold_in(key, 3 + 2 * i), state, precision, posterior, i)
        mean = _replaced(mean, layout.spans[i], own)

    def coefficients(coordinates: Matrix) -> Array:
        return _coefficients(coordinates, posterior).to_vector()

    averaged = coefficients(mean if triangular else state)
    return state, Draw(coefficients(state), precision.to_array(), averaged)


def _all_equations(key: Array, precision: Matrix, posterior: Posterior) -> tuple[Matrix, Matrix]:
    """A draw of all coefficients given H, and their mean."""
    layout = posterior.layout
    products = by_coefficient(layout, precision) * posterior.basis_products
    factor = (products + posterior.prior_precision).cholesky()
    shift = own_column(layout, (posterior.basis.T @ posterior.residuals) @ precision)
    whitened = factor.solve_upper(shift + posterior.prior_shift, transpose=True)
    return factor.solve_upper(whitened + variates.normal_like(key, whitened)), factor.solve_upper(
        whitened
    )


def _one_equation(
    key: Array, state: Matrix, precision: Matrix, posterior: Posterior, index: int
) -> Matrix:
    """Given H. A move d changes det B by the factor 1 - feedback'd."""
    span = posterior.layout.spans[index]
    basis, residuals = posterior.basis[:, span], _residuals(state, posterior)
    factor, whitened = _conditional(state, precision, posterior, index, basis, residuals, True)
    noise = variates.normal_like(fold_in(key, 0), whitened)
    if posterior.layout.endogenous_in(index):
        slope = factor.solve_upper(_feedback(state, posterior, index)[:, index], transpose=True)
        length = jnp.sqrt(slope.squared_norm() + 1e-30)
        along = slope * (1 / length)
        now, proposed = -(along * whitened).total(), (along * noise).total()
        chosen = _tilted_normal(fold_in(key, 1), now, proposed, length, posterior.nobs)
        noise = noise + along * (chosen - proposed)
    return _replaced(state, span, state[span, :] + factor.solve_upper(whitened + noise))


def _tilted_normal(key: Array, now: Array, noise: Array, slope: Array, power: Array) -> Array:
    """An independence Metropolis step for x ~ N(0, 1) |1 - slope (x - now)|^power.

    That has a mode on either side of its zero. Unit normals at both modes bound it.
    """
    level = 1 + slope * now
    root = jnp.sqrt(level * level + 4 * power * slope * slope)
    near = -2 * power * slope / (level + jnp.where(level < 0, -root, root))
    modes = (near, -power / near)

    def log_target(x: Array) -> Array:
        return power * log(jnp.abs(1 - slope * (x - now))) - x * x / 2

    heights = [log_target(mode) for mode in modes]

    def log_weight(x: Array) -> Array:
        parts = [height - (x - mode) ** 2 / 2 for height, mode in zip(heights, modes, strict=True)]
        return log_target(x) - jnp.logaddexp(*parts)

    side, accept = variates.uniform(key, (2,), now.dtype)
    proposed = noise + jnp.where(side * (1 + jnp.exp(heights[1] - heights[0])) < 1, *modes)
    return jnp.where(log(accept) < log_weight(proposed) - log_weight(now), proposed, now)


def _interwoven(
    key: Array, state: Matrix, precision: Matrix, posterior: Posterior, index: int
) -> tuple[Matrix, Matrix, Matrix]:
    """One equation given the reduced form's covariance: the state, H, and the equation's mean.

    The reduced form is linear in eta = d / (1 - feedback'd) for a move d, with the fitted
    regressors as slopes, and the Wishart prior acts as more rows. Without feedback eta is d, and
    the draw is exact. With it, the draw leaves out the coefficients' prior and is a proposal.
    """
    layout, exact = posterior.layout, recursive_order(posterior.layout) is not None
    span, exact = layout.spans[index], exact or not layout.endogenous_in(index)
    feedback, residuals = _feedback(state, posterior, index), _residuals(state, posterior)
    fitted = posterior.basis[:, span] - residuals @ feedback.T
    factor, whitened = _conditional(state, precision, posterior, index, fitted, residuals, exact)
    eta = factor.solve_upper(whitened + variates.normal_like(fold_in(key, 0), whitened))
    mixing = state.identity(len(layout.sizes))
    mixing = mixing + (feedback.T @ eta) @ mixing[index, :]
    stretch = 1 if exact else mixing.entry(index, index)
    moved = _replaced(state, span, state[span, :] + eta * (1 / stretch))
    rotated = mixing @ precision @ mixing.T
    if exact:
        return moved, rotated, state[span, :] + factor.solve_upper(whitened)
    before, after = (
        (posterior.prior_root @ at - posterior.prior_gap)[span, :].squared_norm()
        for at in (state, moved)
    )
    power = posterior.prior_degrees - layout.sizes[index] - 1
    log_ratio = (before - after) / 2 + power * log(jnp.abs(stretch))
    accept = log(variates.uniform(fold_in(key, 1), (), state.dtype)) < log_ratio
    return moved.where(accept, state), rotated.where(accept, precision), state[span, :]


def _conditional(
    state: Matrix,
    precision: Matrix,
    posterior: Posterior,
    index: int,
    regressors: Matrix,
    residuals: Matrix,
    with_prior: bool,
) -> tuple[Matrix, Matrix]:
    """R and w, for which a move of one equation along these regressors is R^-1 (w + noise)."""
    span = posterior.layout.spans[index]
    products = regressors.gram() * precision.entry(index, index)
    shift = regressors.T @ (residuals @ precision[:, index])
    if with_prior:
        own = posterior.prior_precision[span, span]
        products, shift = (
            products + own,
            shift + posterior.prior_shift[span, :] - own @ state[span, :],
        )
    factor = products.cholesky()
    return factor, factor.solve_upper(shift, transpose=True)


def _feedback(state: Matrix, posterior: Posterior, index: int) -> Matrix:
    """How the regressors of one equation's coordinates move with each error, (k, G)."""
    layout, span = posterior.layout, posterior.layout.spans[index]
    effects, _ = error_effects(layout, _weights(state, posterior))
    return (effects[:, layout.regressors[index]] @ posterior.to_coefficients[span, span]).T


def _coefficients(state: Matrix, posterior: Posterior) -> Matrix:
    return posterior.least_squares + posterior.to_coefficients @ state


def _weights(state: Matrix, posterior: Posterior) -> Matrix:
    layout = posterior.layout
    variables = layout.instruments + len(layout.sizes) + len(layout.identities)
    return residual_weights(layout, _coefficients(state, posterior), variables)


def _residuals(state: Matrix, posterior: Posterior) -> Matrix:
    return posterior.residuals - posterior.basis @ in_own_column(posterior.layout, state)


def _replaced(state: Matrix, span: slice, values: Matrix) -> Matrix:
    return state.vstack([state[: span.start, :], values, state[span.stop :, :]])
