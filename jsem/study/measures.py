"""Performance measures with Monte Carlo standard errors (Morris, White and Crowther 2019).

Arrays are (coefficients, replicates). Each function returns one value for each coefficient.
"""

import numpy as np

_RANGE = (0.05, 0.95)
_Z = 1.959964

_NAMES = (
    "mean",
    "bias",
    "variance",
    "mse",
    "median_bias",
    "q05",
    "q95",
    "quantile_range",
    "coverage",
)

Measures = dict[str, np.ndarray]


def measure(estimates: np.ndarray, covered: np.ndarray, truth: np.ndarray) -> Measures:
    """Every measure of one estimator, each with its `_mcse`; NaN with under two replicates."""
    count = estimates.shape[1]
    if count < 2:
        return {name + end: np.full(len(truth), np.nan) for name in _NAMES for end in ("", "_mcse")}
    errors = estimates - truth[:, None]
    bias, bias_mcse = average(errors)
    spread, spread_mcse = average((errors - bias[:, None]) ** 2)
    coverage = covered.mean(axis=1)

    ordered = np.sort(errors, axis=1)
    (low, low_mcse), (high, high_mcse) = (_quantile(ordered, level) for level in _RANGE)
    correlation = np.sqrt(_RANGE[0] * (1 - _RANGE[1]) / (_RANGE[1] * (1 - _RANGE[0])))
    range_variance = low_mcse**2 + high_mcse**2 - 2 * correlation * low_mcse * high_mcse
    pairs = (
        (truth + bias, bias_mcse),
        (bias, bias_mcse),
        (spread * count / (count - 1), spread_mcse),
        average(errors**2),
        _quantile(ordered, 0.5),
        (truth + low, low_mcse),
        (truth + high, high_mcse),
        (high - low, np.sqrt(range_variance)),
        (coverage, np.sqrt(coverage * (1 - coverage) / count)),
    )
    return {
        name + end: values
        for name, pair in zip(_NAMES, pairs, strict=True)
        for end, values in zip(("", "_mcse"), pair, strict=True)
    }


def relative_efficiency(estimates: np.ndarray, baseline: np.ndarray, truth: np.ndarray) -> Measures:
    """MSE(baseline) / MSE(estimator) on the same replicates, with a paired delta-method error."""
    ratio = error = np.full(len(truth), np.nan)
    if estimates.shape[1] >= 2:
        own, other = ((values - truth[:, None]) ** 2 for values in (estimates, baseline))
        mse = own.mean(axis=1)
        ratio = other.mean(axis=1) / mse
        error = average(other - ratio[:, None] * own)[1] / mse
    return {"relative_efficiency": ratio, "relative_efficiency_mcse": error}


def average(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the last axis, and its Monte Carlo standard error."""
    return values.mean(axis=-1), values.std(axis=-1, ddof=1) / np.sqrt(values.shape[-1])


def _quantile(ordered: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """A quantile, with an error from its distribution-free interval, which needs no moments."""
    count = ordered.shape[1]

    def at(probability: float) -> np.ndarray:
        below, weight = divmod(probability * (count - 1), 1)
        above = min(int(below) + 1, count - 1)
        return (1 - weight) * ordered[:, int(below)] + weight * ordered[:, above]

    sd = np.sqrt(level * (1 - level) / count)
    low, high = max(level - _Z * sd, 0), min(level + _Z * sd, 1)
    return at(level), sd * (at(high) - at(low)) / (high - low)
