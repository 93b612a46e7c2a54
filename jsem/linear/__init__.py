"""Classical simultaneous equations, as pure functions for `jit`, `vmap` and `grad`."""

from jsem.linear import statistics
from jsem.linear.estimate import Estimate
from jsem.linear.full_information import fiml
from jsem.linear.gls import sur, three_sls
from jsem.linear.kclass import fuller, k_class, liml, ols, two_sls
from jsem.linear.sample import Sample, reduce
from jsem.linear.shrinkage import pcr, ridge

__all__ = [
    "Estimate",
    "Sample",
    "fiml",
    "fuller",
    "k_class",
    "liml",
    "ols",
    "pcr",
    "reduce",
    "ridge",
    "statistics",
    "sur",
    "three_sls",
    "two_sls",
]
