"""Every core function lowers for accelerators, in float32, without callbacks or LAPACK."""

from functools import partial

import jax
import numpy as np
import pytest

import jsem
from jsem import blocks, bounds, gb2, linear
from jsem.bayes import gibbs, reduced_rank
from jsem.linear.methods import METHODS
from tests.gb2.panels import bracket_frame
from tests.support import OKEWOLE

pytestmark = pytest.mark.long


def sampled(key):
    population = jsem.study.Population(
        *map(np.float32, (np.eye(3), np.eye(0), np.ones((3, 2)), np.eye(2), 20))
    )
    return jsem.study.draw_sample(key, population)


def classical(key, unroll):
    sample = linear.reduce(sampled(key).root, clusters=np.arange(5) // 2)
    return [
        method.function(OKEWOLE.layout, sample, cov=cov, unroll=unroll)
        for method in METHODS.values()
        for cov in ["cluster" if "cluster" in method.covs else method.covs[0]]
    ]


def statistics_and_blocks(key):
    sample, layout = linear.reduce(sampled(key).root, keep_rows=True), OKEWOLE.layout
    found, estimates = linear.statistics, linear.two_sls(layout, sample).coefficients
    statistics = [
        *(
            f(layout, sample, 0, cov="robust")
            for f in (found.first_stage_f, found.anderson_rubin, found.rank, found.wu_hausman)
        ),
        *(
            f(layout, sample, 0, estimates)
            for f in (found.overidentification, found.heteroskedasticity)
        ),
        found.conditional_likelihood_ratio(layout, sample, 0),
        found.breusch_pagan(layout, sample, estimates),
    ]
    ordered = blocks.layout_of(
        jsem.System({"a": "y1 ~ 0 + y2 + x1", "b": "y2 ~ 0 + x1 + x2 + x3"}, blocks=[["a"], ["b"]])
    )
    estimators = blocks.direct, blocks.partial_two_sls, blocks.recursive, blocks.structural
    return [s.value for s in statistics], [estimator(ordered, sample) for estimator in estimators]


def samplers(key, unroll):
    sample, found = sampled(key), []
    loop = jsem.System({"a": "y1 ~ 0 + y2 + x1", "b": "y2 ~ 0 + y1 + x2 + x3"}).layout
    for layout in (OKEWOLE.layout, loop):
        posterior = gibbs.prepare(
            layout, sample, gibbs.default_prior(layout, 10, np.float32), unroll=unroll
        )
        found.append(
            gibbs.step(key, gibbs.init(key, posterior), posterior, collapse=layout != loop)[1]
        )
        posterior = reduced_rank.prepare(layout, sample, "jeffreys")
        draw = reduced_rank.draw(key, posterior, unroll=unroll)
        found += [
            draw,
            reduced_rank.adapt(posterior, jax.tree.map(lambda x: x[None], draw)).proposal,
        ]
    return found, reduced_rank.svd_draw(
        key, reduced_rank.prepare(OKEWOLE.layout, sample), unroll=unroll
    )


def identified_sets(key):
    table, point = (
        jax.random.uniform(key, (2, 3, 2), np.float32),
        jax.random.uniform(key, (2, 2), np.float32),
    )
    listed = bounds.arrangements(3, 2)
    return [f(table, listed) for f in (bounds.inequalities, bounds.component_bounds)], [
        f(table, point) for f in (bounds.is_member, bounds.witness, bounds.distance)
    ]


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
        *(partial(f, unroll=unroll) for f in (classical, samplers) for unroll in (True, False)),
        statistics_and_blocks,
        identified_sets,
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
    assert {value.dtype.name for value in exported.out_avals} <= {
        "float32",
        "int32",
        "int8",
        "bool",
    }
