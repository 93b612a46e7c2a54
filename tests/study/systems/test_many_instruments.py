import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jsem
from jsem.data.rank import r_factor
from jsem.engine.keys import named_key, replicate_key
from jsem.linear import Sample
from jsem.study.systems.core.rows import simulate
from jsem.study.systems.core.tests import TESTS
from jsem.study.systems.tasks import tasks_of
from jsem_kernels.linalg import Dense, Eager
from jsem_kernels.threefry import fold_in
from tests.support import assert_within, rows_of

pytestmark = pytest.mark.long

K_CLASS = ["ols", "2sls", "liml", "kclass", {"method": "fuller", "alpha": 4, "small_sample": True}]
UNADJUSTED_F = {"test": "effective-f", "cov": "unadjusted"}


def design(count, exogenous=None, constant="", n=60, **options):
    """The included regressor comes last among the instruments, and all are correlated."""
    equations = {"x": f"x ~ {constant}z1..z{count} + w", "y": f"y ~ {constant}x + w"}
    stated = {"toeplitz": 0.5, "mean": 0.3, "variance": 2} | (exogenous or {})
    regressors = jsem.Regressors([f"z1..z{count}", "w"], **stated)
    scenario = jsem.Scenario("s", error_covariance=[[1, 1.2], [1.2, 4]], exogenous=regressors)
    coefficients = {"x": {"z1": 0.3, "w": 1}, "y": {"x": 2, "w": -1}, "default": 0.02}
    return jsem.Study(
        jsem.System(equations),
        coefficients=coefficients,
        scenarios=[scenario],
        sample_sizes=[n],
        **{"estimators": K_CLASS} | options,
    )


def assert_fits_equal_replicates(study, result, entries, n=60):
    rows = study.data("s", n, 1)
    for entry in entries:
        options = dict(entry) if isinstance(entry, dict) else {"method": entry}
        fit = jsem.fit(study.system, rows, **options).to_frame().set_index(["equation", "term"])
        own = result.estimates("s", n, options["method"]).iloc[1]
        assert_allclose(own, fit.loc[own.index, "estimate"], rtol=1e-8)


@pytest.mark.parametrize("redraw", [False, True])
def test_a_fit_equals_the_replicate_of_a_whole_system(redraw):
    study = design(14, {"redraw": redraw}, estimators=K_CLASS[-2:])
    result = study.run(replicates=2000)
    assert_fits_equal_replicates(study, result, K_CLASS[-2:])
    # The first stage's t intervals are exact.
    first = result.to_frame().query("equation == 'x' and estimator == 'fuller'")
    assert_within(first["coverage"], 0.95, np.sqrt(0.95 * 0.05 / 2000))


@pytest.mark.parametrize(
    ("count", "redraw", "constant"),
    [(2, False, ""), (3, True, ""), (25, False, "0 + "), (25, True, "0 + ")],
)
def test_a_fit_equals_the_replicate_that_was_drawn_folded(count, redraw, constant):
    study = design(count, {"redraw": redraw}, constant, only=["y"])
    result = study.run(replicates=2)
    assert set(result.to_frame()["equation"]) == {"y"}
    assert_fits_equal_replicates(study, result, K_CLASS)


def test_other_estimators_get_the_same_folded_draws():
    entries = ["2sls", "3sls"]
    study = design(5, only=["y"], estimators=entries)
    result = study.run(replicates=2)
    assert_fits_equal_replicates(study, result, entries)
    alone = design(5, only=["y"], estimators=["2sls"]).run(replicates=2)
    assert_allclose(*(own.estimates("s", 60, "2sls") for own in (result, alone)), rtol=1e-9)


@pytest.mark.parametrize(("redraw", "constant"), [(False, ""), (True, ""), (True, "0 + ")])
def test_folded_draws_have_the_law_of_plain_rows(redraw, constant):
    study = design(20, {"redraw": redraw}, constant, only=["y"])
    found = study.run(replicates=20_000).estimates("s", 60, "2sls")["y"]
    generator, shape = np.random.default_rng(0), (4000, 60)
    gaps = abs(np.subtract.outer(range(21), range(21)))
    z = generator.multivariate_normal(np.full(21, 0.3), 2 * 0.5**gaps, shape)
    if not redraw:
        z[:] = study.data("s", 60, 0).drop(columns=["x", "y"])
    v, u = generator.multivariate_normal([0, 0], [[1, 1.2], [1.2, 4]], shape).transpose(2, 0, 1)
    ones, level = np.ones((*shape, int(not constant))), 0.02 * (not constant)
    x = level + z @ [0.3, *[0.02] * 19, 1] + v
    y = level + 2 * x - z[..., -1] + u
    basis = np.linalg.qr(np.concatenate([ones, z], axis=2))[0].transpose(0, 2, 1)
    regressors = basis @ np.concatenate([ones, x[..., None], z[..., -1:]], axis=2)
    expected = (np.linalg.pinv(regressors) @ basis @ y[..., None])[..., 0]
    for index, term in enumerate(found):
        assert stats.ks_2samp(found[term], expected[:, index]).pvalue > 1e-3


