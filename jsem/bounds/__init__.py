"""Sharp identified sets for discrete instrumental-variable models (Chesher and Smolinski 2010).

Y = h(X, U) takes M values and rises with U, which is uniform and independent of the instruments Z.
X takes K values. The thresholds gamma[m, k] = P(Y(x_k) <= y_m) are an array (M - 1, K), and
`probabilities`[z, m, k] = P(Y = y_m, X = x_k | Z = z) an array (Z, M, K).
"""

from jsem.bounds.arrangements import arrangements, count_arrangements
from jsem.bounds.distance import distance
from jsem.bounds.front import fit
from jsem.bounds.inequalities import component_bounds, inequalities, is_member
from jsem.bounds.parametric import fit_parametric
from jsem.bounds.symbolic import symbolic_table
from jsem.bounds.witness import witness

__all__ = [
    "arrangements",
    "component_bounds",
    "count_arrangements",
    "distance",
    "fit",
    "fit_parametric",
    "inequalities",
    "is_member",
    "symbolic_table",
    "witness",
]
