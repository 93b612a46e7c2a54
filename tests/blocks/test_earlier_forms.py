"""The structural and partial reduced forms, and the order of the estimators in each."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jsem
from jsem.blocks.methods import METHODS
from jsem.io.examples import EXAMPLES
from jsem.study.systems.moments import orders
from jsem_kernels.linalg import Eager
from tests.blocks.designs import (
    CHAIN,
    ECONOMY,
    FRAME,
    assert_covariance,
    chain_frame,
    chain_study,
    population_frame,
)
from tests.support import KLEIN, assert_within

pytestmark = pytest.mark.long

PARTIAL = "partial-reduced-form"
UPSTREAM, GIVEN = ["Intercept", "exports", "spending"], ["Intercept", "wage", "fuel", "income"]


def estimates(fit):
    return fit.to_frame().set_index(["equation", "term"])["estimate"]


@pytest.mark.parametrize("method", ["recursive", "partial-2sls"])
def test_the_partial_form_is_lemmas_one_and_four(method):
    x, x2, z = (FRAME[names].to_numpy() for names in (list(ECONOMY.instruments), UPSTREAM, GIVEN))
    y1, y2 = FRAME[["q", "p"]].to_numpy(), FRAME[["income"]].to_numpy()
    fitted = z if method == "recursive" else x @ np.linalg.pinv(x) @ z
    gamma, delta = np.linalg.pinv(x2) @ y2, np.linalg.pinv(fitted) @ y1
    sigmas = [u.T @ u / len(u) for u in (y2 - x2 @ gamma, y1 - z @ delta)]
    covariances = [
        np.kron(s, np.linalg.inv(w.T @ w)) for s, w in zip(sigmas, (x2, fitted), strict=True)
    ]
    ours = jsem.reduced_form(ECONOMY, FRAME, method).partial_form()
    names = [("income", n) for n in UPSTREAM] + [(v, n) for v in ("q", "p") for n in GIVEN]
    assert list(estimates(ours).index) == names
    assert_allclose(estimates(ours), np.r_[gamma.ravel(), delta.T.ravel()])
    assert_allclose(ours.covariance, block_diag(*covariances), atol=1e-14)
    assert_allclose(ours.error_covariance, block_diag(*sigmas))


@pytest.mark.parametrize("cov", ["unadjusted", "robust"])
def test_the_structural_form_is_linearmodels_3sls_in_each_block(cov):
    from linearmodels import IV3SLS

    blocks = [
        {
            "demand": "q ~ 1 + income + [p ~ wage + fuel]",
            "supply": "q ~ 1 + wage + fuel + [p ~ income]",
        },
        {"income": "income ~ 1 + exports + spending"},
    ]
    peers = [IV3SLS.from_formula(own, FRAME).fit(method="gls", cov_type=cov) for own in blocks]
    names = [tuple(name.split("_")) for peer in peers for name in peer.params.index]
    ours = jsem.reduced_form(ECONOMY, FRAME, "structural", cov=cov).structural_form()
    assert_allclose(estimates(ours)[names], pd.concat(peer.params for peer in peers))
    assert_allclose(
        ours.covariance.loc[names, names], block_diag(*(p.cov for p in peers)), 1e-6, 1e-12
    )


@pytest.mark.parametrize("within", ["3sls", "fiml"])
def test_the_partial_form_solves_each_block_with_the_delta_method(within):
    def solve(phi):
        """Equation 5, by hand."""
        demand_p, demand_total, first, last_q, last_x, supply_p, x2, x3, x1, x5 = phi
        price = np.array([-x2, -x3, demand_total]) / (supply_p - demand_p)
        quantity = demand_p * price + [0, 0, demand_total]
        return np.r_[first, 0, 0, 0, x1, x5, quantity, price, last_x, last_q, 0]

    fit = jsem.reduced_form(CHAIN, chain_frame(), "structural", within=within)
    structural, partial = fit.structural_form(), fit.partial_form()
    phi = estimates(structural).to_numpy()
    derivative = np.transpose([solve(phi + step).imag for step in 1e-20j * np.eye(len(phi))]) * 1e20
    assert_allclose(estimates(partial), solve(phi))
    assert_allclose(
        partial.covariance, derivative @ structural.covariance.to_numpy() @ derivative.T, atol=1e-15
    )


def formula(frame, target, label):
    if label in ("2sls", "3sls"):
        return jsem.fit(CHAIN, frame, label)
    method, _, within = label.partition(" ")
    fit = jsem.reduced_form(CHAIN, frame, method, within=within or None)
    return fit.partial_form() if target == PARTIAL else fit.structural_form()


@pytest.mark.parametrize(
    ("target", "ranked", "other"),
    [
        ("structural", ["structural", "3sls", "2sls"], {"method": "structural", "within": "fiml"}),
        (PARTIAL, ["structural", "recursive", "partial-2sls"], {"method": "3sls"}),
    ],
)
def test_simulated_covariances_match_the_formulas_in_their_order(target, ranked, other):
    size, count = 1_000_000, 4000
    study = chain_study([*ranked, other | {"label": "other"}], size, target=target)
    result, frame = study.run(replicates=count, devices=1), population_frame(study, size)
    simulated = {label: result.estimates("s", size, label) for label in [*ranked, "other"]}
    fits = {label: formula(frame, target, label) for label in ranked}
    if "within" in other:
        fits["other"] = formula(frame, target, "structural fiml")
    expected = {label: fit.covariance.to_numpy() * len(frame) / size for label, fit in fits.items()}
    for label, covariance in expected.items():
        assert list(simulated[label].columns) == list(fits[label].covariance.columns)
        assert_covariance(simulated[label], covariance)

    # The table of a fit ranks these same covariances, strictly.
    table = jsem.reduced_form(CHAIN, frame, "direct").efficiency_by_form.query("form == @target")
    assert table["order"].tolist() == [*(f"more efficient than {m}" for m in ranked[1:]), ""]
    ratios = [np.mean(np.diag(expected[m]) / np.diag(expected[ranked[-1]])) for m in ranked]
    assert_allclose(table["relative_variance"], ratios)
    gaps = np.diff([expected[label] * size for label in ranked], axis=0)
    assert np.linalg.eigvalsh(gaps).min() > -1e-9

    rows = result.to_frame()
    fixed = rows["variance"] == 0
    assert (rows["coverage"][fixed] == 1).all()
    assert_within(rows["bias"][~fixed], 0, rows["bias_mcse"][~fixed])
    assert_within(rows["coverage"][~fixed], 0.95, rows["coverage_mcse"][~fixed])


def test_robust_covariances_cover_under_heteroskedasticity():
    (part,) = (bundled := jsem.read_study("efficiency-order-partial"))._parts
    settings = {k: v for k, v in vars(part.scenarios[0]).items() if k != "name"}
    rows = (
        jsem.Study(
            bundled.system,
            coefficients=part._coefficients,
            scenarios=[jsem.Scenario("s", **settings | {"heteroskedastic": {"wage": 0.8}})],
            sample_sizes=[600],
            estimators=["recursive", {"method": "structural", "cov": "robust"}],
            target=PARTIAL,
        )
        .run(replicates=1500, devices=1)
        .to_frame()
    )
    robust = rows.query("estimator == 'structural'")
    assert_within(robust["coverage"], 0.95, robust["coverage_mcse"])
    assert (rows.query("estimator == 'recursive' and term == 'wage'")["coverage"] < 0.92).all()


@pytest.mark.parametrize("name", METHODS)
def test_the_core_functions_give_the_forms_of_a_fit(name):
    sample = jsem.linear.Sample(Eager(FRAME[list(ECONOMY.variables)].to_numpy()).r_factor(), 200.0)
    function, layout = METHODS[name].function, jsem.blocks.layout_of(ECONOMY)
    fit = jsem.reduced_form(ECONOMY, FRAME, name)
    assert_allclose(function(layout, sample).covariance, fit.covariance, atol=1e-14)
    for form, of_fit in ((PARTIAL, fit.partial_form), ("structural", fit.structural_form)):
        if form in METHODS[name].forms:
            assert_allclose(function(layout, sample, form=form).coefficients, estimates(of_fit()))
        else:
            with pytest.raises(
                jsem.InputError, match=f"{name}' does not estimate the .* Use struc"
            ):
                of_fit()
    with pytest.raises(ValueError, match="form must be one of"):
        jsem.blocks.recursive(layout, sample, form="structural")


def test_units_change_neither_the_order_nor_any_t_ratio():
    plain = chain_frame()
    scaled = plain.assign(p=plain.p * 1e-2, q=plain.q * 1e9, x2=plain.x2 * 1e-6)
    one, other = (jsem.reduced_form(CHAIN, frame, "structural") for frame in (plain, scaled))
    pd.testing.assert_frame_equal(one.efficiency_by_form, other.efficiency_by_form)
    for key in ("coefficients", "partial_coefficients", "structural_coefficients"):
        assert_allclose(one.tables()[key]["statistic"], other.tables()[key]["statistic"], 1e-6)


def test_in_one_block_the_earlier_forms_are_the_reduced_form_and_3sls(data):
    table = pd.read_csv(data / "systems/klein.csv")
    fit = jsem.reduced_form(KLEIN, table, "structural", small_sample=True)
    plain = jsem.fit(KLEIN, table, "3sls", small_sample=True)
    pd.testing.assert_frame_equal(fit.structural_form().to_frame(), plain.to_frame())
    pd.testing.assert_frame_equal(fit.partial_form().to_frame(), fit.to_frame())
    assert fit.efficiency_by_form["order"][0] == "equal to 3sls"
    assert "Partial reduced form" not in fit.summary()


def test_the_command_prints_and_saves_every_form(command, tmp_path):
    files = [EXAMPLES / "linear" / name for name in ("economy.toml", "simulated-economy.csv")]
    document = command.json("reduced-form", *files, "--method", "structural", "--out", tmp_path)
    fit, summary = jsem.reduced_form(ECONOMY, FRAME, "structural"), jsem.load(tmp_path).summary()
    for prefix, form in (("partial_", fit.partial_form()), ("structural_", fit.structural_form())):
        saved = pd.read_csv(tmp_path / f"{prefix}coefficients.csv")
        pd.testing.assert_frame_equal(saved, form.to_frame())
        assert_allclose(document[f"{prefix}covariance"], form.covariance, atol=1e-15)
        assert all(section in summary for section in form.summary().split("\n\n")[:2])
    assert_allclose(document["covariance"], fit.covariance, atol=1e-15)
    assert len(document["efficiency_by_form"]) == 10
    assert "more efficient than 3sls" in summary
    assert "partial_coefficients" not in command.json("reduced-form", *files, "--method", "direct")


@pytest.mark.parametrize(
    ("form", "method", "expected"),
    [
        # A block has fewer surplus instruments than the system. Least squares has T - k moments.
        ("structural", "3sls", {"demand": 4, "supply": 3, "last": 4, "first": np.inf}),
        ("structural", "structural", {"demand": 1, "supply": 0, "last": 48, "first": np.inf}),
        # A loop leaves none, and the partial form keeps that from the block downstream.
        (PARTIAL, "structural", {"a": 47, "q": 0, "p": 0, "c": 47}),
        (PARTIAL, "recursive", {"a": 47, "q": 47, "p": 47, "c": 47}),
        (PARTIAL, "partial-2sls", {"a": 47, "q": 2, "p": 2, "c": 3}),
        (PARTIAL, "fiml", {"a": 47, "q": 0, "p": 0, "c": 0}),
        ("reduced-form", "structural", {"a": 44, "q": 0, "p": 0, "c": 0}),
    ],
)
def test_the_moments_that_each_form_has(form, method, expected):
    (part,) = chain_study([method], 50, target=form)._parts
    found = orders(CHAIN, form, part.estimators[0].method, 50, redrawn=False)
    by_equation = dict(zip((equation for equation, _ in part.names), found, strict=True))
    assert {name: by_equation[name] for name in expected} == expected


@pytest.mark.parametrize(
    ("method", "target"), [("direct", PARTIAL), ("gibbs", PARTIAL), ("recursive", "structural")]
)
def test_a_study_refuses_a_form_that_a_method_does_not_estimate(method, target):
    with pytest.raises(jsem.InputError, match=f"'{method}' cannot estimate the {target}"):
        chain_study([method], 50, target=target)
