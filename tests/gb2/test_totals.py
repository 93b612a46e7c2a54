"""The panel's second stage on microdata grouped here, against the samples' own figures."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import jsem
from bench.second_stage import CUTS, KINDS, figures, grouped, population
from jsem.engine.progress import Stopwatch
from jsem.gb2.core.sampler import Kernel
from jsem.gb2.fitting import panel
from jsem.gb2.results.panel import PanelFit
from jsem.gb2.results.posterior import Draws
from jsem.gb2.results.second_stage import Allowances
from tests.gb2.panels import cell_rows
from tests.support import assert_within, bracket_probabilities

pytestmark = pytest.mark.long

# The GB2's own tail has the index 3.06, and the population's 2.2.
SHAPE, INDEX, SIZE, MODEL = np.array([1.7, 80_000, 0.9, 1.8]), 2.2, 20_000, jsem.gb2.Model()


def microdata(kind):
    """A table of two units in times 0 to 3, with time 1 of the first missing, and its figures."""
    generator, tables, own = np.random.default_rng(0), [], []
    for unit, time in [(u, t) for u in "AB" for t in range(4) if (u, t) != ("A", 1)]:
        incomes = population(SHAPE, generator, 5000, INDEX, 0.05 * (kind == "amounts"))
        incomes = incomes[incomes > CUTS[1]] if kind == "floor" else incomes
        sample = np.sort(generator.choice(incomes, SIZE))
        tables.append(grouped(sample, kind).assign(unit=unit, time=time))
        own.append(figures(sample))
    return pd.concat(tables, ignore_index=True), pd.DataFrame(own)


def at_the_true_states(table, tail="pareto", misfit=True, scale=1.0):
    """The result for a sampler that found the true GB2, and expects it to stay."""
    design, generator = jsem.gb2.design(table, MODEL, scale=scale), np.random.default_rng(0)
    paths = np.broadcast_to(np.log(SHAPE)[:, None], (1, 200, 5, 4, 2)).copy()
    if "decile1" in table:
        # These cuts lie on each cell's own curve, which a sampler would find. It would put a
        # missing cell among those curves, and not at the GB2 that lacks their rich top.
        typical = np.median(design.panel.log_cuts[2:], axis=(0, 2))
        for period, unit, seen in design.cells[["period", "position", "observed"]].to_numpy():
            cuts = np.exp(design.panel.log_cuts[period, :, unit] if seen else typical)
            paths[..., period + 1, :, unit] = optimize.least_squares(
                lambda x, cuts=cuts: 100 * bracket_probabilities(cuts, *np.exp(x)) - 10,
                np.log(SHAPE),
            ).x
    theta = np.broadcast_to(np.array([1.0, -30, 0])[:, None], (1, 200, 4, 3, 2))
    kept = Draws(generator.normal(size=(1, 200, 12)), theta, paths, 1, np.ones((4, 2)), 1.0)
    return PanelFit(MODEL, design, Kernel(), Allowances(tail, misfit), kept, 0, 0, Stopwatch())


def observed(fit):
    cells = fit.with_measures(top_shares=0.1).to_frame()
    return cells[cells["observed"]]


@pytest.mark.parametrize("kind", KINDS)
def test_measures_are_the_samples_own(kind):
    table, own = microdata(kind)
    fit = at_the_true_states(table)
    cells = observed(fit)
    assert np.abs(cells["gini"].to_numpy() - own["gini"]).mean() < 0.002
    for name in own:
        errors = (cells[f"{name}_q95"] - cells[f"{name}_q05"]).to_numpy() / 3.29
        # These states are certain, so the bands lack some of the sample's own error.
        theirs = own[name].to_numpy()
        assert_within(cells[name], theirs, np.hypot(errors, theirs / np.sqrt(SIZE)))
        assert (errors < 0.05 * own[name]).all()
    # Each cell has its own population. Deciles give an observed cell its own states too, so its
    # band is about that population, as checked above, and not about the average one.
    whole = fit.to_frame()
    for frame in (whole[~(whole["observed"] & (kind == "deciles"))], fit.forecast(2).to_frame()):
        assert_within(frame["gini"], own["gini"].mean(), (frame.gini_q95 - frame.gini_q05) / 3.29)


def test_the_tail_and_the_misfit_are_recovered():
    fit = at_the_true_states(microdata("means")[0])
    for frame in (fit.to_frame(), fit.forecast(2).to_frame()):
        errors = (frame["tail_index_q95"] - frame["tail_index_q05"]) / 3.29
        assert_within(frame["tail_index"], INDEX, errors)
        assert errors.between(0.02, 0.4).all()
    _, low, high = fit.second_stage.set_index("parameter").loc["concentration"]
    assert_within(np.log(low * high) / 2, np.log(5000), np.log(high / low) / 3.29)


def test_a_change_is_between_the_same_draws_as_the_cells():
    fit = at_the_true_states(microdata("means")[0])
    gini = fit.to_frame().set_index(["unit", "time"])["gini"]
    change = fit.cells.change(0, 3).query("measure == 'gini'")
    assert_allclose(change["change"], gini[:, 3] - gini[:, 0], atol=0.002)


def test_the_gb2s_own_tail_is_too_poor_and_says_so():
    table, own = microdata("means")
    exact, wider = (at_the_true_states(table, "gb2", misfit) for misfit in (False, True))
    assert (observed(wider)["gini_q95"].to_numpy() < own["gini"]).all()
    assert_allclose(exact.to_frame()["gini_q95"], exact.to_frame()["gini_q05"])
    assert "tail_index" not in wider.to_frame()
    assert "understates the Gini" in " ".join(wider.notices)
    assert "not for this misfit" in " ".join(exact.notices)


def test_the_currency_changes_nothing():
    table, _ = microdata("amounts")
    cents = table.assign(**{name: 100 * table[name] for name in ("lower", "upper", "amount")})
    before, after = at_the_true_states(table), at_the_true_states(cents, scale=100.0)
    assert_allclose(after.to_frame()["gini_q95"], before.to_frame()["gini_q95"], rtol=1e-6)
    assert_allclose(after.to_frame()["median"], 100 * before.to_frame()["median"], rtol=1e-6)


def test_an_impossible_mean_is_named_and_its_cell_borrows_a_tail():
    table, own = microdata("means")
    table.loc[(table["unit"] == "B") & (table["time"] == 2), "mean"] /= 1000
    fit = at_the_true_states(table)
    assert "cannot produce the mean of 1 cell(s), so it is not used: B 2 " in " ".join(fit.notices)
    assert_allclose(observed(fit)["mean"], own["mean"], rtol=0.05)


def test_a_mean_that_is_possible_but_absurd_is_named():
    table, _ = microdata("means")
    assert "is far from" not in " ".join(at_the_true_states(table).notices)
    table.loc[(table["unit"] == "B") & (table["time"] == 2), "mean"] *= 1000
    assert "does not match it: B 2." in " ".join(at_the_true_states(table).notices)


def test_awkward_cells_all_get_figures():
    table, own = microdata("means")
    cells = [
        cell_rows("B", 0, CUTS[:3], [1700, 1500, 1500, 15_000]).assign(mean=66_000),
        cell_rows("B", 1, CUTS, [1] * 12 + [0]).assign(mean=66_000),
        cell_rows("B", 2, [], [30]).assign(mean=66_000),
        cell_rows("B", 3, CUTS, [0.5] * 13).assign(mean=np.nan),
    ]
    fit = at_the_true_states(pd.concat([table[table["unit"] == "A"], *cells], ignore_index=True))
    for frame in (fit.to_frame(), fit.forecast(1).to_frame()):
        assert_within(frame["gini"], own["gini"].mean(), (frame.gini_q95 - frame.gini_q05) / 3.29)
        assert (frame["gini_q05"] < frame["gini_q95"]).all()


def test_a_top_bracket_that_holds_half_the_incomes_is_not_all_pareto():
    table, own = microdata("means")
    merged = table.assign(lower=table["lower"].clip(upper=CUTS[5]).fillna(0))
    merged["upper"] = table["upper"].where(table["upper"] <= CUTS[5], np.inf)
    keys = ["unit", "time", "lower", "upper", "mean"]
    fit = at_the_true_states(merged.groupby(keys, as_index=False)["count"].sum())
    assert np.abs(observed(fit)["gini"].to_numpy() - own["gini"]).mean() < 0.004


def test_a_truncated_table_hides_its_first_bracket():
    design = jsem.gb2.design(microdata("floor")[0], scale=1)
    assert design.form.truncated
    assert_array_equal(design.panel.counts[:, 0], 0)
    assert_allclose(np.exp(design.panel.log_cuts[0, :, 0]), CUTS[1:])


def test_shares_of_income_need_all_their_means_or_none():
    table, _ = microdata("deciles")
    assert "multiples of each" in " ".join(
        jsem.gb2.design(table.drop(columns="mean"))._table.notices
    )
    with pytest.raises(jsem.InputError, match=r"no positive mean.*: A 2\."):
        jsem.gb2.design(table.assign(mean=table["mean"].mask(table.index == 1)))


def test_a_pareto_tail_needs_totals_that_can_be_used():
    table, _ = microdata("means")
    with pytest.raises(jsem.InputError, match="needs a column 'mean'"):
        jsem.gb2.fit(table.drop(columns="mean"), tail="pareto")
    with pytest.raises(jsem.InputError, match="cannot produce the mean of 7"):
        jsem.gb2.fit(table.assign(mean=table["mean"] / 1000), tail="pareto")


def test_a_folder_from_before_the_second_stage_keeps_its_model(tmp_path, monkeypatch):
    """Its request is that of a table whose zeros are in the lowest bracket and has no totals."""
    table, _ = microdata("amounts")
    merged = table[table["upper"] != 0].drop(columns="amount")
    merged.loc[merged["lower"] == 0, "count"] += table.loc[table["upper"] == 0, "count"].to_numpy()

    def stop(job, *_, **__):
        job.folder.write(".lock", [])
        raise KeyboardInterrupt

    monkeypatch.setattr(panel, "run_chains", stop)
    with pytest.raises(KeyboardInterrupt):
        jsem.gb2.fit(merged, out=tmp_path)
    with pytest.raises(jsem.InputError, match="differs in: data, tail, totals"):
        jsem.gb2.fit(table, out=tmp_path)
    manifest = jsem.load(tmp_path).manifest
    for key in ("tail", "misfit", "totals"):
        del manifest["request"][key]
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(KeyboardInterrupt):
        jsem.gb2.fit(table, out=tmp_path)
    with pytest.raises(jsem.InputError, match="differs in"):
        jsem.gb2.fit(table, tail="pareto", out=tmp_path)
