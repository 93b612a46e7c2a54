"""The default fit to the American Community Survey, against the Census Bureau's own figures."""

import json

import numpy as np
import pandas as pd
import pytest

import jsem
from tests.support import assert_within, full_optimisation

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
@full_optimisation()
def fit(data):
    means = pd.read_csv(data / "income/acs_states_published.csv")[["unit", "time", "mean"]]
    return jsem.gb2.fit(pd.read_csv(data / "income/acs_states.csv").merge(means), scale=50_000)


def test_every_period_and_every_unit_is_updated(fit):
    assert len(fit.update_rate) == 14
    assert fit.to_frame()["update_rate"].min() >= 0.5


def test_medians_match_the_published_ones(fit, data):
    published = pd.read_csv(data / "income/acs_states_published.csv")
    cells = fit.to_frame().merge(published, on=["unit", "time"], suffixes=("", "_published"))
    assert len(cells) == 728
    assert np.abs(cells["median"] / cells["median_published"] - 1).mean() < 0.0067


def test_ginis_match_the_published_ones_and_their_bands_cover_them(fit, data):
    published = pd.read_csv(data / "income/acs_states_published.csv").dropna(subset="gini")
    cells = fit.to_frame().merge(published, on=["unit", "time"], suffixes=("", "_published"))
    assert len(cells) == 676
    assert np.abs(cells["gini"] - cells["gini_published"]).mean() < 0.005
    assert cells["gini_published"].between(cells["gini_q05"], cells["gini_q95"]).mean() >= 0.8
    assert (cells["gini_q95"] - cells["gini_q05"]).median() / 2 <= 0.012


def test_chains_converge(fit):
    assert fit.parameters["rhat"].max() <= 1.01
    assert fit.parameters["ess"].min() >= max(400, 0.1 * fit.to_dict()["draws"])
    assert not any("mixed" in notice for notice in fit.notices)


def test_posterior_matches_an_independent_sampler(fit, data):
    reference = pd.DataFrame(
        json.loads((data / "income/acs_states_posterior.json").read_text())["parameters"]
    )
    both = fit.parameters.merge(reference, on=["state", "term"], suffixes=("", "_reference"))
    assert len(both) == 12
    # The reference has at least 900 effective draws.
    relative_error = np.sqrt(1 / both["ess"] + 1 / 900)
    assert_within(both["mean"], both["mean_reference"], both["sd"] * relative_error)
    assert_within(both["sd"], both["sd_reference"], both["sd"] * relative_error / np.sqrt(2))


def test_the_misfit_of_large_samples_is_stated(fit):
    assert any("does not fit" in notice for notice in fit.notices)
