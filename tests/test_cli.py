import json
import os
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jsem
from jsem.report import plots, text
from tests.support import MARKET, market_data

MODEL = """
endogenous = ["p"]
[equations]
demand = "q ~ p + income"
supply = "q ~ p + wage + fuel"
"""
STUDY = """
replicates = 50
sample_sizes = [20]
estimators = [{ method = "ols", label = "=cmd $x$ <b>" }]
equations.e = "q ~ wage"
coefficients.e = { Intercept = 1, wage = 2 }
[[scenarios]]
name = "fixed"
errors = { covariance = [[1]] }
exogenous = { file = "data.csv" }
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "model.toml").write_text(MODEL)
    (tmp_path / "study.toml").write_text(STUDY)
    pd.DataFrame(market_data()).to_csv(tmp_path / "data.csv", index=False)
    monkeypatch.chdir(tmp_path)
    return tmp_path


FIT = ("fit", "model.toml", "data.csv", "--method")


def test_fit_prints_the_numbers_of_the_library(command):
    document = command.json(*FIT, "3sls")
    expected = jsem.fit(MARKET, market_data(), "3sls").to_frame()
    assert (document["method"], document["nobs"]) == ("3sls", 60)
    pd.testing.assert_frame_equal(pd.DataFrame(document["coefficients"]), expected)
    assert "divisor T," in command(*FIT, "3sls").out
    assert "divisor T - k" in command(*FIT, "3sls", "--small-sample").out


def test_gibbs_keys_and_warning(command, folder):
    (folder / "model.toml").write_text('equations = { a = "q ~ p", b = "p ~ wage + fuel" }')
    output = command(*FIT, "gibbs", "--draws", 50, "--chains", 2, "--json", "--out", "posterior")
    document = json.loads(output.out)
    assert document["draws"] == 100
    assert {"estimate", "std_error", "q05", "q25", "q50", "q75", "q95", "ess"} <= set(
        document["coefficients"][0]
    )
    assert "warning: The chains have not mixed" in output.err
    assert (folder / "posterior/draws.nc").exists()


def test_study_saves_a_folder_and_names_stay_text(command, folder, monkeypatch):
    monkeypatch.chdir(folder.parent)
    out = folder / "a/b"
    document = command.json("study", folder / "study.toml", "--replicates", 40, "--out", out)
    keys = "scenario n estimator equation term truth mean bias mse"
    keys += " mse_mcse median_bias coverage failed"
    assert set(keys.split()) <= set(document["rows"][0])
    assert set(document["seconds"]) == {"compile", "run", "summarise"}
    assert document["replicates"] == 40
    assert json.loads((out / "result.json").read_text()) == document
    assert (out / "plot.png").read_bytes().startswith(b"\x89PNG")
    saved = pd.read_csv(out / "rows.csv")
    assert_allclose(saved["bias"], [row["bias"] for row in document["rows"]])
    assert saved["estimator"][0] == "'" + document["rows"][0]["estimator"] == "'=cmd $x$ <b>"


def test_names_cannot_drive_a_terminal_a_notebook_or_a_plot():
    assert "\x1b" not in text.table(pd.DataFrame({"name": ["\x1b[2J"]}), labels=1)
    assert "<b>" not in text.Summary("<b>")._repr_html_()
    assert plots.label("$5 to $9") == r"\$5 to \$9"


def test_a_folder_is_reused_for_the_same_run_only(command, folder):
    command(*FIT, "ols", "--out", "out")
    command(*FIT, "ols", "--out", "out")
    before = (folder / "out/result.json").read_text()
    assert "differs in: method" in command.refusal(*FIT, "2sls", "--out", "out")
    assert (folder / "out/result.json").read_text() == before
    assert "holds no jsem results" in command.refusal(*FIT, "ols", "--out", ".")
    assert "cannot write" in command.refusal(*FIT, "ols", "--out", "data.csv")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: text.replace("\n", "\r\n\r\n").replace(",", " , ").encode(),
    ],
)
def test_tables_as_other_programs_save_them(command, folder, save):
    expected = command.json(*FIT, "ols")
    (folder / "data.csv").write_bytes(save((folder / "data.csv").read_text()))
    assert command.json(*FIT, "ols") == expected


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (
            "data.csv",
            b"q,p,income,wage,fuel\n1,2,3,4,5\n\n1,two,3,4,5\n",
            "column 'p', line 4: 'two'",
        ),
        ("data.csv", b"q,p,income,wage,fuel\n1,2,3,4\n", "line 2: 4 field(s)"),
        (
            "data.csv",
            b"q,p,incom,wage,fuel\n1,2,3,4,5\n",
            "equation 'demand' needs a column 'income'",
        ),
        ("data.csv", b"q;p\n1,5;2\n", "semicolons"),
        ("data.csv", b"q,p\n1,\xe9\n", "line 2: this is not UTF-8"),
        ("data.csv", b"", "no rows"),
        ("model.toml", b"[equations\n", "not valid TOML"),
        ("model.toml", b"[equation]\n", "Did you mean 'equations'"),
        ("model.toml", MODEL.replace(" + wage + fuel", "").encode(), "'demand' is not identified"),
    ],
)
def test_bad_files(command, folder, name, content, message):
    (folder / name).write_bytes(content)
    assert message in command.refusal(*FIT, "2sls", "--json")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[[1]]", "[[0]]", "not positive definite"),
        ("[[1]]", "[['a']]", "must be a finite number"),
        ("[[scenarios]]", "[scenarios]", "double brackets"),
        ("errors", "erors", "Did you mean 'errors'"),
        ("data.csv", "gone.csv", "cannot read gone.csv"),
        ('"data.csv"', "3", "'file' must be a path"),
        ('"ols"', "[1]", "unknown method"),
    ],
)
def test_bad_study_files(command, folder, old, new, message):
    (folder / "study.toml").write_text(STUDY.replace(old, new))
    assert message in command.refusal("study", "study.toml")


def test_accents_match_in_either_spelling_and_print_on_an_ascii_terminal(folder):
    (folder / "model.toml").write_text('equations.e = "q ~ caf\u00e9"', encoding="utf-8")
    table = (folder / "data.csv").read_text().replace("wage", "cafe\u0301")
    (folder / "data.csv").write_text(table, encoding="utf-8")
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    finished = subprocess.run(
        [sys.executable, "-m", "jsem", *FIT, "ols"], env=environment, capture_output=True
    )
    assert rb"caf\xe9" in finished.stdout, finished.stderr


def test_bad_arguments(command):
    assert "--method" in command.refusal(*FIT[:3])
    assert "Did you mean 'market'" in command.refusal("study", "markte")
    assert "chunk must be at least 1" in command.refusal("study", "study.toml", "--chunk", 0)
    assert "devices must be at least 1" in command.refusal(*FIT, "ols", "--devices", 0)
