"""`jsem study`."""

from typing import Any

from jsem.cli.common import DEFAULTS, Common


def study(
    design: str,
    /,
    *,
    replicates: int | None = None,
    chunk: int | None = None,
    seed: int | None = None,
    common: Common = DEFAULTS,
) -> None:
    """Run a Monte Carlo study: scenarios x sample sizes x estimators.

    Args:
        design: A study file (TOML), or the name of a bundled study: okewole-run1 or market.
        replicates: Samples for each scenario and sample size, in place of the file's.
        chunk: Replicates in one device call. It changes speed and memory, not results.
        seed: The seed, in place of the file's.
    """
    common.start_jax()
    from jsem.io.study_file import read_study

    run_study("study", read_study(design), replicates, chunk, seed, common)


def run_study(
    command: str,
    loaded: Any,
    replicates: int | None,
    chunk: int | None,
    seed: int | None,
    common: Common,
) -> None:
    from jsem.io.results import digest

    options = {
        "replicates": loaded.replicates if replicates is None else replicates,
        "seed": loaded.seed if seed is None else seed,
    }
    common.deliver(
        lambda: loaded.run(**options, chunk=chunk, **common.engine),
        {"command": command, "design": digest(loaded), **options},
    )
