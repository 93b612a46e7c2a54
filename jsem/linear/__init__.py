"""Classical simultaneous equations, as pure functions for `jit`, `vmap` and `grad`."""

from jsem.linear.estimate import Estimate
from jsem.linear.kclass import liml, ols, two_sls
from jsem.linear.sample import Sample, reduce
from jsem.linear.three_stage import three_sls

__all__ = ["Estimate", "Sample", "liml", "ols", "reduce", "three_sls", "two_sls"]
