"""One equation's least squares problem in orthonormal coordinates, where every estimator starts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsem.system.layout import Layout
from jsem_kernels.linalg import Matrix


class Regression(NamedTuple):
    """y on X over the leading rows of a root: all of them for OLS, the projected ones for 2SLS.

    On those rows X = `basis` `factor`, with X's exogenous columns first. Coefficients b have the
    coordinates `factor` b, in which the normal equations are the identity matrix; so nothing later
    squares the condition number of X.
    """

    x: Matrix  # (variables, k), on all rows
    y: Matrix  # (variables, 1), on all rows
    augmented: Matrix  # the R of (X y) on the leading rows, (k + 1, k + 1)
    basis: Matrix  # (leading rows, k)
    to_coefficients: Matrix  # from coordinates to coefficients in the layout's order, (k, k)
    exogenous: int
    regular: Array

    @property
    def size(self) -> int:
        return self.x.shape[1]

    @property
    def factor(self) -> Matrix:
        return self.augmented[: self.size, : self.size]

    @property
    def coordinates(self) -> Matrix:
        """Those of the least squares solution."""
        return self.augmented[: self.size, self.size]

    def residual(self, coordinates: Matrix) -> Matrix:
        """y - Xb on all rows, whose cross-products are those of the residuals in the data."""
        return self.y - self.x @ self.factor.solve_upper(coordinates)


def regressions(layout: Layout, root: Matrix, *, projected: bool) -> list[Regression]:
    rows = layout.instruments if projected else root.shape[0]
    return [
        _regression(root, outcome, columns, layout.instruments, rows)
        for outcome, columns in zip(layout.outcomes, layout.regressors, strict=True)
    ]


def _regression(
    root: Matrix, outcome: int, columns: tuple[int, ...], instruments: int, rows: int
) -> Regression:
    size = len(columns)
    x, y = root[:, sorted(columns)], root[:, outcome]
    augmented = root.block([[x, y]])[:rows, :].r_factor()
    factor = augmented[:size, :size]
    return Regression(
        x=x,
        y=y,
        augmented=augmented,
        basis=factor.solve_upper(x[:rows, :].T, transpose=True).T,
        to_coefficients=factor.invert_upper()[
            [sorted(columns).index(column) for column in columns], :
        ],
        exogenous=sum(column < instruments for column in columns),
        regular=has_full_rank(factor, x.T.row_squares()),
    )


def has_full_rank(factor: Matrix, squared_lengths: Matrix, *, power: float = 1.5) -> Array:
    """Whether each squared pivot exceeds eps^power of its column's squared length.

    The default suits a QR factor. A Cholesky factor has half the digits, and needs half the power.
    """
    tolerance = float(jnp.finfo(factor.dtype).eps) ** power
    margins = factor.diagonal().row_squares() - squared_lengths * tolerance
    return margins.map(lambda margin: jnp.where(margin > 0, 0, 1).astype(margin.dtype)).total() == 0


def basis_products(fits: list[Regression]) -> list[list[Matrix]]:
    """The blocks Q_i'Q_j, with exact identity matrices on the diagonal."""
    return [[a.x.identity(a.size) if a is b else a.basis.T @ b.basis for b in fits] for a in fits]


def weigh_blocks(weights: Matrix, blocks: list[list[Matrix]]) -> Matrix:
    """The block matrix with (i, j) block weights[i, j] blocks[i][j]."""
    return weights.block(
        [
            [block * weights.entry(i, j) for j, block in enumerate(row)]
            for i, row in enumerate(blocks)
        ]
    )
