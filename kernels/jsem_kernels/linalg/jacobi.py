"""Eigenvalues and eigenvectors of a small symmetric matrix, by cyclic Jacobi rotations."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Convergence is quadratic; ten sweeps reach rounding level far beyond the sizes used here.
_SWEEPS = 10


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Rising eigenvalues, (n,), and their eigenvectors as columns, (n, n)."""
    size = len(matrix)
    pairs, index = np.transpose(np.triu_indices(size, 1)), jnp.arange(size)

    def rotate(state: tuple[Array, Array], pair: Array) -> tuple[tuple[Array, Array], None]:
        (a, vectors), (p, q) = state, pair
        gap, off = a[q, q] - a[p, p], 2 * a[p, q]
        length = jnp.sqrt(jnp.where((gap == 0) & (off == 0), 1, gap * gap + off * off))
        tangent = off / (gap + jnp.where(gap < 0, -length, length))
        cosine = lax.rsqrt(1 + tangent * tangent)
        sine = tangent * cosine

        def rows(x: Array) -> Array:
            x_p, x_q = (cosine * x[p] - sine * x[q])[None], (sine * x[p] + cosine * x[q])[None]
            return jnp.where((index == p)[:, None], x_p, jnp.where((index == q)[:, None], x_q, x))

        return (rows(rows(a).T), rows(vectors)), None

    vectors = jnp.eye(size, dtype=matrix.dtype)
    if size > 1:
        (matrix, vectors), _ = lax.scan(rotate, (matrix, vectors), jnp.tile(pairs, (_SWEEPS, 1)))
    order = jnp.argsort(jnp.diagonal(matrix))
    return jnp.diagonal(matrix)[order], vectors[order].T
