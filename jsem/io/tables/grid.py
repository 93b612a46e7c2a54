"""The cells of a text file or a worksheet, before anything is known of their meaning."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Cells = Any  # an Arrow array of strings without outer spaces, null where empty
TEXT, NUMBER, DATE = range(3)
MOST_COLUMNS, MOST_CELLS = 20_000, 10**9
_MOST_THREADS, _MANY_ROWS = 8, 20_000


@dataclass(frozen=True)
class Grid:
    """Rows of cells, held by column.

    Attributes:
        lines: each row's number in the file.
        widths: how many cells each row has in the file. Shorter rows are padded.
        word: what the file's own software calls a row.
        separator: of a text file.
        kinds: (rows, columns), where a workbook says which cells are a `NUMBER` or a `DATE`.
    """

    columns: list[Cells]
    lines: np.ndarray
    widths: np.ndarray
    word: str
    separator: str = ""
    kinds: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def large(self) -> bool:
        return len(self) > _MANY_ROWS

    def rows(self, positions: np.ndarray) -> list[list[str]]:
        chosen = self.take(positions)
        rows = zip(*(cells.to_pylist() for cells in chosen.columns), strict=True)
        return [
            [cell or "" for cell in row[:width]]
            for row, width in zip(rows, chosen.widths, strict=True)
        ]

    def take(self, positions: np.ndarray) -> "Grid":
        """The rows at these rising positions. Only the stretch that holds them is touched."""
        first, span = (positions[0], positions[-1] + 1 - positions[0]) if len(positions) else (0, 0)
        columns = [cells.slice(first, span) for cells in self.columns]
        if span > len(positions):
            columns = [cells.take(positions - first) for cells in columns]
        return replace(
            self,
            columns=columns,
            lines=self.lines[positions],
            widths=self.widths[positions],
            kinds=None if self.kinds is None else self.kinds[positions],
        )

    def select(self, indices: list[int]) -> "Grid":
        kinds = None if self.kinds is None else self.kinds[:, indices]
        return replace(self, columns=[self.columns[index] for index in indices], kinds=kinds)

    def filled(self) -> np.ndarray:
        """Whether each row has any cell that is not empty."""
        found = np.zeros(len(self), bool)
        for cells in self.columns:
            if not found.all():
                found |= flags(cells.is_valid())
        return found


def in_threads(function: Callable[..., Any], *arguments: Sequence[Any], large: bool) -> list[Any]:
    """`map`, on several cores if the table is large. Arrow and NumPy release the GIL."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if not large or cores == 1:
        return list(map(function, *arguments))
    with ThreadPoolExecutor(min(cores or 1, _MOST_THREADS)) as pool:
        return list(pool.map(function, *arguments))


def columns_of(rows: list[list[str]], width: int) -> list[Cells]:
    padded = [[*row, *[""] * (width - len(row))] for row in rows]
    return [
        pa.chunked_array([[row[index] or None for row in padded]], pa.string())
        for index in range(width)
    ]


def flags(truths: Any) -> np.ndarray:
    return truths.fill_null(False).to_numpy(zero_copy_only=False)


def matches(cells: Cells, pattern: str) -> np.ndarray:
    return flags(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def emptied(cells: Cells, where: np.ndarray) -> Cells:
    # With one null for all, older versions of Arrow garble the text of a sliced column.
    return pc.if_else(where, pa.nulls(len(cells), cells.type), cells) if where.any() else cells


def bytes_of(chunk: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Where each cell of one chunk starts and the last ends, and the bytes that those point into.

    NumPy answers a question about single bytes many times faster than Arrow's string functions.
    """
    _, offsets, data = chunk.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(chunk) + 1, 4 * chunk.offset)
    return bounds, np.frombuffer(data or b"", np.int8)


def contains(cells: Cells, sign: str) -> bool:
    chunks = map(bytes_of, filter(len, cells.chunks))
    return any((data[bounds[0] : bounds[-1]] == ord(sign)).any() for bounds, data in chunks)


def with_points(cells: Cells) -> Cells:
    """Each comma turned into a point."""

    def turned(chunk: Cells) -> Cells:
        data = bytes_of(chunk)[1]
        data = data + (data == ord(",")) * np.int8(ord(".") - ord(","))
        buffers = [*chunk.buffers()[:2], pa.py_buffer(data)]
        return pa.Array.from_buffers(pa.string(), len(chunk), buffers, offset=chunk.offset)

    return pa.chunked_array(map(turned, filter(len, cells.chunks)), pa.string())


def among(cells: Cells, texts: Any) -> np.ndarray:
    return flags(pc.is_in(cells, pa.array(list(texts), pa.string())))
