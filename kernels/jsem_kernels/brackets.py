"""The probabilities that a GB2 distribution gives to income brackets."""

import jax.numpy as jnp
from jax import Array

from jsem_kernels.beta import log_tail
from jsem_kernels.elementary import log, log1p
from jsem_kernels.fusion import computed_once


def log_probabilities(log_cuts: Array, a: Array, log_b: Array, p: Array, q: Array) -> Array:
    """Log probabilities of the M brackets between 0, M - 1 rising cut points and infinity.

    The distribution function is I_x(p, q) with logit(x) = a (log c - log b) (McDonald 1984). Each
    bracket is a difference of the nearer tails, in logarithms, so far brackets neither cancel nor
    underflow. Cuts of +inf pad a shorter table: the brackets above them get -inf.

    Brackets are the leading axis, so that the long axis of a batch is the contiguous one.

    Args:
        log_cuts: (M - 1, ...), where each cut broadcasts with the parameters.
        a, log_b, p, q: (...).

    Returns:
        (M, ...).
    """
    batch = jnp.broadcast_shapes(log_cuts.shape[1:], a.shape, log_b.shape, p.shape, q.shape)
    log_cuts = jnp.expand_dims(log_cuts, range(1, len(batch) + 2 - log_cuts.ndim))
    a, log_b, p, q = (jnp.broadcast_to(value, (1, *batch)) for value in (a, log_b, p, q))
    # Infinite cuts bypass the product, whose derivative in `a` would be infinite.
    infinite = jnp.isinf(log_cuts)
    logit = jnp.where(infinite, log_cuts, a * (jnp.where(infinite, 0, log_cuts) - log_b))
    tail, upper = log_tail(logit, p, q)

    inner = _between(tail[:-1], upper[:-1], tail[1:], upper[1:])
    ends = _between(
        jnp.stack([jnp.full_like(tail[0], -jnp.inf), tail[-1]]),
        jnp.stack([jnp.zeros_like(upper[0]), upper[-1]]),
        jnp.stack([tail[0], jnp.full_like(tail[0], -jnp.inf)]),
        jnp.stack([upper[0], jnp.ones_like(upper[0])]),
    )
    return computed_once(jnp.concatenate([ends[:1], inner, ends[1:]]))


def _between(start: Array, start_is_upper: Array, end: Array, end_is_upper: Array) -> Array:
    """The log probability between two cuts, from the log of one tail at each."""
    whole = jnp.where(start_is_upper, start, jnp.where(end_is_upper, 0, end))
    empty = whole == -jnp.inf
    whole = jnp.where(empty, 0, whole)
    outside = jnp.exp(jnp.where(start_is_upper, end, start) - whole) + jnp.where(
        end_is_upper & ~start_is_upper, jnp.exp(end), 0
    )
    empty |= outside >= 1
    return computed_once(jnp.where(empty, -jnp.inf, whole + log1p(-jnp.where(empty, 0, outside))))


def log_shares(counts: Array) -> Array:
    """The saturated model's log probabilities, (M, ...), with 0 for a bracket that has no count."""
    total = counts.sum(axis=0, keepdims=True)
    return computed_once(log(jnp.where(counts > 0, counts / jnp.where(total > 0, total, 1), 1)))


def log_likelihood(log_probability: Array, counts: Array, saturated: Array) -> Array:
    """The multinomial log likelihood less the saturated model's, summed over the leading axis.

    Centring each term on `saturated = log_shares(counts)` keeps the sum small enough for float32.
    A bracket with no count adds zero, whatever its probability; counts need not be whole numbers.
    """
    terms = counts * jnp.where(counts > 0, log_probability - saturated, 0)
    # Adding row by row vectorises over the batch, which XLA's reduction does not.
    return sum(terms[1:], terms[0])
