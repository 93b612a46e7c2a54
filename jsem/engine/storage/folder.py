"""A results folder: its manifest, its lock, and writes that are whole or absent."""

import json
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from jsem.engine.backends.cache import SOURCE_HASH
from jsem.engine.processes import Processes
from jsem.errors import InputError

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
_LOCK, _PARTIAL = ".lock", ".partial-"


class Folder:
    """The folder of one run. The manifest goes in with the first file, so bad input leaves none."""

    def __init__(self, path: Path, manifest: dict[str, Any]) -> None:
        self.path, self._manifest, self._claimed = path, manifest, False

    def write(self, name: str, parts: Iterable[Any]) -> None:
        """Write the buffers under another name and rename them, so that no reader sees half."""
        if not self._claimed:
            self._write(MANIFEST, [to_json(self._manifest).encode()], durable=True)
            self._claimed = True
        self._write(name, parts)

    def restate(self, **request: Any) -> None:
        """Replace these keys of the request, which give the same numbers."""
        self._manifest["request"] |= request
        self._write(MANIFEST, [to_json(self._manifest).encode()], durable=True)

    def _write(self, name: str, parts: Iterable[Any], *, durable: bool = False) -> None:
        target, partial = self.path / name, self.path / f"{_PARTIAL}{uuid.uuid4().hex}"
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            with partial.open("wb") as file:
                file.writelines(parts)
                # Only the manifest must outlast a power cut: a damaged chunk is recomputed.
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            os.replace(partial, target)
        except OSError as error:
            with suppress(OSError):
                partial.unlink()
            raise InputError(
                f"cannot write to {self.path}: {error.strerror}. What was finished is kept, and "
                "the same command continues from there"
            ) from None


@contextmanager
def open_folder(
    path: Path, request: dict[str, Any], details: dict[str, Any], processes: Processes
) -> Iterator[Folder]:
    """Hold a folder that is new, empty, or has the same `request`: all that the numbers depend on.

    `details`, such as the devices, are recorded and may differ from one run to the next.
    """
    request = json.loads(json.dumps(request, default=_plain))
    manifest = {"format_version": FORMAT_VERSION, "request": request, "versions": versions()}
    with ExitStack() as stack:
        with processes.together():
            if processes.rank == 0:
                _claim(path, request, stack)
        yield Folder(path, manifest | details)


def versions() -> dict[str, str]:
    packages = ("jsem", "jax", "jaxlib", "numpy")
    return {**{package: version(package) for package in packages}, "source": SOURCE_HASH}


def _claim(path: Path, request: dict[str, Any], stack: ExitStack) -> None:
    try:
        _require_same_request(path, request)
        if not path.exists():
            path.mkdir(parents=True, exist_ok=True)
            stack.callback(_remove_if_empty, path)
        stack.enter_context(FileLock(path / _LOCK, timeout=0))
        # Another run may have come and gone since the first look.
        _require_same_request(path, request)
        for leftover in path.glob(f"{_PARTIAL}*"):
            leftover.unlink()
    except Timeout:
        raise InputError(f"{path} is in use by another run. Wait, or choose another") from None
    except OSError as error:
        raise InputError(f"cannot write to {path}: {error.strerror}") from None


def _remove_if_empty(path: Path) -> None:
    with suppress(OSError):
        if [file.name for file in path.iterdir()] == [_LOCK]:
            (path / _LOCK).unlink()
        path.rmdir()


def _require_same_request(path: Path, request: dict[str, Any]) -> None:
    if not path.exists() or all(f.name.startswith((_LOCK, _PARTIAL)) for f in path.iterdir()):
        return
    if not (path / MANIFEST).exists():
        raise InputError(f"{path} is not empty and holds no jsem results. Choose another")
    stored = read_manifest(path)["request"]
    if differing := sorted(k for k in {*stored, *request} if stored.get(k) != request.get(k)):
        raise InputError(
            f"{path} holds the results of a run that differs in: {', '.join(differing)}. "
            "Choose another folder"
        )


def stored_request(out: str | os.PathLike[str] | None) -> dict[str, Any] | None:
    """What a folder was begun with, or None if there is no folder yet."""
    if out is None or not (Path(out) / MANIFEST).exists():
        return None
    return read_manifest(Path(out))["request"]


def read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((path / MANIFEST).read_bytes())
        newer = manifest["format_version"] > FORMAT_VERSION
        if not newer:
            manifest["request"] = dict(manifest["request"])
    except OSError as error:
        raise InputError(f"cannot read {path / MANIFEST}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path / MANIFEST} is damaged, or was not written by jsem") from None
    if newer:
        raise InputError(
            f"{path} has format version {manifest['format_version']}, and this jsem reads up to "
            f"{FORMAT_VERSION}. Upgrade jsem"
        )
    return manifest


def to_json(document: Any) -> str:
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    return dict(value) if hasattr(value, "keys") else list(value)
