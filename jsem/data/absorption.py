"""Fixed effects taken out of columns, with no matrix of dummies.

The factor with the most levels is removed by its means. What is left of the others' normal
equations has one unknown for each of their levels, and is solved by conjugate gradients.
"""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np
import scipy

from jsem.errors import InputError

_TOLERANCE, _MOST_ITERATIONS = 1e-13, 100_000
# A column with less than this share of its spread left has only rounding left.
_NOTHING_LEFT = 1e-9
_MOST_LEVELS_FOR_EXACT_RANK = 2000


class Effects:
    """The weighted projection on several factors, whose codes run from 0 with none left out."""

    def __init__(self, factors: Sequence[np.ndarray], weights: np.ndarray | None = None) -> None:
        self._first, *self._rest = sorted(factors, key=lambda codes: -codes.max())
        self._weights = weights
        self._totals = np.bincount(self._first, weights)
        self._starts = [0, *accumulate(int(codes.max()) + 1 for codes in self._rest)]
        if self._rest:
            self._links = scipy.sparse.hstack(
                [self._table(self._first, own) for own in self._rest], "csr"
            )
            self._own = scipy.sparse.block_array(
                [[self._table(a, b) for b in self._rest] for a in self._rest], format="csr"
            )

    def _table(self, rows: np.ndarray, columns: np.ndarray) -> "scipy.sparse.csr_array":
        if rows is columns:
            return scipy.sparse.diags_array(
                np.bincount(rows, self._weights), format="csr", dtype=float
            )
        weights = np.ones(len(rows)) if self._weights is None else self._weights
        return scipy.sparse.csr_array((weights, (rows, columns)))

    def _sums(self, codes: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(codes, values if self._weights is None else values * self._weights)

    def remove(self, values: np.ndarray) -> None:
        """Replace one column by its residual. One that the effects explain becomes exactly zero."""
        level = np.abs(values).max()
        values -= values.mean()
        spread = float(np.linalg.norm(values))
        values -= (self._sums(self._first, values) / self._totals)[self._first]
        if self._rest:
            effects = self._solve(
                np.concatenate([self._sums(own, values) for own in self._rest]), spread
            )
            values += (self._links @ effects / self._totals)[self._first]
            for codes, start in zip(self._rest, self._starts, strict=False):
                values -= effects[start:][codes]
        if np.linalg.norm(values) <= _NOTHING_LEFT * spread or np.abs(values).max() < 1e-15 * level:
            values[:] = 0

    def _solve(self, right: np.ndarray, spread: float) -> np.ndarray:
        """The system is singular, which is harmless so long as the steps stop above rounding."""
        diagonal, links = self._own.diagonal(), self._links
        solution, residual = np.zeros(len(right)), right
        direction = residual / diagonal
        size = residual @ direction
        for _ in range(_MOST_ITERATIONS):
            if size <= (_TOLERANCE * spread) ** 2:
                return solution
            image = self._own @ direction - links.T @ (links @ direction / self._totals)
            if (curvature := direction @ image) <= 1e-14 * (direction**2 @ diagonal):
                return solution
            solution = solution + size / curvature * direction
            residual = residual - size / curvature * image
            size, before = residual @ (residual / diagonal), size
            direction = residual / diagonal + size / before * direction
        raise InputError("the fixed effects did not converge: too few rows link their levels")

    @property
    def has_exact_rank(self) -> bool:
        return len(self._rest) < 2 or self._starts[-1] <= _MOST_LEVELS_FOR_EXACT_RANK

    def rank(self) -> int:
        """How many effects are not redundant. Without `has_exact_rank`, an upper bound."""
        count = len(self._totals)
        if len(self._rest) > 1 and self.has_exact_rank:
            scaled = scipy.sparse.diags_array(self._totals**-0.5) @ self._links
            lengths = np.sqrt(self._own.diagonal())
            normal = (self._own - scaled.T @ scaled).toarray() / np.outer(lengths, lengths)
            return count + int((np.linalg.eigvalsh(normal) > 1e-11).sum())
        # Two factors have one redundant effect in each group of levels that rows connect.
        for index, codes in enumerate(self._rest):
            tables = [self._links[:, self._starts[index] : self._starts[index + 1]]]
            tables += [self._table(other, codes) for other in self._rest[:index]]
            count += int(codes.max()) + 1 - max(map(_connected_groups, tables))
        return count


def _connected_groups(table: "scipy.sparse.csr_array") -> int:
    rows, columns = table.shape
    starts = np.pad(table.indptr, (0, columns), mode="edge")
    graph = scipy.sparse.csr_array(
        (table.data, table.indices + rows, starts), (rows + columns,) * 2
    )
    return int(
        scipy.sparse.csgraph.connected_components(graph, directed=False, return_labels=False)
    )


def without_singletons(factors: Sequence[np.ndarray], kept: np.ndarray) -> np.ndarray:
    """A row alone in a level is fitted exactly. Leaving it out may leave another alone."""
    if not factors:
        return kept
    rows = np.flatnonzero(kept)
    while len(rows):
        codes = [own if len(rows) == len(own) else own[rows] for own in factors]
        alone = np.any([(np.bincount(own) == 1)[own] for own in codes], axis=0)
        if not alone.any():
            break
        rows = rows[~alone]
    found = np.zeros(len(kept), bool)
    found[rows] = True
    return found


def is_nested(factor: np.ndarray, clusters: np.ndarray) -> bool:
    """Whether each level lies within one cluster."""
    home = np.zeros(factor.max() + 1, clusters.dtype)
    home[factor] = clusters
    return bool((home[factor] == clusters).all())
