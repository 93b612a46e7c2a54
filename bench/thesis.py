"""The whole of `jsem study okewole`, from an empty compilation cache."""

import time

import pandas as pd

import jsem
from bench.timing import show


def run() -> None:
    start = time.perf_counter()
    result = jsem.read_study("okewole").run(progress=False)
    figures = {"wall s": time.perf_counter() - start, **result.seconds}
    figures["largest chain noise %"] = 100 * result.to_frame()["chain_noise"].max()
    show("Okewole's study", pd.DataFrame([figures]), labels=0)
