"""The engine on whole commands: a second core, checkpoints, and ten million replicates.

Run it with `--cores 2`.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import pandas as pd

import jsem
from bench import okewole
from bench.timing import Contender, race, show
from jsem.io.examples import EXAMPLES

CLASSICAL = ["ols", "2sls", "liml", "3sls"]


STUDIES = {"classical": (60, CLASSICAL, 1_000_000), "Gibbs": (20, ["gibbs"], 8192)}


def study_seconds(name: str, *, save: bool = False) -> float:
    """Without the report files, which cost the same however long the run is."""
    rows, methods, count = STUDIES[name]
    study = okewole.study(rows, methods)
    with tempfile.TemporaryDirectory() as folder:
        result = study.run(replicates=count, progress=False, out=folder if save else None)
    return (result.seconds["run"] + result.seconds["summarise"]) / count


def race_cores(name: str) -> None:
    # A process of its own, because threads that were made for two cores get in each other's way.
    pin = (os.sched_setaffinity, (0, [min(os.sched_getaffinity(0))]))
    with ProcessPoolExecutor(1, get_context("spawn"), *pin) as pinned:
        contenders = [
            Contender("all cores", partial(study_seconds, name)),
            Contender("all cores, with checkpoints", partial(study_seconds, name, save=True)),
            Contender("one core", lambda: pinned.submit(study_seconds, name).result()),
        ]
        for contender in contenders:
            contender.measure()
        race(f"A {name} study, summaries included", "replicate", contenders, rounds=21)


def panel_seconds(table: pd.DataFrame, save: bool) -> float:
    # These chains are only long enough to be timed.
    quiet = warnings.catch_warnings(action="ignore", category=jsem.MixingWarning)
    with tempfile.TemporaryDirectory() as folder, quiet:
        fit = jsem.gb2.fit(
            table, warmup=200, draws=1000, progress=False, out=folder if save else None
        )
    return fit.seconds["run"] / 1200


def peak_memory(count: int, *, save: bool) -> float:
    with tempfile.TemporaryDirectory() as name:
        text = (EXAMPLES / "linear/market.toml").read_text().replace("[50, 200]", "[50]")
        (Path(name) / "study.toml").write_text(text.rpartition("[[scenarios]]")[0])
        command = [sys.executable, "-m", "jsem", "study", "study.toml", "--replicates", str(count)]
        # Compiling takes memory too, which a warm cache would hide.
        cold = os.environ | {"JSEM_CACHE": "off"}
        process = subprocess.Popen(
            command + ["--out", "out"] * save, cwd=name, env=cold, stdout=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return usage.ru_maxrss / 1e3


def run() -> None:
    sizes = [(100_000, False), (1_000_000, False), (10_000_000, True)]
    # A child's peak starts at its parent's, so the parent is a process that has compiled nothing.
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        rows = [(n, save, fresh.submit(peak_memory, n, save=save).result()) for n, save in sizes]
    show(
        "Peak memory, 4 estimators of 7 coefficients",
        pd.DataFrame(rows, columns=["replicates", "--out", "MB"]),
    )
    for name in STUDIES:
        race_cores(name)
    table = jsem.read_table(EXAMPLES / "gb2/simulated-incomes.csv")
    contenders = [
        Contender(n, partial(panel_seconds, table, save))
        for n, save in [("plain", False), ("with checkpoints", True)]
    ]
    race("A GB2 fit", "sweep", contenders, rounds=3)
