import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jsem
from jsem import InputError, System
from tests.support import MARKET, market_data


def test_roles():
    system = System(
        {"e": "y ~ 0 + w + `odd name`"},
        instruments=["z"],
        identities=["w = 2*y - 1.5e-1 * g + g + 3"],
    )
    assert system.endogenous == ("y", "w")
    assert system.instruments == ("Intercept", "odd name", "g", "z")
    assert system.identities[0].weights == pytest.approx((2, 0.85, 3))
    assert System({"e": "y ~ x - 1"}).instruments == ("x",)
    assert System({"e": "y ~ 0 + x", "f": "v ~ y"}).instruments == ("Intercept", "x")


@pytest.mark.parametrize(
    "formula",
    ["y ~ __import__('os').getcwd()", "y ~ {1/0}", "y ~ a*b", "y ~ .", "y + v ~ x", "x", "~ x",
     "y ~ x ~ v", "y ~ 0", "y ~ y", "y ~ `x", "y ~ x +", "y ~ 2", "y ~ Intercept", "y ~ a b", 3],
)  # fmt: skip
def test_bad_formulas_are_refused_by_name(formula):
    with pytest.raises(InputError, match="equation 'demand'"):
        System({"demand": formula})


@pytest.mark.parametrize(
    "text", ["y", "y =", "y = a b", "y = a * b", "y = a +", "y = y + a", "2 = a"]
)
def test_bad_identities_are_refused(text):
    with pytest.raises(InputError, match="identity"):
        System({"e": "v ~ y"}, identities=[text])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"endogenous": ["p"], "instruments": ["p"]}, "'p' is endogenous, so it cannot also be"),
        ({"endogenous": ["incme"]}, "Did you mean 'income'"),
        ({"endogenous": "p"}, "must be a list"),
    ],
)
def test_roles_are_checked_by_name(options, message):
    with pytest.raises(InputError, match=message):
        System({"demand": "q ~ p + income"}, **options)


@pytest.mark.parametrize(
    ("equations", "endogenous", "method", "message"),
    [
        ({"d": "q ~ p + income", "s": "q ~ p"}, ["p"], "2sls", "equation 'd' is not identified"),
        ({"d": "q ~ p + income", "s": "q ~ p + wage"}, [], "3sls", "under 'endogenous'"),
        (
            {"a": "q ~ p + fuel", "b": "p ~ income + wage", "c": "fuel ~ 0 + p"},
            [],
            "liml",
            r"equation 'a' is not identified \(rank condition\)",
        ),
        ({"d": "q ~ p + income", "s": "p ~ q + wage"}, [], "gibbs", "triangular.*loop"),
        ({"d": "q ~ p + income", "s": "q ~ p + wage"}, ["p"], "gibbs", "triangular.*'q'"),
        ({"d": "q ~ Income"}, [], "ols", "equation 'd' needs a column 'Income'.*mean 'income'"),
        ({"d": "q ~ p"}, [], "osl", "unknown method 'osl'. Did you mean 'ols'"),
    ],
)
def test_systems_that_cannot_be_estimated(equations, endogenous, method, message):
    with pytest.raises(InputError, match=message):
        jsem.fit(System(equations, endogenous=endogenous), market_data(), method)


@pytest.mark.parametrize(
    ("change", "method", "message"),
    [
        (
            lambda f: f.assign(fuel=2 * f.wage + 1),
            "ols",
            "'supply' has collinear.*'fuel'.*'Intercept', 'wage'",
        ),
        (lambda f: f.assign(fuel=0), "ols", "'fuel' is zero in every row"),
        (lambda f: f.assign(income=f.wage - f.fuel), "2sls", "instruments are collinear"),
        (lambda f: f.assign(q=f.p + f.income), "3sls", "'demand' fits exactly"),
        (lambda f: f.assign(p=f.p.where(f.index != 7, np.inf)), "ols", "column 'p', row 7"),
        (
            lambda f: f.assign(p=f.p.astype(object).where(f.index != 3, "1_0")),
            "ols",
            "row 3: '1_0'",
        ),
        (lambda f: f.assign(p=np.nan), "ols", "'p' has no values"),
        (lambda f: f.head(4), "ols", "'supply' has 4 coefficients"),
        (lambda f: pd.concat([f, f[["p"]]], axis=1), "ols", "2 columns named 'p'"),
    ],
)
def test_data_that_cannot_be_used(change, method, message):
    with pytest.raises(InputError, match=message):
        jsem.fit(MARKET, change(pd.DataFrame(market_data())), method)


def test_singular_residual_covariance_names_the_equations():
    frame = pd.DataFrame(market_data()).assign(rest=lambda f: 1 - f.q)
    with pytest.raises(
        InputError, match=r"not positive definite.*'b' is a linear combination of 'a'"
    ):
        jsem.fit(System({"a": "q ~ wage", "b": "rest ~ wage"}), frame, "3sls")


def test_an_option_of_another_method_is_refused():
    with pytest.raises(InputError, match="'draws' does not apply to the method 'ols'"):
        jsem.fit(MARKET, market_data(), "ols", draws=100)


def test_one_mask_drops_rows_across_blocks_and_reports_them():
    frame = pd.DataFrame(market_data(rows=20_000))
    frame.loc[[5, 15_000], "fuel"] = np.nan
    fit = jsem.fit(MARKET, frame, "ols")
    kept = frame.dropna().assign(one=1)
    expected = np.linalg.lstsq(kept[["one", "p", "income"]], kept["q"])[0]
    assert_allclose(fit.to_frame()["estimate"][:3], expected, rtol=1e-10)
    assert "19,998 rows used, 2 dropped for missing values (row 5, row 15000)" in fit.summary()


def test_an_identity_that_the_data_break_is_reported():
    system = System({"d": "q ~ p + income"}, identities=["p = wage + fuel"])
    assert (
        "do not satisfy the identity 'p = wage + fuel'"
        in jsem.fit(system, market_data(), "2sls").summary()
    )


def test_precision_holds_for_one_call_only():
    double, single = (
        jsem.fit(MARKET, market_data(), "3sls", precision=p) for p in ("float64", "float32")
    )
    assert double.covariance.to_numpy().dtype == np.float64
    assert single.covariance.to_numpy().dtype == np.float32
    assert_allclose(single.to_frame()["estimate"], double.to_frame()["estimate"], rtol=1e-4)
    assert not jax.config.jax_enable_x64
