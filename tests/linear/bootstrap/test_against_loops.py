"""Every resample's number equals that of a loop which refits a new data set."""

import itertools

import numpy as np
import pytest

import jsem
from tests.linear.bootstrap import loops
from tests.linear.real_data import KLEIN_EQUATIONS, KLEIN_IDENTITIES, klein

pytestmark = pytest.mark.long

FRAME, COUNT = loops.simulated(), 39
ONE, TWO, INSTRUMENTS = ["p", "x"], ["p", "q", "x"], ["z1", "z2", "z3"]
PANEL = {"cluster": "g", "absorb": ["firm", "year"], "weights": "w"}


def model(regressors):
    endogenous = [name for name in regressors if name != "x"]
    formula = "y ~ " + " + ".join(regressors)
    return jsem.System({"e": formula}, endogenous=endogenous, instruments=INSTRUMENTS)


@pytest.mark.parametrize(
    ("method", "regressors", "tested", "options"),
    [
        ("ols", ONE, "x", {"cov": "robust", "wild_weights": "mammen"}),
        ("ols", ONE, "p", {"interval": "equal-tailed"}),
        ("ols", TWO, "p", PANEL | {"wild_weights": "webb", "small_sample": True}),
        ("2sls", ONE, "p", {"cov": "robust", "interval": "equal-tailed"}),
        ("2sls", ONE, "x", {"cov": "robust", "absorb": ["year"], "weights": "w"}),
        ("2sls", ONE, "p", PANEL),
        ("2sls", ONE, "p", {}),
        ("2sls", TWO, "q", PANEL),
        ("liml", TWO, "p", {"cluster": "g", "wild_weights": "webb"}),
        ("fuller", ONE, "p", {"absorb": ["year"]}),
        ("kclass", ONE, "p", {"cov": "robust", "k": 1.02}),
    ],
)
def test_a_wild_bootstrap_and_the_ends_of_its_interval(method, regressors, tested, options):
    given = {"bootstrap": "wild", "resamples": COUNT, "hypothesis": f"{tested} = 0.1", "level": 0.8}
    fit = jsem.fit(model(regressors), FRAME, method, **given, **options)
    groups = fit._design.clusters if "cluster" in options else np.arange(90)
    instruments = regressors if method == "ols" else ["x", *INSTRUMENTS]
    data = loops.matrices(
        FRAME, tested, regressors, instruments, options.get("absorb", ()), options.get("weights")
    )
    name = options.get("wild_weights", "rademacher")
    weights = loops.weights_of(loops.keys(COUNT), name, groups.max() + 1)
    robust, symmetric = "cov" in options or "cluster" in options, "interval" not in options

    def loop(null):
        return loops.wild(method, *data, groups, null, weights, robust)

    (observed, ratios), row = loop(0.1), fit.bootstrap.iloc[0]
    # The fit's t-ratios have a small-sample factor, which the loop's do not.
    np.testing.assert_allclose(fit.resamples().iloc[:, 0] / row.statistic, ratios / observed, 1e-7)
    assert row.p_value == pytest.approx(loops.p_value(observed, ratios, symmetric))
    step = 1e-4 * (row.ci_high - row.ci_low)
    for end, outwards in ((row.ci_low, -step), (row.ci_high, step)):
        assert loops.p_value(*loop(end - outwards), symmetric) > 0.2
        assert loops.p_value(*loop(end + outwards), symmetric) <= 0.2


def test_the_unrestricted_wild_bootstrap_is_the_restricted_one_at_the_estimate():
    options = {"cov": "robust", "resamples": COUNT, "level": 0.8}
    fit = jsem.fit(model(ONE), FRAME, "2sls", bootstrap="wild-unrestricted", **options)
    row, data = fit.bootstrap.iloc[0], loops.matrices(FRAME, "p", ONE, ["x", *INSTRUMENTS])
    weights = loops.weights_of(loops.keys(COUNT), "rademacher", 90)
    _, ratios = loops.wild("2sls", *data, np.arange(90), row.estimate, weights)
    np.testing.assert_allclose(fit.resamples().iloc[:, 0], ratios, rtol=1e-7)
    half = np.sort(abs(ratios))[31] * row.estimate / row.statistic
    assert [row.ci_low, row.ci_high] == pytest.approx([row.estimate - half, row.estimate + half])


@pytest.mark.parametrize("method", ["ols", "2sls"])
def test_few_clusters_are_enumerated(method):
    fit = jsem.fit(model(ONE), FRAME, method, cluster="g", bootstrap="wild", hypothesis="p", seed=3)
    weights = np.array(list(itertools.product([-1, 1], repeat=9)))
    data = loops.matrices(FRAME, "p", ONE, ONE if method == "ols" else ["x", *INSTRUMENTS])
    observed, ratios = loops.wild(method, *data, FRAME["g"].to_numpy(), 0, weights)
    np.testing.assert_allclose(np.sort(fit.resamples().iloc[:, 0]), np.sort(ratios), atol=1e-8)
    assert fit.bootstrap.p_value[0] == np.mean(abs(ratios) > abs(observed) - 1e-9)
    assert "all 512 resamples" in " ".join(fit.summary().split())


