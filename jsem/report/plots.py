"""Small multiples of intervals and of paths."""

import io
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from jsem.errors import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def label(text: object) -> str:
    """A user's name as Matplotlib text, which would take what lies between dollars for maths."""
    return printable(text).replace("$", r"\$")


def grid(
    titles: Sequence[object],
    heading: str,
    *,
    columns: int = 3,
    height: float = 2.6,
    width: float = 3.8,
) -> tuple["Figure", list["Axes"]]:
    """A figure with one titled panel for each title."""
    # Matplotlib takes a third of a second to import, and most calls draw nothing.
    from matplotlib.figure import Figure

    columns = min(columns, len(titles))
    rows = math.ceil(len(titles) / columns)
    figure = Figure(figsize=(max(width * columns, 7), height * rows + 0.8), layout="constrained")
    figure.suptitle(label(heading))
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(len(titles))]
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(label(title), fontsize="medium")
        axes.spines[["top", "right"]].set_visible(False)
        axes.locator_params(axis="x", nbins=5)
    return figure, panels


def intervals(frame: pd.DataFrame, heading: str) -> "Figure":
    """Points with intervals, from the columns `panel, row, centre, low, high, reference`."""
    groups = list(frame.groupby("panel", sort=False))
    height = 0.9 + 0.22 * max(len(group) for _, group in groups)
    figure, panels = grid([name for name, _ in groups], heading, height=height)
    for axes, (_, group) in zip(panels, groups, strict=True):
        positions = range(len(group))
        axes.hlines(positions, group["low"], group["high"], linewidth=2)
        axes.plot(group["centre"], positions, "o")
        axes.axvline(group["reference"].iloc[0], color="grey", linewidth=0.8, linestyle="--")
        axes.set_yticks(positions, [label(name) for name in group["row"]])
        axes.set_ylim(len(group) - 0.5, -0.5)
    return figure


def bands(frame: pd.DataFrame, heading: str, x_label: str, *, columns: int = 3) -> "Figure":
    """Lines with shaded bands, from the columns `panel, series, x, centre, low, high`."""
    groups = list(frame.groupby("panel", sort=False))
    figure, panels = grid([name for name, _ in groups], heading, columns=columns)
    colours = {name: f"C{index}" for index, name in enumerate(frame["series"].unique())}
    lines = {}
    for axes, (_, group) in zip(panels, groups, strict=True):
        for name, path in group.groupby("series", sort=False):
            colour = colours[name]
            (lines[name],) = axes.plot(path["x"], path["centre"], ".-", color=colour)
            axes.fill_between(path["x"], path["low"], path["high"], color=colour, alpha=0.2, lw=0)
        axes.set_xlabel(x_label)
        axes.locator_params(axis="x", integer=True, nbins=6)
    if len(lines) > 1:
        names = [label(name) for name in lines]
        figure.legend(lines.values(), names, loc="outside lower center", ncols=min(len(names), 6))
    return figure


def bars(frame: pd.DataFrame, heading: str) -> "Figure":
    """Positive values on a log scale, from the columns `panel, row, value, reference`."""
    groups = list(frame.groupby("panel", sort=False)) or [("Nothing to show", frame)]
    height = 1.2 + 0.22 * max(len(group) for _, group in groups)
    figure, panels = grid([name for name, _ in groups], heading, height=height, width=5)
    for axes, (_, group) in zip(panels, groups, strict=True):
        finite = group["value"].astype(float).where(group["value"] < math.inf)
        axes.barh(range(len(group)), finite)
        for position in finite.isna().to_numpy().nonzero()[0].tolist():
            axes.text(
                0.02, position, "not finite", va="center", transform=axes.get_yaxis_transform()
            )
        axes.set_yticks(range(len(group)), [label(name) for name in group["row"]])
        for reference in group["reference"].unique():
            axes.axvline(reference, color="grey", linestyle="--")
            axes.set(xlim=(0.5, 2 * max(reference, *finite.dropna(), 1)), xscale="log")
        axes.set_ylim(max(len(group), 1) - 0.5, -0.5)
    return figure


def image(png: bytes) -> "Figure":
    from matplotlib.figure import Figure
    from matplotlib.image import imread

    pixels = imread(io.BytesIO(png))
    figure = Figure(figsize=(pixels.shape[1] / 100, pixels.shape[0] / 100), dpi=100)
    figure.figimage(pixels)
    return figure
