import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from jsem_kernels import beta, brackets
from jsem_kernels.platforms import written_for
from tests.support import bracket_probabilities

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("x64")]

SHAPES = (0.05, 1.0, 3.0, 13.7, 200.0)


@pytest.fixture(autouse=True)
def high_precision():
    with mpmath.workdps(60):
        yield


@pytest.fixture(params=["cpu", "cuda"])
def each_form(request):
    with written_for(request.param):
        yield


def exact_tail(logit, p, q):
    return mpmath.betainc(p, q, 0, 1 / (1 + mpmath.exp(-logit)), regularized=True)


def random_arguments(low, high, count=60_000):
    """A third of the points lie where the continued fraction is slowest."""
    generator = np.random.default_rng(0)
    p, q = np.exp(generator.uniform(np.log(low), np.log(high), (2, count)))
    places = [(p + 1) / (p + q + 2), generator.beta(p, q), generator.random(count)]
    # XLA reads subnormal numbers as zero.
    return p, q, np.maximum(np.choose(np.arange(count) % 3, places), 1e-37)


def betainc(p, q, x):
    """Under vmap each point gets only the depth that its own shapes call for."""
    logit = special.logit(np.float64(x)).astype(x.dtype)
    return np.exp(jax.jit(jax.vmap(beta.log_betainc))(logit, p, q))


@pytest.mark.parametrize(("low", "high", "error"), [(0.05, 200, 1e-12), (1e-3, 1e6, 1e-8)])
@pytest.mark.usefixtures("each_form")
def test_matches_scipy(low, high, error):
    arguments = random_arguments(low, high)
    assert_allclose(betainc(*arguments), special.betainc(*arguments), rtol=0, atol=error)


@pytest.mark.usefixtures("each_form")
def test_float32_matches_scipy():
    arguments = [values.astype(np.float32) for values in random_arguments(0.05, 200)]
    result = betainc(*arguments)
    assert result.dtype == np.float32
    assert_allclose(result, special.betainc(*np.float64(arguments)), rtol=0, atol=1e-4)


@pytest.mark.usefixtures("each_form")
def test_edges():
    p, q, x = np.array([[2, 3, 0], [2, 3, 1], [-1, 3, 0.5], [2, 1e7, 0.5], [2, 3, 1.5]]).T
    assert_array_equal(betainc(p, q, x), [0, 1, np.nan, np.nan, np.nan])


@pytest.mark.usefixtures("each_form")
def test_both_tails_keep_relative_accuracy():
    points = np.array(list(itertools.product((-600, -40, -8, 8, 40, 600), SHAPES, SHAPES)))
    tail, upper = jax.jit(jax.vmap(beta.log_tail))(*points.T)
    exact = [
        float(mpmath.log(exact_tail(-z, q, p) if flipped else exact_tail(z, p, q)))
        for (z, p, q), flipped in zip(points, upper, strict=True)
    ]
    assert_array_equal(upper[np.abs(points[:, 0]) > 8], points[np.abs(points[:, 0]) > 8, 0] > 0)
    assert_allclose(tail, exact, rtol=1e-14, atol=1e-12)


def test_a_gpus_quadrature_matches_the_fraction_far_into_the_tails_of_large_shapes():
    generator = np.random.default_rng(0)
    p, q = np.exp(generator.uniform(np.log(500), np.log(1e6), (2, 4000)))
    deviations = np.sinh(generator.uniform(-7, 7, 4000))
    logit = np.log(p / q) + deviations * np.sqrt(1 / p + 1 / q)
    with written_for("cuda"):
        assert "while" not in jax.jit(beta.log_tail).lower(logit, p, q).as_text()
        found = beta.log_tail(logit, p, q)[0]
    assert_allclose(found, beta.log_tail(logit, p, q)[0], rtol=1e-12, atol=1e-8)


