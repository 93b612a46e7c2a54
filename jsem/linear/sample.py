"""A data set reduced to what every homoskedastic estimator needs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jsem.system.layout import Layout
from jsem_kernels.linalg import Dense, Matrix, Unrolled, matrix_type


class Sample(NamedTuple):
    """The R of W = QR, where W holds the instruments and then the endogenous variables.

    R'R = W'W, without the squared condition number. With K instruments, the first K rows of R are
    the projection of each variable on them, and the other rows are its residual.

    Attributes:
        root: upper triangular, (variables, variables).
        nobs: the number of rows of W, a scalar.
    """

    root: Array
    nobs: Array


def reduce(data: Array) -> Sample:
    """Reduce data of shape (rows, variables), with columns in the order of `System.variables`."""
    data = jnp.asarray(data)
    data = data.astype(jnp.result_type(data, float))
    return Sample(Dense(data).r_factor().to_array(), jnp.asarray(len(data), data.dtype))


def root_matrix(layout: Layout, sample: Sample, unroll: bool | None) -> Matrix:
    """The root in the storage that all later algebra inherits. `None` chooses by size."""
    if unroll is None:
        storage = matrix_type(max(sample.root.shape[0], sum(layout.sizes)))
    else:
        storage = Unrolled if unroll else Dense
    return storage.from_array(sample.root, upper=True)
