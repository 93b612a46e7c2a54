"""The distributions fitted to single tables, and how they would vary from sample to sample.

A table's sampling error has K independent parts: a Poisson error in each count, one in each
bracket's mean income, and one for the shape within brackets. `Estimates.varied` repeats the fit on
a table moved by them. Small moves give the measures' derivatives, and so their standard errors.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import scipy

from jsem.gb2.core import coordinates, tail_index
from jsem.gb2.core.distribution import GB2
from jsem.gb2.core.model import STATES, Form
from jsem.gb2.core.splice import Splice, match_totals, splice
from jsem.gb2.measures import Wanted
from jsem.gb2.results.measuring import in_blocks, measure
from jsem.gb2.totals import WIDEST_TOP, Totals, narrow_tops

# In standard errors. The GB2's ridge is curved, so a whole one in a straight line would leave it.
SMALL_MOVE = 1e-4
_CELLS_AT_ONCE = 512
# A Pareto index of 2 or less has no variance, and one a little higher owes it to incomes that are
# hardly ever drawn. So incomes are capped where one in this many samples would pass the cap.
_RARELY = 10


@dataclass(frozen=True)
class Estimates:
    """Cells are the last axis.

    Attributes:
        form, scale: the family, and what incomes were divided by.
        totals: the tables.
        maximum: the GB2's fit to their counts, a `Maximum` of NumPy arrays.
        degrees: of freedom of its deviance.
        own_top: which cells keep their observed shares and take their top from their totals. The
            others are the fitted GB2.
        tilts: of the closed brackets before any total is matched, (M or 1, cells).
    """

    form: Form
    scale: float
    totals: Totals
    maximum: Any
    degrees: np.ndarray
    own_top: np.ndarray
    tilts: np.ndarray

    @classmethod
    def of(
        cls, form: Form, scale: float, totals: Totals, maximum: Any, own_top: np.ndarray
    ) -> "Estimates":
        """With top brackets that are neither too wide nor too rich to be Pareto."""
        degrees = np.isfinite(totals.lower).sum(axis=0) - 1 - len(form.states)
        plain = cls(form, scale, totals, maximum, degrees, own_top, np.zeros((1, len(own_top))))
        return plain._narrowed()._tempered()

    def _narrowed(self) -> "Estimates":
        """With a further cut in each top bracket that holds too many to be Pareto."""
        totals = self.totals
        wide = self.own_top & (totals.top(totals.shares) > WIDEST_TOP)
        if not wide.any():
            return self
        # The top's amount belongs to neither of its parts, but it still sets the cell's mean.
        implied = measure(self.fitted, [("mean",)])[0]
        mean = np.where(wide & np.isnan(totals.mean), implied, totals.mean)
        narrowed = narrow_tops(totals._replace(mean=mean), self.shape)
        if narrowed is None:
            return self
        rows = np.isfinite(totals.lower).sum(axis=0)
        source = np.minimum(np.arange(len(narrowed.lower))[:, None], rows - 1)
        gain = np.take_along_axis(np.asarray(self.maximum.gain), source[None], axis=1)
        return replace(self, totals=narrowed, maximum=self.maximum._replace(gain=gain))

    def _tempered(self) -> "Estimates":
        """With closed brackets that take part of what the cell's mean would give a rich top.

        A top of few people would take all the error in the closed brackets' means, and an index
        near 1 decides the Theil index and top shares. So the panel's prior weighs in. A poor top
        matters to no measure, and is left alone.
        """
        totals, index = self.totals, np.asarray(self.fitted.alpha)
        rich = (index > 1) & (index < tail_index.index_of(tail_index.PRIOR_MEAN))
        rich &= np.isnan(totals.top(totals.bracket_means))
        if not rich.any():
            return self
        free = self._closed() & np.isnan(totals.bracket_means) & (totals.shares > 0)
        spreads = np.where(free, self._within_brackets()[2], 0)[:, rich]
        own, lean = self.take(rich).totals, self._lean()[rich]
        variance = (own.shares * spreads**2).sum(axis=0) / (own.size * (1 - own.zeros))
        variance += (lean * (own.shares * spreads).sum(axis=0)) ** 2
        edge, share = own.top(own.lower), own.top(own.shares)
        state = tail_index.likeliest_state(1 / (index[rich] - 1), variance / (edge * share) ** 2)
        means = totals.bracket_means.copy()
        means[self._closed().sum(axis=0)[rich], rich] = edge * (1 + np.exp(state))
        # The tilts are kept, and not that mean, so that errors in a table still reach its top.
        matched = replace(self, totals=totals._replace(bracket_means=means)).fitted
        return replace(self, tilts=np.where(free & rich, matched.tilts, 0))

    @property
    def shape(self) -> GB2:
        return self.fitted.shape

    @property
    def parts(self) -> int:
        """K."""
        return 1 + len(self.totals.lower) + (len(self.totals.lower) + 1) * int(self.own_top.any())

    @cached_property
    def fitted(self) -> Splice:
        """(cells,)."""
        return self._splice(self.maximum.position, self.totals, self.tilts)

    def take(self, chosen: np.ndarray | slice) -> "Estimates":
        arrays = (self.totals, self.maximum, self.degrees, self.own_top, self.tilts)
        return Estimates(self.form, self.scale, *jax.tree.map(lambda v: v[..., chosen], arrays))

    def measures(self, wanted: Wanted) -> tuple[np.ndarray, np.ndarray]:
        """Values and their standard errors by the delta method, each (measures, cells)."""
        moves = SMALL_MOVE * np.eye(self.parts, self.parts + 1, k=1)[..., None]
        values = np.concatenate(
            [
                measure(self.take(slice(start, start + _CELLS_AT_ONCE)).varied(moves), wanted)
                for start in range(0, len(self.own_top), _CELLS_AT_ONCE)
            ],
            axis=-1,
        )
        values[np.isinf(values)] = np.nan
        return values[:, 0], np.linalg.norm(values[:, 1:] - values[:, :1], axis=1) / SMALL_MOVE

    def varied(self, errors: np.ndarray) -> Splice:
        """The fits (n, cells) to tables that are off by these standard errors (K, n, cells).

        A GB2 that misfits has its errors widened by the root of its deviance per degree of freedom.
        Observed shares need no such allowance, but the shape within their brackets does: it is
        taken to be as far out as the GB2's shares are, with all brackets leaning the same way.
        """
        totals = Totals(*(np.expand_dims(values, -2) for values in self.totals))
        brackets, excess = len(totals.lower), self._excess_deviance()
        widening = np.where(self.own_top, 1, np.sqrt(1 + excess / np.maximum(self.degrees, 1)))
        counts = totals.size * np.concatenate([[totals.zeros], (1 - totals.zeros) * totals.shares])
        moved = (
            np.where(counts > 0, np.sqrt(counts) + widening * errors[: brackets + 1] / 2, 0) ** 2
        )
        step = np.einsum("dmc,mnc->dnc", self.maximum.gain, (moved - counts)[1:])
        low, high = (ends[..., None] for ends in coordinates.box(self.form, float, slack=0.9))
        position = np.clip(self.maximum.position[:, None] + step, low, high)
        positives = moved[1:].sum(axis=0)
        with np.errstate(invalid="ignore"):  # a cell of zeros alone has no fit
            other = totals._replace(
                shares=moved[1:] / positives, zeros=moved[0] / moved.sum(axis=0)
            )
        if not self.own_top.any():
            return self._splice(position, other, 0.0)

        least, excesses, spreads = (values[:, None] for values in self._within_brackets())
        relative = spreads / excesses / np.sqrt(np.maximum(counts[1:], 1))
        means = least + excesses
        new_means = least + excesses * np.exp(relative * errors[brackets + 1 : -1])
        before, after = (
            (1 - table.zeros) * np.where(totals.shares > 0, table.shares * values, 0).sum(axis=0)
            for table, values in ((totals, means), (other, new_means))
        )
        other = other._replace(
            mean=totals.mean + after - before,
            bracket_means=totals.bracket_means + new_means - means,
        )
        lean, closed = self._lean() * errors[-1], self._closed()[:, None]
        tilts = self.tilts[:, None] + np.where(closed, lean / spreads, 0)
        return self._splice(position, other, tilts)

    def _excess_deviance(self) -> np.ndarray:
        return np.maximum(self.maximum.deviance - self.degrees, 0)

    def _lean(self) -> np.ndarray:
        """How far every bracket's mean may be out, in standard deviations within it."""
        return np.minimum(np.sqrt(self._excess_deviance() / self.totals.size), 1)

    def _closed(self) -> np.ndarray:
        return np.isfinite(np.vstack([self.fitted.lower[1:], np.full(len(self.own_top), np.inf)]))

    def _within_brackets(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each bracket's lower edge, its mean's excess over that, and its standard deviation."""
        totals, index = self.totals, self.fitted.alpha
        means, variances = in_blocks(Splice.closed_moments, self.fitted)
        # In units of the top's lower edge, with incomes capped at exp(reach).
        count = np.maximum(totals.size * (1 - totals.zeros) * totals.top(totals.shares), 1)
        reach, mean = np.log(_RARELY * count) / index, index / (index - 1)
        first, second = (1 + k * reach * scipy.special.exprel((k - index) * reach) for k in (1, 2))
        edge, closed = totals.top(totals.lower), self._closed()
        least = np.where(closed, totals.lower, edge)
        means = np.where(closed, means, edge * mean)
        variances = np.where(closed, variances, edge**2 * (second - 2 * mean * first + mean**2))
        return least, means - least, np.sqrt(np.maximum(variances, (1e-6 * means) ** 2))

    def _splice(self, position: np.ndarray, totals: Totals, tilts: np.ndarray | float) -> Splice:
        states = coordinates.log_states(self.form, position.astype(float), np)
        a, b, p, q = (np.exp(states[name]) for name in STATES)
        rows = len(totals.lower) if self.own_top.any() else 2
        first = np.arange(rows).reshape(-1, *[1] * a.ndim) == 0
        cells = splice(
            GB2(a, b * self.scale, p, q),
            np.where(self.own_top | first, totals.lower[:rows], np.inf),
            np.where(self.own_top, totals.shares[:rows], first),
            totals.zeros,
            tilts=tilts,
        )
        if not self.own_top.any():
            return cells
        mean, means = (np.where(self.own_top, v, np.nan) for v in totals[-2:])
        return in_blocks(match_totals, cells, mean, means)
