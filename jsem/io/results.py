"""Results folders."""

import hashlib
import json
import os
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jsem.errors import InputError
from jsem.report.result import Result

FORMAT_VERSION = 1
_MANIFEST = "manifest.json"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def to_json(document: Any) -> str:
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def digest(content: Any) -> str:
    """A hash of what was read, so that a file's comments, name and encoding do not matter."""

    def plain(value: Any) -> Any:
        if isinstance(value, pd.DataFrame):
            return value.to_csv(index=False, lineterminator="\n")
        return value.tolist() if isinstance(value, np.ndarray) else vars(value)

    return hashlib.sha256(json.dumps(content, default=plain).encode()).hexdigest()


def require_usable(folder: Path, request: dict[str, Any]) -> None:
    """Refuse, before any work, a folder that cannot be written or holds anything but this run."""
    try:
        if folder.exists() and any(folder.iterdir()):
            _require_same_request(folder, request)
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None


def _require_same_request(folder: Path, request: dict[str, Any]) -> None:
    try:
        stored = json.loads((folder / _MANIFEST).read_bytes())["request"]
        differing = sorted(k for k in {*stored, *request} if stored.get(k) != request.get(k))
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"{folder} is not empty and holds no jsem results. Choose another"
        ) from None
    if differing:
        raise InputError(
            f"{folder} holds the results of a run that differs in: {', '.join(differing)}. "
            "Choose another folder"
        )


def save(folder: Path, request: dict[str, Any], result: Result) -> None:
    """Write the manifest, the summary, the JSON document, CSV tables, PNG plots and any draws."""
    versions = {package: version(package) for package in ("jsem", "jax")}
    manifest = {"format_version": FORMAT_VERSION, "request": request, "versions": versions}
    texts = {
        _MANIFEST: to_json(manifest),
        "result.json": to_json(result.to_dict()),
        "summary.txt": result.summary() + "\n",
        **{f"{name}.csv": _to_csv(frame) for name, frame in result.tables().items()},
    }
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # Each file is renamed into place, so an interrupted run leaves none half written.
        partial = folder / ".partial"
        for name, text in texts.items():
            partial.write_text(text, encoding="utf-8")
            os.replace(partial, folder / name)
        for name, figure in result.figures().items():
            figure.savefig(partial, format="png", dpi=110)
            os.replace(partial, folder / f"{name}.png")
        if hasattr(result, "to_datatree"):
            result.to_datatree().to_netcdf(partial, engine="h5netcdf")
            os.replace(partial, folder / "draws.nc")
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None


def _to_csv(frame: pd.DataFrame) -> str:
    """A leading apostrophe keeps a spreadsheet from running a name as a formula."""

    def as_text(value: Any) -> Any:
        return (
            f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value
        )

    return frame.map(as_text).to_csv(index=False, lineterminator="\n")
