"""The examples in the manual run."""

import re
import tomllib
from pathlib import Path

import pytest

import jsem

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(
        rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    )


@pytest.mark.parametrize(
    ("page", "expected"),
    [
        ("README.md", "3SLS: 200 rows used"),
        ("docs/linear.md", "('Intercept', 'cost', 'q', 'p')"),
        ("docs/studies.md", "[5000 rows x 4 columns]"),
        ("docs/gb2.md", "top_share_q95"),
    ],
)
def test_python_examples(page, expected, capsys):
    (code,) = blocks(page, "python")
    exec(code, {})
    assert expected in capsys.readouterr().out


def test_file_examples(tmp_path):
    for name in ("linear", "studies"):
        (tmp_path / f"{name}.toml").write_text(*blocks(f"docs/{name}.md", "toml"))
    assert jsem.read_model(tmp_path / "linear.toml").endogenous == ("q", "sales", "p")
    assert jsem.read_study(tmp_path / "studies.toml").replicates == 5000
    model = jsem.gb2.Model(**tomllib.loads(*blocks("docs/gb2.md", "toml")))
    assert model.terms == ("Intercept", "unemployment", "inflation")
