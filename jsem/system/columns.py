"""Columns of a user's table, checked and turned into numbers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jsem.errors import InputError, suggest

_MISSING = frozenset({"", ".", "na", "n/a", "nan", "#n/a", "null"})

Table = pd.DataFrame | Mapping[str, Any]


def as_frame(data: Table) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if not isinstance(data, Mapping):
        raise InputError(
            f"data must be a data frame or a dict of columns, not {type(data).__name__}"
        )
    try:
        return pd.DataFrame(dict(data))
    except ValueError as error:
        raise InputError(f"the columns do not form a table: {error}") from None


def row_name(frame: pd.DataFrame, position: int) -> str:
    """A row as its owner knows it: by index label, which for a file is the line number."""
    return f"{frame.index.name or 'row'} {frame.index[position]}"


def column(frame: pd.DataFrame, name: str, user: str) -> pd.Series:
    """The column `name`, which `user` (an equation, say) asks for."""
    matches = int((frame.columns == name).sum())
    if matches == 0:
        raise InputError(
            f"{user} needs a column {name!r}, which the data lack. {suggest(name, frame.columns)}"
        )
    if matches > 1:
        raise InputError(f"the data have {matches} columns named {name!r}")
    return frame[name]


def numeric_column(
    frame: pd.DataFrame, name: str, user: str, *, allow_infinite: bool = False
) -> np.ndarray:
    """A column as float64, with NaN where a value is missing."""
    values = column(frame, name, user)
    if values.dtype.kind in "mMc":
        raise InputError(f"column {name!r} holds {values.dtype} values, not real numbers")
    if values.dtype.kind in "biuf":
        numbers = values.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        numbers = np.fromiter(map(_to_number, values), np.float64, len(values))
    unusable = np.isnan(numbers)
    unusable[unusable] = [not _is_missing(value) for value in values[unusable].tolist()]
    if not allow_infinite:
        unusable |= np.isinf(numbers)
    if unusable.any():
        position = int(unusable.argmax())
        raise InputError(
            f"column {name!r}, {row_name(frame, position)}: "
            f"{str(values.iloc[position])!r} is not a finite number"
        )
    return numbers


def _to_number(value: Any) -> float:
    # Python would read "1_0" as 10.
    if isinstance(value, str) and "_" in value:
        return np.nan
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan


def _is_missing(value: Any) -> bool:
    return value.strip().lower() in _MISSING if isinstance(value, str) else pd.isna(value) is True
