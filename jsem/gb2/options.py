"""Checks and defaults of what a user asks of a panel fit or study."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from jsem.engine.job import Out
from jsem.engine.precision import warn_of_precision
from jsem.engine.storage.folder import stored_request
from jsem.errors import require_count, require_table
from jsem.gb2.core import joint
from jsem.gb2.core.model import Form
from jsem.gb2.core.sampler import Kernel, PlainKernel
from jsem.gb2.data.design import PanelDesign
from jsem.gb2.measures import REQUESTS, requested
from jsem.gb2.results.posterior import future_labels
from jsem.report.mixing import FEWEST_DRAWS

# A log likelihood is rounded by about eps times the count, which then biases acceptance.
_LARGEST_FLOAT32_COUNT = 1e6
_BOOTSTRAP_PARTICLES = 64
# Fewer sweeps cannot find the ridge that the twist needs.
FEWEST_WARMUP = 40
LONGEST_FORECAST = 1000
# Warm-up and draws.
_LENGTHS, _QUICK_LENGTHS = (500, 2000), (200, 1400)
# With fewer cells the posterior may be too far from normal for a short warm-up to tune the offers.
_FEWEST_QUICK_CELLS = 500


def choose_kernel(
    proposal: Literal["twisted", "bootstrap"], particles: int | None, periods: int, out: Out
) -> Kernel:
    """A folder goes on with the sweep, and so the defaults, with which it was begun."""
    stored = stored_request(out)
    plain = proposal == "bootstrap" or (stored is not None and "sweep" not in stored)
    if plain:
        usual = _BOOTSTRAP_PARTICLES if proposal == "bootstrap" else PlainKernel.particles
    else:
        # Weights spread out as the periods go by.
        usual = min(max(1 + math.ceil(periods / 8), 3), 8)
    return (PlainKernel if plain else Kernel)(proposal, usual if particles is None else particles)


def sweep_statement(kernel: Kernel) -> dict[str, int]:
    """What a folder's request holds for `choose_kernel`."""
    return {} if isinstance(kernel, PlainKernel) else {"sweep": 2}


def choose_lengths(
    kernel: Kernel, form: Form, cells: int, warmup: int | None, draws: int | None
) -> tuple[int, int]:
    """By default, fewer sweeps where independent offers move all of a large panel's parameters."""
    quick = all(block.suits_independent_draws for block in joint.blocks(form))
    quick &= cells >= _FEWEST_QUICK_CELLS
    usual = _QUICK_LENGTHS if quick and not isinstance(kernel, PlainKernel) else _LENGTHS
    return (
        require_count("warmup", usual[0] if warmup is None else warmup, FEWEST_WARMUP, 10**9),
        require_count("draws", usual[1] if draws is None else draws, FEWEST_DRAWS, 10**9),
    )


def require_measures(design: PanelDesign, measures: Mapping[str, Any] | None) -> dict[str, Any]:
    """The arguments of `with_measures`, checked."""
    given = require_table("measures", measures, (*REQUESTS, "forecast"))
    periods = require_count("forecast", given.get("forecast", 0), 0, LONGEST_FORECAST)
    if periods:
        design._covariates.at(future_labels(design, periods))
    return {"forecast": periods, **requested(given)}


def precision_notices(largest_count: Any, dtype: np.dtype) -> tuple[str, ...]:
    if dtype != np.float32 or largest_count <= _LARGEST_FLOAT32_COUNT:
        return ()
    return warn_of_precision(
        f"A cell holds {largest_count:,.0f} incomes, and float32 cannot resolve the likelihood of "
        f"more than {_LARGEST_FLOAT32_COUNT:,.0f}. Use float64."
    )
