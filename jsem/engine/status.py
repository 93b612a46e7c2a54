"""How a replicate ended."""

from enum import IntEnum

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


def status_of(regular: Array, finite: Array) -> Array:
    outcome = jnp.where(regular, jnp.where(finite, Status.OK, Status.NOT_FINITE), Status.SINGULAR)
    return computed_once(outcome.astype(jnp.int32))


def status_names(codes: np.ndarray) -> list[str]:
    """The codes as results show them, such as "ok" and "singular"."""
    names = {status.value: status.name.lower() for status in Status}
    return [names[code] for code in codes.tolist()]
