"""Single tables with totals, zeros, floors and shares of income, against the incomes themselves."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from jsem import InputError, gb2
from tests.gb2.panels import CUTS, cell_rows
from tests.support import assert_mean, assert_within, bracket_probabilities

pytestmark = pytest.mark.long

TRUTH = (2.5, 55_000, 0.8, 1.2)
SHARES = bracket_probabilities(CUTS, *TRUTH)
EVEN = (np.arange(1_000_000) + 0.5) / 1_000_000


def fisk(levels, top_index=None):
    """Quantiles at a = 3 and b = 60,000, with a Pareto top above the last cut, if given."""
    incomes = 60e3 * (levels / (1 - levels)) ** (1 / 3)
    if top_index is None:
        return incomes
    above = 1 / (1 + (CUTS[-1] / 60e3) ** 3)
    return np.where(
        1 - levels < above, CUTS[-1] * (above / (1 - levels)) ** (1 / top_index), incomes
    )


def gini(incomes):
    return np.average(
        2 * (np.arange(len(incomes)) + 0.5) / len(incomes) - 1, weights=np.sort(incomes)
    )


def grouped(unit, incomes, time=0):
    bracket = np.searchsorted(CUTS, incomes)
    counts, amounts = (np.bincount(bracket, own, len(CUTS) + 1) for own in (None, incomes))
    return cell_rows(unit, time, CUTS, counts).assign(amount=amounts, mean=incomes.mean())


def fitted(*cells, **options):
    fits = gb2.fit_tables(pd.concat(cells, ignore_index=True), **options)
    return fits.to_frame().set_index("unit"), " ".join(fits.notices)


def test_a_mean_or_an_amount_finds_a_rich_top_that_the_gb2_misses():
    incomes = fisk(EVEN, 2.0)
    table = grouped("rich", incomes)
    for totals in ("mean", "amount"):
        frame, notices = fitted(table.drop(columns=totals), measures={"top_shares": 0.01})
        expected = [2, incomes.mean(), gini(incomes), incomes[-10_000:].sum() / incomes.sum()]
        assert_allclose(frame[["tail_index", "mean", "gini", "top_share_0.01"]], [expected], 5e-3)
        assert "understates" not in notices
    frame, notices = fitted(table, tail="gb2")
    assert_allclose(frame["gini"], 1 / 3, rtol=1e-3)
    assert "understates" in notices
    with pytest.raises(InputError, match="needs a column 'mean'"):
        fitted(table.drop(columns=["mean", "amount"]), tail="pareto")


def test_only_the_richest_of_a_wide_top_bracket_are_pareto():
    incomes = 4 * fisk(EVEN)
    table = grouped("wide", incomes)
    assert table["count"].iloc[-1] > 0.75 * len(incomes)
    frame, _ = fitted(table.assign(amount=np.nan), table.assign(unit="amounts", mean=np.nan))
    assert_allclose(frame[["median", "mean"]], [[240e3, incomes.mean()]] * 2, rtol=2e-3)
    assert_allclose(frame["gini"], 1 / 3, atol=2e-3)


def test_means_that_the_brackets_cannot_produce_are_named():
    table = grouped("fine", fisk(EVEN)).drop(columns="amount")
    closed = table.assign(count=[*table["count"][:-1], 0])
    frame, notices = fitted(
        table,
        table.assign(unit="low", mean=40e3),
        closed.assign(unit="high", mean=200e3),
        table.assign(unit="tilted", mean=63e3),
        table.assign(unit="monthly", mean=12 * table["mean"]),
        table.assign(unit="none", mean=np.nan),
    )
    assert "low 0 has 40,000 and needs over" in notices
    assert "high 0 has 200,000 and needs under" in notices
    assert "cannot match: tilted 0." in notices
    assert "lower edge: monthly 0." in notices
    assert "no total to set their top: low 0, high 0, none 0." in notices
    assert_allclose(frame.loc[["low", "none"], "gini"], 1 / 3, rtol=1e-3)
    assert_allclose(frame.loc["tilted", "mean"], 63e3)


@pytest.mark.parametrize("totals", [[], ["mean"], ["amount"]], ids=str)
def test_standard_errors_are_the_spread_of_estimates_over_samples(totals):
    generator, top_index = np.random.default_rng(0), 4.0 if totals else None
    samples = [grouped("u", fisk(generator.random(4000), top_index), time) for time in range(180)]
    table = pd.concat(samples).drop(columns=list({"mean", "amount"} - set(totals)))
    frame, population = fitted(table)[0], fisk(EVEN, top_index)
    truth = {"median": 60e3, "mean": population.mean(), "gini": gini(population)}
    for name, value in truth.items():
        # The allowance for misfit has nothing to allow for here, so it is divided out.
        widening = 1 if totals else np.sqrt(np.maximum(frame["deviance"] / 2, 1))
        assert_mean(((frame[name] - value) / frame[f"{name}_std_error"] * widening) ** 2, 1)


def test_misfit_widens_the_standard_errors():
    bent = SHARES * [1, 1.05, 0.95, 1.05, 0.95, 1, 1]
    frame, _ = fitted(
        cell_rows("fits", 0, CUTS, 1e5 * SHARES), cell_rows("bent", 0, CUTS, 1e5 * bent)
    )
    ratio = frame.loc["bent", "median_std_error"] / frame.loc["fits", "median_std_error"]
    assert ratio > 5
    assert_allclose(ratio, np.sqrt(frame.loc["bent", "deviance"] / 2), rtol=0.05)


def test_the_limits_of_the_family_have_all_their_measures():
    gamma, lognormal = stats.gamma(2, scale=30e3), stats.lognorm(0.7, scale=50e3)
    generator = np.random.default_rng(0)
    shares = [np.diff(own.cdf(CUTS), prepend=0, append=1) for own in (gamma, lognormal)]
    samples = generator.multinomial(10_000, shares[1], 60)
    cells = [cell_rows("sample", time, CUTS, counts) for time, counts in enumerate(samples)]
    fits = gb2.fit_tables(pd.concat([cell_rows("gamma", 0, CUTS, 1e6 * shares[0]), *cells]))
    frame, notices = fits.to_frame().set_index("unit"), " ".join(fits.notices)
    assert (frame["status"] == "ok").all()
    assert frame.loc["gamma", "limit"] == "generalised gamma"
    theil = special.psi(3) - np.log(2)
    found = frame.loc["gamma", ["median", "mean", "gini", "theil"]].astype(float)
    assert_allclose(found, [gamma.median(), 60e3, 3 / 8, theil], rtol=5e-4)
    assert np.isnan(frame.loc["gamma", "q_std_error"])
    assert "These are good fits" in notices
    own = frame.loc["sample"]
    assert_within(own["gini"], special.erf(0.7 / 2), own["gini_std_error"])
    # A band at a limit is as wide as the standard errors say. Its own error is 0.103.
    first, second = own[own["limit"] != ""][:2].itertuples()
    band = fits.change(first.time, second.time).set_index("measure").loc["gini"]
    error = np.hypot(first.gini_std_error, second.gini_std_error)
    assert_within((band["q95"] - band["q05"]) / 2 / error, 1.645, 0.103)


def test_a_long_flat_ridge_is_climbed_to_its_end():
    # Nonfamily households of Fannin County, Georgia, in percent: ACS table S1901, 2018 to 2022.
    cuts = np.array([10, 15, 25, 35, 50, 75, 100, 150, 200]) * 1e3
    counts = 2 * np.array([11.5, 12.9, 14.8, 8.9, 13.1, 22.4, 8.3, 4.3, 1.1, 2.7])
    found = fitted(cell_rows("u", 0, cuts, counts))[0].loc["u"]

    def deviance(x):
        below = stats.laplace_asymmetric(np.exp(x[0]), x[1], np.exp(x[2])).cdf(np.log(cuts))
        return 2 * counts @ np.log(counts / 200 / np.diff(below, prepend=0, append=1))

    peer = optimize.minimize(deviance, [0.3, 11, -0.5], method="Nelder-Mead")
    assert found["limit"] == "double Pareto"
    # The search stops at p + q = 0.04, a little short of the limit.
    assert_allclose(found["deviance"], peer.fun, atol=0.03)


def test_zeros_count_in_the_measures():
    plain = cell_rows("plain", 0, CUTS, 8000 * SHARES)
    nothing = pd.DataFrame({"time": [0], "lower": np.nan, "upper": 0, "count": 2000})
    frame, _ = fitted(plain, pd.concat([nothing, plain]).assign(unit="zeros"))
    without, found = frame.loc["plain"], frame.loc["zeros"]
    assert_allclose(found["mean"], 0.8 * without["mean"])
    assert_allclose(found["gini"], 0.2 + 0.8 * without["gini"])
    assert_allclose(found["theil"], without["theil"] - np.log(0.8))
    median = 55e3 * stats.betaprime(0.8, 1.2).ppf(0.3 / 0.8) ** (1 / 2.5)
    assert_allclose(found["median"], median, rtol=1e-4)
    # The share of zeros has its own binomial error.
    errors = (0.8 * without["gini_std_error"], (1 - without["gini"]) * np.sqrt(0.16 / 10_000))
    assert_allclose(found["gini_std_error"], np.hypot(*errors), rtol=1e-3)


def test_a_truncated_table_is_fitted_conditionally():
    incomes = fisk(EVEN)
    whole = grouped("whole", incomes).drop(columns=["mean", "amount"])
    frame, notices = fitted(
        whole[1:].assign(unit="less"), whole[2:].assign(unit="cut"), distribution="fisk"
    )
    assert_allclose(frame[["a", "b"]], [[3, 60e3]] * 2, rtol=1e-4)
    seen = incomes[incomes > CUTS[1]]
    found = frame.loc["cut", ["median", "mean", "gini"]].astype(float)
    assert_allclose(found, [np.median(seen), seen.mean(), gini(seen)], rtol=2e-4)
    assert "2 cell(s) are truncated" in notices


def test_shares_of_income_give_the_distribution_behind_them():
    incomes = fisk(EVEN)
    samples = {"fisk": incomes, "zeros": np.r_[np.zeros(250_000), incomes], "no mean": incomes}
    shares = [own.reshape(10, -1).sum(axis=1) / own.sum() for own in samples.values()]
    table = pd.DataFrame(shares, columns=[f"decile{k + 1}" for k in range(10)]).assign(
        unit=list(samples), time=0, mean=[incomes.mean(), 0.8 * incomes.mean(), np.nan]
    )
    frame, notices = fitted(table, distribution="fisk", measures={"top_shares": 0.1})
    frame = frame.loc[list(samples)]
    assert_allclose(frame["gini"], [1 / 3, 0.2 + 0.8 / 3, 1 / 3], atol=2e-4)
    assert_allclose(frame["top_share_0.1"], table["decile10"], rtol=1e-6)
    assert_allclose(frame["median"], [60e3, np.median(samples["zeros"]), np.nan], rtol=1e-3)
    assert "but no mean: no mean 0" in notices


def test_two_groups_with_income_settle_a_fisk_distribution():
    incomes = np.r_[np.zeros(4_000_000), fisk(EVEN)]
    shares = incomes.reshape(10, -1).sum(axis=1) / incomes.sum()
    row = {f"decile{k + 1}": [share] for k, share in enumerate(shares)}
    frame, _ = fitted(pd.DataFrame(row).assign(mean=incomes.mean()), distribution="fisk")
    assert_allclose(frame[["a", "mean", "gini"]], [[3, incomes.mean(), 0.8 + 0.2 / 3]], rtol=1e-3)


def test_the_currency_and_the_order_do_not_matter():
    table = grouped("u", fisk(np.random.default_rng(1).random(3000), 2.5)).drop(columns="amount")
    other = table.assign(**{name: table[name] / 7e3 for name in ("lower", "upper", "mean")})
    first, second = fitted(table)[0], fitted(other[::-1])[0]
    names = ["median", "median_std_error", "gini", "gini_std_error"]
    assert_allclose(first[names], second[names] * [7e3, 7e3, 1, 1], rtol=1e-4)


def test_counties_with_their_means_have_the_published_ginis(data):
    table, published = (
        pd.read_csv(data / f"income/acs_counties{end}.csv", dtype={"unit": str})
        for end in ("", "_published")
    )
    published = published[::25].set_index("unit")
    frame, _ = fitted(table.join(published["mean"], on="unit", how="inner"))
    assert frame["gini"].notna().all()
    assert np.sqrt(np.mean((frame["gini"] - published["gini"]) ** 2)) < 0.005


def test_a_nearly_empty_top_does_not_take_the_error_of_all_other_brackets():
    """Incomes heap just under each cut, and ten of 60,000 lie barely above the last."""
    smooth = fisk(EVEN[::16])
    smooth = smooth[smooth < CUTS[-1]]
    heaped = np.where(np.arange(len(smooth)) % 12, smooth, CUTS[np.searchsorted(CUTS, smooth)])
    incomes = np.r_[heaped, np.full(10, 1.1 * CUTS[-1])]
    found = fitted(grouped("u", incomes).drop(columns="amount"))[0].loc["u"]
    assert_allclose(found["mean"], incomes.mean())
    assert_allclose(found["gini"], gini(incomes), atol=0.004)
    assert_allclose(found["theil"], -special.entr(incomes / incomes.mean()).mean(), atol=0.01)
