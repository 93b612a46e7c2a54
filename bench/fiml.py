"""FIML with standard errors, against gretl on the same simulated samples."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import jsem
from bench.timing import Contender, race
from jsem.system.formula import INTERCEPT

ROWS, REPLICATES, GRETL_SAMPLES, GRETL_REPEATS = 60, 200_000, 10, 10

# Klein's Model I near its FIML estimates, with the predetermined variables drawn as exogenous.
KLEIN = {
    "c": {INTERCEPT: 18, "p": -0.2, "p1": 0.4, "w": 0.8},
    "i": {INTERCEPT: 27, "p": -0.8, "p1": 1.0, "k1": -0.15},
    "wp": {INTERCEPT: 6, "x": 0.25, "x1": 0.3, "t": 0.2},
}
IDENTITIES = ["x = c + i + g", "p = x - tax - wp", "w = wp + wg"]
LOOP = {"q": {INTERCEPT: 10, "p": -1, "a": 1}, "p": {INTERCEPT: 2, "q": 0.5, "b": 1, "d": 0.5}}


def study(slopes: dict[str, dict[str, float]], identities: list[str]) -> jsem.Study:
    formulas = {y: f"{y} ~ " + " + ".join(list(own)[1:]) for y, own in slopes.items()}
    system = jsem.System(formulas, identities=identities)
    names = system.instruments[1:]
    regressors = jsem.NormalRegressors(names, 9 * np.eye(len(names)))
    errors = np.eye(len(slopes)) + 0.5
    scenario = jsem.Scenario("s", error_covariance=errors, exogenous=regressors)
    return jsem.Study(
        system, coefficients=slopes, scenarios=[scenario], sample_sizes=[ROWS], estimators=["fiml"]
    )


def gretl(design: jsem.Study, folder: Path) -> tuple[float, np.ndarray]:
    """Seconds for one fit by gretl's own stopwatch, and each sample's coefficients."""
    system, lines = design.system, ["set verbose off"]
    for index in range(GRETL_SAMPLES):
        lines += [f"open {index}.csv --quiet", f"model{index} <- system"]
        lines += [f"equation {e.outcome} const {' '.join(e.terms[1:])}" for e in system.equations]
        lines += [f"identity {identity.text}" for identity in system.identities]
        lines += [f"endog {' '.join(system.endogenous)}", "end system", "set stopwatch"]
        lines += [f"loop {GRETL_REPEATS}", f"estimate model{index} method=fiml --quiet", "endloop"]
        lines += [
            'printf "RESULT %.9f", $stopwatch',
            "matrix found = $coeff'",
            'printf "%24.12g", found',
        ]
    (folder / "run.inp").write_text("\n".join(lines) + "\n")
    output = subprocess.run(
        ["gretlcli", "-b", "run.inp"], cwd=folder, check=True, capture_output=True, text=True
    )
    rows = np.array(
        [line.split()[1:] for line in output.stdout.splitlines() if line.startswith("RESULT")],
        float,
    )
    return rows[:, 0].mean() / GRETL_REPEATS, rows[:, 1:]


def compare(title: str, design: jsem.Study, folder: Path) -> None:
    def ours() -> float:
        return design.run(replicates=REPLICATES, progress=False).seconds["run"] / REPLICATES

    first = design.run(replicates=REPLICATES, progress=False)
    contenders = [Contender("jsem study, simulation included", ours, first.seconds["compile"])]
    if shutil.which("gretlcli"):
        for index in range(GRETL_SAMPLES):
            design.data("s", ROWS, index).to_csv(folder / f"{index}.csv", index=False)
        expected = first.estimates("s", ROWS, "fiml")[:GRETL_SAMPLES]
        np.testing.assert_allclose(gretl(design, folder)[1], expected, rtol=1e-3, atol=1e-4)
        contenders.append(Contender("gretl", lambda: gretl(design, folder)[0]))
    else:
        print("\ngretl is not installed, so it is left out.")
    race(
        f"FIML: {title}, T = {ROWS}, {first.to_frame()['failed'][0]} failed",
        "fit",
        contenders,
        rounds=3,
    )


def run() -> None:
    with tempfile.TemporaryDirectory() as name:
        compare("two equations", study(LOOP, []), Path(name))
        compare("Klein's Model I", study(KLEIN, IDENTITIES), Path(name))
