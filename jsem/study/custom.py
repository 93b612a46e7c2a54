"""`jsem.replicate`: a user's own simulation and estimator, on the engine."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jsem.engine.job import Out, start_job
from jsem.engine.kept import Kept, gathered
from jsem.engine.keys import named_key, require_seed
from jsem.engine.precision import Precision, precision_scope
from jsem.engine.replicates import require_room, run_replicates
from jsem.errors import InputError, require_count, require_table
from jsem.report import plots, text
from jsem.report.result import Result
from jsem.study.measures import chosen, measure
from jsem_kernels.threefry import fold_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ENTRIES, _MOST_PANELS = 100_000, 12
_NEED_TRUTH = ("bias", "mse", "median_bias")


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class _Program:
    """Never equal to another, since what the functions close over may have changed."""

    simulate: Callable[[Array], Any]
    estimate: Callable[[Any], Any]


def _one(key: Array, program: _Program) -> Any:
    found = program.estimate(program.simulate(key))
    structured = isinstance(found, Mapping) or hasattr(found, "_fields")
    return jax.tree.map(jnp.asarray, found if structured else {"estimate": found})


@dataclass(frozen=True, repr=False, eq=False)
class Replications(Result):
    """One row for each number that `estimate` returns."""

    replicates: int
    seed: int
    seconds: dict[str, float]
    _rows: pd.DataFrame
    _kept: Any
    _program: _Program
    _precision: Precision
    notices: tuple[str, ...] = field()

    def to_frame(self) -> pd.DataFrame:
        return self._rows.copy()

    def estimates(self) -> Any:
        """What `estimate` returned, as NumPy arrays with a leading axis of replicates.

        Anything but a dict or a named tuple is under the key "estimate".
        """
        return jax.tree.map(np.array, gathered(self._kept))

    def data(self, index: int) -> Any:
        """What `simulate` returned for one replicate."""
        with precision_scope(self._precision):
            key = fold_in(
                named_key(self.seed, "replicate"), require_count("index", index, minimum=0)
            )
            return jax.device_get(self._program.simulate(key))

    def plot(self) -> "Figure":
        """Histograms of the middle 99% of the first twelve numbers, with any truth dashed."""
        shown = self._rows.head(_MOST_PANELS)
        figure, panels = plots.grid(
            list(shown["name"]), f"{self.replicates:,} replicates", height=2
        )
        for axes, (_, kept, entry), truth in zip(
            panels, _entries(self._kept), shown["truth"], strict=False
        ):
            values = kept.column(entry).astype(float)
            if len(values := values[np.isfinite(values)]):
                axes.stairs(
                    *np.histogram(values, 50, tuple(np.quantile(values, [0.005, 0.995]))), fill=True
                )
            axes.axvline(truth, color="grey", linestyle="--")
        return figure

    def _latex_frame(self) -> pd.DataFrame:
        names = [
            "name",
            "truth",
            "mean",
            "mean_mcse",
            "variance",
            "bias",
            "mse",
            "q05",
            "median",
            "q95",
        ]
        return self._rows[[*names, "failed"]].dropna(axis=1, how="all")

    def _conventions(self) -> str:
        return (
            f"{self.replicates:,} replicates, seed {self.seed}. A value that is not finite counts "
            "as failed. Moments are the sample's, whether or not the population has them."
        )

    def _sections(self) -> list[str]:
        table = text.table(self._latex_frame(), labels=1, digits=4, most_rows=text.MOST_ROWS_SHOWN)
        return [text.paragraph(self._conventions()), table, text.timings(self.seconds)]

    def _document(self) -> dict[str, Any]:
        return {
            "replicates": self.replicates,
            "seed": self.seed,
            "rows": self.to_frame(),
            "seconds": self.seconds,
        }


def replicate(
    simulate: Callable[[Array], Any],
    estimate: Callable[[Any], Any],
    *,
    replicates: int = 1000,
    truth: Any = None,
    seed: int = 0,
    chunk: int | None = None,
    devices: int | None = None,
    precision: Precision = "float64",
    progress: bool = True,
    out: Out = None,
) -> Replications:
    """Run `estimate(simulate(key))` for many keys, batched, sharded and resumable.

    Args:
        simulate: a pure JAX function from a random key to one data set, of any structure.
        estimate: a pure JAX function from that to an array, or a dict or named tuple of arrays.
        truth: an array, or a dict for some of those names, which adds bias and MSE.
        replicates, seed, chunk, devices, precision, progress, out: as in `Study.run`. A folder
            belongs to the two functions as JAX compiles them, with the arrays that they close over.
    """
    count, seed = require_count("replicates", replicates, 2), require_seed(seed)
    program, key = _Program(simulate, estimate), named_key(seed, "replicate")
    with precision_scope(precision):
        try:
            traced = jax.jit(lambda key: _one(key, program)).trace(key)
        except jax.errors.JAXTypeError as error:
            raise InputError(
                "simulate and estimate must be pure JAX functions: use jax.numpy and jax.random, "
                f"and no Python 'if' on their values. {str(error).splitlines()[0]}"
            ) from error
        truths = _truths(traced.out_info, truth)
    require_room(
        count * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(traced.out_info)), out
    )

    def request() -> dict[str, Any]:
        code = hashlib.sha256(traced.lower().as_text().encode()).hexdigest()
        return {"command": "replicate", "functions": code, "seed": seed}

    steps = ("Replicates", count)
    with start_job(
        request, out=out, precision=precision, devices=devices, progress=progress, steps=steps
    ) as job:
        kept = run_replicates(
            job, _one, key, program, count=count, chunk=chunk, name=("replicate",)
        )
        with job.stopwatch.phase("summarise"):
            rows = [_row(*entry, true) for entry, true in zip(_entries(kept), truths, strict=True)]
        seconds = job.stopwatch.seconds
        return job.finish(
            Replications(
                count, seed, seconds, pd.DataFrame(rows), kept, program, precision, job.notices()
            )
        )


def _truths(outputs: Any, truth: Any) -> np.ndarray:
    """The true value of each number, or NaN."""
    shapes = {
        jax.tree_util.keystr(p, simple=True, separator="/"): x
        for p, x in jax.tree.leaves_with_path(outputs)
    }
    if not 0 < sum(x.size for x in shapes.values()) <= _MOST_ENTRIES:
        raise InputError(f"estimate must return from 1 to {_MOST_ENTRIES:,} numbers")
    if truth is not None and not isinstance(truth, Mapping):
        if len(shapes) > 1:
            raise InputError(f"truth must be a dict for some of {list(shapes)}")
        truth = dict.fromkeys(shapes, truth)
    given, values = require_table("truth", truth, shapes), []
    for name, output in shapes.items():
        if output.dtype.kind not in "biuf":
            raise InputError(f"estimate must return real numbers, but {name!r} is {output.dtype}")
        try:
            values.append(
                np.broadcast_to(np.asarray(given.get(name, np.nan), float), output.shape).ravel()
            )
        except (TypeError, ValueError):
            raise InputError(
                f"the truth of {name!r} must be numbers of shape {output.shape}"
            ) from None
    return np.concatenate(values)


def _entries(tree: Any) -> list[tuple[str, Kept, int]]:
    return [
        (kept.field.name + (str(list(index)) if index else ""), kept, entry)
        for kept in jax.tree.leaves(tree)
        for entry, index in enumerate(np.ndindex(kept.field.shape))
    ]


def _row(name: str, kept: Kept, entry: int, truth: float) -> dict[str, Any]:
    values = kept.column(entry)
    ok, centre = np.isfinite(values), float(np.nan_to_num(truth))
    measures = measure(chosen(values, ok), centre)
    measures |= {
        "median": centre + measures["median_bias"],
        "median_mcse": measures["median_bias_mcse"],
    }
    if np.isnan(truth):
        measures |= {key + end: np.nan for key in _NEED_TRUTH for end in ("", "_mcse")}
    return {"name": name, "truth": truth, **measures, "failed": int((~ok).sum())}
