"""What every front-level call returns."""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jsem.report.text import Summary, paragraph

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(ABC):
    """A result that shows itself as text, a frame, JSON and a plot."""

    notices: tuple[str, ...] = ()

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """The main table."""

    @abstractmethod
    def plot(self) -> "Figure":
        """The main plot, as a new figure that pyplot does not track."""

    @abstractmethod
    def _sections(self) -> list[str]: ...

    @abstractmethod
    def _document(self) -> dict[str, Any]: ...

    def summary(self) -> Summary:
        """The tables, with the conventions behind them and any notices."""
        return Summary("\n\n".join([*self._sections(), *map(paragraph, self.notices)]))

    def to_dict(self) -> dict[str, Any]:
        """The document that `--json` prints, with `None` for numbers that do not exist."""
        return _plain({**self._document(), "notices": self.notices})

    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table, by its key in `to_dict`."""
        return {k: v for k, v in self._document().items() if isinstance(v, pd.DataFrame)}

    def figures(self) -> dict[str, "Figure"]:
        """Every plot, by name."""
        return {"plot": self.plot()}

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("records"))
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
