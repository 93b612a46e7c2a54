"""Test statistics of instruments, exogeneity and errors, as pure functions.

Each takes a `Layout` and a `Sample`, and most the number of an equation. A statistic that the
sample does not define is NaN. `p_value` refers statistics to their distributions, on the host.
"""

from jsem.linear.core.distributions import Statistic, p_value
from jsem.linear.core.estimators.fiml import diagonal_covariance
from jsem.linear.core.estimators.gmm import hansen_j
from jsem.linear.core.statistics.instruments import (
    anderson_rubin,
    conditional_likelihood_ratio,
    effective_f,
    first_stage_f,
    rank,
    subvector_anderson_rubin,
)
from jsem.linear.core.statistics.specification import (
    breusch_pagan,
    heteroskedasticity,
    overidentification,
    wu_hausman,
)

__all__ = [
    "Statistic",
    "anderson_rubin",
    "breusch_pagan",
    "conditional_likelihood_ratio",
    "diagonal_covariance",
    "effective_f",
    "first_stage_f",
    "hansen_j",
    "heteroskedasticity",
    "overidentification",
    "p_value",
    "rank",
    "subvector_anderson_rubin",
    "wu_hausman",
]
