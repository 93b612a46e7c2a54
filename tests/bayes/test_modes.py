"""Every mode is visited, for as long as its mass says."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jsem
from jsem.bayes.core import mixture
from jsem.bayes.fitting import mixtures
from jsem.bayes.results.modes import ModeReport
from jsem.bayes.results.posterior import PosteriorFit
from tests.bayes import klein
from tests.support import KLEIN, assert_mean, assert_within, interrupted_until_done

pytestmark = pytest.mark.long

LINE = jsem.System({"e": "y ~ 0 + x"})
# The likelihood is a t density near 0, and the prior a normal one near 15.
CONFLICT = {"priors": {"mean": 15, "variance": 4}, "chains": 32, "warmup": 50}


def line():
    x, y = np.random.default_rng(0).normal(size=(2, 12))
    return {"x": x, "y": y}


@pytest.mark.parametrize("owners", [[0, 1], [0, 0, 1, 1, 2]])
def test_a_mixtures_density_is_right_in_a_float32_batch(owners):
    size = len(owners)
    exact = mixtures.around(np.full(size, 0.1), 0.1 * np.triu(np.ones((size, size))), owners)
    points = np.random.default_rng(0).normal(size=(2048, size)) / 5
    rounded = jax.tree.map(np.float32, (exact, points))
    logs = jax.jit(jax.vmap(mixture.log_density, (None, 0)))(*rounded)
    assert_allclose(logs, mixtures.log_densities(exact, points), atol=1e-3)


@pytest.mark.usefixtures("x64")
def test_a_mixtures_density_is_that_of_its_draws():
    generator = np.random.default_rng(0)
    points = generator.standard_cauchy((3000, 3)) * [1, 0.1, 3] + [2, 0, -1]
    first = mixtures.around(np.zeros(3), np.eye(3), [0, 0, 1])
    sample = mixtures.Points(points, np.ones(3000), mixtures.log_densities(first, points))
    fitted = mixtures.improved(first, sample, 0, generator)

    def one(key):
        point = mixture.draw(key, fitted)
        return point, mixture.log_density(fitted, point)

    points, logs = map(
        np.asarray, jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), 10**5))
    )
    assert_allclose(mixtures.log_densities(fitted, points), logs, rtol=1e-7)
    uniform = stats.multivariate_t([0, 0], df=1).logpdf(points[:, :2])
    weights = np.exp(uniform + stats.cauchy.logpdf(points[:, 2]) - logs)
    assert_mean(np.c_[weights, weights * (points[:, 2] > 1)], [1, 0.25])
    assert weights.max() < 1.000001 / mixture.UNIFORM_SHARE


@pytest.mark.parametrize("precision", ["float64", "float32"])
def test_a_prior_in_conflict_with_the_data_gives_two_modes_of_the_right_mass(precision):
    x, y = line().values()
    grid = np.linspace(-10, 30, 40_001)
    squares = ((y - grid[:, None] * x) ** 2).sum(axis=1)
    density = np.exp(-((grid - 15) ** 2) / 8) * (0.01 + squares) ** (-13 / 2)
    far = np.average(grid > 3.5, weights=density)
    assert 0.1 < far < 0.9
    fit = jsem.fit(LINE, line(), "gibbs", draws=500, precision=precision, **CONFLICT)
    assert_mean((fit.draws[..., 0] > 3.5).mean(axis=1), far)
    assert fit.details["modes"]["reason"] == "the prior conflicts with the data"
    assert any("several modes" in notice for notice in fit.notices)
    assert any("The prior moves" in notice and "x in e" in notice for notice in fit.notices)


def test_jumping_chains_resume_to_the_same_draws(tmp_path, monkeypatch):
    monkeypatch.setattr(PosteriorFit, "_files", lambda _: [("summary.txt", b"")])
    monkeypatch.setattr("jsem.bayes.fitting.gibbs._SWEEPS_PER_CHECKPOINT", 125)

    def run(out=tmp_path):
        return jsem.fit(LINE, line(), "gibbs", draws=500, out=out, **CONFLICT)

    assert_allclose(interrupted_until_done(monkeypatch, run, 1, 3).draws, run(None).draws)


@pytest.mark.usefixtures("optimised")
@pytest.mark.filterwarnings("ignore::jsem.MixingWarning")
def test_kleins_far_mode_has_its_mass():
    """`bench/posteriors.py` has ten seeds at the default lengths."""
    expected, error = klein.far_mass()
    assert error < 0.02
    options = {"prior_variance": 100, "chains": 96, "warmup": 50, "draws": 200}
    fit = jsem.fit(KLEIN, klein.table(), "gibbs", **options)
    shares = (fit.draws[..., 1] > 1).mean(axis=1)
    assert_within(shares.mean(), expected, np.hypot(error, stats.sem(shares)))
    assert np.mean((shares > 0) & (shares < 1)) > 0.95
    assert "a search and not a proof" in " ".join(fit.summary().split())
    assert len(fit.figures()["traces"].axes[0].lines) == 96


def test_chains_that_cannot_jump_say_that_mass_may_be_missed():
    fit = jsem.fit(LINE, line(), "gibbs", draws=500, **CONFLICT)
    for jumped in (None, np.arange(400).reshape(4, 100) > 100):
        assert "may have missed" in ModeReport("of this", jumped, 1).notices(fit)[0]
    assert ModeReport(None, None, 1).notices(fit) == ()
