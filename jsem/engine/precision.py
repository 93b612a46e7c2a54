"""The precision of a front-level call, which holds only while the call runs."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, get_args

import jax
import numpy as np

from jsem.errors import require_choice

Precision = Literal["float64", "float32"]


@contextmanager
def precision_scope(precision: Precision) -> Iterator[np.dtype]:
    require_choice("precision", precision, get_args(Precision))
    with jax.enable_x64(precision == "float64"):
        yield np.dtype(precision)