def test_gradients_match_high_precision_differences():
    points = [
        (np.log((p + 1) / (q + 1)) + shift, p, q)
        for p, q, shift in itertools.product(SHAPES, SHAPES, (-3, 0, 0.05))
    ]
    gradients = jax.jit(jax.vmap(jax.grad(beta.log_betainc, (0, 1, 2))))(*np.transpose(points))
    exact = [
        [
            float(mpmath.diff(lambda *v: mpmath.log(exact_tail(*v)), point, order))
            for point in points
        ]
        for order in np.eye(3, dtype=int).tolist()
    ]
    assert_allclose(gradients, exact, rtol=1e-8, atol=1e-12)


CUTS = np.array([1e-4, 0.2, 0.5, 1.0, 1.1, 4.0, 1e3, 1e5])


def exact_bracket(index, a, log_b, p, q):
    lower, upper = (
        a * (mpmath.log(cut) - log_b) for cut in [0, *CUTS, mpmath.inf][index : index + 2]
    )
    if lower > 0:
        return mpmath.log(exact_tail(-lower, q, p) - exact_tail(-upper, q, p))
    return mpmath.log(exact_tail(upper, p, q) - exact_tail(lower, p, q))


@pytest.mark.parametrize(
    "point", [(2.0, 0.0, 1.0, 1.0), (1.3, 1.5, 1.2, 13.0), (8.0, -0.2, 0.2, 30.0)]
)
def test_brackets_and_their_gradients_in_all_four_parameters(point):
    def compute(parameters):
        return brackets.log_probabilities(np.log(CUTS), *parameters)

    values, slopes = jax.jit(lambda v: (compute(v), jax.jacrev(compute)(v)))(np.array(point))
    for index in range(len(CUTS) + 1):
        assert values[index] == pytest.approx(float(exact_bracket(index, *point)), 1e-13, 1e-11)
        exact = [
            float(mpmath.diff(lambda *v, index=index: exact_bracket(index, *v), point, order))
            for order in np.eye(4, dtype=int).tolist()
        ]
        assert_allclose(slopes[index], exact, rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize(("p", "q"), [(None, None), (None, 0.3), (13.0, None), (1e5, None)])
def test_closed_forms_equal_the_continued_fraction(p, q):
    """Out to tails that underflow, and with padding."""
    log_cuts = np.r_[-400, np.log(CUTS), 19.9, 20.1, 400, np.inf]
    point = [2.0, 0.1, p, q]

    @jax.jit
    def with_slopes(parameters):
        def compute(parameters):
            return brackets.log_probabilities(log_cuts, *parameters)

        return compute(parameters), jax.jacrev(compute)(parameters)

    values, slopes = with_slopes(point)
    expected, expected_slopes = with_slopes([value or 1.0 for value in point])
    assert values[-1] == -np.inf
    assert_allclose(values, expected, rtol=1e-9, atol=1e-9, equal_nan=False)
    for own, general in zip(slopes, expected_slopes, strict=True):
        if own is not None:
            assert_allclose(own, general, rtol=1e-7, atol=1e-9, equal_nan=False)


def test_padding_and_empty_brackets_add_nothing():
    cuts, counts, point = [0.5, 1.0, 2.0], np.array([3.0, 0, 5, 2]), np.array([2.0, 0.1, 0.8, 1.5])

    @jax.jit
    @jax.value_and_grad
    def log_likelihood(parameters, log_cuts, counts):
        log_probability = brackets.log_probabilities(log_cuts, *parameters)
        return brackets.log_likelihood(log_probability, counts, brackets.log_shares(counts))

    value, gradient = log_likelihood(point, np.log(cuts), counts)
    padded = log_likelihood(point, jnp.log(np.r_[cuts, np.inf, np.inf]), np.r_[counts, 0, 0])
    shares = bracket_probabilities(cuts, 2.0, np.exp(0.1), 0.8, 1.5)
    expected = stats.multinomial(10, shares).logpmf(counts) - stats.multinomial(
        10, counts / 10
    ).logpmf(counts)
    assert_allclose([value, padded[0]], expected, rtol=1e-12)
    assert_allclose(padded[1], gradient, rtol=1e-12, equal_nan=False)
