"""A matrix held as one array, and factorised by the platform's LAPACK or its equivalent."""

from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
        return cls(jnp.asarray(array))

    @classmethod
    def from_scalars(cls, rows: Sequence[Sequence[Array | float]], dtype: Any) -> Self:
        return cls(jnp.array(rows, dtype))

    @classmethod
    def block(cls, rows: Sequence[Sequence[Self]]) -> Self:
        return cls(jnp.block([[part.entries for part in row] for row in rows]))

    def _with(self, entries: Array) -> Self:
        return type(self)(entries)

    @property
    def dtype(self) -> Any:
        return self.entries.dtype

    def like(self, constant: np.ndarray) -> Self:
        return self._with(jnp.asarray(constant, self.dtype))

    def to_array(self) -> Array:
        return self.entries

    def to_vector(self) -> Array:
        return self.entries[:, 0]

    def entry(self, row: int, column: int = 0) -> Array:
        return self.entries[row, column]

    def diagonal(self) -> Self:
        return self._with(jnp.diagonal(self.entries)[:, None])

    def map(self, function: Any, *others: Self) -> Self:
        return self._with(function(self.entries, *(other.entries for other in others)))

    def row_sums(self) -> Self:
        return self._with(self.entries.sum(axis=1, keepdims=True))

    def gram(self) -> Self:
        return self.T @ self

    def cholesky(self) -> Self:
        return self._with(jnp.linalg.cholesky(self.entries, upper=True))

    def r_factor(self) -> Self:
        factor = jnp.linalg.qr(self.entries, mode="r")
        factor *= jnp.where(jnp.diagonal(factor) < 0, -1, 1).astype(self.dtype)[:, None]
        return self._with(jnp.pad(factor, ((0, self.shape[1] - len(factor)), (0, 0))))

    def solve_upper(self, right: Self, *, transpose: bool = False) -> Self:
        solution = jax.lax.linalg.triangular_solve(
            self.entries, right.entries, left_side=True, transpose_a=transpose
        )
        return self._with(solution)

    def __add__(self, other: Self) -> Self:
        return self._with(self.entries + other.entries)

    def __sub__(self, other: Self) -> Self:
        return self._with(self.entries - other.entries)

    def __mul__(self, other: Self | Array | float) -> Self:
        return self._with(self.entries * (other.entries if isinstance(other, Dense) else other))

    def __matmul__(self, other: Self) -> Self:
        # Accelerators would otherwise multiply float32 with a 10-bit mantissa or less.
        return self._with(jnp.matmul(self.entries, other.entries, precision="highest"))
