"""Where scalar algebra stops paying: 3SLS in both storages, as the system grows."""

from functools import partial

import jax
import numpy as np
import pandas as pd

from bench.timing import ROUNDS, compiled, seconds, show
from jsem import linear
from jsem.system.layout import Layout

BATCH = 2048


def estimate(layout: Layout, unroll: bool, sample: linear.Sample) -> tuple[jax.Array, jax.Array]:
    fit = linear.three_sls(layout, sample, unroll=unroll)
    return fit.coefficients, fit.std_errors


def run() -> None:
    rows = []
    for size in (2, 4, 6, 8):
        # Two equations of `size` coefficients, each with the other's outcome as a regressor.
        instruments = size + 1
        outcomes = (instruments, instruments + 1)
        regressors = ((*range(size - 1), outcomes[1]), (*range(2, size + 1), outcomes[0]))
        data = np.random.default_rng(0).normal(size=(BATCH, 30, instruments + 2))
        samples = jax.vmap(linear.reduce)(data)
        row = {"coefficients": 2 * size}
        for name, unroll in (("unrolled", True), ("dense", False)):
            function = partial(estimate, Layout(outcomes, regressors, instruments), unroll)
            program, row[f"{name} compile s"] = compiled(jax.vmap(function), samples)
            row[f"{name} ns"] = (
                1e9 * min(seconds(partial(program, samples)) for _ in range(ROUNDS)) / BATCH
            )
        saved = 1e-9 * (row["dense ns"] - row["unrolled ns"])
        rows.append(
            row
            | {"replicates to repay": (row["unrolled compile s"] - row["dense compile s"]) / saved}
        )
    show("3SLS for one replicate", pd.DataFrame(rows))
