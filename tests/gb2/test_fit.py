"""A whole fit to an untidy panel: unbalanced, with gaps, moving cut points and a regressor."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jsem
from tests.gb2.panels import CUTS, bracket_frame, cell_rows
from tests.support import (
    assert_mean,
    assert_within,
    bracket_probabilities,
    full_optimisation,
    interrupted_until_done,
)

pytestmark = pytest.mark.long

SPANS = {"NA": range(2000, 2012), "01": range(2004, 2012), "$a$": range(2000, 2007)}
MISSING = {("NA", 2005), ("NA", 2006), ("$a$", 2002)}
MODEL = jsem.gb2.Model(regressors={"b": "boom"})
OPTIONS = {"scale": 50_000, "chains": 2, "warmup": 300, "draws": 1000}
BOOM = pd.DataFrame({"time": range(2000, 2014), "boom": np.random.default_rng(1).normal(size=14)})


@pytest.fixture(scope="module")
def panel():
    generator, cells, medians = np.random.default_rng(0), [], []
    for unit, times in SPANS.items():
        x = np.array([1.0, 0, -0.2, 0.2])
        for time in times:
            drift = np.array([0.5, 0.1 * BOOM["boom"][time - 2000], -0.1, 0.1])
            x = 0.5 * x + drift + 0.04 * generator.normal(size=4)
            a, b, p, q = np.exp(x) * [1, 50_000, 1, 1]
            medians.append(b * np.exp(special.logit(special.betaincinv(p, q, 0.5)) / a))
            cuts = np.round(CUTS[time % 2 :] * 1.02 ** (time - 2000))
            if (unit, time) not in MISSING:
                counts = generator.multinomial(20_000, bracket_probabilities(cuts, a, b, p, q))
                cells.append(cell_rows(unit, time, cuts, counts))
    return pd.concat(cells, ignore_index=True), np.array(medians)


@full_optimisation()
def fit_quietly(frame, **options):
    with warnings.catch_warnings(action="ignore", category=jsem.MixingWarning):
        return jsem.gb2.fit(frame, MODEL, covariates=BOOM, **OPTIONS | options)


@pytest.fixture(scope="module")
def fit(panel):
    return fit_quietly(panel[0])


def test_recovers_the_truth(fit, panel):
    cells, boom = fit.to_frame(), fit.parameters.set_index("term").loc["boom"]
    assert {
        tuple(cell) for cell in cells.loc[~cells["observed"], ["unit", "time"]].to_numpy()
    } == MISSING
    assert_within(cells["median"], panel[1], (cells["median_q95"] - cells["median_q05"]) / 3.29)
    assert_within(boom["mean"], 0.1, boom["sd"])
    assert boom["sd"] < 0.02
    assert fit.parameters["rhat"].max() < 1.05


def test_predictive_check_accepts_the_true_model(fit, panel):
    assert len(fit.brackets) == len(panel[0])
    assert_allclose(fit.brackets["observed"], panel[0]["count"] / 20_000)
    assert_within(
        fit.brackets["fitted"], fit.brackets["observed"], np.sqrt(fit.brackets["fitted"] / 20_000)
    )
    assert (fit.to_frame()["p_value"].isna() != fit.to_frame()["observed"]).all()
    assert not any("does not fit" in notice for notice in fit.notices)


def test_forecasts_follow_each_units_last_state(fit):
    forecast = fit.forecast(2)
    assert forecast.labels["time"].tolist() == [2012, 2013, 2012, 2013, 2007, 2008]
    state = fit.parameters["state"] == "b"
    phi, intercept, slope, sigma2 = fit.draws[:, ::2].reshape(1000, -1)[:, state].T[..., None]
    last = fit.cells.draws.b[:, fit.cells.labels.groupby("unit", sort=False).tail(1).index]
    boom = BOOM.set_index("time")["boom"][[2012, 2012, 2007]].to_numpy()
    expected = phi * np.log(last / 50_000) + intercept + slope * boom
    shocks = (np.log(forecast.draws.b[:, ::2] / 50_000) - expected) / np.sqrt(sigma2)
    assert_mean(np.c_[shocks, shocks**2], [0, 0, 0, 1, 1, 1])
    with pytest.raises(jsem.InputError, match="no value for unit 'NA', time 2014"):
        fit.forecast(3)


@pytest.mark.usefixtures("optimised")
def test_measures_are_a_number_or_any_list_of_them(fit):
    cells = fit.with_measures(quantiles=0.5, lorenz=np.array([0.25, 0.75])).to_frame()
    assert_allclose(cells["quantile_0.5"], cells["median"])
    assert (cells["lorenz_0.25"] < cells["lorenz_0.75"]).all()
    with pytest.raises(jsem.InputError, match="Did you mean 'quantiles'"):
        fit.with_measures(quantile=[0.5])
    with pytest.raises(jsem.InputError, match="finite number, not 'half'"):
        fit.with_measures(quantiles="half")


@pytest.mark.usefixtures("optimised")
def test_command_line_gives_the_same_fit_and_saves_it(fit, panel, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel[0].to_csv("table.csv", index=False)
    BOOM.to_csv("boom.csv", index=False)
    (tmp_path / "model.toml").write_text('regressors.b = "boom"')
    arguments = "gb2 fit table.csv --model model.toml --covariates boom.csv --out out --forecast 1"
    arguments += " --quantile 0.5 --lorenz 0.9 --top-share 0.1 --poverty-line 20000"
    document = command.json(
        *arguments.split(), *(f"--{name}={value}" for name, value in OPTIONS.items())
    )

    cells = pd.DataFrame(document["cells"])
    assert cells["unit"].unique().tolist() == list(SPANS)
    assert (document["draws"], len(document["update_rate"]), len(document["forecasts"])) == (
        2000,
        12,
        3,
    )
    assert set(document["seconds"]) == {"compile", "run", "summarise"}
    assert_allclose(pd.DataFrame(document["parameters"])["mean"], fit.parameters["mean"])
    assert_allclose(cells["quantile_0.5"], fit.to_frame()["median"])
    assert_allclose(cells["lorenz_0.9"] + cells["top_share_0.1"], 1, atol=1e-3)
    assert (cells["poverty_gap_20000"] < cells["poverty_rate_20000"]).all()
    assert json.loads((tmp_path / "out/result.json").read_text()) == document
    assert {path.stem for path in tmp_path.glob("out/*.png")} == {
        "plot",
        "brackets",
        "traces",
        "update_rates",
    }

    with warnings.catch_warnings(action="ignore"):
        import arviz

        draws = arviz.from_netcdf("out/draws.nc")
    assert_allclose(arviz.rhat(draws)["parameter"], fit.parameters["rhat"], rtol=1e-6)
    assert_allclose(draws["cells"]["b"].values.reshape(1000, -1), fit.cells.draws.b)


def test_twenty_interruptions_resume_to_the_same_draws(fit, panel, tmp_path, monkeypatch):
    resumed = interrupted_until_done(
        monkeypatch, lambda: fit_quietly(panel[0], out=tmp_path), 20, 1
    )
    assert_allclose(resumed.draws, fit.draws, rtol=0)
    pd.testing.assert_frame_equal(resumed.to_frame(), fit.to_frame())


def test_float32_agrees_with_float64(fit, panel):
    single = fit_quietly(panel[0], precision="float32")
    assert single.draws.dtype == np.float32
    error = fit.parameters["sd"] * np.sqrt(1 / fit.parameters["ess"] + 1 / single.parameters["ess"])
    assert_within(single.parameters["mean"], fit.parameters["mean"], error)
    assert single.update_rate.min() > 0.5


def test_the_bootstrap_filter_says_that_it_has_not_mixed():
    frame, model = bracket_frame(times=[1], size=200_000), jsem.gb2.Model(distribution="fisk")
    with pytest.warns(jsem.MixingWarning, match="have not mixed"):
        fit = jsem.gb2.fit(frame, model, proposal="bootstrap", particles=4, warmup=40, draws=100)
    assert fit.update_rate.max() < 0.05
    assert "replaced in under 5% of sweeps" in " ".join(fit.notices)
