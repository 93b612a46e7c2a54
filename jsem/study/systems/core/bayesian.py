"""What the Bayesian estimators do to one replicate. They return no draws.

An equal-tailed interval covers the truth if enough of the posterior lies on each side of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jsem.bayes.core.gibbs import sampler as gibbs
from jsem.bayes.core.reduced_rank import sampler as reduced_rank
from jsem.bayes.core.reduced_rank.proposal import normalised
from jsem.bayes.core.reduced_rank.sampler import Conjugate, PriorName
from jsem.engine.status import Status, status_of
from jsem.linear.core.sample import Sample, root_matrix
from jsem.study.systems.core.classical import LEVEL, Outcome
from jsem.study.systems.core.rows import Process, Storage, simulate
from jsem.system.layout import Layout
from jsem_kernels.linalg import Matrix
from jsem_kernels.loops import Known
from jsem_kernels.threefry import fold_in

_FEWEST_EFFECTIVE_DRAWS = 20
_BISECTIONS = 36


@jax.tree_util.register_static
@dataclass(frozen=True)
class Setting:
    """What a sampler's program is compiled for.

    Attributes:
        prior, general: for the reduced-rank sampler.
        draws: how many a replicate holds at once, for their median.
        collapse, reduced_form_wishart: for the Gibbs sampler.
    """

    layout: Layout
    storage: Storage
    prior: PriorName = "diffuse"
    general: bool = False
    draws: int = 0
    collapse: bool = False
    reduced_form_wishart: bool = False


def gibbs_replicate(
    key: Array,
    process: Process,
    setting: Setting,
    truth: Array,
    prior: gibbs.Prior,
    warmup: Array | Known,
    draws: Array | Known,
) -> Outcome:
    """The mean of one chain. Its noise is half the difference between the means of its halves."""
    chain, dtype = _Chain(key, process, setting, prior), truth.dtype
    # An accelerator runs a loop whose count is known without its host.
    unkept, count = (own.value if isinstance(own, Known) else own for own in (warmup, draws))
    totals, below = _sums(chain, list(truth), unkept, count)
    lengths = jnp.stack([count // 2, count - count // 2]).astype(dtype)
    count, halves = jnp.asarray(count, dtype), totals / lengths[:, None]
    mean = (totals[0] + totals[1]) / count
    status = status_of(chain.posterior.regular, jnp.isfinite(mean).all())
    return _outcome(mean, below / count, status, (halves[0] - halves[1]) / 2)


def _sums(chain: "_Chain", targets: list[Array], warmup: Any, draws: Any) -> tuple[Array, Array]:
    """Each half's sum of conditional means, (2, n), and the draws below the targets, (n,)."""

    # Lists of scalars, unlike stacked arrays, stay contiguous over the batch.
    def sweep(index: Array, carry: Any) -> Any:
        state, halves, below = carry
        state, draw = chain.step(index, state)
        kept, late = index >= warmup, index >= warmup + draws // 2
        halves = [
            [total + jnp.where(own, draw.conditional_mean[i], 0) for i, total in enumerate(totals)]
            for own, totals in zip((kept & ~late, late), halves, strict=True)
        ]
        below = [n + (kept & (draw.coefficients[i] < targets[i])) for i, n in enumerate(below)]
        return state, halves, below

    zeros = [jnp.zeros((), targets[0].dtype)] * len(targets)
    _, halves, below = lax.fori_loop(0, warmup + draws, sweep, (chain.start(), [zeros] * 2, zeros))
    return jnp.array(halves), jnp.stack(below)


