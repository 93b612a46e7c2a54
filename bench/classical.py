"""OLS, 2SLS, LIML and 3SLS with standard errors at T = 60, simulation included."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from linearmodels.iv import IV2SLS, IVLIML
from linearmodels.system import IV3SLS

import jsem
from bench import okewole
from bench.timing import Contender, race, seconds

ROWS, METHODS = 60, ["ols", "2sls", "liml", "3sls"]
REPLICATES, NUMPY_CHUNK, NUMPY_CHUNKS, LOOP_REPLICATES = 400_000, 2000, 20, 10

Fit = tuple[np.ndarray, np.ndarray]


class BatchedNumPy:
    """Batched algebra on cross-products, with all that the fixed regressors allow done once."""

    def __init__(self) -> None:
        self.generator = np.random.default_rng(0)
        self.x = okewole.regressors(ROWS).to_numpy()
        self.q, self.r = np.linalg.qr(self.x)
        self.second = np.linalg.inv(self.r)
        solve = np.array([[1, 0], [okewole.TRUTH[0], 1]])
        self.mean = self.r @ np.c_[[okewole.TRUTH[1], 0, 0], okewole.TRUTH[2:]] @ solve
        self.error_root = np.linalg.cholesky(okewole.ERRORS).T @ solve

    def reduce(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The projection of Y on the instruments, and the cross-products of its residuals."""
        projected = self.q.T @ y
        return projected, y.mT @ y - projected.mT @ projected

    def from_rows(self) -> tuple[np.ndarray, np.ndarray]:
        return self.reduce(okewole.outcomes(self.generator, self.x, NUMPY_CHUNK))

    def drawn_directly(self) -> tuple[np.ndarray, np.ndarray]:
        """The shortcut that jsem takes: a normal block and a Bartlett factor."""
        noise = self.generator.standard_normal((NUMPY_CHUNK, 5, 2))
        noise[:, [3, 4], [0, 1]] = np.sqrt(
            self.generator.chisquare([ROWS - 3, ROWS - 4], (NUMPY_CHUNK, 2))
        )
        noise[:, 4, 0] = 0
        root = (noise.reshape(-1, 2) @ self.error_root).reshape(noise.shape)
        return self.mean + root[:, :3], root[:, 3:].mT @ root[:, 3:]

    def estimate(self, projected: np.ndarray, residual: np.ndarray) -> list[Fit]:
        count = len(projected)
        # The first equation's (y2, x1, y1): projected, and as cross-products of what is left.
        first = np.stack(
            [projected[..., 1], np.tile(self.r[:, 0], (count, 1)), projected[..., 0]], -1
        )
        explained, left = first.mT @ first, np.zeros((count, 3, 3))
        left[:, ::2, ::2] = residual[:, ::-1, ::-1]
        second = projected[..., 1] @ self.second.T
        second_se = np.sqrt(residual[:, 1, 1:] / ROWS * (self.second**2).sum(axis=1))

        def k_class(k: np.ndarray | float) -> tuple[Fit, np.ndarray]:
            products = explained + (1 - k) * left
            inverse = np.linalg.inv(products[:, :2, :2])
            b = (inverse @ products[:, :2, 2:])[..., 0]
            weights = np.c_[-b, np.ones(count)][..., None]
            variance = (weights.mT @ (explained + left) @ weights)[:, 0] / ROWS
            se = np.sqrt(variance * np.diagonal(inverse, axis1=1, axis2=2))
            return (np.c_[b, second], np.c_[se, second_se]), variance[:, 0]

        whitened = projected[:, 1:] @ np.linalg.inv(np.linalg.cholesky(residual)).mT
        kappa = 1 + np.linalg.eigvalsh(whitened.mT @ whitened)[:, :1, None]
        two_stage, variance = k_class(1.0)

        covariance = (residual[:, 0, 1] - two_stage[0][:, 0] * residual[:, 1, 1]) / ROWS
        errors = np.stack([variance, covariance, covariance, residual[:, 1, 1] / ROWS], -1)
        weights = np.linalg.inv(errors.reshape(-1, 2, 2))[:, [0, 0, 1, 1, 1]]
        design = np.concatenate([first[..., :2], np.broadcast_to(self.r, (count, 3, 3))], axis=-1)
        inverse = np.linalg.inv(design.mT @ design * weights[..., [0, 0, 1, 1, 1]])
        b = inverse @ (design.mT @ projected * weights).sum(axis=-1, keepdims=True)
        three_stage = b[..., 0], np.sqrt(np.diagonal(inverse, axis1=1, axis2=2))
        return [k_class(0.0)[0], two_stage, k_class(kappa)[0], three_stage]

    def contender(self, name: str, draw: Callable[[], tuple[np.ndarray, np.ndarray]]) -> Contender:
        def work() -> None:
            for _ in range(NUMPY_CHUNKS):
                self.estimate(*draw())

        return Contender(name, lambda: seconds(work) / (NUMPY_CHUNK * NUMPY_CHUNKS))


def with_linearmodels(frame: pd.DataFrame) -> list[Fit]:
    """The second equation has no endogenous regressor, so it is fitted once for three methods."""
    first = (frame["y1"], frame[["x1"]], frame[["y2"]], frame[["x2", "x3"]])
    second = (frame["y2"], frame[["x1", "x2", "x3"]], None, None)
    models = [IV2SLS(frame["y1"], frame[["x1", "y2"]], None, None), IV2SLS(*first), IVLIML(*first)]
    other, *fits = (model.fit(cov_type="unadjusted") for model in [IV2SLS(*second), *models])
    system = IV3SLS({"first": first, "second": second}).fit(method="gls", cov_type="unadjusted")
    pairs = [(np.r_[f.params, other.params], np.r_[f.std_errors, other.std_errors]) for f in fits]
    pairs.append((system.params.to_numpy(), system.std_errors.to_numpy()))
    return [(b[[1, 0, 2, 3, 4]], se[[1, 0, 2, 3, 4]]) for b, se in pairs]


def require_agreement(batched: BatchedNumPy, frame: pd.DataFrame) -> None:
    fits = [jsem.fit(okewole.SYSTEM, frame, method).to_frame() for method in METHODS]
    ours = [(fit["estimate"], fit["std_error"]) for fit in fits]
    theirs = batched.estimate(*batched.reduce(frame[["y1", "y2"]].to_numpy()[None]))
    np.testing.assert_allclose(np.squeeze(theirs), ours, rtol=1e-8)
    np.testing.assert_allclose(with_linearmodels(frame), ours, rtol=1e-8)


def run() -> None:
    batched, study = BatchedNumPy(), okewole.study(ROWS, METHODS)
    frame = okewole.one_sample(ROWS, batched.generator)
    require_agreement(batched, frame)

    def loop() -> None:
        for y in okewole.outcomes(batched.generator, batched.x, LOOP_REPLICATES):
            with_linearmodels(frame.assign(y1=y[:, 0], y2=y[:, 1]))

    race(
        "OLS, 2SLS, LIML and 3SLS at T = 60, simulation included",
        "replicate",
        [
            Contender(
                "jsem study",
                lambda: (
                    study.run(replicates=REPLICATES, progress=False).seconds["run"] / REPLICATES
                ),
                study.run(replicates=REPLICATES, progress=False).seconds["compile"],
            ),
            batched.contender("batched NumPy, simulating rows", batched.from_rows),
            batched.contender("batched NumPy, drawing cross-products", batched.drawn_directly),
            Contender("linearmodels loop", lambda: seconds(loop) / LOOP_REPLICATES),
        ],
    )
