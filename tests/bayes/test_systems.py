"""Priors against automatic differentiation, and samplers against a second that shares no code."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jsem
from jsem.bayes import gibbs, reduced_rank
from jsem.bayes.core.reduced_rank.surface import Surface
from tests.bayes import brute_force as slow
from tests.support import assert_within, rows_of

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("x64")]

TWO_REGRESSORS = {"e": "y ~ 0 + x + w", "f": "x ~ 0 + a + b + c", "g": "w ~ 0 + a + b + c"}
TWO = {"e": "y ~ 0 + x + a", "f": "x ~ 0 + y + b + c"}
THREE = {"e": "y ~ 0 + x + a + b", "f": "x ~ 0 + w + a + b + c", "g": "w ~ 0 + y + x + c + d"}
MARKET = jsem.System({"demand": "q ~ 0 + p + a", "supply": "q ~ 0 + p + b"}, endogenous=["p"])


def differentiated(function, point):
    derivative = np.reshape(jax.jit(jax.jacfwd(function))(point), (-1, len(point)))
    return np.linalg.slogdet(derivative.T @ derivative)[1] / 2


@pytest.mark.parametrize(("k", "r", "c"), [(1, 1, 1), (4, 2, 1), (5, 2, 3)])
def test_j_matches_automatic_differentiation(k, r, c):
    def split(free):
        return free[: k * r].reshape(k, r), free[k * r :].reshape(r, c)

    point = np.random.default_rng(0).normal(size=r * (k + c))
    expected = differentiated(lambda x: split(x)[0] @ jnp.hstack([split(x)[1], jnp.eye(r)]), point)
    assert jax.jit(reduced_rank.log_j)(*split(point)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("equations", "identities", "general"),
    [
        (TWO_REGRESSORS, [], False),
        ({"e": "y ~ x + w + a + b", "f": "x ~ y + c + d", "g": "w ~ y + c + d"}, [], False),
        (THREE, [], True),
        ({"e": "y ~ t + a", "f": "x ~ t + b"}, ["t = y + x + c"], False),
    ],
    ids=["one", "two-sets", "three-general", "identity"],
)
def test_priors_match_automatic_differentiation(equations, identities, general):
    system = jsem.System(equations, identities=identities)
    size, count = sum(system.layout.sizes), len(system.instruments)
    origin = system.structural_matrix(np.zeros(size))
    slopes = slow.structure(system, np.eye(size)) - origin

    def pi(coefficients):
        c = origin + jnp.tensordot(coefficients, slopes, 1)
        return -c[:count] @ jnp.linalg.inv(c[count:])

    point = np.random.default_rng(0).normal(size=size)
    ours = jax.jit(lambda x: reduced_rank.log_prior(system.layout, x, general=general))(point)
    assert ours == pytest.approx(differentiated(pi, point))


def simulated(system, truth, rows, seed=1):
    generator, count = np.random.default_rng(seed), len(system.instruments)
    z, errors = (
        generator.normal(size=(rows, count)),
        generator.normal(size=(rows, len(system.equations))),
    )
    c = system.structural_matrix(np.array(truth, float))
    errors = np.pad(errors + 0.6 * errors[:, :1], ((0, 0), (0, len(system.identities))))
    y = (errors - z @ c[:count]) @ np.linalg.inv(c[count:])
    return dict(zip(system.variables, np.c_[z, y].T, strict=True))


def nested_volume(system, coefficients):
    """The paper's three J's, times the Jacobian from the structural coefficients to its own."""

    def own(b):
        pi = slow.reduced_form(system, b)  # instruments a b c d, by y x w
        return np.c_[b[:, [0, 3, 7, 8]], pi[:, :2, :2].reshape(-1, 4), pi[:, 2, 1:], pi[:, 3, 2]]

    pi, b = slow.reduced_form(system, coefficients), coefficients[:, :, None]
    terms = [(pi[:, :2, :2], b[:, 7:9]), (pi[:, 2:, 1:2], b[:, :1]), (pi[:, 3:, 2:], b[:, 3:4])]
    return sum(slow.log_j(*term) for term in terms) + slow.log_volume(own, coefficients)


def assert_same_posterior(fit, log_density, truth, steps):
    """The second sampler starts near the truth, and knows nothing of the first."""
    start = np.array(truth) + 0.1 * np.random.default_rng(0).normal(size=(160, len(truth)))
    walkers, frame = slow.ensemble(log_density, start, steps), fit.to_frame()
    for name, level in (("q05", 0.05), ("q50", 0.5), ("q95", 0.95)):
        below = (walkers < frame[name].to_numpy()).mean(axis=1)
        ours = level * (1 - level) / frame[["ess", "ess_tail"]].min(axis=1)
        assert_within(below.mean(axis=0), level, np.sqrt(below.var(axis=0) / 160 + ours))


@pytest.mark.parametrize(
    ("equations", "truth"),
    [
        (TWO_REGRESSORS, [1, -1, 1, 0.5, 0, 0, -0.6, 1]),
        (TWO, [0.5, 0.8, -1, 0.6, 0.4]),
        (THREE, [0.5, 1.5, -1, 0.6, 1, 1.5, 1, -0.4, 0.3, -1, 1.5]),
    ],
    ids=["two-regressors", "two-equations", "three-equations"],
)
def test_a_second_sampler_agrees(equations, truth):
    system = jsem.System(equations)
    columns = simulated(system, truth, 40)
    products, power = (
        rows_of(system, columns).T @ rows_of(system, columns),
        40 + len(system.instruments),
    )

    def log_density(b):
        if equations is THREE:
            volume = nested_volume(system, b)
        else:
            volume = slow.log_volume(lambda x: slow.reduced_form(system, x), b)
        return slow.log_likelihood(system, products, b, (power, power)) + volume

    fit = jsem.fit(system, columns, "reduced-rank", draws=4000)
    assert "Kleibergen and van Dijk's" in fit.details["prior"]
    assert_same_posterior(fit, log_density, truth, 1500)


def test_the_system_sampler_gives_the_one_equation_posterior(monkeypatch):
    """Under Jeffreys' prior, which the two samplers reach by different algebra."""
    system = jsem.System({"e": "y ~ 0 + x + a", "f": "x ~ 0 + a + b + c"})
    columns = simulated(system, [1, 1, 1, 0.3, 0.3], 25)
    own = jsem.fit(system, columns, "reduced-rank", prior="jeffreys").to_frame()
    monkeypatch.setattr(Surface, "single", None)
    fit = jsem.fit(system, columns, "reduced-rank", prior="jeffreys")
    error = np.sqrt(1 / fit.to_frame()[["ess", "ess_tail"]].min(axis=1) + 1 / own["ess_tail"])
    for name, level in (("q05", 0.05), ("q50", 0.5), ("q95", 0.95)):
        below = (fit.draws < own[name].to_numpy()).mean(axis=(0, 1))
        assert_within(below, level, np.sqrt(level * (1 - level)) * error)


