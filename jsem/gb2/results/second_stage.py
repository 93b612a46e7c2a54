"""From draws of each cell's GB2 to draws of its incomes: zeros, true shares and a Pareto top.

This is a cut posterior (Plummer 2015): nothing drawn here feeds back into the states. A cell
without a table borrows its unit's nearest one's brackets, moved along with the distribution.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import ndtri, polygamma

from jsem.gb2.core import misfit, tail_index
from jsem.gb2.core.distribution import GB2
from jsem.gb2.core.splice import Splice, match_totals
from jsem.gb2.data.design import PanelDesign
from jsem.gb2.results.incomes import Incomes, bracket_probabilities, computable, groups
from jsem.gb2.results.measuring import in_blocks
from jsem.gb2.totals import Tail, narrow_tops

_MOST_DRAWS = 500
# The cuts pin a displacement at both ends of a bracket, and a parabola's mean is 2/3 of its peak.
_MEAN_OVER_PEAK = 2 / 3
# The most by which a typical displacement may change the log density across a bracket.
_STEEPEST_BUMP = 3.0
_NODES = np.cos(np.linspace(0, np.pi, 7))


class Allowances(NamedTuple):
    """What a fit adds to the state-space model."""

    tail: Tail
    misfit: bool


class SecondStage:
    """Every cell's incomes, given draws of their GB2s.

    Attributes:
        incomes: of the design's cells, for at most 500 evenly spaced draws.
        shared: the draws of what all cells share, by name.
        persistence: the share of a table's misfit that carries over to the next period.
    """

    def __init__(
        self,
        design: PanelDesign,
        draws: GB2,
        allowances: Allowances,
        generator: np.random.Generator,
    ) -> None:
        self._design, self._totals, shape = design, design._totals, _thinned(draws)
        seen = np.flatnonzero(design.cells["observed"])
        self._log_modes = _log_modes(shape)[:, seen]
        tables = design.nearest_tables()
        shares = self._probabilities(shape, tables)
        fitted = shares[:, :, seen]
        # Mean states may lie off their curved ridge, so a cell's most central draw stands for it.
        central = np.argmin(sum((row - row.mean(axis=0)) ** 2 for row in fitted), axis=0)
        self._typical = GB2._make(values[central, seen] for values in shape)
        if allowances.tail == "pareto" and (narrowed := narrow_tops(self._totals, self._typical)):
            self._totals = narrowed
            shares = self._probabilities(shape, tables)
            fitted = shares[:, :, seen]
        totals = self._totals
        self._counts = totals.shares * totals.size * (1 - totals.zeros)

        self.shared: dict[str, np.ndarray] = {}
        count = len(shape.a)
        self._displacement = np.zeros(count)
        self._tilts = self._bumps = np.zeros_like(totals.lower)
        self.persistence = 0.0
        if allowances.misfit:
            kappa = misfit.draw_concentrations(generator, fitted, self._counts)
            self.shared["concentration"] = kappa
            self._displacement = ndtri((generator.permutation(count) + 0.5) / count) / kappa**0.5
            self._bumps = self._find_bumps(np.median(kappa) ** -0.5)
            self._residuals = np.empty_like(fitted)
            for group in groups(len(seen)):
                curve = fitted[:, :, group].astype(np.float64)
                drawn = misfit.draw_shares(generator, curve, self._counts[:, group], kappa)
                shares[:, :, seen[group]] = drawn
                self._residuals[:, :, group] = np.sqrt(drawn) - np.sqrt(curve)
            follows = (np.diff(seen) == 1) & ~np.isin(seen[:-1], design.last_cells())
            self.persistence = misfit.persistence(self._residuals, np.flatnonzero(follows))

        self._process: tail_index.Process | None = None
        states = np.full(shape.a.shape, np.nan)
        if allowances.tail == "pareto":
            states = self._draw_tails(generator, shape, seen)
        gaps = np.abs(np.arange(len(tables)) - seen[tables])
        self.incomes = self._incomes(generator, shape, tables, gaps, shares, states)

    def forecast(self, generator: np.random.Generator, draws: GB2, periods: int) -> Incomes:
        """From GB2s whose cells are by unit, and then by period after its last."""
        shape, last = _thinned(draws), self._design.last_cells()
        tables = np.repeat(self._design.nearest_tables()[last], periods)
        states = np.full(shape.a.shape, np.nan)
        if self._process is not None:
            future = [self._last_states]
            for _ in range(periods):
                future.append(self._process.advance(generator, future[-1]))
            states = np.stack(future[1:], axis=-1).reshape(states.shape) + self._link.shift(shape)
        shares, gaps = self._probabilities(shape, tables), 1 + np.arange(len(tables)) % periods
        return self._incomes(generator, shape, tables, gaps, shares, states)

    def _stretch(self, shape: GB2, tables: np.ndarray) -> np.ndarray:
        """How far each GB2 has moved from that of its table. A floor holds the brackets still."""
        moved = np.clip(np.nan_to_num(_log_modes(shape) - self._log_modes[:, tables]), -50, 50)
        return np.exp(np.where(self._totals.lower[0, tables] > 0, 0, moved))

    def _probabilities(self, shape: GB2, tables: np.ndarray) -> np.ndarray:
        lower = self._totals.lower[:, tables]
        moved = shape._replace(b=shape.b / self._stretch(shape, tables))
        shares = np.empty((len(lower), *shape.a.shape), np.float32)
        for group in groups(len(tables)):
            own = GB2._make(values[:, group] for values in moved)
            shares[:, :, group] = bracket_probabilities(own, lower[:, group])
        return shares

    def _incomes(
        self,
        generator: np.random.Generator,
        shape: GB2,
        tables: np.ndarray,
        gaps: np.ndarray,
        shares: np.ndarray,
        states: np.ndarray,
    ) -> Incomes:
        """Cells lie `gaps` periods from their tables. Those that are away get misfit, in place."""
        totals, away = self._totals, np.flatnonzero(gaps)
        if (kappa := self.shared.get("concentration")) is not None:
            for cells in (away[group] for group in groups(len(away))):
                carried = self._residuals[:, :, tables[cells]], self.persistence ** gaps[cells]
                curve = shares[:, :, cells].astype(np.float64)
                shares[:, :, cells] = misfit.carry_shares(generator, curve, *carried, kappa)
        none = (totals.zeros * totals.size)[tables]
        zeros = generator.beta(none + 0.5, totals.size[tables] - none + 0.5, states.shape)
        has_top = totals.top(totals.lower)[tables] > 0
        return Incomes(
            shape,
            totals.lower[:, tables],
            self._stretch(shape, tables),
            shares,
            np.where(none > 0, zeros, 0),
            np.where(has_top, tail_index.index_of(states), np.nan),
            self._tilts[:, tables],
            self._bumps[:, tables],
            self._displacement,
        )

    def _unknown_widths(self) -> np.ndarray:
        """Of the closed brackets whose mean is not known, and 0 for the others, (M, tables)."""
        lower, widths = self._totals.lower, np.zeros_like(self._totals.lower)
        unknown = np.isfinite(lower[1:]) & np.isnan(self._totals.bracket_means[:-1])
        np.subtract(lower[1:], lower[:-1], out=widths[:-1], where=unknown)
        return widths

    def _find_bumps(self, typical_displacement: float) -> np.ndarray:
        """The tilts that move incomes within their brackets, for each unit of displacement.

        Counts cannot show where incomes lie within a bracket, and heaping at round incomes moves
        them the same way in every bracket and cell. So they may all be displaced by as much as the
        visible misfit displaces the cuts: sd(log income) / sqrt(kappa). A tilt t moves the mean of
        a bracket of width w by about t w^2 / 12.
        """
        a, _, p, q = self._typical
        widths, spread = self._unknown_widths(), np.sqrt(polygamma(1, p) + polygamma(1, q)) / a
        widths = np.where(widths > 0, widths, np.nan)
        across = 12 * _MEAN_OVER_PEAK * spread * (self._totals.lower / widths + 0.5)
        return np.nan_to_num(np.minimum(across, _STEEPEST_BUMP / typical_displacement) / widths)

    def _as_observed(self, tilts: np.ndarray) -> Splice:
        """Each table's own shares, with tilts (M, N, tables) and a stand-in for the top's index."""
        totals, batch = self._totals, tilts.shape[1:]
        lower, shares = (np.broadcast_to(v[:, None], tilts.shape) for v in totals[:2])
        shape = GB2._make(np.broadcast_to(values, batch) for values in self._typical)
        zeros, index = np.broadcast_to(totals.zeros, batch), np.full(batch, 2.0)
        return Splice._make([shape, lower, shares, zeros, index, tilts])

    def _draw_tails(
        self, generator: np.random.Generator, shape: GB2, seen: np.ndarray
    ) -> np.ndarray:
        """Each cell's log excess of the top's mean over its cut, (S, cells)."""
        totals, cells = self._totals, self._design.cells
        if np.isfinite(totals.bracket_means[:-1][np.isfinite(totals.lower[1:])]).any():
            start = self._as_observed(self._tilts[:, None])
            means = np.full(start.zeros.shape, np.nan), totals.bracket_means[:, None]
            self._tilts = in_blocks(match_totals, start, *means).tilts[:, 0]

        own, (periods, units) = self._evidence(), self._design.panel.active.shape
        self._link = tail_index.Link.fitted(own, self._typical)
        shifts = np.empty(shape.a.shape)
        shifts[:, seen] = self._link.shift(self._typical)
        missing = ~cells["observed"].to_numpy()
        shifts[:, missing] = self._link.shift(GB2._make(values[:, missing] for values in shape))
        residual = own._replace(value=own.value - shifts[:, seen])
        period, position = cells["period"].to_numpy(), cells["position"].to_numpy()
        evidence = np.zeros((2, periods, len(self._displacement), units))
        for laid_out, values in zip(evidence, residual, strict=True):
            laid_out[period[seen], :, position[seen]] = values.T
        self._process, paths = tail_index.draw(generator, tail_index.Evidence(*evidence))
        mean, persistence, spread = (values[:, 0] for values in self._process)
        self.shared["typical tail index"] = tail_index.index_of(mean)
        self.shared |= {"tail persistence": persistence, "tail spread": spread}

        states = paths[period, :, position].T
        self._last_states = states[:, self._design.last_cells()]
        states += shifts
        states[:, seen] = tail_index.prefer_own(generator, own, states[:, seen])
        return states

    def _evidence(self) -> tail_index.Evidence:
        """What each table's totals leave for its top bracket in each draw, (S, tables)."""
        totals, reach = self._totals, np.abs(self._displacement).max() or 1.0
        tilts = self._tilts[:, None] + reach * _NODES[:, None] * self._bumps[:, None]
        below = np.nan_to_num(in_blocks(Splice.pieces, self._as_observed(tilts)).income[-1])
        smooth = polynomial.polyfit(_NODES, below, len(_NODES) - 1)
        below = polynomial.polyval(self._displacement / reach, smooth).T

        edge, count, stated = map(totals.top, (totals.lower, self._counts, totals.bracket_means))
        usable = totals.known() & (count > 0) & (edge > 0)
        edge, count = np.where(usable, edge, 1), np.where(usable, count, 1)
        direct = np.isfinite(stated)
        top_mean = np.where(direct, stated, (totals.mean - below) * totals.size / count)
        # The incomes in the closed brackets do not add up to exactly what their shape implies.
        variance = np.sum(self._counts * self._unknown_widths() ** 2 / 12, axis=0) * ~direct
        found = tail_index.measure(
            np.where(usable, top_mean / edge - 1, 1), variance / (count * edge) ** 2, count
        )
        return found._replace(precision=found.precision * usable)


def _thinned(draws: GB2) -> GB2:
    step = -(-len(draws.a) // _MOST_DRAWS)
    return computable(GB2._make(values[::step] for values in draws))


def _log_modes(shape: GB2) -> np.ndarray:
    a, b, p, q = np.asarray(shape)
    return np.log(b) + np.log(p / q) / a