def test_unfolded_instruments_have_their_stated_moments():
    study = design(6, {"redraw": True}, n=20_000, only=["y"])
    rows = study.data("s", 20_000, 0).drop(columns=["x", "y"])
    expected = 2 * 0.5 ** abs(np.subtract.outer(range(7), range(7)))
    assert_within(rows.mean(), 0.3, np.sqrt(2 / 20_000))
    assert_within(rows.cov(), expected, np.sqrt((4 + expected**2) / 20_000))


@pytest.mark.usefixtures("x64")
def test_each_test_that_folds_has_the_statistic_of_the_unfolded_rows():
    names = [name for name, kind in TESTS.items() if kind.folds and kind.cov == "unadjusted"]
    study = design(15, only=["y"], estimators=["2sls"], tests=[*names, UNADJUSTED_F])
    (part,), ((cell,),) = study._parts, study._cells
    (task,) = tasks_of(part, cell, np.dtype(float), 2, errors=True)
    (process, plan, numbers), key = task.arguments, replicate_key(named_key(0, "s", 60), 1)
    small = jax.jit(simulate, static_argnums=2)(fold_in(key, 0), process, Dense)
    small = Sample(Eager(np.asarray(small.root.entries)), 60.0, folded=float(small.folded))
    whole = Sample(Eager(r_factor(rows_of(study.system, study.data("s", 60, 1)))), 60.0)
    for test, folded, null in zip(part.tests, plan.tests, numbers.nulls, strict=True):
        expected = test(study.system.layout, whole, cell.truth, test.places[0])
        found = folded(plan.layout, small, null, folded.places[0])
        assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=1e-7)


def test_a_folder_records_that_it_draws_folded(tmp_path):
    design(9, only=["y"]).run(replicates=2, out=tmp_path)
    request = json.loads((tmp_path / "manifest.json").read_text())["request"]
    assert request["design"][0]["cells"][0]["draws"] == "folded"
    with pytest.raises(jsem.InputError, match="differs in: design"):
        design(9).run(replicates=2, out=tmp_path)


def test_stock_and_yogo_bias_and_size():
    frame = jsem.read_study("stock-yogo").run(replicates=40_000).to_frame()
    frame = frame.query("estimator == '2sls'")
    # The thresholds are those of their published critical values for the first-stage F.
    critical = stats.ncx2.isf(0.05, frame["K"], frame["K"] * frame["each"]) / frame["K"]
    assert_allclose(critical, [9.08, 10.83, 11.49, 11.51, 12.83, 15.09, 20.88, 26.80], atol=0.015)
    bias, size = frame.query("of == 'bias'"), frame.query("of == 'size'")
    # They simulated 20,000 draws, whose error adds to ours.
    assert_within(bias["bias"], 0.1, np.sqrt(3) * bias["bias_mcse"])
    assert_within(1 - size["coverage"], 0.15, np.sqrt(3) * size["coverage_mcse"])


def test_angrist_and_pischke_against_plain_rows():
    frame = jsem.read_study("angrist-pischke").run().to_frame()
    frame = frame.set_index(["K", "first", "estimator"]).sort_index()
    generator, count = np.random.default_rng(0), 600
    for instruments, first in [(1, 0.1), (2, 0.1), (20, 0.1), (20, 0)]:
        z = generator.normal(size=(count, 1000, instruments))
        errors = generator.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], (count, 1000))
        x = first * z[..., 0] + errors[..., 0]
        both = np.stack([x, x + errors[..., 1]], axis=2)
        moments = z.mT @ both
        explained, total = moments.mT @ np.linalg.solve(z.mT @ z, moments), both.mT @ both
        least = np.linalg.eigvals(np.linalg.solve(total, explained)).real.min(axis=1)
        forms = {"ols": total, "2sls": explained, "liml": explained - least[:, None, None] * total}
        for name, form in forms.items():
            median = 1 + frame.loc[(instruments, first, name), "median_bias"]
            below = np.mean(form[:, 0, 1] / form[:, 0, 0] < median)
            assert_within(below, 0.5, np.sqrt(0.25 / count + 0.25 / 10_000))
