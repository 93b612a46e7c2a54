"""Estimators and diagnostics against their definitions, computed slowly, and against peers."""

import warnings

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from linearmodels.system import SUR
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.stats.diagnostic import het_breuschpagan

import jsem
from tests.support import MARKET, assert_within, market_data

with warnings.catch_warnings(action="ignore"):
    from ivmodels import tests as ivmodels

FRAME = pd.DataFrame(market_data(rows=80)).assign(Intercept=1.0)
EQUATIONS = {"demand": "q ~ p + income", "supply": "q ~ p + wage + fuel"}
Z = FRAME[["Intercept", "income", "wage", "fuel"]].to_numpy()
X, Y = FRAME[["Intercept", "p", "income"]].to_numpy(), FRAME["q"].to_numpy()
M = np.eye(80) - Z @ np.linalg.pinv(Z)


def weak_data(seed, strength, regressors=1):
    generator = np.random.default_rng(seed)
    z, v = generator.normal(size=(100, 4)), generator.normal(size=(100, regressors))
    x = z @ (strength * generator.normal(size=(4, regressors))) + v
    y = x.sum(axis=1) + v[:, 0] + generator.normal(size=100)
    names = [f"x{i}" for i in range(regressors)]
    system = jsem.System(
        {"e": "y ~ " + " + ".join(names)}, endogenous=names, instruments=list("abcd")
    )
    return system, dict(zip(["y", *names, *"abcd"], [y, *x.T, *z.T], strict=True)), (z, x, y)


@pytest.mark.parametrize("k", [0, 0.5, 1.05, None])
def test_k_class_and_its_sandwich(k):
    fit = jsem.fit(MARKET, FRAME, "kclass", k=k, cov="robust").to_frame()[:3]
    weighted = X - (1 if k is None else k) * M @ X  # Nagar's k is 1 with one surplus instrument.
    bread = np.linalg.inv(weighted.T @ X)
    expected = bread @ weighted.T @ Y
    scores = weighted * (Y - X @ expected)[:, None]
    assert_allclose(fit["estimate"], expected)
    assert_allclose(fit["std_error"] ** 2, np.diag(bread @ scores.T @ scores @ bread))


@pytest.mark.parametrize("unscaled", [False, True])
def test_ridge_and_principal_components(unscaled):
    frame = FRAME.assign(fuel=5 * FRAME.wage + FRAME.fuel)
    x = frame[["p", "wage", "fuel"]].to_numpy()
    centred, system = x - x.mean(axis=0), jsem.System({"e": "q ~ p + wage + fuel"})
    scale = np.ones(3) if unscaled else np.linalg.norm(centred, axis=0)
    standard = centred / scale
    ols, squares = np.linalg.lstsq(standard, Y - Y.mean())[:2]
    k = 3 * squares[0] / 76 / (ols @ ols)
    leading = np.linalg.svd(standard)[2][:2].T
    for method, options, operator in [
        ("ridge", {}, np.linalg.solve(standard.T @ standard + k * np.eye(3), standard.T)),
        ("ridge", {"k": 2}, np.linalg.solve(standard.T @ standard + 2 * np.eye(3), standard.T)),
        ("pcr", {"components": 2}, leading @ np.linalg.pinv(standard @ leading)),
        *[("pcr", {}, leading @ np.linalg.pinv(standard @ leading))] * (not unscaled),
    ]:
        slopes = operator / scale[:, None]
        whole = np.vstack([1 / 80 - x.mean(axis=0) @ slopes, slopes])
        fit = jsem.fit(system, frame, method, unscaled=unscaled, **options)
        assert_allclose(fit.to_frame()["estimate"], whole @ Y)
        assert_allclose(
            fit.covariance, fit.error_covariance.iloc[0, 0] * whole @ whole.T, atol=1e-14
        )


