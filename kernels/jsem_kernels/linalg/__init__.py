"""Small matrices that are fast under `vmap`.

An algorithm is written once against `Matrix`. `matrix_type` picks the storage: one scalar for each
entry while that is faster, and one array beyond. `Eager` runs it at once, in NumPy.
"""

from jsem_kernels.linalg.base import Matrix
from jsem_kernels.linalg.dense import Dense
from jsem_kernels.linalg.eager import Eager
from jsem_kernels.linalg.unrolled import Unrolled

__all__ = ["UNROLL_LIMIT", "Dense", "Eager", "Matrix", "Unrolled", "matrix_type"]

# Compile time grows with the cube of the size; `bench/unrolling.py` measures the trade.
UNROLL_LIMIT = 8


def matrix_type(size: int) -> type[Matrix]:
    """The storage for a batch of matrices with up to `size` rows."""
    return Unrolled if size <= UNROLL_LIMIT else Dense
