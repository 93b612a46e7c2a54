"""A matrix held as one scalar for each entry, with every loop unrolled.

Under `vmap` each entry becomes a contiguous vector over the batch, so all arithmetic vectorises and
no library is called once for each matrix. Entries known to be 0 or 1 stay Python numbers, and the
arithmetic on them is never traced.
"""

import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import Tracer

from jsem_kernels.linalg.base import Matrix
from jsem_kernels.platforms import on_cpu

Entry = Array | float
# Whether the code being traced is for the fused back end.
in_one_kernel = jax.make_user_context(default_value=False)


def _is(entry: Entry, constant: float) -> bool:
    return isinstance(entry, int | float) and entry == constant


def _arithmetic(plain: Any, direct: Any, a: Entry, b: Entry) -> Entry:
    """`lax` traces three times sooner than an operator, where there is nothing to promote."""
    traced = isinstance(a, Tracer) and isinstance(b, Tracer) and a.aval == b.aval
    return direct(a, b) if traced else plain(a, b)


def _add(a: Entry, b: Entry) -> Entry:
    return b if _is(a, 0) else a if _is(b, 0) else _arithmetic(operator.add, lax.add, a, b)


def _subtract(a: Entry, b: Entry) -> Entry:
    return a if _is(b, 0) else -b if _is(a, 0) else _arithmetic(operator.sub, lax.sub, a, b)


def _multiply(a: Entry, b: Entry) -> Entry:
    if _is(a, 0) or _is(b, 0):
        return 0.0
    return b if _is(a, 1) else a if _is(b, 1) else _arithmetic(operator.mul, lax.mul, a, b)


def _over(pivot: Array, *, unless_zero: bool = False) -> Callable[[Entry], Entry]:
    """Division by a pivot. With `unless_zero`, a column of zeros stays as it is.

    A division costs as much as eight products, so a pivot gets one reciprocal. But XLA's CPU
    compiler would copy the products into all their consumers, which it does not do to divisions.
    """
    one = np.ones((), pivot.dtype)
    if on_cpu() and not in_one_kernel.value:
        divisor = jnp.where(pivot == 0, one, pivot) if unless_zero else pivot
        return lambda a: a if _is(a, 0) else _arithmetic(operator.truediv, lax.div, a, divisor)
    # The solves that follow a factorisation need this same reciprocal.
    inverse = lax.div(one, pivot)
    return partial(_multiply, lax.select(pivot == 0, pivot, inverse) if unless_zero else inverse)


def _sum(entries: Iterable[Entry]) -> Entry:
    return reduce(_add, [0.0, *entries])


def _dot(a: Iterable[Entry], b: Iterable[Entry]) -> Entry:
    return _sum(map(_multiply, a, b))


def _table(shape: tuple[int, int], entry: Any = lambda *_: 0.0) -> np.ndarray:
    # Filled one by one, since NumPy would try to convert a list of tracers.
    table = np.empty(shape, dtype=object)
    for row, column in np.ndindex(shape):
        table[row, column] = entry(row, column)
    return table


