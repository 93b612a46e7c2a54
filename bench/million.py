"""One 3SLS fit on a million rows, against linearmodels. Memory is the peak beyond the frame."""

import tracemalloc
from collections.abc import Callable

import numpy as np
import pandas as pd
from linearmodels.system import IV3SLS

import jsem
from bench.timing import Contender, race, seconds, show

ROWS = 1_000_000
SYSTEM = jsem.System(
    {"demand": "q ~ p + income", "supply": "q ~ p + wage + fuel"}, endogenous=["p"]
)


def peak_megabytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def run() -> None:
    income, wage, fuel, u, v = np.random.default_rng(0).normal(size=(5, ROWS))
    p = (8 + income + wage + 0.5 * fuel + u - v) / 2
    frame = pd.DataFrame(
        {"q": 10 - p + income + u, "p": p, "income": income, "wage": wage, "fuel": fuel, "one": 1.0}
    )

    def ours() -> np.ndarray:
        return jsem.fit(SYSTEM, frame, "3sls").to_frame()[["estimate", "std_error"]].to_numpy()

    def theirs() -> np.ndarray:
        demand = (frame["q"], frame[["one", "income"]], frame[["p"]], frame[["wage", "fuel"]])
        supply = (frame["q"], frame[["one", "wage", "fuel"]], frame[["p"]], frame[["income"]])
        fit = IV3SLS({"demand": demand, "supply": supply}).fit(cov_type="unadjusted")
        return np.c_[fit.params, fit.std_errors][[0, 2, 1, 3, 6, 4, 5]]

    np.testing.assert_allclose(ours(), theirs(), rtol=1e-8)
    works = {"jsem": ours, "linearmodels": theirs}
    race(
        "3SLS on a million rows",
        "row",
        [Contender(k, lambda w=w: seconds(w) / ROWS) for k, w in works.items()],
        rounds=3,
    )
    show(
        "Peak memory",
        pd.DataFrame(
            [(k, peak_megabytes(w)) for k, w in works.items()], columns=["contender", "MB"]
        ),
    )
