"""The processes of a job under `jax.distributed`, which divide work by index."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax

from jsem.errors import InputError

# JAX ends a job whose member stops answering, so this limit only has to outlast honest work.
_PATIENCE_MILLISECONDS = 20 * 24 * 3600 * 1000
_meetings = itertools.count()


class Processes(NamedTuple):
    rank: int = 0
    total: int = 1

    @classmethod
    def running(cls) -> "Processes":
        if not jax.distributed.is_initialized():
            return cls()
        return cls(jax.process_index(), jax.process_count())

    def share(self, count: int) -> range:
        """The indices below `count` that this process computes."""
        return range(count * self.rank // self.total, count * (self.rank + 1) // self.total)

    @contextmanager
    def together(self) -> Iterator[None]:
        """Leave the block when all processes have, and raise in each what any of them raised."""
        if self.total == 1:
            yield
            return
        # The coordinator's store needs no collectives, but JAX has no public name for it.
        from jax._src.distributed import global_state

        store, meeting, problem = global_state.client, next(_meetings), ""
        assert store is not None
        try:
            yield
        except InputError as error:
            problem = str(error)
        store.key_value_set(f"jsem/{meeting}/{self.rank}", problem)
        problems = [
            store.blocking_key_value_get(f"jsem/{meeting}/{rank}", _PATIENCE_MILLISECONDS)
            for rank in range(self.total)
        ]
        if any(problems):
            raise InputError(next(filter(None, problems)))
