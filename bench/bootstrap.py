"""Particle Gibbs with a bootstrap filter, ported directly to JAX. A baseline for time alone."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betainc, xlogy


def unit_path(
    key: Array, reference: Array, cuts: Array, counts: Array, theta: Array, particles: int
) -> Array:
    """A new path (T + 1, 4) for one unit, with theta = (phi, intercept, sigma), (3, 4)."""
    phi, intercept, sigma = theta
    first_key, last_key, key = jax.random.split(key, 3)
    first = jnp.log(jnp.array([2.0, 1, 1, 1])) + jax.random.normal(first_key, (particles, 4))
    first = first.at[-1].set(reference[0])

    def period(
        carry: tuple[Array, Array], inputs: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        x, log_weights = carry
        key, kept, cuts, counts = inputs
        keys, means = jax.random.split(key, 3), phi * x + intercept
        reach = -(((kept - means) / sigma) ** 2).sum(axis=1) / 2
        ancestors = jax.random.categorical(keys[0], log_weights, shape=(particles,))
        ancestors = ancestors.at[-1].set(jax.random.categorical(keys[1], log_weights + reach))
        x = (means[ancestors] + sigma * jax.random.normal(keys[2], x.shape)).at[-1].set(kept)
        a, b, p, q = jnp.exp(x).T[..., None]
        shares = jnp.diff(betainc(p, q, jax.nn.sigmoid(a * jnp.log(cuts / b))), prepend=0, append=1)
        return (x, xlogy(counts, shares).sum(axis=1)), (x, ancestors)

    inputs = (jax.random.split(key, len(counts)), reference[1:], cuts, counts)
    (_, log_weights), (clouds, ancestors) = lax.scan(period, (first, jnp.zeros(particles)), inputs)
    start, path = lax.scan(
        lambda slot, step: (step[1][slot], step[0][slot]),
        jax.random.categorical(last_key, log_weights),
        (clouds, ancestors),
        reverse=True,
    )
    return jnp.concatenate([first[start][None], path])
