import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jsem
from jsem import bounds
from jsem.io.examples import EXAMPLES
from tests.bounds.tables import ROLES, as_table
from tests.support import assert_within

pytestmark = pytest.mark.long

TRAINING = pd.read_csv(EXAMPLES / "bounds/simulated-training.csv")
NAMED = {"outcome": "work", "endogenous": "trained", "instruments": "offer", "weights": "n"}
ORDER = {"order": {"work": ["none", "part", "full"]}}


def sets(result, kind="intervals"):
    return np.concatenate([np.ravel(own.pieces) for own in result.thresholds[kind]])


def test_rows_counts_labels_and_several_instrument_columns_agree():
    expected = sets(bounds.fit(TRAINING, **NAMED, **ORDER))
    rows = TRAINING.loc[TRAINING.index.repeat(TRAINING.n)].reset_index(drop=True)
    coded = rows.assign(
        work=rows.work.map({"none": -1, "part": 2.5, "full": 10}),
        a=rows.offer == "no",
        b=rows.offer == "visit",
    )
    ordered = rows.assign(work=pd.Categorical(rows.work, ORDER["order"]["work"], ordered=True))
    holed = pd.concat([ordered, ordered[:2].assign(offer=None)])
    for frame, instruments in ((coded, ["a", "b"]), (holed, "offer")):
        found = bounds.fit(frame, outcome="work", endogenous="trained", instruments=instruments)
        assert_allclose(sets(found), expected)
    assert found.to_dict()["dropped"] == 2


def test_each_cell_of_covariates_has_its_own_set():
    other = TRAINING.assign(trained=1 - TRAINING.trained).query("offer != 'letter'")
    found = bounds.fit(
        pd.concat([TRAINING.assign(sex="f"), other.assign(sex="m")]),
        **NAMED,
        **ORDER,
        covariates="sex",
    )
    apart = [bounds.fit(frame, **NAMED, **ORDER) for frame in (TRAINING, other)]
    assert_allclose(sets(found), np.concatenate(list(map(sets, apart))))
    assert found.difference(("part", 0), ("none", 1), cell={"sex": "m"}) == apart[1].difference(
        ("part", 0), ("none", 1)
    )


def test_the_correction_is_the_median_of_the_largest_error():
    """Three equal samples: every value of Z is selected."""
    table = np.tile([[300, 200], [100, 400]], (3, 1, 1)) * 10**4
    found = bounds.fit(as_table(table), **ROLES, level=0.9)
    error = stats.norm.ppf(0.5 ** (1 / 3)) * np.sqrt(0.3 * 0.7 / 10**7)
    assert 0.3 - found.thresholds["corrected"][0].pieces[0][0] == pytest.approx(error, rel=1e-3)


def test_the_critical_value_of_one_proportion_is_the_normal_quantile():
    """With one X and one Z the threshold is a proportion, and the region Wilson's interval."""
    found = bounds.fit(as_table(np.array([[[30], [70]]])), **ROLES, level=0.9, bootstrap=40_000)
    critical = found.to_dict()["critical_value"]
    assert_within(2 * special.ndtr(critical) - 1, 0.9, np.sqrt(0.09 / 40_000))
    wilson = stats.binomtest(30, 100).proportion_ci(2 * special.ndtr(critical) - 1, "wilson")
    assert_allclose(sets(found, "confidence"), wilson)


@pytest.fixture(scope="module")
def study():
    return jsem.read_coverage_study("coverage")


@pytest.mark.usefixtures("optimised")
def test_regions_cover_the_whole_set(study, tmp_path):
    """At its level once the binding inequalities are found, and at least that before."""
    rows = study.run(replicates=3000, out=tmp_path).to_frame().set_index(["set", "n"])
    error = np.sqrt(0.05 * 0.95 / 3000)
    assert_within(rows.loc[("confidence", 600_000), "set_coverage"], 0.95, error)
    assert_within(np.minimum(rows.loc["confidence", "set_coverage"], 0.95), 0.95, error)
    assert (rows.loc["estimate", "set_coverage"] < 0.2).all()
    # A single fit of a replicate's data selects the same inequalities; 500 draws leave an error of
    # 0.07.
    saved = jsem.load(tmp_path).replicates("coverage", 6000)
    single = [bounds.fit(study.data(6000, index), **ROLES, level=0.95) for index in range(12)]
    assert_within(
        np.mean([fit.to_dict()["critical_value"] for fit in single]),
        saved["critical_value"][:12].mean(),
        0.08 / np.sqrt(12),
    )
    assert [bool(fit.contains(study._thresholds, "corrected")) for fit in single] == saved[
        "coverage"
    ][:12, 1].tolist()


