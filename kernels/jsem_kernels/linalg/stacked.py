"""Batches of small matrices as one array, (rows, columns, *batch), worked on a row at a time.

This compiles far faster than `Unrolled`, and suits code that is repeated inside larger loops over
batches of tens to hundreds. A vector is (rows, *batch).
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jsem_kernels.fusion import computed_once


def transpose(matrix: Array) -> Array:
    return jnp.swapaxes(matrix, 0, 1)


def identity_like(matrix: Array) -> Array:
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jnp.broadcast_to(jnp.expand_dims(eye, range(2, matrix.ndim)), matrix.shape)


@jax.jit
def matvec(matrix: Array, vector: Array) -> Array:
    shape = (len(matrix), *jnp.broadcast_shapes(matrix.shape[2:], vector.shape[1:]))
    terms = (matrix[:, j] * vector[j][None] for j in range(len(vector)))
    return computed_once(sum(terms, jnp.zeros(shape, matrix.dtype)))


def matmul(left: Array, right: Array) -> Array:
    return matvec(left[:, :, None], right)


@jax.jit
def dot(left: Array, right: Array) -> Array:
    zero = jnp.zeros(jnp.broadcast_shapes(left.shape[1:], right.shape[1:]), left.dtype)
    return sum((a * b for a, b in zip(left, right, strict=True)), zero)


@jax.jit
def inverse_root(matrix: Array) -> Array:
    """The lower triangular W with W A W' = I, so that A^-1 = W'W, for a positive definite A.

    Elimination on (A I) leaves (W A, W), whose first block is the upper Cholesky factor.
    """
    size = len(matrix)
    work = jnp.concatenate([matrix, identity_like(matrix)], axis=1)
    rows = lax.broadcasted_iota(jnp.int32, work.shape, 0)
    for i in range(size):
        scale = lax.rsqrt(work[i, i])[None]
        pivot_row = work[i] * scale
        eliminated = work - pivot_row[:size, None] * pivot_row[None]
        work = computed_once(jnp.where(rows > i, eliminated, jnp.where(rows == i, pivot_row, work)))
    return work[:, size:]


@jax.jit
def diagonal(matrix: Array) -> Array:
    return jnp.stack([matrix[i, i] for i in range(len(matrix))])
