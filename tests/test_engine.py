import subprocess
import sys
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jsem
from jsem.engine.batching import Runner
from jsem.engine.chains import join_blocks, run_chains
from jsem.engine.devices import choose_devices
from jsem.engine.mixing import diagnose, mixing_problem
from jsem.engine.replicates import run_replicates


def test_replicates_follow_their_index_and_compile_once():
    traces, steps, key = [], [], jax.random.key(3)

    def function(key, shift):
        traces.append(1)
        return jax.random.uniform(key) + shift

    expected = np.array([jax.random.uniform(jax.random.fold_in(key, i)) for i in range(23)])
    runner = Runner(choose_devices(2), steps.append)
    for shift in np.float32([0, 1]):
        assert_allclose(
            run_replicates(runner, function, key, shift, count=23, chunk=4), expected + shift
        )
    assert len(traces) == 1
    assert steps == [4, 4, 4, 4, 4, 3] * 2


def test_chains_do_not_depend_on_blocks_or_devices():
    def step(key, state, sweep):
        state += jax.random.normal(key)
        return state, (state, sweep)

    def run(devices, block):
        runner, key = Runner(choose_devices(devices)), jax.random.key(0)
        return join_blocks(
            list(
                run_chains(
                    runner, jax.random.normal, step, key, chains=3, warmup=7, draws=10, block=block
                )
            )
        )

    (states, sweeps), (others, _) = run(1, 4), run(2, 7)
    assert_array_equal(sweeps, np.tile(np.arange(7, 17), (3, 1)))
    assert_allclose(states, others, rtol=1e-5)
    assert len(np.unique(states)) == 30


def test_more_devices_than_exist():
    with pytest.raises(jsem.InputError, match="JAX has 2"):
        choose_devices(3)


def test_diagnostics_match_arviz():
    with warnings.catch_warnings(action="ignore"):
        import arviz

    draws = np.random.default_rng(0).standard_t(3, size=(4, 2000, 4))
    for sweep in range(1, 2000):
        draws[:, sweep] += [0, 0.9, 0.5, 0] * draws[:, sweep - 1]
    draws[0, :, 2] += 1
    draws[0, :, 3] *= 3
    mixing = diagnose(draws)
    for index in range(4):
        chains = draws[..., index]
        assert mixing.rhat[index] == pytest.approx(float(arviz.rhat(chains)), rel=1e-6)
        assert mixing.ess[index] == pytest.approx(float(arviz.ess(chains, method="bulk")), rel=0.1)
    for index in range(2):
        tail = arviz.ess(draws[..., index], method="tail", prob=(0.05, 0.95))
        assert mixing.ess_tail[index] == pytest.approx(float(tail), rel=0.1)
    assert "for wide" in mixing_problem(mixing, ["free", "slow", "shifted", "wide"])
    assert mixing_problem(diagnose(draws[..., :1]), ["free"]) == ""


def test_importing_changes_no_jax_setting_and_help_needs_no_jax():
    program = """
import sys
from jsem.cli import main
assert main(["gb2", "fit", "--help"]) == 0 and "jax" not in sys.modules
import jax, jsem
before = dict(jax.config.values)
for name in jsem.__all__:
    getattr(jsem, name)
assert {name: jax.config.values[name] for name in before} == before
jax.config.update("jax_num_cpu_devices", 3)  # fails if a backend has started
"""
    finished = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
