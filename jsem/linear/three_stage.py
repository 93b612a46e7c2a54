"""Three-stage least squares."""

from jsem.linear.estimate import Estimate, assemble, residual_covariance
from jsem.linear.least_squares import basis_products, has_full_rank, regressions, weigh_blocks
from jsem.linear.sample import Sample, root_matrix
from jsem.system.layout import Layout


def three_sls(
    layout: Layout, sample: Sample, *, small_sample: bool = False, unroll: bool | None = None
) -> Estimate:
    """b = [X'(S^-1 kron P)X]^-1 X'(S^-1 kron P)y (Zellner and Theil 1962).

    P projects on the instruments and S is the covariance of the 2SLS residuals. The covariance of
    b is the inverted matrix. The arguments are those of `two_sls`.
    """
    root = root_matrix(layout, sample, unroll)
    fits = regressions(layout, root, projected=True)
    first = residual_covariance(fits, [fit.coordinates for fit in fits], sample.nobs, small_sample)
    first_factor = first.cholesky()
    weights = first_factor.invert_upper().T.gram()

    normal = weigh_blocks(weights, basis_products(fits)).cholesky()
    weighted_outcomes = root[: layout.instruments, layout.outcomes] @ weights
    right = root.vstack([fit.basis.T @ weighted_outcomes[:, i] for i, fit in enumerate(fits)])
    solution = normal.cholesky_solve(right)
    coordinates = [solution[span, :] for span in layout.spans]

    to_coefficients = root.block_diagonal([fit.to_coefficients for fit in fits])
    return assemble(
        fits,
        coordinates,
        covariance=normal.solve_upper(to_coefficients.T, transpose=True).gram(),
        error_covariance=residual_covariance(fits, coordinates, sample.nobs, small_sample),
        regular=has_full_rank(first_factor, first.diagonal(), power=0.75),
    )
