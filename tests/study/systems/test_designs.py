import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jsem
from jsem import InputError, Regressors, Scenario, Study, System
from tests.support import assert_mean, assert_within

pytestmark = pytest.mark.long


def regression(formula, exogenous, n=40, estimators=("ols",), **scenario):
    return Study(
        System({"e": formula}),
        coefficients={"default": 1},
        scenarios=[Scenario("s", exogenous=exogenous, **scenario)],
        sample_sizes=[n],
        estimators=estimators,
    )


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ 0 + z8..z11", ["z8", "z9", "z10", "z11"]),
        ("y ~ 0 + q1_08 .. q1_10 + w", ["q1_08", "q1_09", "q1_10", "w"]),
        ("y ~ 0 + w:z1..z2", ["w:z1", "w:z2"]),
        ("y ~ 0 + z1..z4 - z2..z3", ["z1", "z4"]),
        ("y ~ 0 + `z1..z4` + a1..b3", ["z1..z4", "a1..b3"]),
    ],
)
def test_ranges_of_names(formula, terms):
    assert list(System({"e": formula}).equations[0].terms) == terms


def test_ranges_in_lists_and_ranges_that_are_refused():
    system = System({"e": "y ~ 0 + x1..x2"}, endogenous=["x1..x2"], instruments=["z1..z3"])
    assert system.variables == ("z1", "z2", "z3", "y", "x1", "x2")
    for formula, message in [("z5..z1", "must rise"), ("log(z1..z3)", "inside a function")]:
        with pytest.raises(InputError, match=message):
            System({"e": f"y ~ {formula}"})


def test_a_name_wins_over_a_range_and_a_range_over_a_default():
    study = Study(
        System({"e": "y ~ z1..z4", "f": "w ~ z1"}),
        coefficients={"e": {"z2": 3, "z1..z3": 2, "default": 1}, "default": 0},
        scenarios=[
            Scenario("s", exogenous=Regressors(["z1..z4"]), coefficients={"e": {"default": 5}})
        ],
        sample_sizes=[20],
        estimators=["ols"],
    )
    assert_allclose(study.population("s", 20).reduced_form.T, [[5, 2, 3, 2, 5], [0] * 5])


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        ({}, np.eye(3)),
        ({"correlation": 0.4, "variance": 4}, 4 * (0.4 + 0.6 * np.eye(3))),
        ({"toeplitz": -0.5}, [[1, -0.5, 0.25], [-0.5, 1, -0.5], [0.25, -0.5, 1]]),
    ],
)
def test_short_covariances(stated, expected):
    study = regression("y ~ z1..z3", Regressors(["z1..z3"], redraw=True, **stated))
    root = study.population("s", 40).regressor_root
    assert_allclose(root.T @ root, expected, atol=1e-14)


def first_stage(strength, regressors, n=50):
    return Study(
        System({"y": "y ~ x + w", "x": "x ~ w + z1..z3"}),
        coefficients={"y": {"default": 1}, "x": {"Intercept": 2, "w": 1}},
        scenarios=[
            Scenario("s", exogenous=regressors, error_variance=[1, 9], strength={"x": strength})
        ],
        sample_sizes=[n],
        estimators=["2sls"],
        tests=["first-stage-f"],
    )


def test_the_concentration_parameter_is_the_first_stage_noncentrality():
    study = first_stage({"concentration": 8}, Regressors(["w", "z1..z3"], correlation=0.6, mean=1))
    tests = study.run(replicates=20_000).tests
    power = stats.ncf.sf(stats.f.isf(0.05, 3, 45), 3, 45, 8)
    assert_within(tests["rejection_rate"], power, tests["rejection_rate_mcse"])


@pytest.mark.parametrize("law", [{"toeplitz": 0.7}, {"distribution": "binary", "correlation": 0.5}])
def test_the_first_stage_r_squared_is_partial(law):
    n = 100_000
    study = first_stage({"r_squared": 0.2}, Regressors(["w", "z1..z3"], redraw=True, **law), n)
    rows = study.data("s", n, 0).assign(one=1)
    narrow, wide = (
        np.linalg.lstsq(rows[names], rows["x"])[1]
        for names in (["one", "w"], ["one", "w", "z1", "z2", "z3"])
    )
    assert_within(1 - wide / narrow, 0.2, np.sqrt(4 * 0.2 * 0.8**2 / n))