def probit_rows(count, continuous):
    generator = np.random.default_rng(0)
    z, w, (u, v) = (
        generator.integers(3, size=count),
        generator.integers(2, size=count),
        generator.normal(size=(2, count)),
    )
    x = 1.5 * (z - 1) + 0.6 * u + 0.8 * v
    x = x if continuous else np.digitize(x, [-0.7, 0.7])
    return pd.DataFrame({"y": np.digitize(u + 0.5 * x - 0.4 * w, [0, 1]), "x": x, "z": z, "w": w})


GRID = {
    "cut1": np.linspace(-0.6, 0.6, 13),
    "cut2": np.linspace(0.4, 1.6, 13),
    "x": np.linspace(0, 1, 11),
    "w": [-0.8, -0.4, 0],
}
PLAIN = {"outcome": "y", "endogenous": "x", "instruments": "z", "covariates": "w"}


def at_truth(found):
    return found.points[np.isclose(found.grid, [0, 1, 0.5, -0.4]).all(axis=1)].iloc[0]


@pytest.mark.usefixtures("optimised")
def test_a_parametric_set_is_the_grid_points_whose_thresholds_are_members():
    rows = probit_rows(20_000, continuous=False)
    found, free = (
        bounds.fit_parametric(rows, **PLAIN, grid=GRID, level=0.95),
        bounds.fit(rows, **PLAIN, level=0.95),
    )
    theta = found.grid.to_numpy()
    for kind in ("intervals", "corrected"):
        inside = [
            free.contains(
                special.ndtr(
                    theta[:, :2, None]
                    - theta[:, 2, None, None] * np.arange(3)
                    - w * theta[:, 3, None, None]
                ),
                kind,
                {"w": w},
            )
            for w in (0, 1)
        ]
        assert_array_equal(found.points[kind], np.all(inside, axis=0))
    assert (
        0
        < found.points["intervals"].sum()
        <= found.points["corrected"].sum()
        < found.points["confidence"].sum()
        < len(theta) / 20
    )
    assert at_truth(found)["confidence"]
    assert found.plot().axes

    def own(theta, x):
        return jax.scipy.special.ndtr(theta[:2] - theta[2:] @ x)

    assert_allclose(
        bounds.fit_parametric(rows, **PLAIN, model=own, grid=GRID).points["distance"],
        found.points["distance"],
        atol=1e-12,
    )


