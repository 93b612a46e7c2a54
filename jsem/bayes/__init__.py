"""Bayesian simultaneous equations, as pure functions for `jit` and `vmap`."""

from jsem.bayes import gibbs

__all__ = ["gibbs"]
