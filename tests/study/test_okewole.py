"""The bundled study, against figures recomputed in NumPy on the regressors of Okewole (2014)."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jsem
from tests.support import OKEWOLE, assert_within

OLS_MSE = {
    20: [0.0282, 0.0841, 0.3041, 0.7411, 0.5771],
    40: [0.0177, 0.1064, 0.1342, 0.3960, 0.3158],
    60: [0.0192, 0.1026, 0.0795, 0.1961, 0.1823],
}
TWO_STAGE_MSE = {40: [0.0068, 0.0631], 60: [0.0051, 0.0430]}


@pytest.fixture(scope="module")
def result():
    return jsem.read_study("okewole-run1").run()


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


def test_posterior_means(result):
    found = rows(result, 20, "bayes-10")
    rounding = 0.005 / np.sqrt(3)
    assert_within(
        found["mse"], [0.05, 0.12, 0.30, 0.48, 0.44], np.hypot(found["mse_mcse"], rounding)
    )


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
    }
    assert marks["mse_exists"].tolist() == [True, False, False, False, True]
    assert "*(" in next(line for line in result.summary().splitlines() if "liml" in line)


def test_bundled_regressors_are_hers(data):
    from jsem.io.examples import EXAMPLES

    for size in OLS_MSE:
        bundled = pd.read_csv(EXAMPLES / f"linear/okewole-run1-n{size}.csv")
        printed = pd.read_csv(data / f"systems/okewole_run1_n{size}.csv")
        assert_allclose(bundled, printed[list(OKEWOLE.instruments)])
