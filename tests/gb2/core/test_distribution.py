from itertools import pairwise

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jsem
from jsem.gb2 import GB2, GB2Distribution
from jsem.gb2.results.cells import Cells
from tests.support import assert_distribution, assert_mean

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("x64")]


@jax.jit
def measures(gb2):
    return {
        "quantiles": [gb2.quantile(level) for level in (1e-6, 0.5, 0.99)],
        "mean": gb2.mean(),
        "gini": gb2.gini(),
        "theil": gb2.theil(),
        "lorenz": gb2.lorenz(0.4),
        "top_share": gb2.top_share(0.1),
        "poverty_rate": gb2.cdf(np.float64(0.6)),
        "poverty_gap": gb2.poverty_gap(np.float64(0.6)),
    }


@pytest.mark.parametrize(
    "point",
    [
        (2, 1, 1, 1),
        (1.1, 6, 1.3, 13),
        (8, 0.9, 0.15, 0.3),
        (0.4, 0.5, 40, 30),
        (3, 1, 2, 0.4),
        (30, 1, 0.05, 0.08),
    ],
)
def test_measures_match_numerical_integration(point):
    a, b, p, q = point

    def expectation(function, low=-np.inf, high=np.inf):
        """Of a function of income, given as the pair (log income, log density)."""

        def integrand(z):
            log_density = (
                p * special.log_expit(z) + q * special.log_expit(-z) - special.betaln(p, q)
            )
            return function(z, np.log(b) + z / a, log_density)

        ends = np.clip([-np.inf, -30, -3, 0, 3, 30, np.inf], low, high)
        return sum(integrate.quad(integrand, *pair, epsabs=1e-12)[0] for pair in pairwise(ends))

    def logit(level):
        return np.log(special.betaincinv(p, q, level) / special.betaincinv(q, p, 1 - level))

    def cdf(z):
        return (
            special.betainc(p, q, special.expit(z))
            if z < 0
            else special.betaincc(q, p, special.expit(-z))
        )

    def income(z, y, f):
        return np.exp(y + f)

    mean, line = expectation(income), a * np.log(0.6 / b)
    expected = {
        "quantiles": [b * np.exp(logit(level) / a) for level in (1e-6, 0.5, 0.99)],
        "mean": mean,
        "gini": expectation(lambda z, y, f: np.exp(y + f) * (2 * cdf(z) - 1)) / mean,
        "theil": expectation(lambda z, y, f: np.exp(y + f) * (y - np.log(mean))) / mean,
        "lorenz": expectation(income, high=logit(0.4)) / mean,
        "top_share": expectation(income, low=logit(0.9)) / mean,
        "poverty_rate": cdf(line),
        "poverty_gap": expectation(lambda z, y, f: (1 - np.exp(y) / 0.6) * np.exp(f), high=line),
    }
    for name, value in measures(GB2(*np.float64(point))).items():
        assert_allclose(value, expected[name], rtol=1e-5 if name == "gini" else 1e-7, err_msg=name)


def test_no_finite_figure_where_the_mean_does_not_exist():
    found = measures(GB2(*np.float64([2, 1, 1, 0.5])))
    assert found["mean"] == np.inf
    assert np.isnan([found[name] for name in ("gini", "theil", "lorenz", "top_share")]).all()
    assert np.isfinite([*found["quantiles"], found["poverty_gap"]]).all()

    q = np.ones((100, 3))
    q[:10, 1] = q[:, 2] = 0.4
    labels = pd.DataFrame({"unit": ["all", "most", "none"], "time": 1})
    frame = Cells(labels, GB2(2 * q**0, q**0, q**0, q)).to_frame()
    for name in ("mean", "gini", "theil"):
        assert frame[name].isna().tolist() == [False, False, True]
        assert frame[f"{name}_q95"].isna().tolist() == [False, True, True]
    assert frame["no_mean"].tolist() == [0, 0.1, 1]
    assert_allclose(
        frame.loc[0, ["median", "mean", "gini"]].astype(float), [1, np.pi / 2, 0.5], rtol=1e-6
    )


def test_a_cell_with_shapes_beyond_the_kernel_gets_no_figures():
    a, ones = np.full((200, 2), 2.0), np.ones((200, 2))
    a[:1, 0] = a[:5, 1] = np.inf
    frame = Cells(
        pd.DataFrame({"unit": ["few", "many"], "time": 1}), GB2(a, ones, ones, ones)
    ).to_frame()
    assert_allclose(frame["out_of_range"], [0.005, 0.025])
    assert_allclose(frame["median"], [1, np.nan])


def test_numpyro_distribution_matches_its_special_cases():
    x = np.array([0.1, 1.0, 7.0])
    for ours, theirs in [
        (GB2Distribution(3, 2, 1, 1.5), stats.burr12(3, 1.5, scale=2)),
        (GB2Distribution(1.0, 2.0, 0.7, 5.0), stats.betaprime(0.7, 5, scale=2)),
    ]:
        found = jax.jit(lambda d: (d.log_prob(x), d.cdf(x), d.icdf(x / 8), d.mean, d.variance))(
            ours
        )
        expected = theirs.logpdf(x), theirs.cdf(x), theirs.ppf(x / 8), theirs.mean(), theirs.var()
        assert_allclose(np.hstack(found), np.hstack(expected), rtol=1e-10)
        assert_distribution(ours.sample(jax.random.key(0), (20_000,)), theirs.cdf)


def test_draws_and_quantiles_are_differentiable():
    def log_draws(q):
        return jax.numpy.log(GB2Distribution(2.0, 1.0, 1.5, q).sample(jax.random.key(1), (20_000,)))

    assert_mean(jax.jit(jax.jacfwd(log_draws))(2.0), -special.polygamma(1, 2.0) / 2)
    slope = jax.jit(jax.grad(lambda q: jsem.gb2.GB2Distribution(1.0, 1.0, 1.0, q).icdf(0.75)))(2.0)
    assert slope == pytest.approx(-np.log(4) / 2, rel=1e-9)  # the quantile is 4^(1/q) - 1
