"""`jsem.gb2.fit`: the panel sampler on a user's bracket table."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax import Array

from jsem.data.columns import Table, as_frame
from jsem.data.hashing import digest
from jsem.engine.chains import Chains, run_chains
from jsem.engine.job import Out, start_job
from jsem.engine.keys import named_key, require_seed
from jsem.engine.precision import Precision
from jsem.engine.storage.folder import stored_request
from jsem.errors import InputError, MixingWarning, require_count, require_flag
from jsem.gb2.core import sampler
from jsem.gb2.core.model import Form, Panel, Prior, reported
from jsem.gb2.data.brackets import BracketTable, read_brackets
from jsem.gb2.data.design import lay_out
from jsem.gb2.data.names import Columns
from jsem.gb2.deflator import deflated
from jsem.gb2.measures import REQUESTS, wanted
from jsem.gb2.options import (
    choose_kernel,
    choose_lengths,
    precision_notices,
    require_measures,
    sweep_statement,
)
from jsem.gb2.questions import Questions, Regions
from jsem.gb2.results.panel import PanelFit
from jsem.gb2.results.posterior import Draws
from jsem.gb2.results.second_stage import Allowances
from jsem.gb2.specification import Model
from jsem.gb2.totals import Tail, choose_tail
from jsem_kernels.platforms import on_cpu

_SWEEPS_PER_CALL, _SWEEPS_PER_CHECKPOINT = 25, 100
_MOST_PATHS = 1000
# So few chains fill no vector of a CPU, and batching them takes seconds to trace.
_MOST_CHAINS_IN_TURN = 8


class _Sweep(NamedTuple):
    parameters: Any
    theta: Any
    path: Any
    info: sampler.Info


def fit(
    data: Table,
    model: Model | None = None,
    *,
    covariates: Table | None = None,
    scale: float | None = None,
    sample_size: float | None = None,
    unit: str | Sequence[str] | None = None,
    time: str | None = None,
    count: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    tail: Tail | None = None,
    misfit: bool | None = None,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    proposal: Literal["twisted", "bootstrap"] = "twisted",
    particles: int | None = None,
    measures: Mapping[str, Any] | None = None,
    changes: Sequence[tuple[int, int]] | None = None,
    gaps: Sequence[tuple[str, str]] | None = None,
    regions: Regions | None = None,
    deflator: Table | None = None,
    base: int | None = None,
    seed: int = 0,
    devices: int | None = None,
    precision: Precision = "float64",
    progress: bool = True,
    out: Out = None,
) -> PanelFit:
    """Sample the posterior of a GB2 panel by particle Gibbs with ancestor sampling.

    Args:
        data: one row for each unit, time and bracket: `unit, time, lower, upper` and `count` or
            `share`, with any `mean` or `amount`; or deciles or quintiles of income.
        model: by default a GB2 with intercepts only, and parameters shared by all units.
        covariates: a second table of regressors, keyed by `unit`, `time` or both.
        scale: the priors refer to incomes divided by this (the pooled median).
        sample_size: the total to which every cell is rescaled, in place of a `sample_size` column.
        unit, time, count, lower, upper: the columns that hold these, if they have other names.
        tail: "pareto" gives each top bracket its own index, and is the default where the table has
            totals. "gb2" keeps the GB2's tail.
        misfit: whether true bracket shares may differ from the GB2's (they may). With `False` and
            the "gb2" tail, the measures are those of the state-space model's exact posterior.
        chains: independent chains, from dispersed starts.
        warmup: the sweeps in which each chain is tuned: 200 for 500 cells or more that share up to
            20 parameters, and otherwise 500.
        draws: the sweeps that each chain keeps (1,400 or 2,000 likewise). At most 1,000 of the
            paths are kept, evenly spaced.
        proposal: "twisted", or "bootstrap" for plain particle Gibbs, which hardly mixes.
        particles: for each unit (3 to 8 by the number of periods if twisted, else 64).
        measures: the arguments of the result's `with_measures`, checked before sampling.
        changes, gaps, regions, deflator, base: as in `fit_tables`. The result's `cells` answer
            such questions later too.
        seed: fixes the draws.
        devices: how many of JAX's devices to use (all).
        precision: "float64" or "float32", for this call only.
        progress: whether to show a progress bar in a terminal or notebook.
        out: a results folder. The chains save checkpoints there, and resume from them.

    Returns:
        A `PanelFit`, with the posterior of the parameters and of each cell's measures.

    Raises:
        InputError: naming the cell, column or row at fault.

    Warns:
        MixingWarning: if the chains have not mixed.
    """
    model = model or Model()
    require_count("chains", chains, maximum=10_000)
    if misfit is not None:
        require_flag("misfit", misfit)
    earlier = tail != "pareto" and not misfit and _begun_without_second_stage(out)
    columns = Columns(unit, time, count, lower, upper)
    table = read_brackets(as_frame(data), sample_size, columns=columns, margins=not earlier)
    table = deflated(table, deflator, base)
    if earlier:
        table, misfit = _counts_alone(table), False
    chosen = choose_tail(tail, table.cells)
    laid_out = lay_out(table, model, covariates, scale, chosen)
    if not laid_out._totals.known().any():
        if tail == "pareto":
            reasons = " ".join(laid_out._table.notices)
            raise InputError(f"no cell has a total that a Pareto tail can use. {reasons}")
        chosen = "gb2"
    allowances = Allowances(chosen, misfit is not False)
    measures = require_measures(laid_out, measures)
    labels = laid_out.labels()
    questions = Questions.of(labels, labels["population"].to_numpy(), changes, gaps, regions)
    kernel = choose_kernel(proposal, particles, len(laid_out.panel.active), out)
    warmup, draws = choose_lengths(kernel, model.form, len(table.cells), warmup, draws)
    lengths = {"chains": chains, "warmup": warmup, "draws": draws, "seed": require_seed(seed)}

    def request() -> dict[str, Any]:
        data = digest(*laid_out.panel, laid_out.units, laid_out.cells["time"], [laid_out.scale])
        return {
            "command": "gb2 fit",
            "model": model._statement(),
            "data": data,
            **vars(kernel),
            **sweep_statement(kernel),
            **lengths,
            **({} if earlier else {**allowances._asdict(), "totals": digest(*laid_out._totals)}),
        }

    steps, thin = ("Sweeps", warmup + draws), min(math.ceil(chains * draws / _MOST_PATHS), draws)
    with start_job(
        request, out=out, precision=precision, devices=devices, progress=progress, steps=steps
    ) as job:
        rounding = precision_notices(laid_out.panel.counts.sum(axis=1).max(), job.dtype)
        kept = run_chains(
            job,
            _start,
            _sweep_in_turn if chains <= _MOST_CHAINS_IN_TURN and on_cpu() else _sweep,
            named_key(seed, "gb2"),
            np.int32(warmup),
            laid_out.form,
            kernel,
            laid_out.panel_as(job.dtype),
            model.prior(job.dtype),
            chains=Chains(chains, warmup, draws, _SWEEPS_PER_CALL, _SWEEPS_PER_CHECKPOINT),
            keep=partial(_keep, thin),
        )
        updated, accepted = (
            kept[k].sum(axis=(0, 1)) / (chains * draws) for k in ("updated", "accepted")
        )
        posterior = Draws(
            kept["parameters"], kept["theta"], kept["paths"], thin, updated, float(accepted)
        )
        with job.stopwatch.phase("summarise"):
            result = PanelFit(
                model, laid_out, kernel, allowances, posterior, warmup, seed, job.stopwatch
            )
            result = result.with_measures(**measures)
            asked = wanted({name: measures[name] for name in REQUESTS})
            result._answered = result.cells._answers(questions, asked)
        result.notices += rounding + job.notices()
        if result._mixing_problem:
            warnings.warn(result._mixing_problem, MixingWarning, stacklevel=2)
        return job.finish(result)


def _begun_without_second_stage(out: Out) -> bool:
    return (stored := stored_request(out)) is not None and "misfit" not in stored


def _counts_alone(table: BracketTable) -> BracketTable:
    cells = [cell._replace(mean=np.nan, amounts=None, zeros=0.0, loss=0.0) for cell in table.cells]
    notice = (
        "An earlier jsem began this folder, so it keeps that model: the GB2 alone, with no totals "
        "or misfit, and any zeros in the lowest bracket. Use a new folder for today's."
    )
    return replace(table, cells=cells, notices=(*table.notices, notice))


def _start(key: Array, _: Array, form: Form, __: Any, panel: Panel, prior: Prior) -> sampler.State:
    return sampler.init(key, form, panel, prior)


def _sweep(
    key: Array, state: sampler.State, sweep: Array, warmup: Array, form: Form, *rest: Any
) -> tuple[sampler.State, _Sweep]:
    state, info = sampler.step(key, state, sweep, warmup, form, *rest)
    return state, _Sweep(reported(form, state.parameters), state.parameters.theta, state.path, info)


def _sweep_in_turn(*arguments: Any) -> tuple[sampler.State, _Sweep]:
    return jax.custom_batching.sequential_vmap(jax.jit(_sweep))(*arguments)


def _keep(thin: int, block: _Sweep, done: int) -> dict[str, np.ndarray]:
    """Every sweep's parameters, every `thin`-th path, and the sums of the diagnostics."""
    if not (np.isfinite(block.parameters).all() and np.isfinite(block.path).all()):
        raise InputError(
            f"the sampler left the range of {block.path.dtype}, so these data say too little about "
            "the model. Use tighter priors, a distribution with fewer shapes, or float64"
        )
    every = np.s_[:, -done % thin :: thin]
    return {
        "parameters": block.parameters,
        "theta": block.theta[every].copy(),
        "paths": block.path[every].copy(),
        "updated": np.sum(block.info.updated, axis=1, keepdims=True, dtype=np.uint8),
        "accepted": np.sum(block.info.accepted, axis=1, keepdims=True, dtype=np.float64),
    }
