"""Every core function lowers for accelerators, in float32, without callbacks or LAPACK."""

from functools import partial

import jax
import numpy as np
import pytest

import jsem
from jsem import gb2, linear
from jsem.bayes import gibbs
from tests.gb2.panels import bracket_frame
from tests.support import OKEWOLE


def sampled(key):
    population = jsem.study.Population(
        *map(np.float32, (np.eye(3), np.eye(0), np.ones((3, 2)), np.eye(2), 20))
    )
    return jsem.study.draw_sample(key, population)


def classical(key, unroll):
    estimators = linear.ols, linear.two_sls, linear.liml, linear.three_sls
    sample = linear.reduce(sampled(key).root)
    return [estimator(OKEWOLE.layout, sample, unroll=unroll) for estimator in estimators]


def gibbs_sweep(key, unroll):
    prior = gibbs.default_prior(OKEWOLE.layout, 10, np.float32)
    posterior = gibbs.prepare(OKEWOLE.layout, sampled(key), prior, unroll=unroll)
    return gibbs.step(key, gibbs.init(key, posterior), posterior)[1]


def panel(key):
    model = gb2.Model(pooling="intercepts", hierarchical=True)
    form, prior = model.form, model.prior(np.float32)
    arrays = jax.device_put(gb2.design(bracket_frame(), model).panel_as(np.float32))
    state = gb2.sampler.init(key, form, arrays, prior)
    theta, fitted = state.parameters.theta, gb2.GB2(*jax.numpy.exp(state.path[0]))
    return (
        gb2.sampler.step(
            key, state, np.int32(0), np.int32(9), form, gb2.sampler.Kernel(), arrays, prior
        ),
        gb2.simulate(key, form, theta, arrays, prior),
        gb2.particle_filter(key, form, theta, arrays, prior, particles=128),
        gb2.maximum_likelihood(form, arrays.log_cuts[0, :, 0], arrays.counts[0, :, 0]),
        [fitted.gini(), fitted.theil(), fitted.lorenz(0.4), fitted.poverty_gap(np.float32(1))],
    )


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(
    "function",
    [
        *(partial(f, unroll=unroll) for f in (classical, gibbs_sweep) for unroll in (True, False)),
        panel,
    ],
)
def test_lowers_for_cuda_and_tpu_and_keeps_float32(function):
    batched = jax.jit(lambda keys: jax.tree.leaves(jax.vmap(function)(keys)))
    exported = jax.export.export(batched, platforms=["cpu", "cuda", "tpu"])(
        jax.random.split(jax.random.key(0))
    )
    assert "callback" not in exported.mlir_module()
    assert "@lapack" not in exported.mlir_module()
    assert {value.dtype.name for value in exported.out_avals} <= {"float32", "int32", "bool"}
