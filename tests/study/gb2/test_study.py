import numpy as np
import pandas as pd
import pytest

import jsem
from tests.support import assert_within

pytestmark = pytest.mark.long


@pytest.mark.usefixtures("optimised")
def test_large_samples_converge_and_cover(command, tmp_path):
    document = command.json(
        "gb2", "study", "large-samples", "--replicates", 8, "--devices", 1, "--out", tmp_path
    )
    rows, cells, diagnostics = (
        pd.DataFrame(document[key]) for key in ("rows", "cells", "diagnostics")
    )
    assert diagnostics["rhat"].max(skipna=False) < 1.05
    assert diagnostics["update_rate"].min() > 0.5
    # Eight panels of 120 cells, which are close to independent at this sample size.
    assert_within(cells["coverage"], 0.9, np.sqrt(0.09 / 960))
    assert_within(rows["coverage"].mean(), 0.9, np.sqrt(0.09 / 96))
    table = jsem.read_panel_study("large-samples").data(3)
    totals = table.groupby(["unit", "time"])["count"].sum()
    np.testing.assert_allclose(totals[totals > 0], 100_000)
    assert_within((totals == 0).mean(), 0.1, np.sqrt(0.09 / 120))
    assert jsem.gb2.design(table, scale=1).cells["observed"].sum() == (totals > 0).sum()
    assert "8 panels of 10 unit(s)" in (tmp_path / "summary.txt").read_text()


STATE = {"phi": 0.5, "Intercept": 0, "sigma2": 0.1}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"truth": "prior"}, "shape of at least 1"),
        ({"truth": {"a": STATE}}, "state 'b' has no true value for 'phi'"),
        (
            {"truth": {"a": STATE, "b": STATE | {"sigma2": 0}}},
            "sigma2 of state 'b' must be positive",
        ),
        ({"truth": {"a": STATE, "b": STATE, "q": STATE}}, "unknown state 'q'"),
        ({"cuts": [2, 1]}, "cuts must rise"),
        ({"missing": 1}, "probability below 1"),
    ],
)
def test_bad_designs(changes, message):
    design = {
        "truth": {"a": STATE, "b": STATE},
        "units": 2,
        "periods": 3,
        "sample_size": 9,
        "cuts": [1, 2],
    }
    with pytest.raises(jsem.InputError, match=message):
        jsem.PanelStudy(jsem.gb2.Model(distribution="fisk"), **design | changes)
