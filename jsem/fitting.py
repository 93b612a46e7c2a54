"""`jsem.fit`: one entry to every estimator of a linear system."""

from typing import Any

from jsem.bayes.front import GibbsSettings, PosteriorFit, fit_gibbs
from jsem.engine.precision import Precision, precision_scope
from jsem.errors import InputError, require_choice
from jsem.linear.front import ESTIMATORS, ClassicalFit, fit_classical
from jsem.system.columns import Table, as_frame
from jsem.system.design import broken_identities, reduce_frame, require_full_rank
from jsem.system.identification import require_identified, require_triangular
from jsem.system.system import System

METHODS = (*ESTIMATORS, "gibbs")


def require_estimable(system: System, method: str) -> None:
    """Refuse a system that the method cannot estimate from any data."""
    require_choice("method", method, METHODS)
    if method != "ols":
        require_identified(system)
    if method == "gibbs":
        require_triangular(system)


def options_for(method: str, **options: Any) -> dict[str, Any]:
    """The options that were given, having refused those that the method would ignore."""
    given = {
        key: value for key, value in options.items() if value is not None and value is not False
    }
    for name in given:
        if (name == "small_sample") == (method == "gibbs"):
            raise InputError(f"the option {name!r} does not apply to the method {method!r}")
    return given


def fit(
    system: System,
    data: Table,
    method: str,
    *,
    cov: str = "unadjusted",
    small_sample: bool = False,
    prior_variance: float | None = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
    devices: int | None = None,
    precision: Precision = "float64",
    progress: bool = True,
) -> ClassicalFit | PosteriorFit:
    """Estimate a system. A row that lacks any of its variables is dropped and reported.

    Args:
        system: the model.
        data: a data frame, or a dict of columns.
        method: "ols", "2sls", "liml", "3sls" or "gibbs".
        cov: the covariance of classical estimates: "unadjusted".
        small_sample: divide by T - k in place of T, and use t intervals.
        prior_variance: for "gibbs", the variance of each coefficient's normal prior (100).
        chains: for "gibbs", the number of chains (4).
        warmup: for "gibbs", the sweeps that each chain discards (1,000).
        draws: for "gibbs", the sweeps that each chain keeps (10,000).
        seed: the seed of a sampler.
        devices: how many of JAX's devices a sampler uses (all).
        precision: "float64" or "float32", for this call only.
        progress: whether a sampler shows a progress bar in a terminal or notebook.

    Raises:
        InputError: naming the equation, column or row at fault.
    """
    require_estimable(system, method)
    require_choice("cov", cov, ["unadjusted"])
    options = options_for(
        method,
        small_sample=small_sample,
        prior_variance=prior_variance,
        chains=chains,
        warmup=warmup,
        draws=draws,
    )
    design = reduce_frame(system, as_frame(data))
    require_full_rank(system, design, instrumented=method != "ols")
    notices = tuple(broken_identities(system, design))
    with precision_scope(precision) as dtype:
        if method in ESTIMATORS:
            return fit_classical(
                system, design, method, small_sample=small_sample, dtype=dtype, notices=notices
            )
        return fit_gibbs(
            system,
            design,
            chains=options.pop("chains", 4),
            settings=GibbsSettings(**options),
            seed=seed,
            devices=devices,
            progress=progress,
            dtype=dtype,
            notices=notices,
        )
