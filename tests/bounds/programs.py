"""Linear programs over the latent distribution of U and X, which know nothing of Theorem 1."""

import numpy as np
from scipy.optimize import linprog


class Program:
    """Variables: the widths of N + 1 intervals of U, and the masses [z, interval, k]."""

    def __init__(self, probabilities, arrangement):
        instruments, outcomes, values = probabilities.shape
        self.rows = rows = len(arrangement) + 1
        mass = rows + np.arange(instruments * rows * values).reshape(instruments, rows, values)
        self.size, equations, self.sides = mass.max() + 1, [], []
        for z in range(instruments):
            for row in range(rows):
                equations.append(self.indicator(mass[z, row]) - self.indicator([row]))
                self.sides.append(0)
            for k in range(values):
                outcome = np.r_[0, np.cumsum(np.asarray(arrangement) == k)]
                equations += [self.indicator(mass[z, outcome == m, k]) for m in range(outcomes)]
                self.sides += list(probabilities[z, :, k])
        self.equations, self.arrangement = np.array(equations), np.asarray(arrangement)

    def indicator(self, positions):
        return np.isin(np.arange(self.size), positions) * 1.0

    def threshold(self, m, k):
        return self.indicator(np.arange(np.flatnonzero(self.arrangement == k)[m] + 1))

    def least(self, objective=None, widths=None):
        """None if no distribution exists."""
        limits = [(w, w) for w in (widths if widths is not None else [])]
        limits += [(0, None)] * (self.size - len(limits))
        objective = np.zeros(self.size) if objective is None else objective
        options = {"primal_feasibility_tolerance": 1e-10}
        return linprog(
            objective, A_eq=self.equations, b_eq=self.sides, bounds=limits, options=options
        ).fun


def is_member(probabilities, thresholds):
    ranking = np.argsort(thresholds.ravel(), kind="stable")
    widths = np.diff(thresholds.ravel()[ranking], prepend=0, append=1)
    return Program(probabilities, ranking % thresholds.shape[1]).least(widths=widths) is not None


def structure(generator, instruments, outcomes, values, concentration=0.5):
    """Random thresholds, and the probabilities of a random latent distribution with them."""
    thresholds = np.sort(generator.random((outcomes - 1, values)), axis=0)
    knots = np.sort(np.r_[0, thresholds.ravel(), 1])
    masses = (
        generator.dirichlet([concentration] * values, (instruments, len(knots) - 1))
        * np.diff(knots)[:, None]
    )
    outcome = (knots[:-1, None, None] >= thresholds).sum(axis=1)
    return thresholds, np.stack(
        [(masses * (outcome == m)).sum(axis=1) for m in range(outcomes)], axis=1
    )