def test_restricted_liml_minimises_the_variance_ratio():
    system = jsem.System(
        EQUATIONS, endogenous=["p"], restrictions=["demand[p] + 2 * income = 1", "fuel = 0.1"]
    )

    def ratio(free):
        e = Y - X @ [free[0], 1 - 2 * free[1], free[1]]
        return e @ e / (e @ M @ e)

    best = optimize.minimize(
        ratio, [10, 1], method="Nelder-Mead", options={"xatol": 1e-10, "fatol": 1e-15}
    )
    fit = jsem.fit(system, FRAME, "liml", small_sample=True)
    assert_allclose(fit.to_frame()["estimate"][[0, 2]], best.x, rtol=1e-6)
    assert fit.equations["k"][0] == pytest.approx(best.fun)
    assert fit.error_covariance.iloc[0, 0] == pytest.approx(fit.equations["rss"][0] / 78)
    assert fit.to_frame().iloc[-1][["estimate", "std_error"]].tolist() == pytest.approx([0.1, 0])


def test_restricted_fiml_maximises_the_likelihood():
    system = jsem.System(EQUATIONS, endogenous=["p"], restrictions=["demand[p] + supply[p] = 0"])

    def minus_log_likelihood(b):
        errors = np.c_[Y - X @ b[:3], Y - b[3] + b[1] * FRAME.p - Z[:, 2:] @ b[4:]]
        normal = stats.multivariate_normal(cov=errors.T @ errors / 80)
        return -normal.logpdf(errors).sum() - 80 * np.log(abs(2 * b[1]))

    best = optimize.minimize(
        minus_log_likelihood, [10, -1, 1, 2, -1, -0.5], jac="3-point", tol=1e-8
    )
    fit = jsem.fit(system, FRAME, "fiml")
    assert_allclose(fit.to_frame()["estimate"].drop(4), best.x, rtol=1e-5)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-8)


def test_fiml_of_one_equation_is_liml_even_with_useless_instruments():
    for seed in range(25):
        system, columns, _ = weak_data(seed, 0)
        fiml, liml = (jsem.fit(system, columns, method).to_frame() for method in ("fiml", "liml"))
        assert_allclose(fiml["estimate"][:2], liml["estimate"], rtol=1e-6)


def test_robust_fiml_errors_match_the_spread_under_heteroskedasticity():
    estimates, variances = [], []
    for seed in range(300):
        income, wage, fuel, u, v = np.random.default_rng(seed).normal(size=(5, 2000))
        u, v = u * wage, (v + u / 2) * income
        p = (income + wage + fuel + u - v) / 2
        columns = {"q": income - p + u, "p": p, "income": income, "wage": wage, "fuel": fuel}
        fit = jsem.fit(MARKET, columns, "fiml", cov="robust")._estimate
        estimates.append(fit.coefficients), variances.append(fit.std_errors**2)
    assert_within(
        np.var(estimates, axis=0, ddof=1) / np.mean(variances, axis=0), 1, np.sqrt(2 / 300)
    )


def test_predictions_residuals_and_wald():
    holed = FRAME.assign(fuel=FRAME.fuel.mask(FRAME.index == 4))
    fit = jsem.fit(MARKET, holed, "3sls")
    assert_allclose(fit.predict() + fit.residuals(), FRAME[["q", "q"]].drop(4))
    new = fit.predict(holed.drop(columns="q"))
    assert_allclose(new["demand"], X @ fit.to_frame()["estimate"][:3])
    assert new["supply"].isna().tolist() == (FRAME.index == 4).tolist()
    row = fit.to_frame().iloc[1]
    assert fit.wald("demand[p] = 0")["statistic"] == pytest.approx(row["statistic"] ** 2)
    assert fit.wald("demand[p] = 0")["p_value"] == pytest.approx(row["p_value"])


