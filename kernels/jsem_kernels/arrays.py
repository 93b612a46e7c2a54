"""One function for NumPy arrays, which are worked on at once, and JAX arrays, which are traced."""

from typing import Any

import jax.numpy as jnp
import numpy as np


def namespace(*arrays: Any) -> Any:
    return np if all(isinstance(array, np.ndarray) for array in arrays) else jnp
