"""`jsem fit`."""

from pathlib import Path
from typing import Any

from jsem.cli.common import DEFAULTS, Common, Flag


def fit(
    model: Path,
    data: Path,
    /,
    *,
    method: str,
    cov: str = "unadjusted",
    small_sample: Flag = False,
    prior_variance: float | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    common: Common = DEFAULTS,
) -> None:
    """Estimate a system of linear equations.

    Args:
        model: A model file (TOML).
        data: A table (CSV or TSV) with one column for each variable.
        method: ols, 2sls, liml, 3sls or gibbs.
        cov: The covariance of classical estimates.
        small_sample: Divide by T - k in place of T, and use t intervals.
        prior_variance: For gibbs, the prior variance of each coefficient (100).
        chains: For gibbs, the number of chains (4).
        warmup: For gibbs, the sweeps that each chain discards (1,000).
        draws: For gibbs, the sweeps that each chain keeps (10,000).
        seed: The seed of a sampler.
    """
    common.start_jax()
    from jsem import fitting
    from jsem.io.model_file import read_model
    from jsem.io.results import digest
    from jsem.io.tables import read_table

    system, frame = read_model(model), read_table(data)
    options: dict[str, Any] = {
        "method": method,
        "cov": cov,
        "small_sample": small_sample,
        "prior_variance": prior_variance,
        "chains": chains,
        "warmup": warmup,
        "draws": draws,
        "seed": seed,
    }
    common.deliver(
        lambda: fitting.fit(system, frame, **options, **common.engine),
        {"command": "fit", "model": digest(system), "data": digest(frame), **options},
    )
