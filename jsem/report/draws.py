"""Posterior draws in the layout of ArviZ."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from xarray import DataTree


def draws_tree(draws: np.ndarray, names: Sequence[str]) -> "DataTree":
    """A tree whose group `posterior` holds `parameter`, (chain, draw, name).

    Names are labels and not variables, since netCDF does not allow every character in those.
    """
    import xarray

    chains, sweeps, _ = draws.shape
    posterior = xarray.Dataset(
        {"parameter": (("chain", "draw", "name"), draws)},
        coords={"chain": np.arange(chains), "draw": np.arange(sweeps), "name": list(names)},
        attrs={"inference_library": "jsem"},
    )
    return xarray.DataTree.from_dict({"posterior": posterior})
