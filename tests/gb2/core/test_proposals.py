"""The joint move's searches on a skewed target whose draws and moments are known exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jsem.gb2.core import proposals
from tests.support import assert_mean

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("x64")]

CHAINS, SHAPE = 20_000, 2.0
POOR = proposals.Proposal(
    np.tile([[0.9], [-0.3]], CHAINS), np.tile([[[0.5], [-0.1]], [[-0.1], [1.5]]], CHAINS)
)


def log_target(positions):
    """exp(x) is gamma, and y is normal about x."""
    x, y = positions[:, 0], positions[:, 1]
    return SHAPE * x - jnp.exp(x) - (y - x) ** 2 / 2


def log_surrogate(positions):
    return -jnp.sum((positions - 0.2) ** 2, axis=1) / 3


def exact_draws():
    generator = np.random.default_rng(0)
    x = np.log(generator.gamma(SHAPE, size=CHAINS))
    return np.array([x, x + generator.normal(size=CHAINS)])


def assert_moments(mean, squares):
    centre, variance = special.digamma(SHAPE), special.polygamma(1, SHAPE)
    assert_mean(np.transpose(mean), centre)
    assert_mean(np.moveaxis(squares, -1, 0), centre**2 + variance + np.diag([0, 1]))


def check_invariance(search):
    def move(position, key):
        found = search(key, log_surrogate, POOR, position)
        log_weights = log_target(found.positions) - log_surrogate(found.positions)
        place = proposals.settle(jax.random.fold_in(key, 9), found, log_weights)
        return jnp.take_along_axis(found.positions, place[None, None], axis=0)[0], place

    end, places = jax.lax.scan(move, exact_draws(), jax.random.split(jax.random.key(0), 6))
    assert np.mean(places > 0) > 0.3
    assert_moments(end, end[:, None] * end[None])


@pytest.mark.parametrize("search", [proposals.choose, proposals.explore])
def test_offers_leave_the_target_invariant_however_poor_the_surrogate(search):
    check_invariance(search)


def test_the_check_fails_when_later_offers_take_their_ratio_from_the_start():
    def forgetful(*arguments):
        found = proposals.choose(*arguments)
        return found._replace(log_ratios=found.log_ratios.at[1:].set(found.log_ratios[:1]))

    with pytest.raises(AssertionError, match="z-scores"):
        check_invariance(forgetful)


def test_the_candidates_weighted_moments_are_unbiased():
    search = jax.jit(proposals.choose, static_argnums=1)
    mean, covariance = search(jax.random.key(0), log_target, POOR, exact_draws()).moments
    assert_moments(mean, covariance + mean[:, None] * mean[None])
