"""The over-identified model of Okewole (2014), which the linear benchmarks share."""

from typing import Any

import numpy as np
import pandas as pd

import jsem
from jsem.io.examples import EXAMPLES

SYSTEM = jsem.System({"first": "y1 ~ 0 + y2 + x1", "second": "y2 ~ 0 + x1 + x2 + x3"})
ERRORS = np.array([[1.0, -1], [-1, 4]])
TRUTH = np.array([3.0, 1, 2, 0.5, 1.5])
# Columns of (x1, x2, x3, y1, y2).
OUTCOMES, REGRESSORS = [3, 4], [[4, 0], [0, 1, 2]]


def regressors(size: int) -> pd.DataFrame:
    return pd.read_csv(EXAMPLES / f"linear/okewole-run1-n{size}.csv")


def study(size: int, estimators: list[Any]) -> jsem.Study:
    return jsem.Study(
        SYSTEM,
        coefficients={"first": {"y2": 3, "x1": 1}, "second": {"x1": 2, "x2": 0.5, "x3": 1.5}},
        scenarios=[jsem.Scenario("run-1", error_covariance=ERRORS, exogenous=regressors(size))],
        sample_sizes=[size],
        estimators=estimators,
    )


def outcomes(generator: np.random.Generator, x: np.ndarray, count: int) -> np.ndarray:
    """y1 and y2, (count, rows, 2)."""
    solve = np.array([[1, 0], [TRUTH[0], 1]])
    mean = np.c_[TRUTH[1] * x[:, 0], x @ TRUTH[2:]] @ solve
    noise = generator.standard_normal((count * len(x), 2)) @ (np.linalg.cholesky(ERRORS).T @ solve)
    return mean + noise.reshape(count, len(x), 2)


def one_sample(size: int, generator: np.random.Generator) -> pd.DataFrame:
    frame = regressors(size)
    frame[["y1", "y2"]] = outcomes(generator, frame.to_numpy(), 1)[0]
    return frame
