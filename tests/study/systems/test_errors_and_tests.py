"""Other error laws, rejection rates, and replicates regenerated from their index."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jsem
from tests.support import assert_distribution, assert_within

pytestmark = pytest.mark.long

SYSTEM = jsem.System({"e": "y ~ 0 + x", "f": "x ~ 0 + z1 + z2"})
COEFFICIENTS = {"e": {"x": 1}, "f": {"z1": 0.5, "z2": 0.5}}


def study(estimators, sizes, *, tests=(), redraw=False, mean=None, correlation=0.8, **scenario):
    regressors = jsem.NormalRegressors(["z1", "z2"], np.eye(2), redraw=redraw, mean=mean)
    errors = [[1, correlation], [correlation, 1]]
    only = jsem.Scenario("s", error_covariance=errors, exogenous=regressors, **scenario)
    return jsem.Study(
        SYSTEM,
        coefficients=COEFFICIENTS,
        scenarios=[only],
        sample_sizes=sizes,
        estimators=estimators,
        tests=tests,
    )


def test_anderson_rubin_keeps_its_size_with_useless_instruments_and_the_t_test_does_not():
    useless = study(
        ["2sls"],
        [12, 5000],
        tests=["anderson-rubin", "clr", "first-stage-f"],
        coefficients={"f": {"z1": 0, "z2": 0}},
    )
    result = useless.run(replicates=40_000)
    rates = result.tests.query("test != 'clr' or n == 5000")
    assert len(rates) == 5
    assert_within(rates["rejection_rate"], 0.05, np.sqrt(0.05 * 0.95 / 40_000))
    assert (result.to_frame().query("equation == 'e'")["coverage"] < 0.8).all()


def test_sizes_under_the_null_and_power_away_from_it():
    names = ["sargan", "hansen-j", "wu-hausman", "breusch-pagan", "heteroskedasticity"]
    names += ["system-hansen-j"]
    power = {"test": "anderson-rubin", "offset": 0.1, "label": "power"}
    design = study(["ols"], [1000], tests=[*names, power], correlation=0)
    rates = design.run(replicates=4000).tests.set_index("test")
    assert_within(rates.loc[names, "rejection_rate"], 0.05, np.sqrt(0.05 * 0.95 / 4000))
    signal = np.sum((design.population("s", 1000).fixed_root @ [0.05, 0.05]) ** 2) / 1.01
    expected = stats.ncf(2, 998, signal).sf(stats.f(2, 998).ppf(0.95))
    assert_within(
        rates.loc["power", "rejection_rate"], expected, rates.loc["power", "rejection_rate_mcse"]
    )


def test_tests_under_other_covariances_keep_their_level_with_weak_instruments():
    tests = [
        {"test": "anderson-rubin", "cov": "cluster", "cluster_size": 2, "label": "clustered"},
        {"test": "anderson-rubin", "cov": "hac", "lags": 1, "label": "hac"},
        {"test": "anderson-rubin", "label": "unadjusted"},
        "effective-f",
    ]
    weak = {"coefficients": {"f": {"z1": 0.02, "z2": 0}}, "heteroskedastic": {"z1": 0.7}}
    result = study(["ols"], [600], tests=tests, **weak).run(replicates=2000)
    rates = result.tests.set_index("test")["rejection_rate"]
    assert_within(rates[["clustered", "hac"]], 0.05, np.sqrt(0.05 * 0.95 / 2000))
    assert rates["unadjusted"] > 0.07
    assert rates["effective-f"] == 0


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"test": "anderson-rubin", "cov": "cluster"}, "'cluster_size' go together"),
        ({"test": "clr", "lags": 2}, "'lags' go together"),
        ({"test": "anderson-rubin", "cov": "cluster", "cluster_size": 30}, "one cluster of 30"),
    ],
)
def test_a_tests_covariance_needs_its_size(entry, message):
    with pytest.raises(jsem.InputError, match=message):
        study(["ols"], [30], tests=[entry]).run(replicates=2)


@pytest.mark.parametrize(
    ("law", "cdf"),
    [
        ({"redraw": True, "mean": [1, 2]}, stats.norm.cdf),
        ({"distribution": "t", "df": 4}, stats.t(4, scale=0.5**0.5).cdf),
        ({"distribution": "skewed", "skewness": 2}, stats.expon(-1).cdf),
        ({"heteroskedastic": {"z1": 1}}, stats.norm.cdf),
    ],
    ids=["normal", "t", "skewed", "heteroskedastic"],
)
def test_errors_have_their_distribution(law, cdf):
    rows = study(["ols"], [20_000], **law).data("s", 20_000, 3)
    variance = np.exp(rows.z1) / np.exp(rows.z1).mean() if "heteroskedastic" in law else 1
    first, second = (
        e / np.sqrt(variance) for e in (rows.y - rows.x, rows.x - (rows.z1 + rows.z2) / 2)
    )
    assert_distribution(first, cdf)
    assert_within(second.mean(), 0, 20_000**-0.5)
    assert_within(
        np.polyfit(first, second, 1)[0], 0.8, np.std(first * (second - 0.8 * first)) * 20_000**-0.5
    )
    assert_distribution(rows.z2 - law.get("mean", [0, 0])[1], stats.norm.cdf)


@pytest.mark.usefixtures("optimised")
def test_robust_intervals_cover_under_heteroskedastic_t_errors_and_unadjusted_ones_do_not():
    robust = {"method": "ols", "cov": "robust", "label": "robust"}
    design = study(["ols", robust], [2000], distribution="t", df=8, heteroskedastic={"z1": 0.8})
    result = design.run(replicates=3000)
    rows = result.to_frame().query("term == 'z1'").set_index("estimator")
    assert_within(rows.loc["robust", "coverage"], 0.95, np.sqrt(0.05 * 0.95 / 3000))
    assert rows.loc["ols", "coverage"] < 0.91
    again = jsem.fit(SYSTEM, design.data("s", 2000, 2999), "ols").to_frame()["estimate"]
    assert_allclose(result.estimates("s", 2000, "ols").iloc[2999], again)


def test_every_method_in_a_study_equals_its_fit_and_rows_change_no_sample():
    clustered = {"method": "2sls", "cov": "cluster", "cluster_size": 3, "label": "clustered"}
    methods = [
        "ols",
        "2sls",
        "liml",
        "fuller",
        "kclass",
        "sur",
        "isur",
        "3sls",
        "i3sls",
        "fiml",
        "ridge",
        "pcr",
    ]
    design = study([*methods, clustered], [30], redraw=True)
    result = design.run(replicates=16)
    rows = study(["ols"], [30], redraw=True).data("s", 30, 11)
    for method in methods:
        expected = jsem.fit(SYSTEM, rows, method).to_frame()["estimate"]
        assert_allclose(result.estimates("s", 30, method).iloc[11], expected, rtol=1e-8)
    exists = result.to_frame().query("term == 'x'").set_index("estimator")["mean_exists"]
    assert sorted(exists[~exists].index) == ["fiml", "i3sls", "liml"]


def transformed(terms, exogenous, model=None, **scenario):
    system = jsem.System({"e": "y ~ 0 + x", "f": f"x ~ 0 + {' + '.join(terms)}"}, **model or {})
    only = jsem.Scenario("s", error_covariance=np.eye(2), exogenous=exogenous, **scenario)
    coefficients = {"e": {"x": 1}, "f": dict.fromkeys(terms, 0.3)}
    return system, jsem.Study(
        system, coefficients=coefficients, scenarios=[only], sample_sizes=[40], estimators=["2sls"]
    )


@pytest.mark.parametrize(
    "exogenous",
    [
        jsem.NormalRegressors(["z1", "I(z1**2)", "log(w)"], np.eye(3)),
        jsem.NormalRegressors(["log(w)", "z1"], np.eye(2)),
        {"z1": np.linspace(-1, 2, 40), "w": np.arange(1, 41) % 7 + 1},
    ],
)
def test_terms_are_computed_from_their_columns(exogenous):
    system, design = transformed(["z1", "I(z1**2)", "log(w)"], exogenous, scale=3)
    rows = design.data("s", 40, 1)
    assert_allclose(rows["I(z1**2)"], rows.z1**2, atol=1e-10)
    expected = jsem.fit(system, rows, "2sls").to_frame()["estimate"]
    assert_allclose(design.run(replicates=2).estimates("s", 40, "2sls").iloc[1], expected)


def test_a_lag_of_a_normal_regressor_is_its_last_value():
    rows = transformed(["z", "lag(z)"], jsem.NormalRegressors(["z"], [[1]]))[1].data("s", 40, 0)
    assert_allclose(rows["lag(z)"][1:], rows.z[:-1])


@pytest.mark.parametrize(
    ("terms", "names", "model", "message"),
    [
        (["log(z)", "sqrt(z)"], ["log(z)", "sqrt(z)"], {}, "cannot be drawn apart"),
        (["C(z)"], ["z"], {}, "cannot make the dummies"),
        (["z"], ["z"], {"absorb": "firm"}, "cannot set 'absorb'"),
    ],
)
def test_models_that_a_study_cannot_simulate(terms, names, model, message):
    with pytest.raises(jsem.InputError, match=message):
        transformed(terms, jsem.NormalRegressors(names, np.eye(len(names)), redraw=True), model)
