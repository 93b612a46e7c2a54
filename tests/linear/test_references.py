import json

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS, IVLIML
from linearmodels.system import IV3SLS
from numpy.testing import assert_allclose

import jsem

KLEIN = jsem.System(
    {
        "Consumption": "consump ~ corpProf + corpProfLag + wages",
        "Investment": "invest ~ corpProf + corpProfLag + capitalLag",
        "PrivateWages": "privWage ~ gnp + gnpLag + trend",
    },
    identities=[
        "gnp = consump + invest + govExp",
        "corpProf = gnp - taxes - privWage",
        "wages = privWage + govWage",
    ],
)


@pytest.mark.parametrize("method", ["ols", "2sls", "liml", "3sls"])
def test_klein(data, method):
    results = json.loads((data / "systems/klein_reference.json").read_text())["results"]
    references = [result for result in results if result["method"].lower() == method]
    fit = jsem.fit(
        KLEIN, pd.read_csv(data / "systems/klein.csv"), method, small_sample=method == "ols"
    )
    frame = fit.to_frame().set_index(["equation", "term"])
    assert (fit.nobs, fit.notices) == (21, ())
    assert references
    for reference in references:
        # Stata held the data in float32. The others print seven decimals or more.
        tolerance = (
            {"rtol": 1e-5} if "Stata" in reference["software"] else {"rtol": 0, "atol": 6e-8}
        )
        for name, equation in reference["equations"].items():
            expected = pd.DataFrame(equation)[["coef", "se"]]
            assert_allclose(
                frame.loc[name].loc[expected.index, ["estimate", "std_error"]],
                expected,
                **tolerance,
            )
        if "sigma_residuals" in reference:
            assert_allclose(fit.error_covariance, reference["sigma_residuals"], atol=6e-7)


@pytest.mark.parametrize("method", ["ols", "2sls", "liml", "3sls"])
def test_longley_keeps_nine_digits(data, method):
    (reference,) = json.loads((data / "systems/longley_reference.json").read_text())["results"]
    system = jsem.System({"employed": "y ~ x1 + x2 + x3 + x4 + x5 + x6"})
    frame = jsem.fit(
        system, pd.read_csv(data / "systems/longley.csv"), method, small_sample=True
    ).to_frame()
    assert_allclose(frame["estimate"], frame["term"].map(reference["coef"]), rtol=1e-9)
    assert_allclose(frame["std_error"], frame["term"].map(reference["se"]), rtol=1e-9)


def random_system(seed):
    """Equations with and without a constant, exogenous regressors and endogenous ones."""
    generator = np.random.default_rng(seed)
    count, rows = 1 + seed % 4, 150
    x, y = [f"x{i}" for i in range(6)], [f"y{i}" for i in range(count + 2)]
    frame = pd.DataFrame(generator.normal(size=(rows, 6)), columns=x).assign(Intercept=1.0)
    errors = generator.normal(size=(rows, len(y))) @ generator.normal(size=(len(y), len(y)))
    frame[y] = frame[x].to_numpy() @ generator.normal(size=(6, len(y))) + errors
    formulas = {}
    for index in range(count):
        exogenous = generator.choice(x, (seed + index) % 3, replace=False)
        others = y[:index] + y[index + 1 :]
        endogenous = generator.choice(
            others, generator.integers(not len(exogenous), 3), replace=False
        )
        terms = generator.permutation([*exogenous, *endogenous])
        formulas[f"e{index}"] = f"y{index} ~ {generator.integers(2)} + " + " + ".join(terms)
    used = [name for name in y if any(name in formula for formula in formulas.values())]
    return jsem.System(formulas, endogenous=used, instruments=x), frame


def peer_fit(system, frame, method, small_sample):
    options = {"cov_type": "unadjusted", "debiased": small_sample}
    blocks = {}
    for equation in system.equations:
        exogenous = [t for t in equation.terms if method == "ols" or t in system.instruments]
        endogenous = [t for t in equation.terms if t not in exogenous]
        excluded = [
            z for z in system.instruments if z not in exogenous and (endogenous or method == "3sls")
        ]
        parts = {"exog": exogenous, "endog": endogenous, "instruments": excluded}
        blocks[equation.name] = {"dependent": frame[equation.outcome]} | {
            key: frame[names] if names else None for key, names in parts.items()
        }
    if method == "3sls":
        fit = IV3SLS(blocks).fit(method="gls", **options)
        return fit.params, fit.std_errors
    fits = {
        name: (IVLIML if method == "liml" else IV2SLS)(**b).fit(**options)
        for name, b in blocks.items()
    }
    return [
        pd.concat([getattr(fit, figure).add_prefix(f"{name}_") for name, fit in fits.items()])
        for figure in ("params", "std_errors")
    ]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("method", ["ols", "2sls", "liml", "3sls"])
def test_random_systems_match_linearmodels(seed, method):
    (system, frame), small_sample = random_system(seed), seed >= 6
    ours = jsem.fit(system, frame, method, small_sample=small_sample).to_frame()
    names = ours["equation"] + "_" + ours["term"]
    estimates, std_errors = peer_fit(system, frame, method, small_sample)
    assert_allclose(ours["estimate"], estimates[names], rtol=1e-8)
    assert_allclose(ours["std_error"], std_errors[names], rtol=1e-8)


def test_cross_equation_covariance_of_ols():
    system, frame = random_system(1)
    fit = jsem.fit(system, frame, "ols")
    first, second = (np.linalg.pinv(frame[list(equation.terms)]) for equation in system.equations)
    expected = fit.error_covariance.loc["e0", "e1"] * first @ second.T
    assert_allclose(fit.covariance.loc["e0", "e1"], expected, atol=1e-14)