def gibbs_median_replicate(
    key: Array,
    process: Process,
    setting: Setting,
    truth: Array,
    prior: gibbs.Prior,
    warmup: Array | Known,
) -> Outcome:
    """The median of the same chain as in `gibbs_replicate`, with its halves' medians for noise."""
    chain, count = _Chain(key, process, setting, prior), setting.draws

    def sweep(state: Matrix, number: Array) -> tuple[Matrix, list[Array]]:
        state, draw = chain.step(number, state)
        return state, list(draw.coefficients)

    # The warm-up runs inside the first turn, so that the sweep is compiled once.
    def turn(state: Matrix, index: Any) -> tuple[Matrix, list[Array]]:
        last, unset = warmup + index, [jnp.zeros((), truth.dtype)] * len(truth)
        first = jnp.where(index == 0, 0, last)
        return lax.fori_loop(first, last + 1, lambda i, carry: sweep(carry[0], i), (state, unset))

    if isinstance(warmup, Known):
        _, kept = lax.scan(sweep, chain.start(), jnp.arange(warmup.value + count))
        kept = [own[warmup.value :] for own in kept]
    else:
        _, kept = lax.scan(turn, chain.start(), jnp.arange(count, dtype=warmup.dtype))
    values = jnp.stack(kept)
    whole, first, second = map(median, (values, values[:, : count // 2], values[:, count // 2 :]))
    share_below = (values < truth[:, None]).astype(truth.dtype).sum(axis=1) / count
    status = status_of(chain.posterior.regular, jnp.isfinite(values).all())
    return _outcome(whole, share_below, status, (first - second) / 2)


class _Chain:
    """One replicate's sample, and the Gibbs sampler of its posterior."""

    def __init__(self, key: Array, process: Process, setting: Setting, prior: gibbs.Prior) -> None:
        sample = simulate(fold_in(key, 0), process, setting.storage.kind())
        if setting.reduced_form_wishart:
            sample, prior = wishart_as_rows(setting.layout, sample, prior)
        self.posterior = gibbs.prepare(setting.layout, sample, prior)
        self._key, self._sweeps_key, self._collapse = key, fold_in(key, 1), setting.collapse

    def start(self) -> Matrix:
        return gibbs.init(fold_in(self._key, 2), self.posterior)

    def step(self, index: Array, state: Matrix) -> tuple[Matrix, gibbs.Draw]:
        key = fold_in(self._sweeps_key, index)
        return gibbs.step(key, state, self.posterior, collapse=self._collapse)


def wishart_as_rows(
    layout: Layout, sample: Sample, prior: gibbs.Prior
) -> tuple[Sample, gibbs.Prior]:
    """A sample and prior that move the Wishart to the reduced form's precision, B H B'.

    That is where Okewole (2014, appendix A) has it. In terms of H its density is

        |det B|^nu det(H)^((nu - G - 1) / 2) exp(-tr(H B'SB) / 2)

    which is the likelihood of nu more rows with Y'Y = S and instruments of zero, times a Wishart
    with neither degrees of freedom nor scale.
    """
    root, count = root_matrix(layout, sample), layout.instruments
    added = root.from_array(prior.scale).cholesky()
    root = root.vstack([root, root.hstack([root.zeros(added.shape[0], count), added])])
    # The sampler factorises the scale, so it gets one that is lost in rounding in place of zero.
    vanishing = prior.scale * np.finfo(root.dtype).eps ** 2
    return (
        Sample(root.r_factor(), sample.nobs + prior.degrees),
        prior._replace(degrees=0 * prior.degrees, scale=vanishing),
    )


def median(values: Array) -> Array:
    """Of each row, as `numpy.median` has it, unless rounding ties the middle values."""
    count = values.shape[1]

    # Whole numbers, since a share of one half need not round to 0.5.
    def surplus_below(points: Array) -> Array:
        return 2 * (values < points[:, None]).astype(values.dtype).sum(axis=1) - count

    _, split = _around_median(values, lambda points: surplus_below(points) < 0)
    below, surplus = values < split[:, None], surplus_below(split)
    lower = jnp.where(below, values, -np.inf).max(axis=1)
    upper = jnp.where(below, np.inf, values).min(axis=1)
    return (jnp.where(surplus < 0, upper, lower) + jnp.where(surplus > 0, lower, upper)) / 2


def _around_median(values: Array, too_low: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Two close points for each row. Sorting is several times slower on a CPU."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        short = too_low(middle)
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    return lax.fori_loop(0, _BISECTIONS, halve, (values.min(axis=1), values.max(axis=1)))


def reduced_rank_replicate(
    key: Array, process: Process, setting: Setting, truth: Array, conjugate: Conjugate | None
) -> Outcome:
    """Importance sampling, after rounds that fit the proposal. Too few effective draws fail."""
    sample = simulate(fold_in(key, 0), process, setting.storage.kind())
    prior = setting.prior if conjugate is None else conjugate
    posterior = reduced_rank.prepare(setting.layout, sample, prior, general=setting.general)

    def round_of_draws(proposal: Any, number: Array) -> tuple[Any, reduced_rank.Draw]:
        own, round_key = posterior._replace(proposal=proposal), fold_in(fold_in(key, 1), number)
        draws = jax.vmap(lambda i: reduced_rank.draw(fold_in(round_key, i), own))(
            np.arange(setting.draws)
        )
        return reduced_rank.adapt(own, draws).proposal, draws

    rounds = 4 if posterior.surface.single is None else 2
    _, batches = lax.scan(round_of_draws, posterior.proposal, jnp.arange(rounds))
    values, weights = batches.coefficients[-1].T, normalised(batches.log_weight[-1])[None]

    def share_below(points: Array) -> Array:
        return jnp.where(values < points[:, None], weights, 0).sum(axis=1)

    middle, _ = _around_median(values, lambda points: share_below(points) < 0.5)
    finite = jnp.isfinite(middle).all() & jnp.isfinite(weights).all()
    enough = (weights**2).sum() * min(_FEWEST_EFFECTIVE_DRAWS, setting.draws / 4) < 1
    return _outcome(middle, share_below(truth), status_of(posterior.regular, finite, enough))


def _outcome(estimate: Array, share_below: Array, status: Array, noise: Any = None) -> Outcome:
    covered = jnp.abs(share_below - 0.5) <= LEVEL / 2
    return Outcome(jnp.where(status == Status.OK, estimate, jnp.nan), covered, status, noise)
