"""A study's posterior medians and its two places for the Wishart prior, against quadrature."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jsem
from jsem.study.systems.core.bayesian import median
from tests.support import KLEIN, Z_LIMIT, assert_mean, assert_within

pytestmark = pytest.mark.long

JUST = jsem.System({"first": "y1 ~ 0 + y2", "second": "y2 ~ 0 + x"})
LOOP = jsem.System({"first": "y1 ~ 0 + y2 + x", "second": "y2 ~ 0 + y1 + z"})
REGRESSORS = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 2)), columns=["x", "z"])
SCALE = np.array([[9.0, -3.0], [-3.0, 4.0]])
# Strong enough for its place to matter.
PRIORS = {"variance": 2.0, "degrees": 5, "scale": SCALE.tolist()}


def study_of(system, estimators, scale=1):
    slopes = {"first": {"y2": 0.8, "x": 1.0}, "second": {"y1": -0.5, "x": 1.5, "z": 1.5}}
    scenario = jsem.Scenario(
        "s", error_covariance=[[1, 0.5], [0.5, 2]], exogenous=scale * REGRESSORS
    )
    return jsem.Study(
        system,
        coefficients={e.name: {t: slopes[e.name][t] for t in e.terms} for e in system.equations},
        scenarios=[scenario],
        sample_sizes=[12],
        estimators=[{"method": "gibbs"} | options for options in estimators],
    )


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("count", [1, 2, 7, 98])
def test_the_median_by_bisection_is_numpys(count):
    wild = np.random.default_rng(count).standard_cauchy((6, count))
    rows = np.vstack([wild, 1e9 + wild, 1e-9 * wild, wild.round(), np.minimum(wild, -1), 0 * wild])
    assert_allclose(jax.jit(median)(rows), np.median(rows, axis=1), rtol=1e-15)
    rows[0, 0] = np.nan
    assert np.isnan(jax.jit(median)(rows)).tolist() == [True] + [False] * (len(rows) - 1)


def log_posterior(frame, draws, wishart):
    """Of the coefficients of y1 = a y2 + b x and y2 = c y1 + d x + e z, with H integrated out."""
    a, b, c, d, e = draws
    square = np.array([[1 + 0 * a, -c], [-a, 1 + 0 * a]]).transpose(2, 0, 1)
    slopes = np.array([[b, d], [0 * a, e]]).transpose(2, 0, 1)
    weights = np.concatenate([square, -slopes], axis=1)
    rows = frame.reindex(columns=["y1", "y2", "x", "z"], fill_value=0).to_numpy()
    if wishart == "reduced-form":
        weights, jacobian = weights @ np.linalg.inv(square), 0
    else:
        jacobian = len(rows) * np.log(np.abs(1 - a * c))
    (first, cross), (_, second) = (SCALE + weights.mT @ (rows.T @ rows) @ weights).transpose(
        1, 2, 0
    )
    misfit = (len(rows) + PRIORS["degrees"]) * np.log(first * second - cross**2)
    return jacobian - (misfit + (np.square(draws) / PRIORS["variance"]).sum(axis=0)) / 2


def on_a_grid(frame, wishart):
    """The posterior medians and means in the just-identified model."""
    axis = np.linspace(-3, 5, 161)
    a, d = (side.ravel() for side in np.meshgrid(axis, axis, indexing="ij"))
    logs = log_posterior(frame, [a, 0 * a, 0 * a, d, 0 * a], wishart).reshape(len(axis), -1)
    mass = np.exp(logs - logs.max())
    margins = [mass.sum(axis=other) / mass.sum() for other in (1, 0)]
    return [np.interp(0.5, m.cumsum() - m / 2, axis) for m in margins], np.array(margins) @ axis


@pytest.fixture(scope="module")
def just_identified():
    common = {"priors": PRIORS, "draws": 2000, "collapse": False}
    study = study_of(
        JUST,
        [
            common | {"label": "median", "estimate": "median"},
            common | {"label": "hers", "estimate": "median", "wishart": "reduced-form"},
        ],
    )
    result = study.run(replicates=96, devices=1)
    frames = [study.data("s", 12, index) for index in range(96)]
    exact = {
        place: np.array([on_a_grid(frame, place) for frame in frames])
        for place in ("structural", "reduced-form")
    }
    return result, exact


@pytest.mark.parametrize(("label", "place"), [("median", "structural"), ("hers", "reduced-form")])
def test_medians_are_those_of_quadrature_but_for_the_stated_noise(just_identified, label, place):
    result, exact = just_identified
    errors = result.estimates("s", 12, label).to_numpy() - exact[place][:, 0]
    rows = result.to_frame().query("estimator == @label")
    assert_mean(errors, 0)
    # Both sides are means of 96 squares.
    error = (errors**2).std(axis=0) * np.sqrt(2 / 96)
    assert_within((errors**2).mean(axis=0), rows["chain_noise"] * rows["mse"], error)
    # That check can tell a median from a mean, and one prior from the other.
    for other in (exact[place][:, 1], *(own[:, 0] for key, own in exact.items() if key != place)):
        assert (((other - exact[place][:, 0]) ** 2).mean(axis=0) > Z_LIMIT * error).all()


def test_the_result_says_which_summary_and_prior_it_has(just_identified):
    conventions = just_identified[0].to_dict()["conventions"]
    assert conventions["median"].startswith("posterior median and equal-tailed interval")
    assert conventions["hers"] == conventions["median"] + ", in the reduced form"


def test_the_wishart_on_the_reduced_form_of_a_system_with_feedback():
    """There det B enters, to a power that depends on where the prior is."""
    options = {"priors": PRIORS, "wishart": "reduced-form", "draws": 4000}
    # Strong instruments leave one mode.
    study = study_of(LOOP, [options], scale=3)
    found = study.run(replicates=16, devices=1).estimates("s", 12, "gibbs").to_numpy()
    generator, errors = np.random.default_rng(0), {"structural": [], "reduced-form": []}
    for index, centre in enumerate(found):
        noise, frame = generator.standard_t(4, size=(4, 20_000)), study.data("s", 12, index)
        a, b, c, e = draws = centre[:, None] + 0.2 * noise
        for place, own in errors.items():
            logs = log_posterior(frame, [a, b, c, 0 * a, e], place)
            logs += 2.5 * np.log1p(noise**2 / 4).sum(axis=0)
            own.append(centre - np.average(draws, axis=1, weights=np.exp(logs - logs.max())))
    assert_mean(errors["reduced-form"], 0)
    assert np.std(errors["reduced-form"]) < np.std(errors["structural"]) / 4


def test_only_options_that_change_the_numbers_enter_the_manifest():
    def statement(**options):
        (part,) = study_of(JUST, [{"draws": 400} | options])._parts
        return {k: v for k, v in part.estimators[0].statement().items() if k != "priors"}

    assert statement(estimate="mean", wishart="structural") == statement()
    assert not {"estimate", "wishart"} & statement().keys()
    assert statement(estimate="median") == statement() | {"estimate": "median"}
    assert statement(wishart="reduced-form") == statement() | {"wishart": "reduced-form"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimate": "medain"}, "Did you mean 'median'"),
        ({"wishart": "reduced"}, "Did you mean 'reduced-form'"),
        ({"estimate": "median", "draws": 10**7}, "draws for a median must be at most 1,000,000"),
        (
            {"method": "2sls", "estimate": "median"},
            "'estimate' does not apply to the method '2sls'",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jsem.InputError, match=message):
        study_of(JUST, [options])


def test_identities_leave_no_precision_for_the_wishart():
    with pytest.raises(jsem.InputError, match="identities leave the reduced form's errors"):
        jsem.Study(
            KLEIN,
            coefficients={},
            scenarios=[jsem.Scenario("s")],
            sample_sizes=[50],
            estimators=[{"method": "gibbs", "wishart": "reduced-form"}],
        )
