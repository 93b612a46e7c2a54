"""The contract that every classical estimator keeps."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import jsem
from jsem import linear
from tests.support import MARKET, market_data

pytestmark = pytest.mark.usefixtures("x64")
every_estimator = pytest.mark.parametrize(
    "estimator", [linear.ols, linear.two_sls, linear.liml, linear.three_sls]
)


def rows(system, seed):
    columns = {"Intercept": np.ones(60), **market_data(seed)}
    return np.column_stack([columns[name] for name in system.variables])


def fit_batch(estimator, system, batch, **options):
    return jax.jit(jax.vmap(lambda w: estimator(system.layout, linear.reduce(w), **options)))(batch)


@every_estimator
def test_unrolled_equals_dense_and_a_singular_replicate_stays_alone(estimator):
    batch = np.stack([rows(MARKET, seed) for seed in range(4)])
    batch[2, :, MARKET.variables.index("income")] = 3
    unrolled, dense = (
        fit_batch(estimator, MARKET, batch, unroll=unroll) for unroll in (True, False)
    )
    assert unrolled.status.tolist() == dense.status.tolist() == [0, 0, jsem.Status.SINGULAR, 0]
    for ours, general in zip(unrolled[:-1], dense[:-1], strict=True):
        assert np.isnan(ours[2]).all()
        assert np.isfinite(np.delete(ours, 2, axis=0)).all()
        assert_allclose(ours, general, rtol=1e-10, atol=1e-14)


@every_estimator
def test_float32_with_empty_blocks(estimator):
    """The first equation has no exogenous regressor, and the second no endogenous one."""
    system = jsem.System({"a": "q ~ 0 + p", "b": "p ~ 0 + wage + fuel"})
    batch = np.stack([rows(system, seed) for seed in range(3)])
    single = fit_batch(estimator, system, batch.astype(np.float32))
    assert {part.dtype for part in single[:-1]} == {np.dtype(np.float32)}
    double = fit_batch(estimator, system, batch, unroll=False)
    assert_allclose(single.coefficients, double.coefficients, rtol=2e-3, equal_nan=False)
    assert_allclose(single.std_errors, double.std_errors, rtol=2e-3, equal_nan=False)


@every_estimator
def test_gradients_in_the_data(estimator):
    estimate = partial(estimator, MARKET.layout, unroll=False)
    check_grads(jax.jit(lambda w: estimate(linear.reduce(w))[:2]), (rows(MARKET, 0),), 1, ["rev"])