@pytest.mark.parametrize("redraw", [False, True])
def test_binary_uniform_and_group_regressors_and_their_terms(redraw):
    blocks = [
        Regressors(["b"], distribution="binary", probability=0.2, redraw=redraw),
        Regressors(["u"], distribution="uniform", low=-1, high=3, redraw=redraw),
        Regressors(["d1..d3"], distribution="groups", redraw=redraw),
        Regressors(["z"], autocorrelation=0.6),
    ]
    study = regression("y ~ b*u + I(u**2) + d1..d3 + z + lag(z)", blocks, 4000)
    rows = study.data("s", 4000, 1)
    assert_mean(rows["b"], 0.2)
    assert stats.kstest(rows["u"], stats.uniform(-1, 4).cdf).pvalue > 1e-3
    dummies = rows[["d1", "d2", "d3"]]
    assert_mean(dummies, 0.25)
    assert set(dummies.sum(axis=1).round(9)) == {0, 1}
    assert_within(rows["z"].autocorr(), 0.6, np.sqrt(0.64 / 4000))
    assert_allclose(rows[["b:u", "I(u**2)"]].T, [rows.b * rows.u, rows.u**2], atol=1e-9)
    assert_allclose(rows["lag(z)"][1:], rows["z"][:-1])
    assert np.allclose(rows["u"], study.data("s", 4000, 0)["u"]) != redraw
    expected = jsem.fit(study.system, rows, "ols").to_frame()["estimate"]
    assert_allclose(study.run(replicates=2).estimates("s", 4000, "ols").iloc[1], expected)


def test_a_square_that_is_stated_apart_is_computed_with_a_notice():
    study = regression("y ~ z + I(z**2)", Regressors(["z", "I(z**2)"], np.eye(2), redraw=True))
    rows = study.data("s", 40, 0)
    assert_allclose(rows["I(z**2)"], rows["z"] ** 2)
    assert "'I(z**2)' are computed from their columns" in study.run(replicates=2).notices[0]


@pytest.mark.parametrize(
    "errors",
    [
        {"autocorrelation": 0.7},
        {"cluster_size": 7, "cluster_correlation": 0.3, "distribution": "t", "df": 9},
        {"cluster_size": 7, "cluster_correlation": 0.3, "autocorrelation": -0.5},
    ],
)
def test_dependent_errors_give_least_squares_its_exact_variance(errors):
    regressors = Regressors(["x"], cluster_size=7, cluster_correlation=0.8)
    study = regression("y ~ x", regressors, error_variance=2, **errors)
    frame = study.run(replicates=20_000).to_frame()
    gaps = abs(np.subtract.outer(range(40), range(40)))
    cluster = np.arange(40) // errors.get("cluster_size", 40)
    share = errors.get("cluster_correlation", 0)
    within = share + (1 - share) * float(errors.get("autocorrelation", 0)) ** gaps
    solver = np.linalg.pinv(np.c_[np.ones(40), study.data("s", 40, 0)["x"]])
    expected = np.diag(solver @ (2 * within * (cluster[:, None] == cluster)) @ solver.T)
    assert_within(frame["variance"], expected, frame["variance_mcse"])


def test_clustered_standard_errors_take_the_clusters_of_the_errors():
    entries = [{"method": "ols", "cov": "cluster"}]
    study = regression("y ~ 1", None, 40, entries, cluster_size=4, cluster_correlation=1)
    frame = study.run(replicates=10_000).to_frame()
    expected = 1 - 2 * stats.t(9).sf(stats.norm.isf(0.025) * np.sqrt(9 / 10))
    assert_within(frame["coverage"], expected, frame["coverage_mcse"])


@pytest.mark.parametrize(
    ("regressors", "scenario", "message"),
    [
        ({"covariance": np.eye(3), "toeplitz": 0.1}, {}, "stated twice"),
        ({"correlation": -0.6}, {}, r"not positive definite: row 3 \('z3'\)"),
        ({"correlation": 1}, {}, "strictly between -1 and 1"),
        ({"distribution": "binary", "mean": 1}, {}, "binary regressors take no 'mean'"),
        ({"distribution": "groups", "groups": 3}, {}, "groups must be"),
        ({"distribution": "uniform", "high": -1}, {}, "'high' above"),
        ({}, {"cluster_correlation": 0.2}, "'cluster_size' goes with"),
        ({}, {"cluster_size": 5}, "'cluster_size' goes with"),
        ({}, {"burn_in": 5}, "lagged endogenous"),
        ({}, {"strength": {"e": {"f": 10}}}, "strength of 'e'"),
        ({}, {"strength": {"e": {"r_squared": 1}}}, "r_squared must"),
        (
            {},
            {"strength": {"e": {"r_squared": 0.1}}, "coefficients": {"e": {"z1..z3": 0}}},
            "all zero",
        ),
    ],
)
def test_bad_designs_name_their_scenario_and_cause(regressors, scenario, message):
    with pytest.raises(InputError, match=f"scenario 's': .*{message}"):
        regression("y ~ z1..z3", Regressors(["z1..z3"], **regressors), **scenario)
