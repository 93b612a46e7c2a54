"""The examples in the manual run."""

import re
import shlex
import tomllib
from pathlib import Path

import pytest

import jsem

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(
        rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL
    )


@pytest.fixture
def printed_by(command, capsys, tmp_path, monkeypatch):
    """Runs a page's Python and shell blocks in order, and gives all that they print."""

    def run_line(line):
        program, *arguments = shlex.split(line)
        if program == "cd":
            monkeypatch.chdir(*arguments)
            return ""
        assert program == "jsem"
        printed = command(*arguments).out
        assert printed
        return printed

    def run(page, languages="python|sh"):
        monkeypatch.chdir(tmp_path)
        printed = ""
        for language, code in blocks(page, f"({languages})"):
            if language == "sh":
                printed += "".join(map(run_line, code.replace("\\\n", "").splitlines()))
            else:
                exec(code, {})
                printed += capsys.readouterr().out
        return printed

    return run


def test_the_readme(printed_by, command, tmp_path):
    command("examples", "klein", tmp_path / "klein")
    printed = printed_by("README.md", "python")
    assert "3SLS: 21 rows used" in printed
    assert "unbiased" in printed


@pytest.mark.parametrize(
    ("page", "expected"),
    [
        ("linear", ["('Intercept', 'cost', 'q', 'p')"]),
        ("bayes", ["log Bayes factor"]),
        ("translations", ["2SLS: 500 rows used"]),
        ("bootstrap", ["confidence_set"]),
        ("blocks", ["relative_variance"]),
        ("bounds", ["True"]),
        ("studies", ["[5000 rows x 4 columns]", "lag(capital)"]),
        ("scaling", ["16,384"]),
    ],
)
def test_examples(page, expected, printed_by):
    printed = printed_by(f"docs/{page}.md")
    assert [words for words in expected if words not in printed] == []


def test_file_examples(tmp_path):
    for name in ("linear", "bayes"):
        (tmp_path / f"{name}.toml").write_text(*blocks(f"docs/{name}.md", "toml"))
    assert jsem.read_model(tmp_path / "linear.toml").endogenous == ("q", "sales", "p")
    assert set(jsem.read_model(tmp_path / "bayes.toml").priors) == {"gibbs", "conjugate"}
    for design, replicates in zip(blocks("docs/studies.md", "toml"), [5000, 2000], strict=True):
        (tmp_path / "study.toml").write_text(design)
        assert jsem.read_study(tmp_path / "study.toml").replicates == replicates
    model = jsem.gb2.Model(**tomllib.loads(*blocks("docs/gb2.md", "toml")))
    assert model.terms == ("Intercept", "unemployment", "inflation")


@pytest.mark.usefixtures("optimised")
def test_income_examples(printed_by):
    assert "top_share_q95" in printed_by("docs/gb2.md")
    assert "gini_overlap" in printed_by("docs/gb2-tables.md")


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]:
        for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.is_file(), (page, name)
            assert not anchor or anchor in anchors(target), (page, anchor)


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8").lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
