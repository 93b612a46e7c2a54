"""Finished chunks on disk.

A stream is a folder of files named `<first>-<end>-<checksum>.chunk`. Each holds one line of JSON
that lists its fields, and then each field as a little-endian matrix, (entries, replicates).
"""

import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xxhash

from jsem.engine.storage.folder import Folder
from jsem.engine.storage.kept import Field, Kept
from jsem.errors import InputError

CHUNKS = "chunks"
_FILE_NAME = re.compile(r"(\d+)-(\d+)-([0-9a-f]{16})\.chunk")

Name = tuple[str | int, ...]


class _Chunk(NamedTuple):
    indices: range
    path: Path
    name: Name
    fields: tuple[Field, ...]
    data_start: int


class Stream:
    """The chunks of one batch of replicates or chains. Damaged ones count as missing."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self._chunks: dict[Path, _Chunk] = {}
        self.damaged: set[Path] = set()

    @classmethod
    def named(cls, folder: Path, name: Name) -> "Stream":
        # Users' names may hold anything, so they stay out of paths.
        return cls(folder / CHUNKS / hashlib.sha256(json.dumps(name).encode()).hexdigest()[:16])

    def scan(self, wanted: range | None = None) -> list[_Chunk]:
        """The sound chunks that hold any wanted index, in order. Each file is checked once."""
        for path in self.directory.glob("*.chunk"):
            if (parts := _FILE_NAME.fullmatch(path.name)) and path not in self._chunks:
                indices = range(int(parts[1]), int(parts[2]))
                if wanted is None or _overlap(indices, wanted):
                    if chunk := _verified(path, indices, parts[3]):
                        self._chunks[path] = chunk
                    else:
                        self.damaged.add(path)
        chunks = [c for c in self._chunks.values() if wanted is None or _overlap(c.indices, wanted)]
        return sorted(chunks, key=lambda chunk: (chunk.indices.start, chunk.path))

    def missing(self, wanted: range) -> list[range]:
        gaps, reached = [], wanted.start
        for chunk in self.scan(wanted):
            gaps.append(range(reached, chunk.indices.start))
            reached = max(reached, chunk.indices.stop)
        return [gap for gap in [*gaps, range(reached, wanted.stop)] if gap]

    def discard_damaged(self) -> int:
        count = len(self.damaged)
        while self.damaged:
            self.damaged.pop().unlink(missing_ok=True)
        return count

    def write(
        self,
        folder: Folder,
        name: Name,
        indices: range,
        fields: tuple[Field, ...],
        matrices: Sequence[np.ndarray],
    ) -> None:
        header = (json.dumps({"name": name, "fields": fields}) + "\n").encode()
        parts: list[Any] = [header]
        for matrix in matrices:
            parts.append(np.ascontiguousarray(matrix, matrix.dtype.newbyteorder("<")).ravel().data)
        checksum = xxhash.xxh3_64()
        for part in parts:
            checksum.update(part)
        path = self.directory / f"{indices.start}-{indices.stop}-{checksum.hexdigest()}.chunk"
        folder.write(str(path.relative_to(folder.path)), parts)
        self._chunks[path] = _Chunk(indices, path, name, fields, len(header))

    def kept(self, wanted: range, expected: tuple[Field, ...] | None = None) -> list[Kept]:
        """Each field of the wanted replicates, to be read when it is needed."""
        if gaps := self.missing(wanted):
            raise InputError(
                f"{self.directory} lacks replicates {gaps[0].start} to {gaps[0].stop - 1}. All "
                "processes of a job must write to one shared folder"
            )
        chunks = self.scan(wanted)
        fields = chunks[0].fields if expected is None else expected
        if any(chunk.fields != fields for chunk in chunks):
            raise InputError(f"{self.directory} holds other outputs than this run computes")
        return [
            Kept(field, len(wanted), partial(_read, chunks, position, wanted))
            for position, field in enumerate(fields)
        ]


def streams(folder: Path) -> Iterator[Stream]:
    return map(Stream, sorted((folder / CHUNKS).glob("*")))


def _overlap(a: range, b: range) -> range:
    return range(max(a.start, b.start), min(a.stop, b.stop))


def _verified(path: Path, indices: range, checksum: str) -> _Chunk | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    if xxhash.xxh3_64_hexdigest(content) != checksum:
        return None
    data_start = content.index(b"\n") + 1
    header = json.loads(content[:data_start])
    fields = tuple(Field(name, dtype, tuple(shape)) for name, dtype, shape in header["fields"])
    if len(content) != data_start + len(indices) * _bytes_each(fields):
        return None
    return _Chunk(indices, path, tuple(header["name"]), fields, data_start)


def _bytes_each(fields: Sequence[Field]) -> int:
    return sum(field.size * np.dtype(field.dtype).itemsize for field in fields)


def _read(chunks: list[_Chunk], position: int, wanted: range, entries: slice) -> np.ndarray:
    dtype = np.dtype(chunks[0].fields[position].dtype)
    values = np.empty((entries.stop - entries.start, len(wanted)), dtype.newbyteorder("<"))
    before = _bytes_each(chunks[0].fields[:position])
    for chunk in chunks:
        count, common = len(chunk.indices), _overlap(chunk.indices, wanted)
        start = chunk.data_start + before * count
        start += (common.start - chunk.indices.start) * dtype.itemsize
        # A few chains have very many entries, which would otherwise take a read each.
        whole = chunk.indices == wanted
        rows = values.reshape(1, -1) if whole else values[:, _within(common, wanted)]
        try:
            with chunk.path.open("rb") as file:
                for entry, row in enumerate(rows, entries.start):
                    file.seek(start + entry * count * dtype.itemsize)
                    if file.readinto(row.data) != row.nbytes:
                        raise EOFError
        except (OSError, EOFError):
            raise InputError(f"{chunk.path} has gone or changed. Run the job again") from None
    return values.astype(dtype, copy=False)


def _within(part: range, whole: range) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)