def test_a_combination_is_a_coefficient_of_the_recombined_regressors():
    options = {"cov": "robust", "bootstrap": "wild", "resamples": COUNT}
    own = jsem.fit(model(ONE), FRAME, "2sls", hypothesis="2 * x - p = 0.5", **options).bootstrap
    recombined = FRAME.assign(x=FRAME.x / 2, p=FRAME.p + FRAME.x / 2)
    other = jsem.fit(model(ONE), recombined, "2sls", hypothesis="x = 0.5", **options).bootstrap
    numbers = ["estimate", "null", "statistic", "p_value", "ci_low", "ci_high"]
    np.testing.assert_allclose(own[numbers], other[numbers], rtol=1e-5)
    assert own.term[0] == "- p + 2 * x"


def refits(system, frame, method, groups, count, **options):
    """A cluster that is drawn twice is two clusters, with firms of their own."""
    tables = []
    for drawn in loops.indices_of(loops.keys(count), groups.max() + 1):
        rows = [np.flatnonzero(groups == own) for own in drawn]
        labels = np.arange(len(rows)).repeat(list(map(len, rows)))
        new = frame.iloc[np.concatenate(rows)].reset_index(drop=True)
        if "cluster" in options:
            new = new.assign(g=labels, firm=new["firm"] + 100 * labels)
        try:
            tables.append(jsem.fit(system, new, method, **options).to_frame().iloc[:, 2:4])
        except jsem.InputError:
            tables.append(np.full((sum(system.layout.sizes), 2), np.nan))
    return np.moveaxis(np.array(tables), 2, 0)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("gmm", {"weights": "w"}),
        ("liml", PANEL | {"small_sample": True}),
        ("ols", {"absorb": ["year"], "cov": "robust"}),
    ],
)
def test_the_pairs_bootstrap(method, options):
    given = {"bootstrap": "pairs", "resamples": 19, "level": 0.8, "interval": "equal-tailed"}
    fit = jsem.fit(model(ONE), FRAME, method, **given, **options)
    groups = fit._design.clusters if "cluster" in options else np.arange(90)
    estimates, errors = refits(model(ONE), FRAME, method, groups, 19, **options)
    np.testing.assert_allclose(fit.resamples(), estimates, rtol=1e-8)
    own, found = fit.to_frame(), fit.bootstrap
    ratios = np.sort((estimates - own.estimate.to_numpy()) / errors, axis=0)
    np.testing.assert_allclose(found.ci_low, own.estimate - ratios[-2] * own.std_error, rtol=1e-7)
    np.testing.assert_allclose(found.ci_high, own.estimate - ratios[1] * own.std_error, rtol=1e-7)
    np.testing.assert_allclose(found.std_error, estimates.std(axis=0, ddof=1))
    expected = [loops.p_value(t, r, False) for t, r in zip(own.statistic, ratios.T, strict=True)]
    np.testing.assert_allclose(found.p_value, expected)


def test_pairs_of_a_system_with_identities_and_lags():
    """A resample of Klein's 21 years has fewer distinct rows than the model has variables."""
    frame, given = klein(), {"resamples": 19, "level": 0.8, "interval": "percentile"}
    system = jsem.System(KLEIN_EQUATIONS, identities=KLEIN_IDENTITIES)
    fit = jsem.fit(system, frame, "3sls", bootstrap="pairs", time="year", **given)
    lags = {f"lag_{name}": frame[name].shift() for name in ("cprofits", "capital", "gnp")}

    def static(formula):
        return formula.replace("lag(", "lag_").replace(")", "")

    plain = jsem.System(
        {name: static(formula) for name, formula in KLEIN_EQUATIONS.items()},
        identities=list(map(static, KLEIN_IDENTITIES)),
    )
    estimates, _ = refits(plain, frame.assign(**lags)[1:], "3sls", np.arange(21), 19)
    np.testing.assert_allclose(fit.resamples(), estimates, rtol=1e-6)
    ends = np.sort(estimates, axis=0)[[1, -2]].T
    np.testing.assert_allclose(fit.bootstrap[["ci_low", "ci_high"]], ends, rtol=1e-6)
    assert "keeps its observed lags" in " ".join(fit.notices)


def test_a_resample_fails_where_its_fit_would_and_is_counted():
    frame = FRAME.assign(x=np.arange(90) < 2)
    fit = jsem.fit(model(ONE), frame, "ols", bootstrap="pairs", resamples=COUNT)
    estimates, _ = refits(model(ONE), frame, "ols", np.arange(90), COUNT)
    np.testing.assert_allclose(fit.resamples(), estimates, rtol=1e-8)
    failed = np.isnan(estimates[:, 0]).sum()
    assert failed > 0
    assert list(fit.bootstrap.failed) == [failed] * 3
    assert f"{failed} of 39 resamples failed" in " ".join(fit.notices)
