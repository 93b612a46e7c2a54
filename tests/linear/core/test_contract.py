"""The contract that every entry keeps in the tables of estimators and of a study's tests.

Each case is one program with all estimators in it, since they share most of their algebra.
"""

from functools import cache, partial

import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jsem
from jsem import blocks, linear
from jsem.blocks.methods import METHODS as BLOCK_METHODS
from jsem.linear.methods import METHODS
from jsem.study.systems.core.tests import TESTS
from jsem.study.systems.tests import parse_test
from jsem_kernels.linalg import Eager
from tests.support import ESTIMATORS, market_data, rows_of

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("x64")]

# The first equation has no exogenous regressor, and the second no endogenous one.
SYSTEM = jsem.System({"a": "q ~ 0 + p", "b": "p ~ 0 + wage + fuel"}, blocks=[["a"], ["b"]])
EVERY = {name: partial(function, SYSTEM.layout) for name, function in ESTIMATORS.items()} | {
    name: partial(function, blocks.layout_of(SYSTEM)) for name, function in BLOCK_METHODS.items()
}
CLUSTERS = np.arange(60) // 3
BATCH = np.stack(
    [rows_of(SYSTEM, {k: v - v.mean() for k, v in market_data(seed).items()}) for seed in range(4)]
)
BATCH[2, :, 1] = 2 * BATCH[2, :, 0]
UNITS = np.array([1e3, 1e-2, 50, 0.2])
CASES = [
    ("float64", True, "unadjusted"),
    ("float32", True, "robust"),
    ("float64", False, "cluster"),
]


def supported(name, cov):
    return cov if name not in METHODS or cov in METHODS[name].covs else METHODS[name].covs[0]


@cache
def batched(dtype, unroll, cov):
    @chex.assert_max_traces(n=1)
    def fit(rows):
        sample = linear.reduce(rows, clusters=CLUSTERS)
        return {
            name: estimator(sample, cov=supported(name, cov), unroll=unroll)
            for name, estimator in EVERY.items()
        }

    chex.clear_trace_counter()
    program = jax.jit(jax.vmap(fit))
    return [jax.device_get(program((BATCH * units).astype(dtype))) for units in (1, UNITS)]


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize(("dtype", "unroll", "cov"), CASES)
def test_a_batch_equals_single_fits_and_a_singular_replicate_stays_alone(name, dtype, unroll, cov):
    found = batched(dtype, unroll, cov)[0][name]
    assert found.status.tolist() == [0, 0, jsem.Status.SINGULAR, 0]
    numbers = {k: v for k, v in found._asdict().items() if k != "status" and v is not None}
    for index in (0, 1, 3):
        rows = BATCH[index]
        single = EVERY[name](
            linear.Sample(Eager(rows).r_factor(), 60.0, rows, CLUSTERS), cov=supported(name, cov)
        )
        for key, values in numbers.items():
            assert values.dtype == dtype
            assert np.isnan(values[2]).all()
            limit = 1e-9 if dtype == "float64" else 2e-3
            assert_allclose(
                values[index], getattr(single, key), limit, limit / 100, equal_nan=False
            )


@pytest.mark.parametrize("name", EVERY)
@pytest.mark.parametrize(("dtype", "unroll", "cov"), CASES)
def test_units_only_rescale_the_estimates(name, dtype, unroll, cov):
    plain, rescaled = (found[name] for found in batched(dtype, unroll, cov))
    layout = SYSTEM.layout if name in METHODS else blocks.layout_of(SYSTEM).direct
    factors = UNITS[list(layout.outcomes)][layout.owners] / UNITS[layout.columns]
    assert rescaled.status.tolist() == plain.status.tolist()
    for own, other in zip(rescaled[:2], plain[:2], strict=True):
        assert_allclose(own / factors, other, 1e-8 if dtype == "float64" else 2e-3)


@cache
def statistics(dtype):
    tests, truth = [parse_test(SYSTEM, name) for name in TESTS], np.zeros(3, dtype)

    def values(sample):
        return {t.name: t(SYSTEM.layout, sample, truth, t.places[0]).value for t in tests}

    chex.clear_trace_counter()
    one = chex.assert_max_traces(lambda rows: values(linear.reduce(rows, keep_rows=True)), n=1)
    program = jax.jit(jax.vmap(one))
    single = values(linear.Sample(Eager(BATCH[3]).r_factor(), 60.0, BATCH[3]))
    return single, *(program((BATCH * units).astype(dtype)) for units in (1, UNITS))


@pytest.mark.parametrize("name", TESTS)
@pytest.mark.parametrize(("dtype", "limit"), [("float64", 1e-8), ("float32", 5e-3)])
def test_a_statistic_batches_beside_a_singular_replicate_and_has_no_units(name, dtype, limit):
    single, plain, rescaled = (np.asarray(found[name]) for found in statistics(dtype))
    assert plain.dtype == dtype
    assert_allclose(plain[3], single, limit, equal_nan=False)
    assert_allclose(rescaled[[0, 1, 3]], plain[[0, 1, 3]], limit, equal_nan=False)


def test_a_fit_equals_its_replicate_and_both_follow_from_the_entry():
    regressors = jsem.NormalRegressors(["wage", "fuel"], np.eye(2), redraw=True)
    study = jsem.Study(
        SYSTEM,
        coefficients={"a": {"p": 0.0}, "b": {"wage": 1.0, "fuel": 0.5}},
        scenarios=[jsem.Scenario("s", error_covariance=[[1, 0.5], [0.5, 1]], exogenous=regressors)],
        sample_sizes=[30],
        estimators=list(METHODS),
        tests=list(TESTS),
    )
    result, rows = study.run(replicates=16), study.data("s", 30, 11)
    for name in METHODS:
        expected = jsem.fit(SYSTEM, rows, name).to_frame()["estimate"]
        assert_allclose(result.estimates("s", 30, name).iloc[11], expected, 1e-8, err_msg=name)
        assert name in jsem.fit.__doc__
    assert set(result.tests["test"]) == set(TESTS)
    assert result.tests["failed"].sum() == 0


@pytest.mark.parametrize("name", [n for n in EVERY if n not in METHODS or not METHODS[n].iterative])
def test_gradients_in_the_data(name):
    def total(sample):
        return sum(x.sum() for x in EVERY[name](sample, unroll=False)[:2])

    direction = np.random.default_rng(0).normal(size=BATCH[0].shape)
    slope = np.sum(
        jax.jit(jax.grad(lambda rows: total(linear.reduce(rows, keep_rows=True))))(BATCH[0])
        * direction
    )
    up, down = (
        total(linear.Sample(Eager(rows).r_factor(), 60.0, rows))
        for rows in (BATCH[0] + 1e-6 * direction, BATCH[0] - 1e-6 * direction)
    )
    assert slope == pytest.approx((up - down) / 2e-6, rel=1e-6)
