"""Bracket tables simulated with NumPy and SciPy."""

import numpy as np
import pandas as pd

from tests.support import bracket_probabilities

CUTS = np.array([20, 35, 50, 70, 100, 160]) * 1000.0


def cell_rows(unit, time, cuts, counts):
    columns = {"lower": [0, *cuts], "upper": [*cuts, np.nan], "count": counts}
    return pd.DataFrame({"unit": unit, "time": time, **columns})


def bracket_frame(units=("A", "B"), times=(2001, 2002, 2003), size=2000):
    generator = np.random.default_rng(0)
    shares = bracket_probabilities(CUTS, 2.5, 55_000, 0.8, 1.2)
    cells = [
        cell_rows(u, t, CUTS, generator.multinomial(size, shares)) for u in units for t in times
    ]
    return pd.concat(cells, ignore_index=True)
