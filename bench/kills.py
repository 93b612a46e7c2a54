"""Twenty SIGKILLs at random moments, and the loss of one of two processes.

Each run must end with the uninterrupted result. Run it with `--cores 2`.
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import jsem
from bench.timing import show
from jsem.io.examples import EXAMPLES

KILLS = 20
COMMANDS = {
    "study": ["study", "market", "--replicates", "1500000"],
    "gb2 fit": [
        "gb2",
        "fit",
        str(EXAMPLES / "gb2/simulated-incomes.csv"),
        "--chains",
        "2",
        "--draws",
        "9000",
    ],
}


def start(arguments: list[str], out: Path) -> subprocess.Popen[bytes]:
    environment = os.environ | {"JSEM_CACHE": str(out.parent / "cache")}
    command = [sys.executable, "-m", "jsem", *arguments, "--out", str(out)]
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )


def kill_soon(process: subprocess.Popen[bytes], out: Path, generator: np.random.Generator) -> None:
    """At a random moment after it has saved something, since start-up has nothing to lose."""
    before = len(list(out.glob("chunks/*/*")))
    while len(list(out.glob("chunks/*/*"))) == before:
        assert process.poll() is None
        time.sleep(0.005)
    time.sleep(generator.uniform(0, 0.12))
    process.kill()
    assert process.wait() < 0


def pair(arguments: list[str], out: Path) -> list[subprocess.Popen[bytes]]:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    joined = [
        *arguments,
        "--devices",
        "1",
        "--coordinator",
        address,
        "--processes",
        "2",
        "--process-id",
    ]
    return [start([*joined, str(rank)], out) for rank in range(2)]


def largest_gap(folder: Path, reference: Path) -> float:
    found, expected = (
        jsem.load(own).to_frame().select_dtypes("number") for own in (folder, reference)
    )
    return float(((found - expected).abs() / (expected.abs() + 1e-9)).max(axis=None))


def run() -> None:
    generator, rows = np.random.default_rng(0), []
    for name, arguments in COMMANDS.items():
        with tempfile.TemporaryDirectory() as root:
            whole, killed, lost = (Path(root) / own for own in ("whole", "killed", "lost"))
            assert start(arguments, whole).wait() == 0
            for _ in range(KILLS):
                kill_soon(start(arguments, killed), killed, generator)
            first, second = pair(arguments, lost)
            kill_soon(second, lost, generator)
            # As a scheduler does. Left alone, JAX ends it when the other's heartbeat stays away.
            time.sleep(1)
            first.kill()
            first.wait()
            for folder in (killed, lost):
                assert not jsem.load(folder).finished
                assert start(arguments, folder).wait() == 0
            rows.append((name, largest_gap(killed, whole), largest_gap(lost, whole)))
            assert max(rows[-1][1:]) < 1e-6, rows
    show(
        "Largest relative gap to the uninterrupted run",
        pd.DataFrame(rows, columns=["command", "20 kills", "lost process"]),
    )
