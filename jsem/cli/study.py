"""`jsem study`."""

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
    from jsem.io.results import digest
    from jsem.io.study_file import read_study

    loaded = read_study(design)
    count = loaded.replicates if replicates is None else replicates
    seed = loaded.seed if seed is None else seed
    common.deliver(
        lambda: loaded.run(
            replicates=count,
            seed=seed,
            chunk=chunk,
            devices=common.devices,
            precision=common.precision,
        ),
        {"command": "study", "design": digest(loaded), "replicates": count, "seed": seed},
    )
