"""Drawing particle indices in proportion to their weights."""

import jax.numpy as jnp
from jax import Array

# Up to this many particles, comparing with every one is faster than a binary search.
_COMPARE_ALL_LIMIT = 64


def inverse_cdf(log_weights: Array, uniforms: Array) -> Array:
    """The particle at each quantile in `uniforms`, which lie in (0, 1).

    Independent uniforms give multinomial resampling, the only kind that a conditional filter may
    use unchanged. A particle of zero weight is never drawn. At least one weight must be positive.
    """
    cumulative = jnp.cumsum(jnp.exp(log_weights - log_weights.max()))
    targets = uniforms * cumulative[-1]
    if len(log_weights) <= _COMPARE_ALL_LIMIT:
        edges = jnp.expand_dims(cumulative[:-1], range(1, targets.ndim + 1))
        return jnp.sum(edges < targets[None], axis=0, dtype=jnp.int32)
    return jnp.searchsorted(cumulative[:-1], targets).astype(jnp.int32)


def systematic(log_weights: Array, uniform: Array) -> Array:
    """Systematic resampling from one uniform (Kitagawa 1996), for unconditional filters."""
    count = len(log_weights)
    return inverse_cdf(log_weights, (jnp.arange(count, dtype=uniform.dtype) + uniform) / count)
