"""Time and memory of one sweep of the panel sampler, at ten times the units and the periods."""

import jax
import numpy as np
import pandas as pd
from jax import Array

from bench.brackets import CUTS
from bench.timing import ROUNDS, compiled, seconds, show
from jsem import gb2
from jsem.gb2 import sampler

SIZES = ((52, 14), (520, 14), (52, 140))
WARMUP, SAMPLE_SIZE = 60, 20_000
THETA = np.array([[0.9, -7, 0.05], [0.9, -7, 0.05], [0.9, -7, 0], [0.9, -7, 0.1]])
MODEL = gb2.Model(priors={"initial": {"variance": 0.05}})


def sweep(state: sampler.State, number: Array, panel: gb2.Panel) -> sampler.State:
    key = jax.random.fold_in(jax.random.key(1), number)
    return sampler.step(
        key, state, number, np.int32(WARMUP), MODEL.form, sampler.Kernel(), panel, MODEL.prior()
    )[0]


def simulated(units: int, periods: int) -> gb2.Panel:
    template = gb2.Panel(
        log_cuts=np.tile(np.log(CUTS)[:, None], (periods, 1, units)),
        counts=np.full((periods, len(CUTS) + 1, units), SAMPLE_SIZE / (len(CUTS) + 1)),
        regressors=np.ones((periods, 1, units)),
        active=np.ones((periods, units), bool),
    )
    theta = np.repeat(THETA[..., None], units, axis=-1)
    return jax.jit(gb2.simulate)(jax.random.key(0), MODEL.form, theta, template, MODEL.prior())[1]


def run() -> None:
    rows, runs = [], []
    for units, periods in SIZES:
        panel = simulated(units, periods)
        state = jax.jit(sampler.init)(jax.random.key(0), MODEL.form, panel, MODEL.prior())
        program, compile_seconds = compiled(sweep, state, np.int32(0), panel)
        for number in range(WARMUP):
            state = program(state, np.int32(number), panel)
        memory = program.memory_analysis()
        size = (
            memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        )
        rows.append(
            {"units": units, "periods": periods, "compile s": compile_seconds, "MB": size / 1e6}
        )
        runs.append(
            lambda p=program, s=state, d=panel: [p(s, np.int32(WARMUP + i), d) for i in range(10)]
        )
    times = np.median([[seconds(work) / 10 for work in runs] for _ in range(ROUNDS)], axis=0)
    table = pd.DataFrame(rows).assign(ms=1e3 * times)
    ratios = {"memory ratio": table["MB"] / table["MB"][0], "time ratio": times / times[0]}
    show("One sweep of one chain", table.assign(**ratios), labels=0)
