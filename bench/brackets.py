"""GB2 bracket log probabilities, at the cut points and shapes of US household incomes."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from bench.timing import Contender, compiled, race, seconds
from jsem_kernels.brackets import log_probabilities

CUTS = np.array([10, 15, 20, 25, 30, 35, 40, 45, 50, 60, 75, 100, 125, 150, 200]) / 50
DISTRIBUTIONS, JSEM_REPEATS = 4096, 20


def by_betainc(xp: ModuleType, special: ModuleType, *arguments: Any) -> Any:
    log_cuts, a, log_b, p, q = arguments
    cdf = special.betainc(p, q, special.expit(a * (log_cuts[:, None] - log_b)))
    return xp.log(xp.diff(cdf, axis=0, prepend=0, append=1))


def run() -> None:
    ranges = np.array([[1, 2], [0.3, 2], [0.7, 1.6], [2, 13]])
    on_host = (
        np.log(CUTS),
        *np.random.default_rng(0).uniform(*ranges.T, (DISTRIBUTIONS, 4)).T.copy(),
    )
    arguments = jax.device_put(on_host)
    ours, our_compile = compiled(log_probabilities, *arguments)
    theirs, their_compile = compiled(
        lambda *values: by_betainc(jnp, jax.scipy.special, *values), *arguments
    )
    for other in (theirs(*arguments), by_betainc(np, scipy.special, *on_host)):
        np.testing.assert_allclose(np.exp(ours(*arguments)), np.exp(other), atol=1e-11)

    values = DISTRIBUTIONS * len(CUTS)

    def repeated() -> None:
        for _ in range(JSEM_REPEATS):
            ours(*arguments).block_until_ready()

    race(
        "GB2 bracket log probabilities",
        "cut point",
        [
            Contender("jsem", lambda: seconds(repeated) / (values * JSEM_REPEATS), our_compile),
            Contender(
                "jax.scipy.special.betainc",
                lambda: seconds(lambda: theirs(*arguments)) / values,
                their_compile,
            ),
            Contender(
                "scipy.special.betainc",
                lambda: seconds(lambda: by_betainc(np, scipy.special, *on_host)) / values,
            ),
        ],
    )
