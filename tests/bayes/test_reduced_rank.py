"""The reduced-rank posterior of one equation."""

import json
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jsem
from jsem.bayes import reduced_rank
from jsem.bayes.results.summaries import QUANTILES, WeightDiagnostics, highest_density
from jsem.system.identification import completed
from jsem_kernels.linalg import Eager
from tests.bayes.brute_force import angle_marginal
from tests.support import assert_distribution, assert_within, card_system

pytestmark = pytest.mark.long

LEVELS = np.array(list(QUANTILES.values()))


def sample(strength, instruments=2, seed=0, rows=40):
    generator = np.random.default_rng(seed)
    z = generator.normal(size=(rows, instruments)) @ np.triu(np.ones((instruments,) * 2))
    u, v = generator.normal(size=(2, rows))
    x = 1 + strength * z.sum(axis=1) + v
    names = [f"z{i}" for i in range(instruments)]
    system = jsem.System({"e": "y ~ x"}, endogenous=["x"], instruments=names)
    return system, {"y": 2 + 0.5 * x + 3 * (u + v), "x": x, **dict(zip(names, z.T, strict=True))}, z


def quadrature(columns, z, prior, conjugate=None):
    return angle_marginal(
        np.ones((len(z), 1)), z, np.c_[columns["y"], columns["x"]], prior, conjugate
    )


def assert_quantiles(fit, beta, masses):
    row = fit.to_frame().iloc[1]
    reached = np.interp(row[list(QUANTILES)].astype(float), beta, np.cumsum(masses) - masses / 2)
    assert_within(
        reached, LEVELS, np.sqrt(LEVELS * (1 - LEVELS) / np.fmin(row["ess"], row["ess_tail"]))
    )


@pytest.mark.parametrize("strength", [1, 0.2, 0.08, 0])
@pytest.mark.parametrize("instruments", [1, 2])
def test_quantiles_match_quadrature_from_strong_to_useless_instruments(strength, instruments):
    system, columns, z = sample(strength, instruments)
    fit = jsem.fit(system, columns, "reduced-rank")
    assert_quantiles(fit, *quadrature(columns, z, "diffuse")[:2])
    assert fit.to_frame()["ess"].min() > 0.5 * 40_000
    assert fit.details["weights"]["effective_share"] > 0.5
    assert fit.to_frame()["std_error"].isna().tolist() == [True] * 2 + [False] * (instruments + 1)


def test_the_flat_posterior_is_drezes():
    system, columns, z = sample(0.1)
    beta, masses, _ = quadrature(columns, z, "flat")
    errors = columns["y"] - beta[:, None] * columns["x"]
    squares = [np.linalg.lstsq(w, errors.T)[1] for w in (np.c_[np.ones(40), z], np.ones((40, 1)))]
    closed = (squares[0] / squares[1]) ** 18 / squares[1] * np.gradient(beta)
    assert_allclose(masses[50:-50] / masses[750], closed[50:-50] / closed[750], rtol=2e-3)
    assert_quantiles(jsem.fit(system, columns, "reduced-rank", prior="flat"), beta, masses)


@pytest.mark.parametrize("instruments", [1, 2])
def test_the_conjugate_posterior_and_its_bayes_factor(instruments):
    system, columns, z = sample(0.15, instruments)
    priors = {"variance": 0.5, "degrees": 6, "scale": 3}
    fit = jsem.fit(system, columns, "reduced-rank", prior="conjugate", priors=priors)
    beta, masses, after = quadrature(columns, z, "conjugate", (2, 6, 3))
    before = quadrature({"y": np.zeros(0), "x": np.zeros(0)}, z[:0], "conjugate", (2, 6, 3))[2]
    assert_quantiles(fit, beta, masses)
    if instruments == 1:
        # Nothing is restricted, so the surface holds all of the mass.
        assert (after, before) == pytest.approx((0, 0), abs=1e-3)
        assert "log_bayes_factor" not in fit.details
    else:
        assert_within(
            fit.details["log_bayes_factor"], after - before, fit.details["log_bayes_factor_mcse"]
        )


@pytest.mark.parametrize("sampler", ["svd-importance", "svd-metropolis"])
def test_the_papers_sampler_agrees_under_strong_instruments_and_is_labelled(sampler):
    system, columns, z = sample(1)
    fit = jsem.fit(system, columns, "reduced-rank", sampler=sampler)
    assert_quantiles(fit, *quadrature(columns, z, "diffuse")[:2])
    assert "is an approximation" in " ".join(fit.summary().split())
    assert ("sample_stats" in fit.to_datatree()) == (sampler == "svd-importance")