@jax.tree_util.register_pytree_node_class
class Unrolled(Matrix):
    entries: np.ndarray

    def __init__(self, entries: np.ndarray, dtype: Any) -> None:
        super().__init__(entries)
        self._dtype = np.dtype(dtype)

    def tree_flatten(self) -> tuple[list[Array], Any]:
        constants = tuple(e if isinstance(e, int | float) else None for e in self.entries.flat)
        traced = [e for e, known in zip(self.entries.flat, constants, strict=True) if known is None]
        return traced, (self.shape, constants, self.dtype)

    @classmethod
    def tree_unflatten(cls, layout: Any, children: Iterable[Array]) -> Self:
        shape, constants, dtype = layout
        traced = iter(children)
        flat = iter([next(traced) if known is None else known for known in constants])
        return cls(_table(shape, lambda *_: next(flat)), dtype)

    @classmethod
    def from_array(cls, array: Array, *, upper: bool = False) -> Self:
        def entry(i: int, j: int) -> Entry:
            if upper and i > j:
                return 0.0
            return lax.squeeze(lax.slice(array, (i, j), (i + 1, j + 1)), (0, 1))

        array = jnp.asarray(array)
        return cls(_table((array.shape[0], array.shape[1]), entry), array.dtype)

    @classmethod
    def from_scalars(cls, rows: Sequence[Sequence[Entry]], dtype: Any) -> Self:
        return cls(_table((len(rows), len(rows[0])), lambda i, j: rows[i][j]), dtype)

    @classmethod
    def block(cls, rows: Sequence[Sequence[Self]]) -> Self:
        return rows[0][0]._with(np.block([[part.entries for part in row] for row in rows]))

    def _with(self, entries: np.ndarray) -> Self:
        return type(self)(entries, self.dtype)

    def _build(self, shape: tuple[int, int], entry: Any) -> Self:
        return self._with(_table(shape, entry))

    def _pairwise(self, operation: Any, other: Self) -> Self:
        if self.shape != other.shape:
            raise ValueError(f"matrices of shapes {self.shape} and {other.shape} do not match")
        return self._build(self.shape, lambda *at: operation(self.entries[at], other.entries[at]))

    @property
    def dtype(self) -> Any:
        return self._dtype

    def like(self, constant: np.ndarray) -> Self:
        return self._build(constant.shape, lambda *at: float(constant[at]))

    def to_array(self) -> Array:
        if not self.entries.size:
            return jnp.zeros(self.shape, self.dtype)
        # Without a reshape, XLA can take a later slice straight from its entry.
        return jnp.stack([jnp.stack([self.scalar(entry) for entry in row]) for row in self.entries])

    def to_vector(self) -> Array:
        return jnp.stack([self.scalar(entry) for entry in self.entries[:, 0]])

    def scalar(self, value: Any) -> Array:
        ready = isinstance(value, Tracer) and value.dtype == self.dtype and not value.weak_type
        return value if ready else super().scalar(value)

    def entry(self, row: int, column: int = 0) -> Array:
        return self.scalar(self.entries[row, column])

    def diagonal(self) -> Self:
        return self._with(self.entries.diagonal()[:, None])

    def map(self, function: Any, *others: Self) -> Self:
        return self._build(
            self.shape, lambda *at: function(*(m.entry(*at) for m in (self, *others)))
        )

    def row_sums(self) -> Self:
        return self._build((self.shape[0], 1), lambda i, _: _sum(self.entries[i]))

    def gram(self) -> Self:
        size = self.shape[1]
        product = _table((size, size))
        for i, j in zip(*np.triu_indices(size), strict=True):
            product[i, j] = product[j, i] = _dot(self.entries[:, i], self.entries[:, j])
        return self._with(product)

    def cholesky(self) -> Self:
        factor = _table(self.shape)
        for i, j in zip(*np.triu_indices(self.shape[0]), strict=True):
            rest = _subtract(self.entries[i, j], _dot(factor[:i, i], factor[:i, j]))
            if i == j:
                factor[i, i] = lax.sqrt(self.scalar(rest))
                divided = _over(factor[i, i])
            else:
                factor[i, j] = divided(rest)
        return self._with(factor)

    def r_factor(self) -> Self:
        """Modified Gram-Schmidt, whose R is as accurate as Householder's (Bjorck 1967)."""
        rows, size = self.shape
        columns = [list(column) for column in self.entries.T]
        factor = _table((size, size))
        for i in range(min(rows, size)):
            norm = factor[i, i] = lax.sqrt(self.scalar(_dot(columns[i], columns[i])))
            direction = list(map(_over(norm, unless_zero=True), columns[i]))
            for j in range(i + 1, size):
                length = factor[i, j] = _dot(direction, columns[j])
                columns[j] = [
                    _subtract(entry, _multiply(length, along))
                    for entry, along in zip(columns[j], direction, strict=True)
                ]
        return self._with(factor)

    def solve_upper(self, right: Self, *, transpose: bool = False) -> Self:
        triangle = self.entries.T if transpose else self.entries
        solution = _table(right.shape)
        order = range(self.shape[0])
        divided = [None if _is(p, 1) else _over(self.scalar(p)) for p in self.entries.diagonal()]
        for i in order if transpose else reversed(order):
            for j in range(right.shape[1]):
                # Rows not yet solved are still zero, and drop out of the product.
                rest = _subtract(right.entries[i, j], _dot(triangle[i], solution[:, j]))
                solution[i, j] = divide(rest) if (divide := divided[i]) else rest
        return self._with(solution)

    def __add__(self, other: Self) -> Self:
        return self._pairwise(_add, other)

    def __sub__(self, other: Self) -> Self:
        return self._pairwise(_subtract, other)

    def __mul__(self, other: Self | Array | float) -> Self:
        if isinstance(other, Unrolled):
            return self._pairwise(_multiply, other)
        return self._build(self.shape, lambda *at: _multiply(self.entries[at], other))

    def __matmul__(self, other: Self) -> Self:
        if self.shape[1] != other.shape[0]:
            raise ValueError(f"cannot multiply matrices of shapes {self.shape} and {other.shape}")
        shape = (self.shape[0], other.shape[1])
        return self._build(shape, lambda i, j: _dot(self.entries[i], other.entries[:, j]))