def test_diagnostics_match_linearmodels_and_statsmodels():
    tests = jsem.diagnose(MARKET, FRAME).tests.set_index(["equation", "test"])
    peer = IV2SLS(FRAME.q, FRAME[["Intercept", "income"]], FRAME.p, FRAME[["wage", "fuel"]]).fit(
        cov_type="unadjusted"
    )
    assert_allclose(
        tests.loc[("demand", "sargan"), ["statistic", "p_value"]].tolist(),
        [peer.sargan.stat, peer.sargan.pval],
    )
    assert tests.loc[("demand", "heteroskedasticity"), "statistic"] == pytest.approx(
        het_breuschpagan(peer.resids, Z)[0]
    )
    squares = [np.linalg.lstsq(x, Y)[1][0] for x in (X, np.c_[X, M @ FRAME.p])]
    assert tests.loc[("demand", "wu-hausman"), "statistic"] == pytest.approx(
        (squares[0] / squares[1] - 1) * 76
    )
    first = [np.linalg.lstsq(z, FRAME.p)[1][0] for z in (Z[:, :2], Z)]
    assert tests.loc[("demand", "first-stage-f"), "statistic"] == pytest.approx(
        (first[0] / first[1] - 1) * 38
    )
    plain = {"a": "q ~ 1 + income", "b": "p ~ 1 + wage"}
    ours = jsem.fit(jsem.System(plain), FRAME, "sur").tests.set_index("test")
    assert ours.loc["breusch-pagan", "statistic"] == pytest.approx(
        SUR.from_formula(plain, FRAME).fit().breusch_pagan().stat
    )


def test_sets_match_ivmodels_and_take_every_shape():
    shapes = set()
    for seed in range(40):
        system, columns, (z, x, y) = weak_data(seed, [0.05, 0.15, 0.4][seed % 3])
        found = jsem.diagnose(system, columns, level=0.8)
        rubin, ratio = (found.confidence_set("e", "x0", test) for test in ("anderson-rubin", "clr"))
        shapes.add((len(rubin.pieces), rubin.is_bounded))
        for value in (-30, 0, 1, 1.5, 30):
            assert (value in rubin) == (
                ivmodels.anderson_rubin_test(z, x, y, np.array([value]), critical_values="f")[1]
                > 0.2
            )
        for end in np.ravel(ratio.pieces)[np.isfinite(np.ravel(ratio.pieces))]:
            assert ivmodels.conditional_likelihood_ratio_test(z, x, y, np.array([end]))[
                1
            ] == pytest.approx(0.2, abs=1e-4)
    assert shapes == {(0, True), (1, True), (1, False), (2, False)}


def test_two_endogenous_regressors_match_ivmodels():
    system, columns, (z, x, y) = weak_data(1, 0.6, regressors=2)
    found = jsem.diagnose(system, columns)
    tests = found.tests.set_index("test")
    assert 4 * tests.loc["cragg-donald", "statistic"] == pytest.approx(ivmodels.rank_test(z, x)[0])
    assert tests.loc["clr", "statistic"] == pytest.approx(
        ivmodels.likelihood_ratio_test(z, x, y, np.zeros(2))[0]
    )
    ((low, high),) = found.confidence_set("e", "x0")
    for end in (low, high):
        statistic, _ = ivmodels.anderson_rubin_test(z, x[:, :1], y, np.array([end]), W=x[:, 1:])
        assert statistic == pytest.approx(stats.f(3, 95).ppf(0.95))


def test_diagnose_reports_what_fit_refuses():
    system = jsem.System(
        {"d": "q ~ p + income + wage + fuel", "s": "q ~ p + wage + fuel"}, endogenous=["p"]
    )
    found = jsem.diagnose(system, FRAME)
    assert found.identification["status"].tolist() == ["not identified", "just identified"]
    assert set(found.tests["equation"]) == {"s"}
    collinear = jsem.diagnose(MARKET, FRAME.assign(fuel=2 * FRAME.wage))
    assert np.isinf(collinear.collinearity.query("equation == 'supply'")["vif"]).tolist() == [
        False,
        True,
        True,
    ]
    assert "instruments are collinear" in collinear.summary()
    assert collinear.to_dict()["conditioning"][1]["verdict"] == "severe"
    assert collinear.plot().axes
    values = np.linalg.eigvalsh(FRAME[["p", "wage", "fuel"]].corr())
    assert found.conditioning.iloc[1, 1:3].tolist() == pytest.approx(
        [values[-1] / values[0], values.prod()]
    )
