"""Whole identified sets with three values of the instrument, against one HiGHS program each."""

import resource
import time

import numpy as np
import pandas as pd
from scipy.optimize import linprog
from scipy.sparse import csr_array

import jsem
from bench.timing import Contender, race, seconds, show
from tests.bounds.programs import Program

ROLES = {"outcome": "y", "endogenous": "x", "instruments": "z", "weights": "n", "progress": False}
PROGRAMS = 100


def structure(size: int, strength: float, instruments: int = 3) -> np.ndarray:
    """Given z, X takes one value with probability `strength`, and is otherwise uniform given U."""
    generator = np.random.default_rng(0)
    thresholds = np.arange(1, size)[:, None] / size + generator.uniform(
        -0.08, 0.08, (size - 1, size)
    )
    knots = np.sort(np.r_[0, thresholds.ravel(), 1])
    favoured = np.eye(size)[np.linspace(0, size - 1, instruments).astype(int)][:, None]
    masses = np.diff(knots)[:, None] * (strength * favoured + (1 - strength) / size)
    outcome = (knots[:-1, None, None] >= thresholds).sum(axis=1)
    return np.stack([(masses * (outcome == m)).sum(axis=1) for m in range(size)], axis=1)


def as_table(probabilities: np.ndarray) -> pd.DataFrame:
    z, y, x = np.indices(probabilities.shape).reshape(3, -1)
    return pd.DataFrame({"y": y, "x": x, "z": z, "n": probabilities.ravel()})


def against_highs(title: str, table: np.ndarray) -> None:
    every, frame, start = jsem.bounds.arrangements(4, 4), as_table(table), time.perf_counter()
    found = jsem.bounds.fit(frame, **ROLES)
    first = time.perf_counter() - start
    some = every[np.random.default_rng(0).choice(len(every), PROGRAMS)]
    programs = [(csr_array(p.equations), p.sides) for p in (Program(table, own) for own in some)]

    def highs() -> list[bool]:
        return [linprog(np.zeros(a.shape[1]), A_eq=a, b_eq=b).success for a, b in programs]

    kept = {own.tobytes() for own in found.arrangements()}
    assert highs() == [own.tobytes() in kept for own in some]
    race(
        f"M = K = 4, {title}: {found.components:,} components, {first:.1f} s with compilation",
        "arrangement",
        [
            Contender(
                "jsem, with all projections",
                lambda: seconds(lambda: jsem.bounds.fit(frame, **ROLES)) / len(every),
            ),
            Contender("HiGHS, feasibility alone", lambda: seconds(highs) / PROGRAMS),
        ],
        rounds=3,
    )


def run() -> None:
    against_highs("useless instruments", structure(4, 0))
    against_highs("moderate instruments", structure(4, 0.4))
    rows = []
    for strength, instruments in ((0.9, 5), (0.8, 5)):
        start = time.perf_counter()
        found = jsem.bounds.fit(as_table(structure(5, strength, instruments)), **ROLES)
        prefixes = found._sets["intervals"][0].prefixes
        rows.append(
            (strength, instruments, found.components, prefixes, time.perf_counter() - start)
        )
    show(
        "M = K = 5",
        pd.DataFrame(rows, columns=["strength", "values of Z", "components", "prefixes", "s"]),
    )
    print(
        "Peak memory of the process: "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB"
    )
