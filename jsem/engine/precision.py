"""The precision of a front-level call, which holds only while the call runs."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Literal, get_args

import jax
import numpy as np

from jsem.errors import PrecisionWarning, require_choice

Precision = Literal["float64", "float32"]


def dtype_of(precision: Precision) -> np.dtype:
    require_choice("precision", precision, get_args(Precision))
    return np.dtype(precision)


@contextmanager
def precision_scope(precision: Precision) -> Iterator[np.dtype]:
    dtype = dtype_of(precision)
    with jax.enable_x64(precision == "float64"):
        yield dtype


def in_precision(tree: Any, dtype: np.dtype) -> Any:
    """The same tree with its numbers as NumPy arrays of this type."""
    return jax.tree.map(lambda x: x if isinstance(x, str) else np.asarray(x, dtype), tree)


def warn_of_precision(notice: str) -> tuple[str]:
    warnings.warn(notice, PrecisionWarning, stacklevel=4)
    return (notice,)
