"""A matrix held as one array, and factorised in a loop over its rows.

The loops stand in for `jnp.linalg`. In jaxlib 0.10 its batched LAPACK calls wait on the thread pool
that they run in, so on a CPU a few of them at once can deadlock.
"""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsem_kernels.linalg.base import Matrix


@jax.tree_util.register_pytree_node_class
class Dense(Matrix):
    entries: Array

    def tree_flatten(self) -> tuple[tuple[Array], None]:
        return (self.entries,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Array]) -> Self:
        return cls(*children)

    @classmethod
    def from_array(cls, array: Array, *, upper: bool = False) -> Self:
        return cls(cls.xp.asarray(array))

    @classmethod
    def from_scalars(cls, rows: Sequence[Sequence[Array | float]], dtype: Any) -> Self:
        return cls(jnp.array(rows, dtype))

    @classmethod
    def block(cls, rows: Sequence[Sequence[Self]]) -> Self:
        return cls(cls.xp.block([[part.entries for part in row] for row in rows]))

    def _with(self, entries: Any) -> Self:
        return type(self)(entries)

    @property
    def dtype(self) -> Any:
        return self.entries.dtype

    def like(self, constant: np.ndarray) -> Self:
        return self._with(self.xp.asarray(constant, self.dtype))

    def to_array(self) -> Array:
        return self.entries

    def to_vector(self) -> Array:
        return self.entries[:, 0]

    def entry(self, row: int, column: int = 0) -> Array:
        return self.entries[row, column]

    def diagonal(self) -> Self:
        return self._with(self.xp.diagonal(self.entries)[:, None])

    def map(self, function: Any, *others: Self) -> Self:
        return self._with(function(self.entries, *(other.entries for other in others)))

    def scale_rows(self, factors: Self) -> Self:
        return self._with(self.entries * factors.entries)

    def row_sums(self) -> Self:
        return self._with(self.entries.sum(axis=1, keepdims=True))

    def gram(self) -> Self:
        return self.T @ self

    def cholesky(self) -> Self:
        columns = jnp.arange(self.shape[1])

        def eliminate(rest: Array, i: Array) -> tuple[Array, Array]:
            row = jnp.where(columns >= i, rest[i], 0) / jnp.sqrt(rest[i, i])
            return rest - jnp.outer(row, row), row

        return self._with(lax.scan(eliminate, self.entries, columns)[1])

    def r_factor(self) -> Self:
        """Modified Gram-Schmidt, as in `Unrolled`."""
        if not self.entries.size:
            return self.zeros(self.shape[1], self.shape[1])
        columns, rank = jnp.arange(self.shape[1]), min(self.shape)

        def eliminate(rest: Array, i: Array) -> tuple[Array, Array]:
            products = (self._with(rest) @ self._with(rest[i][:, None])).to_vector()
            norm = jnp.sqrt(jnp.where(products[i] == 0, 1, products[i]))
            row = jnp.where(columns >= i, products, 0) / norm
            return rest - jnp.outer(row, rest[i] / norm), row

        factor = lax.scan(eliminate, self.entries.T, columns[:rank])[1]
        return self._with(jnp.pad(factor, ((0, len(columns) - rank), (0, 0))))

    def solve_upper(self, right: Self, *, transpose: bool = False) -> Self:
        if not right.entries.size:
            return right
        columns = self.entries if transpose else self.entries.T

        def substitute(rest: Array, i: Array) -> tuple[Array, Array]:
            row = rest[i] / columns[i, i]
            return rest - jnp.outer(columns[i], row), row

        order = jnp.arange(len(columns))
        return self._with(lax.scan(substitute, right.entries, order, reverse=not transpose)[1])

    def __add__(self, other: Self) -> Self:
        return self._with(self.entries + other.entries)

    def __sub__(self, other: Self) -> Self:
        return self._with(self.entries - other.entries)

    def __mul__(self, other: Self | Array | float) -> Self:
        return self._with(self.entries * (other.entries if isinstance(other, Dense) else other))

    def __matmul__(self, other: Self) -> Self:
        # Accelerators would otherwise multiply float32 with a 10-bit mantissa or less.
        return self._with(jnp.matmul(self.entries, other.entries, precision="highest"))
