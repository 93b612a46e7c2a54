"""Maximum likelihood, the particle filter, simulation and the NumPyro model, against SciPy."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from numpyro.infer.util import log_density
from scipy import optimize, stats

from jsem import gb2
from tests.gb2.panels import CUTS, bracket_frame, cell_rows
from tests.support import assert_mean, assert_within, bracket_probabilities

pytestmark = pytest.mark.long


def test_maximum_likelihood(command, tmp_path):
    truth, generator = np.array([2.5, 55_000, 0.8, 1.2]), np.random.default_rng(0)
    tables = generator.multinomial(200_000, bracket_probabilities(CUTS, *truth), 200)
    lognormal = 1e6 * np.diff(stats.lognorm(0.8, scale=50_000).cdf(CUTS), prepend=0, append=1)
    cells = [cell_rows("gb2", time, CUTS, counts) for time, counts in enumerate(tables)]
    cells += [
        cell_rows("short", 0, CUTS[:2], [5, 6, 7]),
        cell_rows("lognormal", 0, CUTS, lognormal),
    ]
    pd.concat(cells).to_csv(tmp_path / "table.csv", index=False)
    document = command.json("gb2", "tables", tmp_path / "table.csv", "--out", tmp_path / "out")
    frame = pd.DataFrame(document["cells"])

    assert frame["status"].tolist() == ["ok"] * 200 + ["singular", "ok"]
    assert frame[["a", "gini"]][200:201].isna().all(axis=None)
    assert frame["limit"].tolist() == [""] * 201 + ["lognormal"]
    assert_allclose(frame["gini"][201], 2 * stats.norm.cdf(0.8 / np.sqrt(2)) - 1, atol=1e-4)
    estimates = frame[list("abpq")][:200].to_numpy()
    errors = frame[[f"{name}_std_error" for name in "abpq"]][:200].to_numpy()
    peer = optimize.minimize(
        lambda x: -tables[0] @ np.log(bracket_probabilities(CUTS, *np.exp(x))),
        np.log(truth),
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-9, "maxiter": 5000},
    )
    assert np.abs((estimates[0] - np.exp(peer.x)) / errors[0]).max() < 0.002
    assert_mean((np.log(estimates / truth) * estimates / errors) ** 2, 1)
    assert_mean(frame["deviance"][:200], 2)


PRIORS = {"initial": {"variance": 0.05}}
THETA = np.array(
    [[0.6, np.log(0.02), 0.35], [0.8, np.log(0.03), 0.02], [0.5, -3, -0.1], [0.5, -3, 0.1]]
)


def prior_paths(count, periods):
    generator = np.random.default_rng(0)
    x = [np.array([np.log(2), 0, 0, 0]) + np.sqrt(0.05) * generator.normal(size=(count, 4))]
    for _ in range(periods):
        x.append(
            THETA[:, 0] * x[-1]
            + THETA[:, 2]
            + np.exp(THETA[:, 1] / 2) * generator.normal(size=(count, 4))
        )
    return np.stack(x[1:], axis=1)


def shares(paths):
    return bracket_probabilities(CUTS / 50_000, *np.moveaxis(np.exp(paths), -1, 0))


@pytest.mark.usefixtures("x64")
def test_particle_filter_is_unbiased_and_filters():
    model, frame = gb2.Model(priors=PRIORS), bracket_frame(["A"], (1, 2, 4), size=25)
    panel = gb2.design(frame, model, scale=50_000).panel
    copies = 4000
    panel, theta = jax.tree.map(lambda v: np.repeat(v, copies, axis=-1), (panel, THETA[..., None]))
    run = jax.jit(
        gb2.particle_filter,
        static_argnames="particles",
        compiler_options={"xla_backend_optimization_level": 3},
    )
    filtered = run(jax.random.key(0), model.form, theta, panel, model.prior(), particles=4)

    paths, counts = prior_paths(200_000, 4), panel.counts[..., 0]
    likelihoods = np.cumprod(
        stats.multinomial.pmf(counts, counts.sum(axis=1), shares(paths)), axis=1
    )

    def assert_same_mean(ours, slow):
        error = np.sqrt(ours.var(axis=0) / len(ours) + slow.var(axis=0) / len(slow))
        assert_within(ours.mean(axis=0), slow.mean(axis=0), error)

    # The likelihood estimate times a filtered mean is unbiased for the unnormalised posterior mean.
    estimate = np.exp(np.asarray(filtered.log_likelihood))[:, None]
    means = np.einsum("dpu,pu->ud", filtered.particles[-1], filtered.weights[-1])
    assert_same_mean(estimate, likelihoods[:, -1:])
    assert_same_mean(estimate * means, likelihoods[:, -1:] * paths[:, -1])

    early = np.einsum("dpu,pu->ud", filtered.particles[0], filtered.weights[0]).mean(axis=0)
    assert_allclose(early, np.average(paths[:, 0], axis=0, weights=likelihoods[:, 0]), atol=0.01)


@pytest.mark.usefixtures("x64")
def test_simulation_matches_numpy():
    model = gb2.Model(priors=PRIORS)
    panel = gb2.design(bracket_frame(["A"], (1, 2, 4), size=40), model, scale=50_000).panel
    panel, theta = jax.tree.map(lambda v: np.repeat(v, 5000, axis=-1), (panel, THETA[..., None]))
    path, simulated = jax.jit(gb2.simulate)(
        jax.random.key(0), model.form, theta, panel, model.prior()
    )
    assert (np.array([[40, 40, 0, 40]]) == simulated.counts.sum(axis=1).T).all()

    states, slow = np.asarray(path[-1]).T, prior_paths(400_000, 4)[:, -1]
    assert_mean(np.c_[states, states**2], np.c_[slow, slow**2].mean(axis=0))
    expected = 40 * shares(states)
    pearson = (np.asarray(simulated.counts[-1]).T - expected) / np.sqrt(
        expected * (1 - expected / 40)
    )
    assert_mean(np.c_[pearson, pearson**2], np.repeat([0, 1], 7))


@pytest.mark.usefixtures("x64")
def test_numpyro_model_has_the_stated_density():
    model = gb2.Model(pooling="intercepts", distribution="fisk", hierarchical=True)
    panel = gb2.design(bracket_frame(), model, scale=50_000).panel
    generator = np.random.default_rng(0)

    def slow(tau2, sigma2, coefficients, path):
        phi, intercepts = coefficients.reshape(2, 3)[:, :1], coefficients.reshape(2, 3)[:, 1:]
        a, b = np.exp(path[1:].swapaxes(0, 1))
        return (
            stats.invgamma(2, scale=1).logpdf(tau2).sum()
            + stats.invgamma(0.001, scale=0.001).logpdf(sigma2).sum()
            + stats.norm(0, np.sqrt(np.repeat(tau2, 3))).logpdf(coefficients).sum()
            + stats.norm([[np.log(2)], [0]]).logpdf(path[0]).sum()
            + stats.norm(phi * path[:-1] + intercepts, np.sqrt(sigma2)[:, None])
            .logpdf(path[1:])
            .sum()
            + (
                panel.counts.swapaxes(1, 2)
                * np.log(bracket_probabilities(CUTS / 50_000, a, b, 1, 1))
            ).sum()
        )

    shapes = {"tau2": 2, "sigma2": 2, "coefficients": 6, "path": (4, 2, 2)}
    points = [
        {name: generator.uniform(0.2, 1, shape) for name, shape in shapes.items()} for _ in range(3)
    ]
    arguments = (model.form, panel, model.prior())
    density = jax.jit(lambda point: log_density(gb2.numpyro_model, arguments, {}, point)[0])
    assert_allclose(
        np.diff([density(p) for p in points]), np.diff([slow(**p) for p in points]), rtol=1e-10
    )
