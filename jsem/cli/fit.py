"""`jsem fit`."""

from pathlib import Path
from typing import Annotated, Any

from cyclopts import Group, Parameter

import jsem
from jsem.cli.common import CLUSTER, COMMON, READING, Cluster, Common, Flag, Reading

_CLASSICAL = Parameter(group=Group("Classical methods", sort_key=0))
_BAYESIAN = Parameter(group=Group("Bayesian methods", sort_key=0))


def fit(
    model: Path,
    data: Path,
    /,
    *,
    method: str,
    cov: Annotated[str | None, _CLASSICAL] = None,
    cluster: Annotated[str | None, _CLASSICAL] = None,
    small_sample: Annotated[Flag, _CLASSICAL] = False,
    k: Annotated[float | None, _CLASSICAL] = None,
    alpha: Annotated[float | None, _CLASSICAL] = None,
    components: Annotated[int | None, _CLASSICAL] = None,
    unscaled: Annotated[Flag, _CLASSICAL] = False,
    max_iterations: Annotated[int | None, _CLASSICAL] = None,
    prior: Annotated[str | None, _BAYESIAN] = None,
    prior_variance: Annotated[float | None, _BAYESIAN] = None,
    general_volume: Annotated[Flag, _BAYESIAN] = False,
    sampler: Annotated[str | None, _BAYESIAN] = None,
    chains: Annotated[int | None, _BAYESIAN] = None,
    warmup: Annotated[int | None, _BAYESIAN] = None,
    draws: Annotated[int | None, _BAYESIAN] = None,
    seed: Annotated[int, _BAYESIAN] = 0,
    reading: Reading = READING,
    common: Common = COMMON,
    hosts: Cluster = CLUSTER,
) -> None:
    """Estimate a system of linear equations.

    Args:
        model: A model file (TOML).
        data: A table with one column for each variable.
        method: ols, 2sls, liml, fuller, kclass, sur, isur, 3sls, i3sls, fiml, ridge, pcr, gibbs or
            reduced-rank.
        cov: unadjusted (the default), robust or cluster.
        cluster: The column of clusters.
        small_sample: Divide by T - k in place of T, and use t intervals.
        k: For kclass (Nagar's by default) and ridge (Hoerl, Kennard and Baldwin's).
        alpha: Fuller's constant (1).
        components: For pcr (those with 95% of the variance).
        unscaled: For ridge and pcr, keep the regressors' units.
        max_iterations: For isur and i3sls (500) and fiml (100).
        prior: For reduced-rank: diffuse (the default), conjugate, jeffreys or flat.
        prior_variance: For gibbs and the conjugate prior, that of each coefficient (100).
        general_volume: For reduced-rank, use the general volume element in the paper's models too.
        sampler: For reduced-rank: exact (the default), svd-importance or svd-metropolis.
        chains: The number of chains (4).
        warmup: For gibbs, the sweeps that each chain discards (1,000).
        draws: That each chain keeps (10,000; 25,000 for gibbs with feedback).
        seed: The seed.
    """
    options: dict[str, Any] = dict(locals())
    for name in ("model", "data", "reading", "common", "hosts"):
        del options[name]
    common.start(hosts)
    common.deliver(
        jsem.fit(jsem.read_model(model), reading.table(data), **options, **common.engine)
    )
