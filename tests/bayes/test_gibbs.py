import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jsem
from jsem import linear
from jsem.bayes import gibbs
from tests.support import OKEWOLE, assert_mean, assert_within, market_data

pytestmark = pytest.mark.long


@pytest.mark.usefixtures("optimised")
def test_matches_jags(data):
    """The reference is JAGS, with 2,000,000 draws and a standard error of up to 0.002."""
    frame = pd.read_csv(data / "systems/okewole_run1_n20.csv")
    fit = jsem.fit(OKEWOLE, frame, "gibbs", prior_variance=10, chains=32, draws=20_000)
    for figure, reference in [
        (np.mean, [3.234, 0.689, 1.972, -0.565, 2.229]),
        (np.std, [0.188, 0.375, 0.498, 0.502, 0.585]),
    ]:
        error = figure(fit.draws, axis=1).std(axis=0, ddof=1) / np.sqrt(32)
        assert_within(figure(fit.draws, axis=(0, 1)), reference, np.hypot(error, 0.002))


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_one_regression_matches_quadrature(precision):
    columns = market_data(rows=8)
    fit = jsem.fit(
        jsem.System({"e": "q ~ 0 + p"}),
        columns,
        "gibbs",
        prior_variance=0.05,
        precision=precision,
        chains=32,
        draws=2000,
    )
    grid = np.linspace(-2, 3, 20_001)
    squares = ((columns["q"] - grid[:, None] * columns["p"]) ** 2).sum(axis=1)
    density = np.exp(-(grid**2) / 0.1) * (0.01 + squares) ** (-(8 + 1) / 2)
    moments = [np.average(grid**order, weights=density) for order in (1, 2)]
    assert_mean(
        np.stack([(fit.draws[..., 0] ** order).mean(axis=1) for order in (1, 2)], 1), moments
    )


def test_a_missing_equation_becomes_a_first_stage_and_short_chains_warn():
    system = jsem.System(
        {"demand": "q ~ p + income"}, endogenous=["p"], instruments=["wage", "fuel"]
    )
    with pytest.warns(jsem.MixingWarning, match="have not mixed"):
        fit = jsem.fit(system, market_data(rows=2000), "gibbs", draws=60, warmup=130, chains=3)
    frame = fit.to_frame()
    assert fit.draws.shape == (3, 60, 7)
    assert frame["equation"].unique().tolist() == ["demand", "p (first stage)"]
    assert_within(frame["estimate"], [10, -1, 1, 4, 0.5, 0.5, 0.25], frame["std_error"])


@pytest.mark.usefixtures("x64")
def test_unrolled_sweeps_equal_dense_ones():
    sample = linear.reduce(np.random.default_rng(0).normal(size=(20, 5)))
    prior = gibbs.default_prior(OKEWOLE.layout, 10, np.float64)._replace(mean=np.arange(5.0))

    def chain(key, unroll):
        posterior = gibbs.prepare(OKEWOLE.layout, sample, prior, unroll=unroll)
        keys = jax.random.split(key, 6)
        start = gibbs.init(keys[0], posterior)
        return jax.lax.scan(lambda state, key: gibbs.step(key, state, posterior), start, keys[1:])[
            1
        ]

    unrolled, dense = (
        jax.jit(chain, static_argnums=1)(jax.random.key(0), flag) for flag in (True, False)
    )
    for ours, general in zip(unrolled, dense, strict=True):
        assert_allclose(ours, general, rtol=1e-9, equal_nan=False)