def test_gibbs_with_feedback_identities_and_stated_priors_agrees_with_a_second_sampler():
    priors = {
        "gibbs": {
            "mean": {"e": {"t": 0.2}},
            "variance": {"e": {"t": 0.01}},
            "degrees": 4,
            "scale": 2,
        }
    }
    system = jsem.System(
        {"e": "y ~ 0 + t + a", "f": "x ~ 0 + t + b"}, identities=["t = y + x + c"], priors=priors
    )
    truth = [0.4, 1, 0.2, 1]
    columns = simulated(system, truth, 15)
    products, mean, variance = (
        rows_of(system, columns).T @ rows_of(system, columns),
        [0.2, 0, 0, 0],
        [0.01, 3, 3, 3],
    )

    def log_density(b):
        return (
            slow.log_likelihood(system, products, b, (15, 19), 2 * np.eye(2))
            - ((b - mean) ** 2 / variance).sum(axis=1) / 2
        )

    fit = jsem.fit(system, columns, "gibbs", prior_variance=3, chains=32, warmup=200, draws=700)
    assert fit.to_dict()["priors"][0] == {
        "equation": "e",
        "term": "t",
        "mean": 0.2,
        "variance": 0.01,
    }
    assert "Priors\n" in fit.summary()
    assert_same_posterior(fit, log_density, truth, 1500)


@pytest.mark.parametrize(
    ("system", "collapse"),
    [(MARKET, False), (jsem.System({"e": "y ~ 0 + x + a", "f": "x ~ 0 + a + b"}), True)],
    ids=["supply-and-demand", "collapsed"],
)
def test_gibbs_is_calibrated(system, collapse):
    generator, count = np.random.default_rng(0), 3000
    prior = gibbs.Prior(
        np.array([-0.5, 1, 0.5, 0.3]), np.full(4, 0.5), np.float64(5), 3 * np.eye(2)
    )
    truth = prior.mean + np.sqrt(0.5) * generator.normal(size=(count, 4))
    precision = stats.wishart(5, np.eye(2) / 3).rvs(count, random_state=generator)
    errors = generator.normal(size=(count, 8, 2)) @ np.linalg.inv(np.linalg.cholesky(precision))
    z, c = generator.normal(size=(count, 8, 2)), slow.structure(system, truth)
    rows = np.concatenate([z, (errors - z @ c[:, :2]) @ np.linalg.inv(c[:, 2:])], axis=-1)

    def ranks(key, own, targets):
        posterior = gibbs.prepare(system.layout, jsem.linear.reduce(own), prior)

        def sweep(state, key):
            state, draw = gibbs.step(key, state, posterior, collapse=collapse)
            return state, jnp.append(draw.coefficients, draw.error_precision[0]) < targets

        keys = jax.random.split(key, 601)
        return jax.lax.scan(sweep, gibbs.init(keys[0], posterior), keys[1:])[1][150::50].sum(axis=0)

    found = jax.jit(jax.vmap(ranks), compiler_options={"xla_backend_optimization_level": 1})(
        jax.random.split(jax.random.key(0), count), rows, np.c_[truth, precision[:, 0]]
    )
    for column in np.asarray(found).T:
        assert 1e-4 < stats.chisquare(np.bincount(column, minlength=10)).pvalue < 1 - 1e-4


def noise(system):
    generator = np.random.default_rng(0)
    return {name: generator.normal(size=30) for name in system.variables}


def test_the_system_order_condition_is_stricter_than_each_equations():
    second = {name: f"{name} ~ 0 + w + a + b + c" for name in ("x", "v")}
    system = jsem.System(
        {"y": "y ~ 0 + x + v + a + b + c", **second, "w": "w ~ 0 + y + x + v + d + e"}
    )
    with pytest.raises(jsem.InputError, match="'y' fails the system order condition"):
        jsem.fit(system, noise(system), "reduced-rank")


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("reduced-rank", {"prior": "flat"}, "need not be proper"),
        ("gibbs", {"priors": {"variance": {"demand": {"p": 0}}}}, "must be positive"),
        ("gibbs", {"priors": {"mean": [1, 2]}}, "must be a table"),
        ("gibbs", {"priors": {"degrees": 1}}, "above 1 for a proper prior"),
    ],
)
def test_refusals(method, options, message):
    with pytest.raises(jsem.InputError, match=message):
        jsem.fit(MARKET, noise(MARKET), method, **options)
