"""Random keys that depend on names and indices alone, never on how the work is divided."""

import hashlib
import json

import jax
import numpy as np
from jax import Array

from jsem.errors import require_count
from jsem_kernels.threefry import fold_in


def require_seed(seed: object) -> int:
    return require_count("seed", seed, minimum=0, maximum=2**63 - 1)


def named_key(seed: int, *names: str | int) -> Array:
    """The key of one named stream, such as (scenario, sample size).

    Hashing names, not positions, leaves a scenario's draws alone when others are added or moved.
    """
    seed = require_seed(seed)
    digest = hashlib.sha256(json.dumps([seed, *names]).encode()).digest()
    words = jax.device_put(np.frombuffer(digest[:8], "<u4"))
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def replicate_key(key: Array, index: int) -> Array:
    """The key that the engine gives to one replicate of a stream."""
    return fold_in(key, require_count("index", index, minimum=0))


def host_generator(seed: int, *names: str | int) -> np.random.Generator:
    """A NumPy generator on a named stream, for the few draws that are not worth compiling."""
    words = np.asarray(jax.random.key_data(named_key(seed, *names)))
    return np.random.Generator(np.random.PCG64(words.tolist()))
