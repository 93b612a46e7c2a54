"""Which devices run a job, and how much of it goes into one call."""

import math

import jax

from jsem.errors import InputError, require_count

# A CPU is fastest while a chunk's vectors stay in its cache; an accelerator needs many more.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2048, 131_072
_VECTOR_WIDTH = 8

Devices = tuple[jax.Device, ...]


def choose_devices(count: int | None) -> Devices:
    available = tuple(jax.local_devices())
    if count is None:
        return available
    if require_count("devices", count) > len(available):
        raise InputError(
            f"{count} devices were asked for, but JAX has {len(available)}. To use more CPU cores, "
            f"call jax.config.update('jax_num_cpu_devices', {count}) before any computation"
        )
    return available[:count]


def chunk_size(replicates: int, devices: Devices, requested: int | None) -> int:
    """Replicates for each call: a multiple of the device count, with little left over."""
    if requested is not None:
        return round_up(min(require_count("chunk", requested), replicates), len(devices))
    largest = len(devices) * (_CPU_CHUNK if devices[0].platform == "cpu" else _ACCELERATOR_CHUNK)
    calls = math.ceil(replicates / largest)
    return round_up(math.ceil(replicates / calls), len(devices) * _VECTOR_WIDTH)


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
