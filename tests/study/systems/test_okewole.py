"""The bundled study, against figures recomputed in NumPy on the regressors of Okewole (2014)."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jsem
from tests.support import OKEWOLE, Z_LIMIT, assert_within, full_optimisation

pytestmark = pytest.mark.long

OLS_MSE = {
    20: [0.0282, 0.0841, 0.3041, 0.7411, 0.5771],
    40: [0.0177, 0.1064, 0.1342, 0.3960, 0.3158],
    60: [0.0192, 0.1026, 0.0795, 0.1961, 0.1823],
}
TWO_STAGE_MSE = {40: [0.0068, 0.0631], 60: [0.0051, 0.0430]}


@pytest.fixture(scope="module")
def study():
    shared = {"method": "gibbs", "prior_variance": 10, "shared_covariance": True, "label": "shared"}
    return jsem.read_study("okewole-run1", add=[shared])


@pytest.fixture(scope="module")
@full_optimisation()
def result(study):
    return study.run(devices=1)


def rows(result, size, estimator):
    return result.to_frame().query("n == @size and estimator == @estimator")


def test_mean_squared_errors(result):
    for estimator, table in [("ols", OLS_MSE), ("2sls", TWO_STAGE_MSE)]:
        for size, expected in table.items():
            found = rows(result, size, estimator).head(len(expected))
            assert_within(found["mse"], expected, found["mse_mcse"])
    assert not result.to_frame()["failed"].any()


def test_three_stage_equals_two_stage_in_the_first_equation_only(result):
    two, three = (result.estimates("run-1", 40, name) for name in ("2sls", "3sls"))
    assert_allclose(two["first"], three["first"], rtol=1e-9)
    row = rows(result, 40, "3sls").iloc[3]
    assert_within(row["mse"], 0.318, row["mse_mcse"])


@pytest.mark.filterwarnings("ignore::jsem.MixingWarning")
def test_posterior_means_are_those_of_long_plain_chains(study, result):
    """Of the replicates with the most extreme estimates too, whose posteriors have long tails."""
    ours = result.estimates("run-1", 20, "bayes-10")
    for index in (0, ours.iloc[:, 0].argmin(), ours.iloc[:, 0].argmax()):
        fit = jsem.fit(
            OKEWOLE,
            study.data("run-1", 20, int(index)),
            "gibbs",
            prior_variance=10,
            chains=32,
            draws=4000,
        )
        means, spread = fit.draws.mean(axis=1), fit.to_frame()["std_error"]
        # The collapsed chain is at least as good as its 400 draws would be if independent.
        error = np.hypot(means.std(axis=0, ddof=1) / np.sqrt(32), spread / np.sqrt(400))
        assert_within(ours.iloc[index].to_numpy(), means.mean(axis=0), error)
    assert rows(result, 20, "bayes-10")["chain_noise"].max() < 0.01


def test_a_shared_covariance_gives_her_mean_squared_errors(result):
    assert_allclose(rows(result, 20, "shared")["mse"][2:], [0.3052, 0.4529, 0.4335], rtol=0.1)


# Her tables 5.7 and 5.8 at T = 20: the MSEs and absolute biases of beta21, beta22 and beta23.
WIDER_PRIORS = {
    100: ([0.3162, 0.5220, 0.5045], [0.0594, 0.0350, 0.1284]),
    1000: ([0.3190, 0.5290, 0.5163], [0.0551, 0.0375, 0.1275]),
}


@full_optimisation()
def test_her_over_identified_figures_under_the_wider_priors(study):
    (part,) = study._parts
    options = {"method": "gibbs", "shared_covariance": True, "warmup": 20, "draws": 100}
    result = jsem.Study(
        OKEWOLE,
        coefficients=part._coefficients,
        scenarios=part.scenarios,
        sample_sizes=[20],
        estimators=[options | {"prior_variance": v, "label": str(v)} for v in WIDER_PRIORS],
    ).run(replicates=5000, devices=1)
    for variance, (mse, bias) in WIDER_PRIORS.items():
        found = rows(result, 20, str(variance))[2:]
        # Her 5,000 replicates have the same error as these.
        assert_within(found["mse"], mse, np.sqrt(2) * found["mse_mcse"])
        assert_within(found["bias"].abs(), bias, np.sqrt(2) * found["bias_mcse"])


# Her tables 5.1, 5.3 and 5.5 at T = 20: the mean and MSE of gamma and of beta, at prior variances
# of 10, 100 and 1,000.
JUST_IDENTIFIED = {
    "just-1": [
        [1.625, 0.2695, 0.294, 0.168],
        [1.799, 0.1672, 0.268, 0.167],
        [1.851, 0.1678, 0.238, 0.171],
    ],
    "just-2": [
        [1.793, 0.1927, 0.325, 0.107],
        [1.952, 0.1384, 0.292, 0.121],
        [1.999, 0.1559, 0.263, 0.131],
    ],
    "just-3": [
        [1.8724, 0.1066, 0.4195, 0.0391],
        [1.8973, 0.0956, 0.4122, 0.0441],
        [1.8999, 0.1136, 0.4009, 0.0495],
    ],
}
# At 1,000 her MSEs of gamma are 15% to 35% too large, as noisy chains make them. These are of exact
# medians, by quadrature in NumPy on 10,000 samples.
BY_QUADRATURE = {"just-1": 0.1460, "just-2": 0.1288, "just-3": 0.0843}


@pytest.fixture(scope="module")
@full_optimisation()
def just_identified():
    """The bundled study at T = 20, with short chains."""
    (part,) = jsem.read_study("okewole-medians")._parts
    options = {"method": "gibbs", "shared_covariance": True, "draws": 300}
    return jsem.Study(
        part.system,
        coefficients=part._coefficients,
        scenarios=part.scenarios,
        sample_sizes=[20],
        estimators=[
            options
            | {
                "label": e.label,
                "estimate": e.estimate,
                "prior_variance": e.method.prior.variance[0],
            }
            for e in part.estimators
        ],
    ).run(replicates=600, devices=1)


def z_scores(result, scenario, label, term, printed):
    """Of her mean and MSE from 5,000 replicates, against ours less the noise of our chains."""
    frame = result.to_frame().set_index(["scenario", "estimator", "term"])
    row, both = frame.loc[(scenario, label, term)], np.sqrt(1 + result.replicates / 5000)
    ours = np.array([row["mean"], row["mse"] * (1 - row["chain_noise"])])
    return (ours - printed) / (both * np.array([row["mean_mcse"], row["mse_mcse"]]))


@pytest.mark.parametrize("scenario", JUST_IDENTIFIED)
@pytest.mark.parametrize("variance", [10, 100, 1000])
def test_her_gamma_is_the_posterior_median_and_her_beta_the_mean(
    just_identified, scenario, variance
):
    printed = JUST_IDENTIFIED[scenario][(10, 100, 1000).index(variance)]
    mse = BY_QUADRATURE[scenario] if variance == 1000 else printed[1]
    gamma = z_scores(just_identified, scenario, f"median-{variance}", "y2", [printed[0], mse])
    beta = z_scores(just_identified, scenario, f"mean-{variance}", "x1", printed[2:])
    assert_within([*gamma, *beta], 0, 1)


def test_neither_summary_gives_both_of_her_columns(just_identified):
    printed = JUST_IDENTIFIED["just-1"][0]
    assert z_scores(just_identified, "just-1", "mean-10", "y2", printed[:2])[0] < -Z_LIMIT
    assert z_scores(just_identified, "just-1", "median-10", "x1", printed[2:])[0] < -Z_LIMIT


def test_a_median_has_the_chain_and_interval_of_the_mean(just_identified):
    coverage = just_identified.to_frame().set_index("estimator")["coverage"]
    assert coverage["median-100"].tolist() == coverage["mean-100"].tolist()


def test_the_whole_thesis_has_her_cells_and_regressors():
    thesis = jsem.read_study("okewole", add=["reduced-rank"], shared_covariance=True)
    assert sum(map(len, thesis._cells)) == 32
    assert thesis.replicates == 5000
    # Her tables 5.1, 5.3 and 5.5: the MSE of beta is 4 / x'x, up to her Monte Carlo error of 2%.
    printed = {
        "just-1": [0.243, 0.126, 0.078],
        "just-2": [0.120, 0.063, 0.039],
        "just-3": [0.0267, 0.0140, 0.0087],
    }
    for name, expected in printed.items():
        exact = np.array(
            [4 / thesis.population(name, n).fixed_root[0, 0] ** 2 for n in (20, 40, 60)]
        )
        assert_within(expected, exact, exact * np.sqrt(2 / 5000))


def test_winners_and_wide_tables(result):
    best = result.winners.query("n == 40").set_index(["equation", "term"])
    assert best.loc[("first", "y2"), "least_sample_mse"] == "2sls = 3sls"
    assert best.loc[("first", "y2"), "winner"] in ("bayes-10", "shared")
    wide = dataclasses.replace(result, _wide=True).summary()
    line = next(line for line in wide.partition("run-1: MSE")[2].splitlines() if "y2" in line)
    expected = result.to_frame().query("n == 20 and term == 'y2'")["mse"]
    assert_allclose([float(cell.rstrip("*")) for cell in line.split()[4:10]], expected, rtol=1e-3)


def test_posterior_intervals_cover_in_the_larger_sample(result):
    found = rows(result, 60, "bayes-10")
    assert_within(found["coverage"], 0.95, found["coverage_mcse"])


def test_estimators_see_the_same_samples(result):
    ols, bayes = (
        result.estimates("run-1", 60, name)["second", "x1"] for name in ("ols", "bayes-10")
    )
    assert np.corrcoef(ols, bayes)[0, 1] > 0.99


def test_moments_that_do_not_exist_are_marked(result):
    marks = result.to_frame().query("n == 20 and term == 'y2'").set_index("estimator")
    assert marks["mean_exists"].to_dict() == {
        "ols": True,
        "2sls": True,
        "liml": False,
        "3sls": True,
        "bayes-10": True,
        "shared": True,
    }
    assert marks["mse_exists"].tolist() == [True, False, False, False, True, True]
    assert "*(" in next(line for line in result.summary().splitlines() if "liml" in line)


def test_bundled_regressors_are_hers(data):
    from jsem.io.examples import EXAMPLES

    for size in OLS_MSE:
        bundled = pd.read_csv(EXAMPLES / f"linear/okewole-run1-n{size}.csv")
        printed = pd.read_csv(data / f"systems/okewole_run1_n{size}.csv")
        assert_allclose(bundled, printed[list(OKEWOLE.instruments)])
