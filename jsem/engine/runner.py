"""Compiles a function of one replicate or chain for a batch that is spread over devices."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jsem.engine.devices import Devices
from jsem.engine.progress import Advance, Stopwatch

# XLA stops at 256 bits unless told otherwise. Processors without wider vectors ignore this.
CPU_COMPILER_OPTIONS = {"xla_cpu_prefer_vector_width": 512}

_SPLIT, _WHOLE = PartitionSpec("batch"), PartitionSpec()


@dataclass
class Runner:
    """The devices, clock and progress bar of one job."""

    devices: Devices
    advance: Advance = lambda _: None
    stopwatch: Stopwatch = field(default_factory=Stopwatch)

    def share(self, values: Any) -> Any:
        """Copy values to every device, once, ahead of many calls."""
        return jax.device_put(values, _sharding(self.devices, _WHOLE))

    def compile(self, function: Callable[..., Any], batch: Any, *shared: Any) -> Callable[..., Any]:
        """`function(member, *shared)` for a whole batch of this shape.

        The batch's leading axis must be a multiple of the device count. Compiled code is reused
        while the function object and the shapes stay the same, so pass settings in `shared`.
        """
        leaves, structure = jax.tree.flatten((batch, *shared))
        types = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        with self.stopwatch.phase("compile"):
            return _compile(function, self.devices, structure, types, jax.enable_x64.value)


def _sharding(devices: Devices, spec: PartitionSpec) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("batch",)), spec)


@lru_cache(maxsize=32)
def _compile(
    function: Callable[..., Any], devices: Devices, structure: Any, types: Any, _x64: bool
) -> Callable[..., Any]:
    def batched(batch: Any, *shared: Any) -> Any:
        return jax.vmap(lambda member: function(member, *shared))(batch)

    arguments = jax.tree.unflatten(structure, types)
    specs = (_SPLIT, *[_WHOLE] * (len(arguments) - 1))
    # Each device runs its own part to the end, so loops never wait for each other.
    sharded = jax.shard_map(
        batched,
        mesh=_sharding(devices, _SPLIT).mesh,
        in_specs=specs,
        out_specs=_SPLIT,
        check_vma=False,
    )
    jitted = jax.jit(
        sharded,
        in_shardings=tuple(_sharding(devices, spec) for spec in specs),
        compiler_options=CPU_COMPILER_OPTIONS if devices[0].platform == "cpu" else None,
    )
    return jitted.lower(*arguments).compile()
