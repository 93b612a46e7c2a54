"""Reduced-rank posteriors of whole systems: efficiency, the paper's sampler and Bayes factors."""

import numpy as np
import pytest
from scipy.special import logsumexp

import jsem
from jsem.bayes import reduced_rank
from jsem.bayes.core.reduced_rank.surface import Surface
from jsem.bayes.fitting.bayes_factor import log_bayes_factor, log_surface_mass
from jsem.bayes.fitting.weighted_draws import Sampler
from jsem.bayes.priors import conjugate_prior
from jsem.bayes.results.summaries import WeightDiagnostics
from jsem.data.columns import as_frame
from jsem.engine.job import start_job
from jsem.linear.data import on_data
from jsem.system.preparation import prepare
from tests.bayes import klein
from tests.bayes.test_priors import KMENTA, kmenta
from tests.bayes.test_reduced_rank import quadrature, sample
from tests.bayes.test_systems import THREE, TWO, simulated
from tests.support import KLEIN, assert_within

pytestmark = pytest.mark.long


def prepared(system, columns, prior="diffuse"):
    return on_data(
        reduced_rank.prepare, system.layout, prepare(system, as_frame(columns))[1], prior
    )


@pytest.mark.usefixtures("optimised")
def test_klein_under_jeffreys_prior_is_efficient_and_agrees_with_a_second_sampler():
    """The hardest of the three priors. `bench/posteriors.py` has them all."""
    fit = jsem.fit(KLEIN, klein.table(), "reduced-rank", prior="jeffreys", draws=500)
    assert fit.details["weights"]["effective_share"] > 0.5
    assert fit.to_frame()["ess"].min() > 0.5 * 2000
    assert_within(klein.z_scores(fit, klein.reduced_rank_chains(fit.details, 450)), 0, 1)


@pytest.mark.parametrize(
    ("equations", "truth"),
    [(TWO, [0.5, 1.5, -1, 1.2, 0.8]), (THREE, [0.5, 1.5, -1, 0.6, 1, 1.5, 1, -0.4, 0.3, -1, 1.5])],
    ids=["two-equations", "three-equations"],
)
def test_the_papers_blocks_give_the_exact_samplers_quantiles_and_total_mass(equations, truth):
    system = jsem.System(equations)
    columns = simulated(system, truth, 40)
    fit = jsem.fit(system, columns, "reduced-rank", sampler="svd-importance", draws=4000)
    assert "is an approximation" in " ".join(fit.summary().split())
    assert "traces" not in fit.figures()
    with start_job(dict, out=None) as job:
        posterior, _ = Sampler(job, 0).adapted(prepared(system, columns), "test")
        exact = Sampler(job, 0).draws(posterior, 16_000, "test")
    shares = [WeightDiagnostics.of(w).effective_share for w in (exact.log_weight, fit.log_weights)]
    variance = sum(1 / share for share in shares) / 16_000
    for name, level in (("q05", 0.05), ("q50", 0.5), ("q95", 0.95)):
        below = exact.coefficients < fit.to_frame()[name].to_numpy()
        reached = np.average(
            below, axis=0, weights=np.exp(exact.log_weight - exact.log_weight.max())
        )
        assert_within(reached, level, np.sqrt(level * (1 - level) * variance))

    # The paper's weights estimate the surface's mass too, but for the constant of g(0).
    restrictions = len(system.instruments) * len(equations) - len(truth)
    papers = logsumexp(fit.log_weights) - np.log(16_000) - restrictions / 2 * np.log(2 * np.pi)
    mass = log_surface_mass(posterior, exact.log_weight)[0]
    assert_within(papers, mass, np.sqrt(variance - 2 / 16_000))


def test_supply_and_demand_in_float32_and_by_the_papers_sampler():
    """Both equations have the same outcome, and their errors are highly correlated."""
    options = {"prior": "jeffreys", "precision": "float32", "draws": 1000}
    exact = jsem.fit(KMENTA, kmenta(), "reduced-rank", **options)
    assert exact.details["weights"]["effective_share"] > 0.5
    paper = jsem.fit(KMENTA, kmenta(), "reduced-rank", sampler="svd-importance", **options)
    assert any("of the weights are effective" in notice for notice in paper.notices)
    below = (exact.draws < paper.to_frame()["q50"].to_numpy()).mean(axis=(0, 1))
    assert_within(below, 0.5, 0.5 * np.sqrt(sum(1 / f.to_frame()["ess"] for f in (exact, paper))))


def test_the_papers_sampler_is_refused_outside_its_models():
    with pytest.raises(jsem.InputError, match=r"is for one equation.*without identities"):
        jsem.fit(KLEIN, klein.table(), "reduced-rank", sampler="svd-importance")


def test_a_systems_bayes_factor_matches_quadrature(monkeypatch):
    monkeypatch.setattr(Surface, "single", None)
    system, columns, z = sample(0.15)
    priors = {"variance": 0.5, "degrees": 6, "scale": 3}
    fit = jsem.fit(system, columns, "reduced-rank", prior="conjugate", priors=priors, draws=2000)
    after = quadrature(columns, z, "conjugate", (2, 6, 3))[2]
    before = quadrature({"y": np.zeros(0), "x": np.zeros(0)}, z[:0], "conjugate", (2, 6, 3))[2]
    value, error = fit.details["log_bayes_factor"], fit.details["log_bayes_factor_mcse"]
    assert_within(value, after - before, error)
    assert error < 0.02


def test_with_an_identity_and_nothing_restricted_the_bayes_factor_is_one():
    system = jsem.System({"e": "y ~ 0 + t"}, identities=["y = 3*t + c"], endogenous=["t"])
    prior = conjugate_prior(system, {"mean": {"y": {"c": 0.5}}, "variance": 2}, None)
    posterior = prepared(system, simulated(system, [1], 20), prior)
    with start_job(dict, out=None) as job:
        value, error, _ = log_bayes_factor(Sampler(job, 0), posterior, None, prior)
    assert_within(value, 0, error)
    assert error < 0.02
    with pytest.raises(jsem.InputError, match="prior mean"):
        conjugate_prior(system, {"mean": {"t": {"c": 1}}}, None)