def test_continuous_bounds_match_a_count_and_hold_the_truth():
    rows = probit_rows(3000, continuous=True)
    coarse = {name: values[::2] if name != "x" else [0.1, 0.5] for name, values in GRID.items()} | {
        "w": [-0.4]
    }
    found = bounds.fit_parametric(
        rows, **PLAIN, model="probit", grid=coarse, continuous=True, level=0.95
    )
    assert at_truth(found)["confidence"]
    assert not found.points["confidence"].all()
    assert "Outer bounds" in found.summary()
    a, b, slope, other = found.grid.iloc[5]
    ends = special.ndtr(
        np.array([-np.inf, a, b, np.inf])[None]
        - (slope * rows.x + other * rows.w).to_numpy()[:, None]
    )
    low, high = (ends[np.arange(3000), rows.y + side] for side in (0, 1))
    misses = [
        np.mean((low >= u2 / 100) & (high <= u1 / 100), where=(rows.z == z).to_numpy())
        - (u1 - u2) / 100
        for z in range(3)
        for u2 in range(100)
        for u1 in range(u2 + 1, 101)
    ]
    assert found.points["violation"][5] == pytest.approx(max(misses))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {}, "whose order matters"),
        ({}, {"order": {"work": ["none", "prat", "full"]}}, "lacks 'part'.*Did you mean 'prat'"),
        ({"n": -1}, ORDER, "row 0: the weight 'n' is negative"),
        ({"n": 0.5}, ORDER | {"level": 0.9}, "no whole number"),
        ({"work": 1}, {}, "takes only the value 1"),
        ({"offer": ["no", "No"] * 9}, ORDER, "both 'No' and 'no'"),
        (
            {"trained": ["a", "b"] * 9},
            ORDER | {"monotone": "either"},
            "need the order of the labels",
        ),
        ({"work": ["low", "high"] * 9}, {}, "'high', 'low', whose order matters.*--outcome-order"),
        ({}, ORDER | {"counts": "n"}, "weights and counts both"),
        ({}, ORDER | {"outcome": ["work"]}, "outcome must name one column"),
        ({}, ORDER | {"bins": 3}, "bins are for numeric instruments"),
        ({"offer": range(18)}, ORDER | {"bins": {"offer": 1}}, "at least 2"),
        ({}, ORDER | {"shape": "concav"}, "Did you mean 'concave'"),
        (
            {"trained": list("abc") * 6},
            {"order": ORDER["order"] | {"trained": list("abc")}, "shape": "convex"},
            "must be numbers in order",
        ),
        (
            {"other": [0, 1, 1] * 6},
            ORDER | {"endogenous": ["trained", "other"], "shape": "concave"},
            "is for one endogenous column",
        ),
        ({}, ORDER | {"instruments": "trained"}, "'trained' is used 2 times"),
        ({"work": range(18), "trained": range(18)}, {}, "306 thresholds, and the limit is 120"),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(jsem.InputError, match=message):
        bounds.fit(TRAINING.assign(**change), **NAMED | options)


@pytest.mark.usefixtures("optimised")
def test_commands(command):
    assert "g[5] - g[4] >= r[5]" in command("bounds", "table", "0,1,0,2,2,1", "--reduced").out
    assert "M - 1 times" in command.refusal("bounds", "table", "0,1,0")
    start = [
        "bounds",
        EXAMPLES / "bounds/simulated-training.csv",
        "--outcome-order",
        "none",
        "part",
        "full",
    ]
    start += [word for key, value in NAMED.items() for word in (f"--{key}", value)]
    document = command.json(
        *start,
        "--model",
        "logit",
        "--grid",
        "cut1=-1:0:51",
        "--grid",
        "cut2=0.8:1.4:31",
        "--grid",
        "trained=0:2:101",
    )
    ((low, high),) = document["parameters"][0]["intervals"]
    ((least, most),) = command.json(*start)["thresholds"][0]["intervals"]
    assert least <= special.expit(low) <= special.expit(high) <= most
    assert "NAME=LOW:HIGH:POINTS" in command.refusal(*start, "--model", "logit", "--grid", "cut1=3")
    assert "need --model" in command.refusal(*start, "--continuous")


def test_a_default_grid_narrows_to_the_set():
    table = TRAINING.assign(work=TRAINING["work"] == "none")
    # With a binary outcome and X the probit restricts nothing, so cut1 has known bounds.
    ((low, high),) = bounds.fit(table, **NAMED).to_frame()["intervals"][0]
    found = bounds.fit_parametric(table, **NAMED)
    inside = special.ndtr(found.grid.loc[found.points["intervals"], "cut1"])
    assert_allclose([inside.min(), inside.max()], [low, high], atol=5e-4)


def test_a_stray_word_among_numbers_is_refused():
    rows = {"y": [0, 1, 0, 1], "x": ["0", "1", "#DIV/0!", "1"], "z": [0, 0, 1, 1]}
    roles = {"outcome": "y", "endogenous": "x", "instruments": "z"}
    with pytest.raises(jsem.InputError, match="both numbers and the text '#DIV/0!'"):
        bounds.fit(rows, **roles)
    assert len(bounds.fit(rows, **roles, order={"x": ["0", "1", "#DIV/0!"]}).to_frame()) == 3
