"""Small matrices that are fast under `vmap`.

An algorithm is written once against `Matrix`. `matrix_type` picks the storage: one scalar for each
entry while that is faster, and one array beyond. `Eager` runs it at once, in NumPy.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from jsem_kernels.linalg.base import Matrix
from jsem_kernels.linalg.dense import Dense
from jsem_kernels.linalg.eager import Eager
from jsem_kernels.linalg.unrolled import Unrolled, in_one_kernel

__all__ = ["UNROLL_LIMIT", "Dense", "Eager", "Matrix", "Unrolled", "matrix_type", "unrolling"]

# XLA's compile time grows with the cube of the size; `bench/unrolling.py` measures the trade.
UNROLL_LIMIT = 8
_limit = ContextVar("unroll_limit", default=UNROLL_LIMIT)


def matrix_type(size: int) -> type[Matrix]:
    """The storage for a batch of matrices with up to `size` rows."""
    return Unrolled if size <= _limit.get() else Dense


@contextmanager
def unrolling(limit: int) -> Iterator[None]:
    """Trace with another limit, for a compiler that takes scalars more cheaply than XLA."""
    token = _limit.set(limit)
    try:
        with in_one_kernel(True):
            yield
    finally:
        _limit.reset(token)
