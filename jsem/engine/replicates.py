"""Many independent replicates of one function, a chunk at a time."""

from collections import deque
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jsem.engine.devices import chunk_size
from jsem.engine.runner import Runner
from jsem_kernels.threefry import fold_in

# Calls queued ahead of the one being copied out, so that the devices never wait for the host.
_QUEUE_LENGTH = 3


def run_replicates(
    runner: Runner,
    function: Callable[..., Any],
    key: Array,
    *shared: Any,
    count: int,
    chunk: int | None = None,
) -> Any:
    """Stack `function(fold_in(key, i), *shared)` for i below `count`, as NumPy arrays."""
    size = chunk_size(count, runner.devices, chunk)
    offsets = np.arange(size, dtype=np.uint32)
    arguments = (key, Partial(function), *shared)
    program = runner.compile(_replicate, offsets, *arguments)

    with runner.stopwatch.phase("run"):
        arguments = runner.share(arguments)
        starts = range(0, count, size)
        queue = deque(program(offsets + start, *arguments) for start in starts[:_QUEUE_LENGTH])
        results = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), queue[0])
        for start in starts:
            finished = queue.popleft()
            if (ahead := start + _QUEUE_LENGTH * size) < count:
                queue.append(program(offsets + ahead, *arguments))
            # The last chunk runs past `count` to keep its shape; the surplus is not wanted.
            wanted = min(size, count - start)
            for whole, part in zip(*map(jax.tree.leaves, (results, finished)), strict=True):
                whole[start : start + wanted] = np.asarray(part)[:wanted]
            runner.advance(wanted)
    return results


def _replicate(index: Array, key: Array, function: Callable[..., Any], *shared: Any) -> Any:
    return function(fold_in(key, index), *shared)