def test_jeffreys_is_free_of_units_and_diffuse_is_not():
    system, columns, _ = sample(0.15)
    rescaled = columns | {"y": columns["y"] / 100, "z0": columns["z0"] * 1000}
    for prior, same in (("jeffreys", True), ("diffuse", False)):
        plain, other = (
            jsem.fit(system, c, "reduced-rank", prior=prior).to_frame() for c in (columns, rescaled)
        )
        factors = np.array([100, 100, 1, 1000, 1])[:, None]
        assert (
            np.allclose(plain[list(QUANTILES)], other[list(QUANTILES)] * factors, rtol=1e-6) == same
        )


def test_jeffreys_is_diffuse_when_just_identified():
    system, columns, z = sample(0.2, instruments=1, rows=10)
    assert_quantiles(
        jsem.fit(system, columns, "reduced-rank", prior="jeffreys"),
        *quadrature(columns, z, "diffuse")[:2],
    )


def test_jeffreys_by_the_papers_sampler_agrees_with_the_exact_one():
    system, columns, _ = sample(1)
    exact, paper = (
        jsem.fit(system, columns, "reduced-rank", prior="jeffreys", sampler=name)
        for name in ("exact", "svd-metropolis")
    )
    below = (
        exact.draws.reshape(-1, 5, 1) < paper.to_frame()[list(QUANTILES)].to_numpy()[None]
    ).mean(axis=0)
    sizes = [fit.to_frame()[["ess", "ess_tail"]].min(axis=None) for fit in (exact, paper)]
    assert_within(below, LEVELS, np.sqrt(LEVELS * (1 - LEVELS) * np.sum(1 / np.array(sizes))))


def test_card(data):
    table = pd.read_csv(data / "systems/card.csv")
    results = json.loads((data / "systems/card_reference.json").read_text())["results"]
    references = [result for result in results if "educ_quantiles" in result]
    assert len(references) == 3
    for reference in references:
        fit = jsem.fit(card_system(reference), table, "reduced-rank", draws=5000)
        expected, draws = np.array(list(reference["educ_quantiles"].values())), fit.draws[..., 1]
        # The reference is good to 0.5% of its range.
        slack, error = 0.005 * np.ptp(expected), np.sqrt(LEVELS * (1 - LEVELS) / 10_000)
        low, high = (
            (draws[..., None] < expected + side * slack).mean(axis=(0, 1)) for side in (-1, 1)
        )
        assert_within(np.clip(LEVELS, low, high), LEVELS, error)


@pytest.mark.usefixtures("x64")
def test_calibration_under_the_conjugate_prior():
    """With a spherical prior, beta is Cauchy, and J tilts the first stage's length and variance."""
    generator, count, layout = (
        np.random.default_rng(0),
        1500,
        jsem.System({"e": "y ~ 0 + x", "f": "x ~ 0 + a + b"}).layout,
    )
    beta = generator.standard_cauchy(count)
    sigma = np.sqrt((1 + beta**2) / generator.chisquare(6, count))
    w = np.sqrt(1 / (1 + beta**2) / generator.chisquare(4, count))
    loading = -beta / (1 + beta**2) + w * generator.normal(size=count) / np.sqrt(1 + beta**2)
    angle, z = generator.uniform(0, 2 * np.pi, count), generator.normal(size=(12, 2))
    pi = (
        0.5
        * (w * np.sqrt(generator.chisquare(3, count)))[:, None]
        * np.c_[np.cos(angle), np.sin(angle)]
    )
    e, v = generator.normal(size=(2, count, 12)) * np.stack([sigma, w])[..., None]
    x = pi @ z.T + loading[:, None] * e + v
    rows = np.concatenate(
        [np.broadcast_to(z, (count, 12, 2)), np.stack([beta[:, None] * x + e, x], -1)], -1
    )
    prior = reduced_rank.Conjugate(np.zeros((2, 2)), np.full(2, 0.25), 5.0, np.eye(2))

    def ranks(key, own, truth):
        posterior = reduced_rank.prepare(layout, jsem.linear.reduce(own), prior)
        draws = jax.vmap(reduced_rank.draw, (0, None))(jax.random.split(key, 1000), posterior)
        values = jax.numpy.append(draws.coefficients, draws.error_covariance[:, 0], axis=1)
        return jax.nn.softmax(draws.log_weight) @ (values < truth[None])

    truths = np.c_[beta, pi, sigma**2, loading * sigma**2]
    for column in np.asarray(
        jax.jit(jax.vmap(ranks))(jax.random.split(jax.random.key(0), count), rows, truths)
    ).T:
        assert_distribution(column, stats.uniform.cdf)


