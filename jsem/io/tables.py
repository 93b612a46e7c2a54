"""Comma- and tab-separated tables."""

import csv
import io
from pathlib import Path

import pandas as pd

from jsem.errors import InputError
from jsem.io.files import read_text


def read_table(path: Path) -> pd.DataFrame:
    """Every cell as text, indexed by line number.

    Columns become numbers only where they are used as numbers, so a unit named "NA" or "01" keeps
    its name.
    """
    text = read_text(path)
    separator = _separator(path, text)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, strict=True)
    rows = {}
    try:
        for fields in reader:
            cells = [field.strip() for field in fields]
            if any(cells):
                rows[reader.line_num] = cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    if len(rows) < 2:
        raise InputError(f"{path} has no rows of data below a header")
    header_line = next(iter(rows))
    header = rows.pop(header_line)
    for line, cells in rows.items():
        if len(cells) != len(header):
            raise InputError(
                f"{path}, line {line}: {len(cells)} field(s), but the header on line {header_line} "
                f"has {len(header)}"
            )
    return pd.DataFrame(
        list(rows.values()), pd.Index(list(rows), name="line"), header, dtype=object
    )


def _separator(path: Path, text: str) -> str:
    header = text.lstrip().partition("\n")[0]
    separator = max(",\t;", key=header.count)
    if separator == ";":
        # Such files often write 1.234,5, where a point read as a decimal mark would go unnoticed.
        raise InputError(
            f"{path} is separated by semicolons. Save it with commas and decimal points"
        )
    return separator
