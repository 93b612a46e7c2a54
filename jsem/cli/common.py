"""The options that every command takes, and what they do."""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from cyclopts import Parameter

from jsem.errors import require_count

if TYPE_CHECKING:
    from jsem.report.result import Result

Flag = Annotated[bool, Parameter(negative=())]

_MOST_DEVICES = 1024


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Common:
    json: Flag = False
    """Print one JSON document, and everything else on standard error."""
    out: Path | None = None
    """A folder for the summary, JSON, CSV tables and plots."""
    devices: int | None = None
    """How many devices to use. By default all accelerators, or else all CPU cores."""
    precision: Literal["float64", "float32"] = "float64"
    """The precision of the computation."""

    @property
    def engine(self) -> dict[str, Any]:
        return {"devices": self.devices, "precision": self.precision}

    def start_jax(self) -> None:
        """Make each core a device, since XLA runs small kernels on one core only."""
        import jax

        if self.devices is not None:
            require_count("devices", self.devices, maximum=_MOST_DEVICES)
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
        if self.devices is not None or jax.config.values["jax_num_cpu_devices"] < 0:
            # When `main` is called from a program that has used JAX, its devices stay as they are.
            with suppress(RuntimeError):
                jax.config.update("jax_num_cpu_devices", self.devices or cores)

    def deliver(self, compute: Callable[[], "Result"], request: dict[str, Any]) -> None:
        """Compute, print and save. `request` holds everything that the numbers depend on."""
        from jsem.io import results
        from jsem.report.text import printable

        request = {**request, "precision": self.precision}
        if self.out is not None:
            results.require_usable(self.out, request)
        result = compute()
        try:
            if self.json:
                print(results.to_json(result.to_dict()), end="", flush=True)
                for notice in result.notices:
                    print(f"jsem: warning: {printable(notice)}", file=sys.stderr)
            else:
                print(result.summary(), flush=True)
        finally:
            if self.out is not None:
                results.save(self.out, request, result)
                print(f"Saved in {self.out}", file=sys.stderr)


DEFAULTS = Common()
