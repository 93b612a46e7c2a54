"""`jsem.gb2.fit`: the panel sampler on a user's bracket table."""

import math
import warnings
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import numpy as np
from jax import Array

from jsem.engine.chains import join_blocks, run_chains
from jsem.engine.devices import choose_devices
from jsem.engine.keys import named_key
from jsem.engine.mixing import FEWEST_DRAWS
from jsem.engine.precision import Precision, precision_scope
from jsem.engine.progress import progress_bar
from jsem.engine.runner import Runner
from jsem.errors import InputError, MixingWarning, require_count
from jsem.gb2 import sampler
from jsem.gb2.layout import design
from jsem.gb2.model import Form, Panel, Prior, reported
from jsem.gb2.posterior import Draws
from jsem.gb2.result import PanelFit
from jsem.gb2.specification import Model
from jsem.system.columns import Table

_SWEEPS_PER_CALL = 25
_MOST_PATHS = 1000
_BOOTSTRAP_PARTICLES = 64
# Fewer sweeps cannot find the ridge that the twist needs.
FEWEST_WARMUP = 40


class _Sweep(NamedTuple):
    parameters: Any
    theta: Any
    path: Any
    info: sampler.Info


def kernel_of(proposal: Literal["twisted", "bootstrap"], particles: int | None) -> sampler.Kernel:
    if particles is None:
        particles = _BOOTSTRAP_PARTICLES if proposal == "bootstrap" else sampler.Kernel.particles
    return sampler.Kernel(proposal, particles)


def fit(
    data: Table,
    model: Model | None = None,
    *,
    covariates: Table | None = None,
    scale: float | None = None,
    sample_size: float | None = None,
    chains: int = 4,
    warmup: int = 500,
    draws: int = 2000,
    proposal: Literal["twisted", "bootstrap"] = "twisted",
    particles: int | None = None,
    seed: int = 0,
    devices: int | None = None,
    precision: Precision = "float64",
    progress: bool = True,
) -> PanelFit:
    """Sample the posterior of a GB2 panel by particle Gibbs with ancestor sampling.

    Args:
        data: one row for each unit, time and bracket: `unit, time, lower, upper` and `count` or
            `share`.
        model: by default a GB2 with intercepts only, and parameters shared by all units.
        covariates: a second table of regressors, keyed by `unit`, `time` or both.
        scale: the priors refer to incomes divided by this (the pooled median).
        sample_size: the total to which every cell is rescaled, in place of a `sample_size` column.
        chains: independent chains, from dispersed starts.
        warmup: the sweeps in which each chain is tuned.
        draws: the sweeps that each chain keeps. At most 1,000 of the paths are kept, evenly spaced.
        proposal: "twisted", or "bootstrap" for plain particle Gibbs, which hardly mixes.
        particles: for each unit (8 if twisted, else 64).
        seed: fixes the draws.
        devices: how many of JAX's devices to use (all).
        precision: "float64" or "float32", for this call only.
        progress: whether to show a progress bar in a terminal or notebook.

    Raises:
        InputError: naming the cell, column or row at fault.

    Warns:
        MixingWarning: if the chains have not mixed.
    """
    model, kernel = model or Model(), kernel_of(proposal, particles)
    require_count("chains", chains, maximum=10_000)
    require_count("warmup", warmup, FEWEST_WARMUP, 10**9)
    require_count("draws", draws, FEWEST_DRAWS, 10**9)
    laid_out = design(data, model, covariates=covariates, scale=scale, sample_size=sample_size)
    with (
        precision_scope(precision) as dtype,
        progress_bar("Sweeps", warmup + draws, show=progress) as advance,
    ):
        runner = Runner(choose_devices(devices)[:chains], advance)
        blocks = run_chains(
            runner,
            _start,
            _sweep,
            named_key(seed, "gb2"),
            np.int32(warmup),
            model.form,
            kernel,
            laid_out.panel_as(dtype),
            model.prior(dtype),
            chains=chains,
            warmup=warmup,
            draws=draws,
            block=_SWEEPS_PER_CALL,
        )
        kept = _collect(blocks, thin=min(math.ceil(chains * draws / _MOST_PATHS), draws))
    with runner.stopwatch.phase("summarise"):
        result = PanelFit(model, laid_out, kernel, kept, warmup, seed, runner.stopwatch)
    if result._mixing_problem:
        warnings.warn(result._mixing_problem, MixingWarning, stacklevel=2)
    return result


def _start(key: Array, _: Array, form: Form, __: Any, panel: Panel, prior: Prior) -> sampler.State:
    return sampler.init(key, form, panel, prior)


def _sweep(
    key: Array, state: sampler.State, sweep: Array, warmup: Array, form: Form, *rest: Any
) -> tuple[sampler.State, _Sweep]:
    state, info = sampler.step(key, state, sweep, warmup, form, *rest)
    return state, _Sweep(reported(form, state.parameters), state.parameters.theta, state.path, info)


def _collect(blocks: Iterable[_Sweep], thin: int) -> Draws:
    """Keep every sweep's parameters and every `thin`-th path, and add up the diagnostics."""
    updated: Any = 0.0
    kept, accepted, done = [], 0.0, 0
    for parameters, theta, paths, info in blocks:
        if not (np.isfinite(parameters).all() and np.isfinite(paths).all()):
            raise InputError(
                f"the sampler left the range of {paths.dtype}, so these data say too little about "
                "the model. Use tighter priors, a distribution with fewer shapes, or float64"
            )
        every = np.s_[:, -done % thin :: thin]
        kept.append((parameters, theta[every].copy(), paths[every].copy()))
        updated += info.updated.mean(axis=0).sum(axis=0)
        accepted += float(info.accepted.mean(axis=0).sum())
        done += paths.shape[1]
    parameters, theta, paths = join_blocks(kept)
    return Draws(parameters, theta, paths, thin, updated / done, accepted / done)
