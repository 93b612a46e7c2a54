"""One Gibbs sweep of the five-coefficient model at T = 20, random numbers included."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.linalg import solve_triangular

import jsem
from bench import okewole
from bench.timing import Contender, compiled, race, seconds

ROWS, PRIOR_VARIANCE = 20, 10.0
CHAINS, SWEEPS, PLAIN_SWEEPS, JAGS_SWEEPS = 2048, 2000, 100, 40_000

JAGS_MODEL = """model {
  for (t in 1:T) {
    y[t, 1:2] ~ dmnorm(mu[t, ], H)
    mu[t, 1] <- b[1] * y2[t] + b[2] * x[t, 1]
    mu[t, 2] <- inprod(b[3:5], x[t, ])
  }
  b ~ dmnorm(zero, P)
  H ~ dwish(S, 2)
}"""


def plain_chain(key: Array, products: Array) -> Array:
    """The plain sampler, without jsem's interwoven step, on cross-products with `jnp.linalg`."""
    columns, equation = np.concatenate(okewole.REGRESSORS), np.array([0, 0, 1, 1, 1])
    xx, xy = products[np.ix_(columns, columns)], products[np.ix_(columns, okewole.OUTCOMES)]
    outcome = np.eye(5)[:, okewole.OUTCOMES]

    def sweep(b: Array, key: Array) -> tuple[Array, Array]:
        chi_key, normal_key = jax.random.split(key)
        noise = jax.random.normal(normal_key, (6,))
        chi = jax.random.chisquare(chi_key, jnp.array([ROWS + 2.0, ROWS + 1.0]))
        weights = outcome - np.eye(5)[:, columns] @ (b[:, None] * np.eye(2)[equation])
        scale = jnp.linalg.cholesky(0.01 * jnp.eye(2) + weights.T @ products @ weights)
        root = solve_triangular(scale.T, jnp.diag(jnp.sqrt(chi)).at[1, 0].set(noise[5]))
        h = (root @ root.T)[equation]
        factor = jnp.linalg.cholesky(xx * h[:, equation] + jnp.eye(5) / PRIOR_VARIANCE)
        whitened = solve_triangular(factor, (xy * h).sum(axis=1), lower=True)
        b = solve_triangular(factor.T, whitened + noise[:5])
        return b, b

    return jax.lax.scan(sweep, jnp.asarray(okewole.TRUTH), jax.random.split(key, PLAIN_SWEEPS))[
        1
    ].mean(0)


def jags(frame: pd.DataFrame, sweeps: int, thin: int = 20) -> tuple[float, np.ndarray]:
    """The wall time of a run, and its draws."""
    data = {
        "T": ROWS,
        "y": frame[["y1", "y2"]],
        "y2": frame["y2"],
        "x": frame[["x1", "x2", "x3"]],
        "zero": np.zeros(5),
        "P": np.eye(5) / PRIOR_VARIANCE,
        "S": 0.01 * np.eye(2),
    }
    lines = []
    for name, values in data.items():
        numbers = f"c({', '.join(map(str, np.ravel(values, order='F')))})"
        shaped = f"structure({numbers}, .Dim = c{np.shape(values)})"
        lines.append(f"`{name}` <- {shaped if np.ndim(values) == 2 else numbers}")
    script = (
        "model in model.bug\ndata in data.R\ncompile\ninitialize\nupdate 500\n"
        f"monitor b, thin({thin})\nupdate {sweeps}\ncoda *\nexit\n"
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for file, text in {
            "model.bug": JAGS_MODEL,
            "data.R": "\n".join(lines) + "\n",
            "run": script,
        }.items():
            (folder / file).write_text(text)
        elapsed = seconds(
            lambda: subprocess.run(["jags", "run"], cwd=folder, check=True, capture_output=True)
        )
        return elapsed, np.loadtxt(folder / "CODAchain1.txt")[:, 1].reshape(5, -1).T


def run() -> None:
    frame = okewole.one_sample(ROWS, np.random.default_rng(0))
    fit = jsem.fit(
        okewole.SYSTEM, frame, "gibbs", prior_variance=PRIOR_VARIANCE, progress=False
    ).to_frame()

    def require_agreement(means: np.ndarray) -> None:
        np.testing.assert_array_less(np.abs(means - fit["estimate"]), 0.15 * fit["std_error"])

    estimator = {
        "method": "gibbs",
        "prior_variance": PRIOR_VARIANCE,
        "warmup": 0,
        "draws": SWEEPS,
        "collapse": False,
    }
    study = okewole.study(ROWS, [estimator])
    products = frame.to_numpy().T @ frame.to_numpy()
    arguments = (jax.random.split(jax.random.key(0), CHAINS), jnp.tile(products, (CHAINS, 1, 1)))
    plain, plain_compile = compiled(jax.vmap(plain_chain), *arguments)
    require_agreement(np.mean(np.asarray(plain(*arguments)), axis=0))
    contenders = [
        Contender(
            "jsem study",
            lambda: study.run(replicates=CHAINS, progress=False).seconds["run"] / (CHAINS * SWEEPS),
            study.run(replicates=CHAINS, progress=False).seconds["compile"],
        ),
        Contender(
            "vmap over jnp.linalg",
            lambda: seconds(lambda: plain(*arguments)) / (CHAINS * PLAIN_SWEEPS),
            plain_compile,
        ),
    ]
    if shutil.which("jags"):
        require_agreement(jags(frame, JAGS_SWEEPS)[1].mean(axis=0))
        # The difference of two runs leaves out start-up and compilation.
        contenders.append(
            Contender(
                "JAGS",
                lambda: (jags(frame, JAGS_SWEEPS + 20)[0] - jags(frame, 20)[0]) / JAGS_SWEEPS,
            )
        )
    else:
        print("\nJAGS is not installed, so it is left out.")
    race("A Gibbs sweep of five coefficients at T = 20", "sweep", contenders)
