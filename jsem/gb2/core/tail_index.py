"""The Pareto index of every cell's top bracket, pooled over units and linked over time.

A Pareto top with index alpha has a mean that exceeds its cut by the factor 1 / (alpha - 1). The log
of that excess is the state

    u_t = mu + rho (u_{t-1} - mu) + tau sqrt(1 - rho^2) e_t,    u_1 ~ N(mu, tau^2),

plus a `Link` to the cell's GB2. So alpha > 1, and every draw has a mean. All units share mu, rho
and tau. A cell's totals measure its u with an error that is taken as normal, and given that and the
link the draws here are exact. Everything is in NumPy. Shapes use T periods, S draws and U units.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, exprel, logit, softmax

from jsem.gb2.core.distribution import GB2

# The prior of mu is centred on an index of 2.5, and 90% of it lies between 1.3 and 9.
PRIOR_MEAN, PRIOR_VARIANCE = -np.log(1.5), 1.0
_PRIOR_SPREAD = 0.3
_MODE_STEPS = 8
# A cell stands on its own totals if they give the excess to within this relative error.
_SHARP = 0.25
# rho is uniform on (0, 1) and tau exponential, on a grid that is finest where data can tell most.
_ROOTS, _SPREADS = np.meshgrid((np.arange(24) + 0.5) / 24, np.geomspace(0.005, 3, 96))
PERSISTENCES, SPREADS = 1 - _ROOTS.ravel() ** 2, _SPREADS.ravel()
LOG_PRIOR = np.log(_ROOTS.ravel() * SPREADS) - SPREADS / _PRIOR_SPREAD


class Evidence(NamedTuple):
    """Measurements of u and their precisions, which are zero where there is none."""

    value: np.ndarray
    precision: np.ndarray


class Process(NamedTuple):
    """mu, rho and tau, each (S, 1)."""

    mean: np.ndarray
    persistence: np.ndarray
    spread: np.ndarray

    def advance(self, generator: np.random.Generator, states: np.ndarray) -> np.ndarray:
        """The next period's states, (S, U)."""
        noise = np.sqrt(1 - self.persistence**2) * generator.standard_normal(states.shape)
        return self.mean + self.persistence * (states - self.mean) + self.spread * noise


class Link(NamedTuple):
    """The part of u that goes with the GB2's own top, which the same totals may have shaped.

    Without it, a forecast's top would not grow richer as the rest grows more unequal.
    """

    centre: float
    slope: float

    @classmethod
    def fitted(cls, evidence: Evidence, shapes: GB2) -> "Link":
        """From evidence (S, C) and each cell's GB2: a regression with a standard normal prior."""
        (value, precision), spread = np.median(evidence, axis=1), _top_spread(shapes)
        usable = (precision > 0) & np.isfinite(spread)
        if not usable.any():
            return cls(0.0, 0.0)
        value, spread = value[usable], spread[usable]
        weights = 1 / (1 / precision[usable] + np.var(value))
        centre, level = (np.average(v, weights=weights) for v in (spread, value))
        weighted = weights * (spread - centre)
        return cls(centre, weighted @ (value - level) / (1 + weighted @ (spread - centre)))

    def shift(self, shapes: GB2) -> np.ndarray:
        return self.slope * np.nan_to_num(_top_spread(shapes) - self.centre, posinf=0, neginf=0)


def _top_spread(shapes: GB2) -> np.ndarray:
    """The log of log(99th percentile / 90th)."""
    a, _, p, q = np.asarray(shapes)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log((logit(betaincinv(q, p, 0.1)) - logit(betaincinv(q, p, 0.01))) / a)


def index_of(states: np.ndarray | float) -> np.ndarray:
    return 1 + np.exp(-states)


def measure(excess: np.ndarray, variance: np.ndarray, count: np.ndarray) -> Evidence:
    """What the mean of `count` top incomes says about u.

    Args:
        excess: that mean over the cut, less 1.
        variance: of its error, where it is worked out from the mean of all incomes.
        count: above zero.
    """
    # An error can make the excess negative, so the log is expanded about its most probable value.
    centre = likeliest_state(excess, variance)
    level = np.exp(centre)
    noise = variance / level**2 + _relative_variance(1 + 1 / level, count) / count
    return Evidence(centre + excess / level - 1, 1 / noise)


