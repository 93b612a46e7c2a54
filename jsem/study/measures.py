"""Performance measures with Monte Carlo standard errors (Morris, White and Crowther 2019).

Each takes one coefficient's replicates, so that memory does not grow with their number.
"""

import math
from typing import Any

import numpy as np

_RANGE = (0.05, 0.95)
_Z = 1.959964
_NAMES = ("mean", "bias", "variance", "mse", "median_bias", "q05", "q95", "quantile_range")

Measures = dict[str, float]


def measure(estimates: np.ndarray, truth: float) -> Measures:
    """Every measure of the estimates, each with its `_mcse`; NaN with under two replicates."""
    count = len(estimates)
    pairs = [(math.nan, math.nan)] * len(_NAMES)
    if count >= 2:
        errors = np.subtract(estimates, truth, dtype=np.float64)
        bias = errors.mean()
        # One scratch array, because fresh memory costs more than the arithmetic.
        scratch = errors - bias
        spread, spread_mcse = _average_in_place(np.square(scratch, out=scratch))
        bias_mcse = math.sqrt(spread / (count - 1))
        mse = _average_in_place(np.square(errors, out=scratch))
        median, (low, low_mcse), (high, high_mcse) = _quantiles(errors, np.array([0.5, *_RANGE]))
        correlation = math.sqrt(_RANGE[0] * (1 - _RANGE[1]) / (_RANGE[1] * (1 - _RANGE[0])))
        range_variance = low_mcse**2 + high_mcse**2 - 2 * correlation * low_mcse * high_mcse
        pairs = [
            (truth + bias, bias_mcse),
            (bias, bias_mcse),
            (spread * count / (count - 1), spread_mcse),
            mse,
            median,
            (truth + low, low_mcse),
            (truth + high, high_mcse),
            (high - low, math.sqrt(range_variance)),
        ]
    return {
        k: v
        for name, pair in zip(_NAMES, pairs, strict=True)
        for k, v in _named(name, *pair).items()
    }


def rate(name: str, events: np.ndarray) -> Measures:
    if len(events) < 2:
        return _named(name, math.nan, math.nan)
    share = np.count_nonzero(events) / len(events)
    return _named(name, share, math.sqrt(share * (1 - share) / len(events)))


def relative_efficiency(estimates: np.ndarray, baseline: np.ndarray, truth: float) -> Measures:
    """MSE(baseline) / MSE(estimator) on the same replicates, with a paired delta-method error."""
    ratio = error = math.nan
    own, other = (np.subtract(x, truth, dtype=np.float64) for x in (estimates, baseline))
    own *= own
    other *= other
    if len(own) >= 2 and (mse := own.mean()) > 0:
        ratio = other.mean() / mse
        other -= np.multiply(own, ratio, out=own)
        error = _average_in_place(other)[1] / mse
    return _named("relative_efficiency", ratio, error)


def average(values: np.ndarray) -> tuple[Any, Any]:
    """The mean, and its Monte Carlo standard error."""
    return _average_in_place(np.array(values, np.float64))


def _average_in_place(values: np.ndarray) -> tuple[Any, Any]:
    mean, count = values.mean(), len(values)
    values -= mean
    return mean, np.sqrt(np.einsum("i,i", values, values) / (count * (count - 1)))


def _named(name: str, value: float, error: float) -> Measures:
    return {name: float(value), f"{name}_mcse": float(error)}


def _quantiles(values: np.ndarray, levels: np.ndarray) -> list[tuple[float, float]]:
    """Each with an error from its distribution-free interval, which needs no moments."""
    sd = np.sqrt(levels * (1 - levels) / len(values))
    low, high = np.maximum(levels - _Z * sd, 0), np.minimum(levels + _Z * sd, 1)
    below, centre, above = np.quantile(values, [low, levels, high], overwrite_input=True)
    return list(zip(centre, sd * (above - below) / (high - low), strict=True))


def chosen(values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The wanted replicates, without a copy when that is all of them."""
    return values if wanted.all() else values[wanted]
