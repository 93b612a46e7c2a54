"""Bayesian simultaneous equations, as pure functions for `jit` and `vmap`."""

from jsem.bayes import gibbs, reduced_rank

__all__ = ["gibbs", "reduced_rank"]
