"""Simulation-based calibration: a truth drawn from the prior has uniform posterior ranks."""

import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jsem
from jsem.engine.backends import xla
from jsem.gb2.core import smc
from jsem.io.examples import EXAMPLES
from jsem_kernels.platforms import written_for
from tests.support import assert_within

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("optimised")]

DESIGN = tomllib.loads((EXAMPLES / "gb2/calibration.toml").read_text())
MODEL = {key: DESIGN.pop(key) for key in ("regressors", "priors")}


def calibrate(model, **design):
    study = jsem.PanelStudy(
        jsem.gb2.Model(**MODEL | model), **DESIGN | {"warmup": 60, "draws": 297} | design
    )
    result = study.run(replicates=120, devices=1)
    assert (result.diagnostics["status"] == "ok").all()
    return result


def assert_calibrated(result):
    parameters = result.to_frame()
    for table in (parameters, result.cells):
        assert table["uniformity_p"].min(skipna=False) > 1e-4, "ranks are not uniform"
    assert_within(parameters["coverage"], 0.9, np.sqrt(0.09 / 120))
    assert_within(parameters["bias"], 0, parameters["bias_mcse"])
    assert_within(result.cells["coverage"], 0.9, result.cells["coverage_mcse"])


@pytest.mark.parametrize(
    ("model", "truncated"),
    [
        ({"pooling": "pooled"}, False),
        ({"pooling": "unit", "distribution": "singh-maddala"}, True),
        ({"pooling": "intercepts", "distribution": "dagum", "hierarchical": True}, False),
    ],
    ids=["pooled", "unit, truncated", "hierarchical, correlated"],
)
def test_calibrated(model, truncated):
    if model.get("hierarchical"):
        covariance = [[0.04, -0.014, 0.008], [-0.014, 0.01, -0.005], [0.008, -0.005, 0.01]]
        more = {"tau2": {"shape": 6, "scale": 5}, "b": {"coefficients": {"covariance": covariance}}}
        model = model | {"priors": MODEL["priors"] | more}
    # One case runs the code that accelerators get.
    with written_for("cuda" if model.get("hierarchical") else "cpu"):
        assert_calibrated(calibrate(model, truncated=truncated))


def test_calibration_fails_only_when_ancestor_weights_are_broken(monkeypatch):
    """With the bootstrap filter, which samples an ancestor in every period."""
    correct, switch = smc.ancestor_log_density, {"broken": False}

    def switched(*arguments):
        # The switch is read when the program runs, so that one compilation serves both.
        flag = jax.ShapeDtypeStruct((), bool)
        broken = jax.pure_callback(lambda: np.bool_(switch["broken"]), flag)
        return jnp.where(broken, 0, correct(*arguments))

    monkeypatch.setattr(smc, "ancestor_log_density", switched)
    design = {"proposal": "bootstrap", "particles": 8, "sample_size": 10, "periods": 8}
    assert_calibrated(calibrate({"distribution": "fisk"}, **design))
    switch["broken"] = True
    with pytest.raises(AssertionError, match="not uniform"):
        assert_calibrated(calibrate({"distribution": "fisk"}, **design))
    xla.program.cache_clear()
