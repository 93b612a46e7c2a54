"""Both particle kernels on a linear Gaussian model, whose smoother is known exactly."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

from jsem.gb2.core import smc
from jsem.gb2.core.gaussian import Twist, colour, condition, whiten
from jsem.gb2.core.model import Transitions
from tests.support import assert_mean

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("x64")]

SLOPE, DRIFT, VARIANCE = np.array([0.9, -0.5]), np.array([0.2, -0.1]), np.array([0.3, 0.6])
PRECISION = np.array([[4.0, 1.5], [1.5, 2.0]])
CHAINS = 60_000


class Problem:
    def __init__(self, periods):
        self.generator = np.random.default_rng(periods)
        self.observations = self.generator.normal(size=(periods, 2))
        self.transitions = Transitions(
            *(np.vstack([first, np.tile(later, (periods, 1))])
              for first, later in [([0, 0], SLOPE), ([0.5, 0], DRIFT), ([1, 1], VARIANCE)])
        )  # fmt: skip
        slope, drift, variance = (values.ravel() for values in self.transitions)
        solve = np.linalg.inv(np.eye(len(slope)) - np.diag(slope[2:], -2))
        self.prior = stats.multivariate_normal(solve @ drift, solve * variance @ solve.T)
        evidence = linalg.block_diag(np.zeros((2, 2)), *[PRECISION] * periods)
        prior_precision = np.linalg.inv(self.prior.cov)
        self.covariance = np.linalg.inv(prior_precision + evidence)
        shift = (
            prior_precision @ self.prior.mean + evidence @ np.r_[0, 0, self.observations.ravel()]
        )
        self.mean = self.covariance @ shift

    def twist(self, kind):
        """ "poor" has the wrong centre and width, and a bend that the model does not have."""
        centre = self.generator.normal(size=(len(self.observations) + 1, 2)) / 2
        observed = np.r_[0, np.ones(len(self.observations))][:, None]
        score = observed * (np.vstack([[0, 0], self.observations]) - centre) @ PRECISION
        information = observed[..., None] * PRECISION
        ridge, curvature = observed * [0.6, -0.8], observed * [0.8, 0.6]
        if kind == "exact":
            return Twist(centre, score, information, ridge, 0 * curvature)
        poor = Twist(
            centre, 0.4 * score + 0.3 * observed, 0.4 * information, ridge, 0.8 * curvature
        )
        return poor if kind != "bootstrap" else jax.tree.map(np.zeros_like, poor)


def for_units(arrays, count):
    return jax.tree.map(lambda values: np.repeat(values[..., None], count, axis=-1), arrays)


def log_likelihood(x, observation):
    gap = x - observation[:, None, None]
    return -jnp.einsum("ipu,ij,jpu->pu", gap, PRECISION, gap) / 2


def check_invariance(periods, kind):
    """Start many chains at exact draws, sweep, and compare the first two moments."""
    problem = Problem(periods)
    start = problem.generator.multivariate_normal(problem.mean, problem.covariance, CHAINS)

    @partial(jax.jit, compiler_options={"xla_backend_optimization_level": 1})
    def sweeps(path, transitions, twist):
        options = {"always_resample": kind == "bootstrap", "forced": kind == "forced"}
        kernel = partial(smc.conditional_smc, particles=4, **options)
        arguments = (
            transitions,
            condition(transitions, twist)[0],
            twist,
            log_likelihood,
            problem.observations,
        )
        keys = jax.random.split(jax.random.key(0), 10)
        return jax.lax.scan(lambda path, key: kernel(key, path, *arguments)[:2], path, keys)

    arrays = for_units((problem.transitions, problem.twist(kind)), CHAINS)
    path, replaced = sweeps(start.T.reshape(-1, 2, CHAINS), *arrays)
    end = np.reshape(np.asarray(path), (-1, CHAINS)).T
    assert np.mean(replaced, axis=(0, 2)).min() > 0.1
    assert np.mean(end != start) > 0.5
    gaps = end - problem.mean
    assert_mean(gaps, 0)
    assert_mean(gaps[:, :, None] * gaps[:, None], problem.covariance)


@pytest.mark.parametrize("kind", ["bootstrap", "poor", "forced"])
@pytest.mark.parametrize("periods", [1, 2, 5])
def test_kernel_leaves_the_smoother_invariant(periods, kind):
    check_invariance(periods, kind)


@pytest.mark.parametrize("kind", ["bootstrap", "poor"])
def test_the_check_fails_when_ancestor_weights_are_broken(kind, monkeypatch):
    monkeypatch.setattr(smc, "ancestor_log_density", lambda *_: 0.0)
    with pytest.raises(AssertionError, match="z-scores"):
        check_invariance(5, kind)


def test_an_exact_twist_gives_the_smoother_and_the_marginal_likelihood():
    problem = Problem(3)
    twist = problem.twist("exact")
    chain, log_marginal = jax.jit(condition)(*for_units((problem.transitions, twist), 9))
    noise = np.c_[np.zeros(8), np.eye(8)].reshape(4, 2, 9)
    deviations = colour(chain, noise)
    assert_allclose(whiten(chain, deviations), noise, atol=1e-12)
    paths = np.reshape(deviations, (8, 9)) + twist.centre.reshape(8, 1)
    root = paths[:, 1:] - paths[:, :1]
    assert_allclose(paths[:, 0], problem.mean, atol=1e-12)
    assert_allclose(root @ root.T, problem.covariance, atol=1e-12)

    errors = stats.multivariate_normal(cov=np.linalg.inv(PRECISION))
    covariance = problem.prior.cov[2:, 2:] + np.kron(np.eye(3), errors.cov)
    evidence = stats.multivariate_normal(problem.prior.mean[2:], covariance).logpdf(
        problem.observations.ravel()
    )
    assert_allclose(
        log_marginal, evidence - errors.logpdf(problem.observations - twist.centre[1:]).sum()
    )
