"""The estimators of a study, and what each does to one replicate."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsem.bayes import gibbs
from jsem.bayes.front import GibbsSettings
from jsem.engine.status import Status, status_of
from jsem.errors import InputError, require_choice
from jsem.fitting import options_for, require_estimable
from jsem.linear.front import ESTIMATORS, convention, reference_distribution
from jsem.study.simulate import Population, draw_sample
from jsem.system.layout import Layout
from jsem.system.system import System
from jsem_kernels.threefry import fold_in

LEVEL = 0.95
_KEYS = ("method", "label", "small_sample", "prior_variance", "warmup", "draws")
# Noise from one chain averages out over replicates, so chains are shorter than in a single fit.
_CHAIN_LENGTH = {"warmup": 200, "draws": 2000}


@jax.tree_util.register_static
@dataclass(frozen=True)
class Estimator:
    method: str
    label: str
    small_sample: bool = False
    sampler: GibbsSettings | None = None

    def describe(self) -> str:
        if self.sampler is None:
            return convention(self.small_sample)
        return (
            f"posterior mean and equal-tailed interval from {self.sampler.draws:,} draws after "
            f"{self.sampler.warmup:,}; {self.sampler.describe_prior()}"
        )


class Outcome(NamedTuple):
    """One estimator on one replicate: estimates (n,), whether intervals cover (n,), and status."""

    estimate: Any
    covered: Any
    status: Any


class Task(NamedTuple):
    """One device program, which maps `(key, population, truth, *settings)` to outcomes."""

    estimators: tuple[Estimator, ...]
    function: Callable[..., tuple[Outcome, ...]]
    settings: tuple[Any, ...]


def parse_estimator(system: System, entry: str | Mapping[str, Any]) -> Estimator:
    options = dict(entry) if isinstance(entry, Mapping) else {"method": entry}
    for key in options:
        require_choice("estimator option", key, _KEYS)
    if "method" not in options:
        raise InputError(f"the estimator {entry!r} has no 'method'")
    method = options.pop("method")
    require_estimable(system, method)
    label = str(options.pop("label", method))
    options = options_for(method, **options)
    if method == "gibbs":
        return Estimator(method, label, sampler=GibbsSettings(**{**_CHAIN_LENGTH, **options}))
    if options.get("small_sample", True) is not True:
        raise InputError(f"small_sample must be true or false, not {options['small_sample']!r}")
    return Estimator(method, label, **options)


def tasks(
    layout: Layout, estimators: Sequence[Estimator], nobs: int, dtype: np.dtype
) -> list[Task]:
    """The classical estimators share a program, and so their algebra. Samplers run one by one."""
    planned = []
    if classical := tuple(estimator for estimator in estimators if estimator.sampler is None):
        critical_values = [
            reference_distribution(layout, nobs, estimator.small_sample).isf((1 - LEVEL) / 2)
            for estimator in classical
        ]
        settings = (layout, classical, np.array(critical_values, dtype))
        planned.append(Task(classical, _classical, settings))
    for estimator in estimators:
        if sampler := estimator.sampler:
            lengths = np.int32(sampler.warmup), np.int32(sampler.draws)
            variance = np.asarray(sampler.prior_variance, dtype)
            planned.append(Task((estimator,), _gibbs, (layout, variance, *lengths)))
    return planned


def _classical(
    key: Array,
    population: Population,
    truth: Array,
    layout: Layout,
    estimators: tuple[Estimator, ...],
    critical_values: Array,
) -> tuple[Outcome, ...]:
    sample = draw_sample(fold_in(key, 0), population)
    outcomes = []
    for estimator, critical in zip(estimators, critical_values, strict=True):
        fit = ESTIMATORS[estimator.method](layout, sample, small_sample=estimator.small_sample)
        # Entry by entry, because each is contiguous over the batch and the stacked vector is not.
        covered = [
            jnp.abs(estimate - true) <= quantile * error
            for estimate, error, true, quantile in zip(
                fit.coefficients, fit.std_errors, truth, critical, strict=True
            )
        ]
        outcomes.append(Outcome(fit.coefficients, jnp.stack(covered), fit.status))
    return tuple(outcomes)


def _gibbs(
    key: Array,
    population: Population,
    truth: Array,
    layout: Layout,
    prior_variance: Array,
    warmup: Array,
    draws: Array,
) -> tuple[Outcome]:
    """One chain that keeps no draws: an interval covers if enough lie on each side of the truth."""
    sample, dtype = draw_sample(fold_in(key, 0), population), truth.dtype
    posterior = gibbs.prepare(layout, sample, gibbs.default_prior(layout, prior_variance, dtype))
    chain_key, targets = fold_in(key, 1), list(truth)

    # Lists of scalars, unlike stacked arrays, stay contiguous over the batch.
    def sweep(index: Array, carry: Any) -> Any:
        state, totals, below = carry
        state, draw = gibbs.step(fold_in(chain_key, index), state, posterior)
        kept = (index >= warmup).astype(dtype)
        totals = [total + kept * draw.conditional_mean[i] for i, total in enumerate(totals)]
        below = [
            count + jnp.where(draw.coefficients[i] < targets[i], kept, 0)
            for i, count in enumerate(below)
        ]
        return state, totals, below

    zeros = [jnp.zeros((), dtype)] * len(targets)
    start = gibbs.init(fold_in(key, 2), posterior)
    _, totals, below = lax.fori_loop(jnp.int32(0), warmup + draws, sweep, (start, zeros, zeros))
    mean, share_below = (jnp.stack(sums) / draws.astype(dtype) for sums in (totals, below))
    status = status_of(posterior.regular, jnp.isfinite(mean).all())
    covered = jnp.abs(share_below - 0.5) <= LEVEL / 2
    return (Outcome(jnp.where(status == Status.OK, mean, jnp.nan), covered, status),)


def finite_moments(layout: Layout, method: str, nobs: int, *, redrawn: bool) -> np.ndarray:
    """For each coefficient, the highest order of moment that its estimator has under normal errors.

    With endogenous regressors LIML has none, and 2SLS and 3SLS as many as the degree of
    over-identification (Kinal 1980; Sargan 1978). Least squares on random regressors has T - k.
    """
    orders = []
    for columns in layout.regressors:
        endogenous = max(columns) >= layout.instruments
        if method == "gibbs" or not (endogenous or redrawn):
            orders.append(np.inf)
        elif method == "ols" or not endogenous:
            orders.append(nobs - len(columns))
        else:
            orders.append(0 if method == "liml" else layout.instruments - len(columns))
    return np.repeat(orders, layout.sizes)
