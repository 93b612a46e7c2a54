"""How a replicate ended."""

from enum import IntEnum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jsem_kernels.fusion import computed_once


class Status(IntEnum):
    """The code that each replicate carries. Its numbers are NaN unless it is `OK`."""

    OK = 0
    SINGULAR = 1
    NOT_FINITE = 2
    NOT_CONVERGED = 3


def status_of(regular: Any, finite: Any, converged: Any = True, *, xp: Any = jnp) -> Array:
    outcome = xp.where(finite, xp.where(converged, 0, Status.NOT_CONVERGED), Status.NOT_FINITE)
    outcome = xp.where(regular, outcome, Status.SINGULAR).astype(np.int8)
    return outcome if xp is np else computed_once(outcome)


def status_names(codes: np.ndarray) -> list[str]:
    """The codes as results show them, such as "ok" and "singular"."""
    names = {status.value: status.name.lower() for status in Status}
    return [names[code] for code in codes.tolist()]
