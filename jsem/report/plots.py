"""Small multiples of intervals and of paths."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from jsem.report.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def label(text: object) -> str:
    """A user's name as Matplotlib text, which would take what lies between dollars for maths."""
    return printable(text).replace("$", r"\$")


def grid(
    titles: Sequence[object], heading: str, *, columns: int = 3, height: float = 2.6
) -> tuple["Figure", list["Axes"]]:
    """A figure with one titled panel for each title."""
    # Matplotlib takes a third of a second to import, and most calls draw nothing.
    from matplotlib.figure import Figure

    columns = min(columns, len(titles))
    rows = math.ceil(len(titles) / columns)
    figure = Figure(figsize=(max(3.8 * columns, 7), height * rows + 0.8), layout="constrained")
    figure.suptitle(label(heading))
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(len(titles))]
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(label(title), fontsize="medium")
        axes.spines[["top", "right"]].set_visible(False)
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