def test_the_svd_at_the_posterior_mean_gives_liml():
    system, columns, _ = sample(0.3)
    layout = completed(system).layout
    rows = np.c_[np.ones(40), pd.DataFrame(columns)[list(system.variables[1:])]]
    root = reduced_rank.prepare(layout, jsem.linear.Sample(Eager(rows).r_factor(), 40.0)).root
    a = np.linalg.solve(
        root[3:, 3:], np.linalg.svd(root[1:3, 3:] @ np.linalg.inv(root[3:, 3:]))[2][-1]
    )
    assert -a[1] / a[0] == pytest.approx(
        jsem.fit(system, columns, "liml").to_frame()["estimate"][1]
    )


def test_a_study_gives_the_posterior_median():
    regressors = jsem.NormalRegressors(["z"], [[1]])
    system = jsem.System({"e": "y ~ 0 + x", "f": "x ~ 0 + z"})
    study = jsem.Study(
        system,
        coefficients={"e": {"x": 2}, "f": {"z": 0.5}},
        scenarios=[jsem.Scenario("s", error_covariance=[[1, -1], [-1, 4]], exogenous=regressors)],
        sample_sizes=[20],
        estimators=["reduced-rank"],
    )
    medians, reached = study.run(replicates=40).estimates("s", 20, "reduced-rank").iloc[:, 0], []
    for index in range(10):
        rows = study.data("s", 20, index)
        beta, masses, _ = angle_marginal(
            np.zeros((20, 0)), rows[["z"]].to_numpy(), rows[["y", "x"]].to_numpy(), "diffuse"
        )
        reached.append(np.interp(medians[index], beta, np.cumsum(masses) - masses / 2))
    assert_within(reached, 0.5, 0.5 / np.sqrt(256))


def test_float32_plots_and_netcdf(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        import arviz

    system, columns, z = sample(0.15, 1)
    fit = jsem.fit(system, columns, "reduced-rank", precision="float32", out=tmp_path)
    assert_quantiles(fit, *quadrature(columns, z, "diffuse")[:2])
    assert_allclose(arviz.from_netcdf(tmp_path / "draws.nc").posterior["parameter"], fit.draws)
    flat, cured = (line.get_xydata() for line in fit.plot_pile_up().axes[3].lines)
    at_zero = [np.interp(0, *curve.T) for curve in (flat, cured)]
    assert at_zero[0] > 4 * at_zero[1]


def test_highest_density_sets_and_the_pareto_shape():
    generator = np.random.default_rng(0)
    assert_allclose(
        highest_density(generator.normal(size=200_000), None, 0.95).pieces,
        [[-1.96, 1.96]],
        atol=0.03,
    )
    split = generator.normal(size=200_000) + generator.choice([-5, 5], 200_000)
    assert_allclose(
        highest_density(split, None, 0.9).pieces, [[-6.645, -3.355], [3.355, 6.645]], atol=0.1
    )
    shape = WeightDiagnostics.of(0.6 * generator.exponential(size=10**6)).pareto_shape
    assert_within(shape, 0.6, 1.6 / np.sqrt(3000))


@pytest.mark.parametrize(
    ("instruments", "options", "message"),
    [
        (
            1,
            {"prior": "flat"},
            "just identified, so under the flat prior its posterior is improper",
        ),
        (2, {"prior_variance": 1}, "diffuse prior has nothing to set"),
        (2, {"prior": "conjugate", "priors": {"scale": np.eye(3)}}, "must be of size 2 x 2"),
        (2, {"prior": "conjugate", "priors": {"degrees": 2}}, "degrees must be above 2"),
        (2, {"prior": "conjugate", "priors": {"mean": {"x": {"z00": 1}}}}, "Did you mean 'z0'"),
        (37, {}, "the posterior is improper"),
    ],
)
def test_refusals(instruments, options, message):
    with pytest.raises(jsem.InputError, match=message):
        jsem.fit(*sample(1, instruments)[:2], "reduced-rank", **options)
