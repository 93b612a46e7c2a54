"""Longest paths in batches of small acyclic graphs, with the batch on the last axis.

Weights are (n, n, batch). Edges run from a lower to a higher node; the diagonal is 0, and entries
below it are minus infinity. NumPy arrays are worked on at once, and JAX arrays are traced.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from jax import lax

from jsem_kernels.arrays import namespace


def closure(weights: Any) -> Any:
    """The longest path between all pairs, by the algorithm of Floyd and Warshall."""
    xp = namespace(weights)
    return _over_inner_nodes(
        lambda via, paths: xp.maximum(paths, paths[:, via][:, None] + paths[via][None]),
        weights,
        weights,
    )


def longest_path(weights: Any) -> Any:
    """From the first node to the last, (batch,), at a fraction of the closure's cost."""
    xp = namespace(weights)
    return _over_inner_nodes(
        lambda via, lengths: xp.maximum(lengths, lengths[via][None] + weights[via]),
        weights[0],
        weights,
    )[-1]


def _over_inner_nodes(relax: Callable[[Any, Any], Any], start: Any, weights: Any) -> Any:
    if isinstance(weights, np.ndarray):
        return reduce(lambda state, via: relax(via, state), range(1, len(weights) - 1), start)
    return lax.fori_loop(1, len(weights) - 1, relax, start)
