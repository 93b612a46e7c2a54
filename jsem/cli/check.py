"""`jsem check`."""

import os
import platform
import sys
import time
import warnings
from typing import TYPE_CHECKING, Any, Literal

from jsem.cli import runtime
from jsem.cli.common import Flag, Words, split_commas
from jsem.errors import InputError, MixingWarning, require_choice, require_count

if TYPE_CHECKING:
    from jsem.cli.workloads import Workload

# In standard errors. Both sides have the same random numbers, so they differ by rounding alone.
_CLOSE, _WITHIN_NOISE = 0.01, 1.0
# A CPU is several times slower at the accelerator's form of the code than at its own.
_REHEARSAL_SHRINKAGE = 10
_COLUMNS = {
    "name": "program",
    "size": "size",
    "agrees": "agrees",
    "difference": "difference",
    "limit": "limit",
    "cpu_seconds": "CPU s",
    "device_seconds": "device s",
    "first_device_seconds": "first call s",
    "speed_up": "speed-up",
}
_NO_DEVICE = (
    "JAX sees no GPU or TPU. Install jsem with the extra 'cuda' (CUDA 12: from the V100 on, with "
    "a driver from 525), 'cuda13' (from Turing on, with a driver from 580) or 'tpu', and see that "
    "JAX_PLATFORMS and CUDA_VISIBLE_DEVICES do not hide the device. --rehearse runs the check on "
    "the CPU"
)


def check(
    *,
    only: Words = None,
    precision: Literal["float64", "float32"] | None = None,
    size: int | None = None,
    rehearse: Flag = False,
    json: Flag = False,
) -> int:
    """Check each family on your GPU or TPU against the CPU's numbers, and time both.

    Args:
        only: Some of classical, fiml, blocks, gibbs, reduced-rank, gb2, gb2-tables, bounds and
            coverage.
        precision: By default float64 on a GPU, and float32 on a TPU.
        size: The replicates, draws, units or observations of each, in place of its own number.
        rehearse: Run an accelerator's form of the code on the CPU, at a tenth of each size.
        json: Print one JSON document.
    """
    runtime.configure(None)
    import jax

    from jsem.cli.workloads import WORKLOADS
    from jsem.engine.devices import choose_devices
    from jsem.engine.precision import is_beyond_device, on_host
    from jsem.engine.storage.folder import to_json, versions

    names = split_commas(only) or list(WORKLOADS)
    for name in names:
        require_choice("program", name, WORKLOADS)
    if size is not None:
        require_count("size", size, 2)
    if jax.default_backend() == "cpu" and not rehearse:
        raise InputError(_NO_DEVICE)
    precision = precision or ("float32" if is_beyond_device("float64") else "float64")
    if is_beyond_device(precision) and not rehearse:
        raise InputError("a TPU is given no float64, so there is nothing to check")
    with on_host():
        cores = len(choose_devices(None))
    devices, rows = jax.local_devices(backend="cpu" if rehearse else None), []
    for name in names:
        print(f"Checking {name}", file=sys.stderr)
        rows.append({"name": name} | _row(WORKLOADS[name], size, precision, rehearse))
    setting = {
        "devices": f"{len(devices)} x {devices[0].device_kind}" + " (a rehearsal)" * rehearse,
        "runtime": " ".join(devices[0].client.platform_version.split()),
        "host": f"{platform.system()} {platform.machine()}, {cores} cores",
        "precision": precision,
        "xla_flags": os.environ.get("XLA_FLAGS", ""),
        "python": platform.python_version(),
        **versions(),
    }
    print(to_json(setting | {"programs": rows}) if json else _report(setting, rows), end="")
    return 0 if all(row["agrees"] for row in rows) else 1


def _row(workload: "Workload", size: int | None, precision: str, rehearse: bool) -> dict[str, Any]:
    import jax

    from jsem.engine.precision import on_host
    from jsem_kernels.platforms import written_for

    size = size or workload.size // (_REHEARSAL_SHRINKAGE if rehearse else 1)
    limit = _WITHIN_NOISE if workload.sampled or precision == "float32" else _CLOSE
    row: dict[str, Any] = {"size": size, "agrees": False, "limit": limit}
    try:
        with on_host():
            (expected, errors), _, on_cpu = _timed(workload, size, precision)
        with (
            jax.default_device("cpu" if rehearse else None),
            written_for("cuda" if rehearse else None),
        ):
            (found, _), first, on_device = _timed(workload, size, precision)
    except Exception as error:
        # What fails on a device is what the report is for, so the other programs still run.
        return row | {"error": f"{type(error).__name__}: {error}"[:2000]}
    if (difference := _difference(found, expected, errors)) is None:
        row["error"] = "The device and the CPU do not have results in the same places."
    return row | {
        "agrees": difference is not None and difference <= limit,
        "difference": difference,
        "cpu_seconds": on_cpu,
        "device_seconds": on_device,
        "first_device_seconds": first,
        "speed_up": on_cpu / on_device,
    }


def _timed(workload: "Workload", size: int, precision: str) -> tuple[Any, float, float]:
    """The numbers, and the seconds of a first call, which compiles, and of a second."""
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=MixingWarning):
            table = workload.run(size, precision=precision)
        seconds.append(time.perf_counter() - start)
    return workload.numbers(table), seconds[0], seconds[1]


def _difference(found: Any, expected: Any, errors: Any) -> float | None:
    """The largest, in standard errors. None if one side lacks a number that the other has."""
    import numpy as np

    found, expected = np.asarray(found, float), np.asarray(expected, float)
    if not np.array_equal(known := np.isfinite(expected), np.isfinite(found)) or not known.any():
        return None
    with np.errstate(all="ignore"):
        gaps = np.where(found == expected, 0, np.abs(found - expected) / np.asarray(errors))[known]
    return float(gaps.max()) if np.isfinite(gaps).all() else None


def _report(setting: dict[str, str], rows: list[dict[str, Any]]) -> str:
    import pandas as pd

    from jsem.report.text import paragraph

    table = pd.DataFrame(rows).reindex(columns=list(_COLUMNS)).rename(columns=_COLUMNS)
    table["agrees"] = table["agrees"].map({True: "yes", False: "NO"})
    parts = [
        "\n".join(f"{name}: {value}" for name, value in setting.items() if value),
        table.to_string(index=False, na_rep="", float_format="{:.3g}".format),
        paragraph(
            "The difference is the largest between the device and the CPU, in standard errors. "
            "Times are those of a whole second call, with its summaries; the first call also "
            "compiles. The report holds none of your data. Please send it to jsem's maintainers."
        ),
        *(f"{row['name']}: {row['error']}" for row in rows if "error" in row),
    ]
    return "\n\n".join(parts) + "\n"
