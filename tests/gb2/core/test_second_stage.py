"""Simulation-based calibration of the misfit and the tail, and the tail's evidence."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bench.second_stage import DRAWS, misfit_ranks, tail_ranks
from jsem.gb2.core import misfit, tail_index
from jsem.gb2.core.distribution import GB2
from tests.support import assert_mean, assert_within

pytestmark = pytest.mark.long


def assert_uniform(replicate, count=300):
    generator = np.random.default_rng(0)
    for name, ranks in pd.DataFrame([replicate(generator) for _ in range(count)]).items():
        histogram = np.bincount(ranks * 10 // (DRAWS + 1), minlength=10)
        assert stats.chisquare(histogram).pvalue > 1e-4, f"the ranks of {name} are not uniform"


@pytest.mark.parametrize("replicate", [misfit_ranks, tail_ranks])
def test_calibrated(replicate):
    assert_uniform(replicate)


def test_calibration_sees_overstated_evidence(monkeypatch):
    correct = tail_index._filter
    monkeypatch.setattr(
        tail_index, "_filter", lambda e, *rest: correct(e._replace(precision=9 * e[1]), *rest)
    )
    with pytest.raises(AssertionError, match="not uniform"):
        assert_uniform(tail_ranks, 150)


def test_a_curve_fitted_to_the_same_counts_neither_hides_misfit_nor_narrows_bands():
    """The curve has a free share for each pair of brackets, so its posterior is a Dirichlet."""
    generator, kappa, cells = np.random.default_rng(0), 2000, 1500
    curve = np.repeat(generator.dirichlet(np.full(4, 30.0), cells), 2, axis=1) / 2
    gammas = generator.standard_gamma(kappa * curve)
    shares = (gammas / gammas.sum(axis=1, keepdims=True)).T
    counts = generator.multinomial(kappa, shares.T).T
    pairs = generator.standard_gamma((counts[::2] + counts[1::2])[:, None], (4, 200, cells))
    fitted = np.repeat(pairs / pairs.sum(axis=0) / 2, 2, axis=0)

    kappas = misfit.draw_concentrations(generator, fitted, counts)
    assert_within(np.log(kappas).mean(), np.log(kappa), np.log(kappas).std())
    below = misfit.draw_shares(generator, fitted, counts, kappas)[:4].sum(axis=0)
    assert_mean((below.mean(axis=0) - shares[:4].sum(axis=0)) ** 2 / below.var(axis=0), 1)


@pytest.mark.parametrize(
    ("index", "count", "noise"), [(2.5, 500, 0), (4, 100, 0.03), (1.8, 3000, 0)]
)
def test_the_normal_error_of_a_top_mean_covers_pareto_samples(index, count, noise):
    generator = np.random.default_rng(0)
    excess = generator.pareto(index, (500, count)).mean(axis=1) + generator.normal(0, noise, 500)
    value, precision = tail_index.measure(excess, np.array(noise**2), np.array(count))
    assert_mean(np.abs(value + np.log(index - 1)) * np.sqrt(precision) < 1.645, 0.9)


def test_persistence_is_the_correlation_of_neighbours_alone():
    first, noise, other = np.random.default_rng(0).normal(size=(3, 8, 500, 1))
    residuals = np.concatenate([first, 0.6 * first + 0.8 * noise, other], axis=-1)
    assert_within(misfit.persistence(residuals, np.array([0])), 0.6, 0.64 / np.sqrt(4000))
    assert misfit.persistence(residuals, np.array([], int)) == 0


def test_a_top_lost_in_noise_says_almost_nothing():
    value, precision = tail_index.measure(np.array([-3.0, 0, 4]), np.array(25.0), np.array(2))
    assert np.isfinite(value).all()
    assert (precision < 0.1).all()


def test_a_top_that_follows_the_gb2s_is_carried_along_with_it():
    """A Fisk distribution's percentiles are known, and their spread falls as 1 / a."""
    generator, ones = np.random.default_rng(0), np.ones(4000)
    a = np.exp(1 + 0.2 * generator.standard_normal(4000))
    states = -0.7 * np.log(a) + 0.1 * generator.standard_normal(4000)
    evidence = tail_index.Evidence(states[None], 100 * ones[None])
    link = tail_index.Link.fitted(evidence, GB2(a, ones, ones, ones))
    shifts = link.shift(GB2(np.array([np.e, 1.0, np.nan]), *np.ones((3, 3))))
    assert_within(shifts[1] - shifts[0], 0.7, 0.1 / 0.2 / np.sqrt(4000))
    assert shifts[2] == 0
