"""Independent Markov chains, a block of sweeps at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jsem.engine.devices import round_up
from jsem.engine.runner import Runner
from jsem_kernels.threefry import fold_in


def run_chains(
    runner: Runner,
    init: Callable[..., Any],
    step: Callable[..., tuple[Any, Any]],
    key: Array,
    *shared: Any,
    chains: int,
    warmup: int,
    draws: int,
    block: int,
) -> Iterator[Any]:
    """Yield the output after warm-up in blocks, as NumPy arrays of shape (chains, sweeps, ...).

    A chain starts at `init(key, *shared)` and moves by `step(key, state, sweep, *shared)`, which
    returns the next state and its output. Keys depend on the chain and the sweep alone.
    """
    indices = np.arange(round_up(chains, len(runner.devices)), dtype=np.uint32)
    with runner.stopwatch.phase("run"):
        key, shared = runner.share((key, shared))
        start = runner.compile(_start, indices, key, Partial(init), *shared)
        states = start(indices, key, Partial(init), *shared)
        sweeps = np.arange(block, dtype=np.int32)
        advance = runner.compile(_advance, states, sweeps, Partial(step), *shared)
        for first in range(0, warmup + draws, block):
            states, output = advance(states, sweeps + first, Partial(step), *shared)
            end = min(block, warmup + draws - first)
            kept = np.s_[:chains, max(warmup - first, 0) : end]
            output = jax.tree.map(lambda x, kept=kept: np.asarray(x)[kept], output)
            runner.advance(end)
            if first + end > warmup:
                yield output


def join_blocks(blocks: list[Any]) -> Any:
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *blocks)


def _start(index: Array, key: Array, init: Callable[..., Any], *shared: Any) -> tuple[Array, Any]:
    chain_key = fold_in(key, index)
    return fold_in(chain_key, 1), init(fold_in(chain_key, 0), *shared)


def _advance(
    chain: tuple[Array, Any], sweeps: Array, step: Callable[..., Any], *shared: Any
) -> tuple[tuple[Array, Any], Any]:
    key, state = chain
    state, output = lax.scan(
        lambda state, sweep: step(fold_in(key, sweep), state, sweep, *shared), state, sweeps
    )
    return (key, state), output