def likeliest_state(excess: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The mode of u under the prior of mu, when `excess` is exp(u) with a normal error."""
    centre = np.maximum(excess, np.sqrt(variance) / 10)
    centre = np.log(np.clip(centre, 1e-6, None))
    for _ in range(_MODE_STEPS):
        level = np.exp(centre)
        noise = variance / level**2
        pull = noise / (noise + PRIOR_VARIANCE)
        step = (1 - pull) * (excess / level - 1) + pull * (PRIOR_MEAN - centre)
        centre = centre + np.clip(step, -1, 1)
    return centre


def _relative_variance(index: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Of one income's excess: alpha / (alpha - 2), less what lies beyond a sample's reach.

    Leaving that out keeps it finite for alpha <= 2.
    """
    reach = np.log1p(count) / index
    return 1 + 2 * reach * exprel((2 - index) * reach)


def draw(generator: np.random.Generator, evidence: Evidence) -> tuple[Process, np.ndarray]:
    """The process and the states (T, S, U), from evidence (T, S, U) that may differ by draw.

    rho and tau are drawn given the draws' median evidence, and the rest given each draw's own.
    """
    typical = Evidence(*(np.median(values, axis=1, keepdims=True) for values in evidence))
    *_, log_marginal = _level(typical, PERSISTENCES[:, None], SPREADS[:, None])
    chosen = generator.choice(
        len(SPREADS), (evidence.value.shape[1], 1), p=softmax(LOG_PRIOR + log_marginal[:, 0])
    )
    rho, tau = PERSISTENCES[chosen], SPREADS[chosen]
    centre, variance, _ = _level(evidence, rho, tau)
    mu = centre + np.sqrt(variance) * generator.standard_normal(centre.shape)

    # Backward sampling (Carter and Kohn 1994).
    states: list[np.ndarray] = []
    for step in reversed(list(_filter(evidence, rho, tau))):
        centre, variance = step.state - mu * step.state_slope, step.variance
        if states:
            gain = rho * variance / (rho**2 * variance + tau**2 * (1 - rho**2))
            centre = centre + gain * (states[-1] - rho * centre)
            variance = variance * (1 - gain * rho)
        states.append(centre + np.sqrt(variance) * generator.standard_normal(centre.shape))
    return Process(mu, rho, tau), mu + np.array(states[::-1])


def prefer_own(generator: np.random.Generator, own: Evidence, pooled: np.ndarray) -> np.ndarray:
    """States from a cell's own evidence where that is sharp, and the pooled ones elsewhere.

    Pooling would smooth away the published mean, and with it the official figures. Either draw is
    calibrated.
    """
    sharp = own.precision >= _SHARP**-2
    noise = generator.standard_normal(pooled.shape) / np.sqrt(np.where(sharp, own.precision, 1))
    return np.where(sharp, own.value + noise, pooled)


class _Step(NamedTuple):
    """The filtered u - mu is `state` - mu `state_slope`, and its innovation likewise."""

    state: np.ndarray
    state_slope: np.ndarray
    variance: np.ndarray
    innovation: np.ndarray
    innovation_slope: np.ndarray
    weight: np.ndarray
    shrinkage: np.ndarray


def _filter(evidence: Evidence, rho: np.ndarray, tau: np.ndarray) -> Iterator[_Step]:
    """The Kalman filter, run on the measurements and on the constant (de Jong 1991)."""
    state, slope, variance = 0 * tau, 0 * tau, tau**2
    for value, precision in zip(*evidence, strict=True):
        shrinkage = 1 / (1 + precision * variance)
        weight, innovation, innovation_slope = precision * shrinkage, value - state, 1 - slope
        state = state + variance * weight * innovation
        slope = slope + variance * weight * innovation_slope
        variance = variance * shrinkage
        yield _Step(state, slope, variance, innovation, innovation_slope, weight, shrinkage)
        state, slope = rho * state, rho * slope
        variance = rho**2 * variance + tau**2 * (1 - rho**2)


def _level(evidence: Evidence, rho: np.ndarray, tau: np.ndarray) -> tuple[np.ndarray, ...]:
    """The posterior mean and variance of mu, and the log marginal likelihood less a constant."""
    precision = np.full_like(tau, 1 / PRIOR_VARIANCE)
    shift, deviance = PRIOR_MEAN * precision, 0 * tau
    for step in _filter(evidence, rho, tau):
        weighted = step.weight * step.innovation
        precision += np.sum(step.weight * step.innovation_slope**2, axis=1, keepdims=True)
        shift += np.sum(weighted * step.innovation_slope, axis=1, keepdims=True)
        squares = weighted * step.innovation - np.log(step.shrinkage)
        deviance += np.sum(squares, axis=1, keepdims=True)
    deviance += np.log(precision) - shift**2 / precision
    return shift / precision, 1 / precision, -deviance / 2
