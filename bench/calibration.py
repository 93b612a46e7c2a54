"""Large simulation-based calibrations of the panel sampler, and its coverage in large samples."""

import tomllib
from collections.abc import Sequence
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from scipy import stats

import jsem
from bench.second_stage import DRAWS, KINDS, misfit_ranks, tail_ranks, whole_fit
from bench.timing import show
from jsem.engine.backends import xla
from jsem.gb2.core import smc
from jsem.io.examples import EXAMPLES

REPLICATES, LARGE_SAMPLE_REPLICATES = 1000, 100
BOOTSTRAP = {"proposal": "bootstrap", "particles": 8, "sample_size": 10, "periods": 8}
COVARIANCE = [[0.04, -0.014, 0.008], [-0.014, 0.01, -0.005], [0.008, -0.005, 0.01]]
FULL = {"b": {"coefficients": {"covariance": COVARIANCE}}}
STAGE_REPLICATES, WHOLE_FITS = 2000, 30


def summary(name: str, result: Any) -> dict[str, Any]:
    parameters, cells = result.to_frame(), result.cells
    tests = (
        pd.concat([parameters, cells]).reindex(columns=["uniformity_p"])["uniformity_p"].dropna()
    )
    return {
        "study": name,
        "panels": len(result.diagnostics),
        "failed": parameters["failed"][0],
        "R-hat > 1.05": int((result.diagnostics["rhat"] > 1.05).sum()),
        "parameters covered": parameters["coverage"].mean(),
        "cells covered": cells["coverage"].mean(),
        "rank tests": len(tests),
        "least p": tests.min(),
    }


def calibrate(name: str, model: dict[str, Any], priors: Any = (), **changes: Any) -> dict[str, Any]:
    design = tomllib.loads((EXAMPLES / "gb2/calibration.toml").read_text())
    options = {key: design.pop(key) for key in ("regressors", "priors")}
    options["priors"].update(priors)
    if model.get("hierarchical"):
        options["priors"]["tau2"] = {"shape": 6, "scale": 5}
    study = jsem.PanelStudy(jsem.gb2.Model(**options, **model), **design | changes)
    return summary(name, study.run(replicates=REPLICATES))


def second_stage_ranks(replicates: int = STAGE_REPLICATES) -> pd.DataFrame:
    generator = np.random.default_rng(1)
    ranks = pd.DataFrame(misfit_ranks(generator) | tail_ranks(generator) for _ in range(replicates))
    return pd.DataFrame(
        {
            "rank of": name,
            "covered": own.between(5, DRAWS - 5).mean(),
            "uniformity p": stats.chisquare(np.bincount(own // 10, minlength=10)).pvalue,
        }
        for name, own in ranks.items()
    )


def whole_fits(count: int = WHOLE_FITS, kinds: Sequence[str] = KINDS) -> pd.DataFrame:
    generators = {kind: np.random.default_rng(1) for kind in kinds}
    cells = pd.concat(whole_fit(generators[kind], kind) for kind in kinds for _ in range(count))
    return cells.groupby(["table", "observed"], as_index=False).mean()


def run() -> None:
    show("Calibration of the second stage", second_stage_ranks())
    show("Coverage of the population's figures by whole fits to grouped samples", whole_fits())
    rows = [
        calibrate("pooled", {}),
        calibrate("for each unit", {"pooling": "unit"}),
        calibrate("hierarchical, unit intercepts", {"pooling": "intercepts", "hierarchical": True}),
        calibrate(
            "the same, full covariance", {"pooling": "intercepts", "hierarchical": True}, FULL
        ),
        calibrate("truncated", {}, truncated=True),
        calibrate("bootstrap, Fisk", {"distribution": "fisk"}, **BOOTSTRAP),
    ]
    with mock.patch.object(smc, "ancestor_log_density", return_value=0.0):
        xla.program.cache_clear()
        rows.append(
            calibrate("the same, ancestor weights broken", {"distribution": "fisk"}, **BOOTSTRAP)
        )
    xla.program.cache_clear()
    large = jsem.read_panel_study("large-samples").run(replicates=LARGE_SAMPLE_REPLICATES)
    show(
        "Calibration, and coverage of 90% bands",
        pd.DataFrame([*rows, summary("large-samples", large)]),
    )
