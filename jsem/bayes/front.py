"""The Gibbs sampler on a user's data."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jax import Array

from jsem.bayes import gibbs
from jsem.engine.chains import join_blocks, run_chains
from jsem.engine.devices import choose_devices
from jsem.engine.keys import named_key
from jsem.engine.mixing import FEWEST_DRAWS, diagnose, mixing_problem
from jsem.engine.progress import progress_bar
from jsem.engine.runner import Runner
from jsem.errors import InputError, MixingWarning, require_count, require_number
from jsem.linear.front import as_sample, coefficient_plot, describe_rows
from jsem.linear.sample import Sample
from jsem.report import text
from jsem.report.draws import draws_tree
from jsem.report.result import Result
from jsem.system.design import Design
from jsem.system.identification import with_first_stages
from jsem.system.layout import Layout
from jsem.system.system import System, coefficient_names
from jsem_kernels.threefry import fold_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from xarray import DataTree

_QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
_SWEEPS_PER_CALL = 500


@dataclass(frozen=True)
class GibbsSettings:
    """`warmup` and `draws` are sweeps for each chain."""

    prior_variance: float = 100.0
    warmup: int = 1000
    draws: int = 10_000

    def __post_init__(self) -> None:
        require_number("prior_variance", self.prior_variance, positive=True)
        require_count("warmup", self.warmup, minimum=0, maximum=10**9)
        require_count("draws", self.draws, minimum=FEWEST_DRAWS, maximum=10**9)

    def describe_prior(self) -> str:
        return (
            f"coefficients N(0, {self.prior_variance:g}); error precision Wishart with G degrees "
            "of freedom, for G equations, and inverse scale 0.01 I"
        )


@dataclass(frozen=True, repr=False, eq=False)
class PosteriorFit(Result):
    """A posterior. `draws` has the shape (chains, sweeps, rows of `to_frame()`)."""

    method: str
    draws: np.ndarray
    _frame: pd.DataFrame
    _design: Design
    _settings: GibbsSettings
    notices: tuple[str, ...]

    @property
    def nobs(self) -> int:
        return self._design.nobs

    def to_frame(self) -> pd.DataFrame:
        return self._frame.copy()

    def plot(self) -> "Figure":
        return coefficient_plot(self._frame, "q05", "q95", "Posterior means and 90% intervals")

    def to_datatree(self) -> "DataTree":
        """The draws as ArviZ lays them out."""
        return draws_tree(self.draws, list(self._frame["equation"] + " " + self._frame["term"]))

    def _sections(self) -> list[str]:
        chains, sweeps, _ = self.draws.shape
        shown = self._frame.drop(columns=["q25", "q75", "ess_tail"])
        return [
            text.paragraph(f"Gibbs sampler: {describe_rows(self._design)}"),
            text.table(text.whole(shown, "ess"), labels=2),
            text.paragraph(
                f"Posterior means and standard deviations from {chains} chain(s) of {sweeps:,} "
                f"draws after {self._settings.warmup:,} of warm-up. "
                f"Prior: {self._settings.describe_prior()}."
            ),
        ]

    def _document(self) -> dict[str, Any]:
        return {
            "method": self.method,
            "nobs": self.nobs,
            "dropped": len(self._design.dropped),
            "draws": self.draws.shape[0] * self.draws.shape[1],
            "prior_variance": self._settings.prior_variance,
            "coefficients": self.to_frame(),
        }


def fit_gibbs(
    system: System,
    design: Design,
    settings: GibbsSettings,
    *,
    chains: int,
    seed: int,
    devices: int | None,
    progress: bool,
    dtype: np.dtype,
    notices: tuple[str, ...],
) -> PosteriorFit:
    equations = with_first_stages(system)
    layout = system.layout_of(equations)
    prior = gibbs.default_prior(layout, settings.prior_variance, dtype)
    with progress_bar("Sweeps", settings.warmup + settings.draws, show=progress) as advance:
        blocks = run_chains(
            Runner(choose_devices(devices)[: require_count("chains", chains)], advance),
            _start,
            _sweep,
            named_key(seed, "gibbs"),
            layout,
            as_sample(design, dtype),
            prior,
            chains=chains,
            warmup=settings.warmup,
            draws=settings.draws,
            block=_SWEEPS_PER_CALL,
        )
        draws = join_blocks(list(blocks))
    if not np.isfinite(draws).all():
        raise InputError(
            f"the Gibbs sampler met a covariance that is not positive definite in {dtype}. "
            "Rescale the variables, and declare equations that fit exactly as identities"
        )

    names = coefficient_names(equations)
    pooled, mixing = draws.reshape(-1, len(names)).astype(float), diagnose(draws)
    frame = pd.DataFrame(names, columns=["equation", "term"]).assign(
        estimate=pooled.mean(axis=0),
        std_error=pooled.std(axis=0, ddof=1),
        **{name: np.quantile(pooled, level, axis=0) for name, level in _QUANTILES.items()},
        ess=mixing.ess,
        ess_tail=mixing.ess_tail,
        rhat=mixing.rhat,
    )
    if problem := mixing_problem(mixing, [f"{term} in {equation}" for equation, term in names]):
        warnings.warn(problem, MixingWarning, stacklevel=3)
        notices += (problem,)
    return PosteriorFit("gibbs", draws, frame, design, settings, notices)


def _start(key: Array, layout: Layout, sample: Sample, prior: gibbs.Prior) -> tuple[Any, Any]:
    # A few chains are too small a batch to repay the time that unrolled code takes to compile.
    posterior = gibbs.prepare(layout, sample, prior, unroll=False)
    return posterior, gibbs.init(fold_in(key, 0), posterior)


def _sweep(key: Array, chain: tuple[Any, Any], *_: Any) -> tuple[tuple[Any, Any], Array]:
    posterior, state = chain
    state, draw = gibbs.step(key, state, posterior)
    return (posterior, state), draw.coefficients
