"""Statistical assertions, and slow versions of jsem's calculations that share no code with it."""

import numpy as np
from scipy import special, stats

import jsem

OKEWOLE = jsem.System({"first": "y1 ~ 0 + y2 + x1", "second": "y2 ~ 0 + x1 + x2 + x3"})
MARKET = jsem.System(
    {"demand": "q ~ p + income", "supply": "q ~ p + wage + fuel"}, endogenous=["p"]
)

# A correct result fails one such check about once in 16,000 seeds.
Z_LIMIT = 4.0


def assert_within(estimate, expected, std_error):
    z = (np.asarray(estimate) - expected) / std_error
    assert np.all(np.abs(z) < Z_LIMIT), f"z-scores {np.round(z, 2)}"


def assert_mean(samples, expected):
    samples = np.asarray(samples, float)
    assert_within(
        samples.mean(axis=0), expected, samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    )


def assert_distribution(samples, cdf):
    assert 1e-4 < stats.kstest(np.ravel(samples).astype(float), cdf).pvalue < 1 - 1e-4


def market_data(seed=0, rows=60):
    generator = np.random.default_rng(seed)
    income, wage, fuel, u, v = generator.normal(size=(5, rows))
    p = (8 + income + wage + 0.5 * fuel + u - v) / 2
    return {"q": 10 - p + income + u, "p": p, "income": income, "wage": wage, "fuel": fuel}


def bracket_probabilities(cuts, a, b, p, q):
    """Brackets along the last axis."""
    a, b, p, q = (np.asarray(value)[..., None] for value in (a, b, p, q))
    cdf = special.betainc(p, q, special.expit(a * np.log(np.asarray(cuts) / b)))
    return np.diff(cdf, prepend=0, append=1)
