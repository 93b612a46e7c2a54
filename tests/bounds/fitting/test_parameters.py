import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jsem
from jsem import bounds
from jsem.bounds.fitting import inference
from jsem.bounds.fitting.parameters import grid as grids
from jsem.data.hashing import digest
from tests.bounds import programs
from tests.bounds.tables import FLAGS, ROLES, all_ends, as_table, merged, pieces, savings

pytestmark = pytest.mark.long

PERFECT = np.array([[[600, 0], [400, 0]], [[0, 300], [0, 700]]])
# Weak instruments, and two components that do not touch.
APART = np.array([[[30, 12], [20, 38]], [[25, 15], [17, 43]]]) * 50


def probit(theta, x):
    cuts = len(theta) - len(x)
    return jax.scipy.special.ndtr(theta[:cuts] - theta[cuts:] @ x)


def with_dummies(table):
    frame, names = as_table(table), [f"d{k}" for k in range(1, table.shape[2])]
    dummies = {name: (frame.x == k) * 1 for k, name in enumerate(names, 1)}
    return frame.assign(**dummies), ROLES | {"endogenous": names}


def table_with_empty_cells(seed):
    generator = np.random.default_rng(seed)
    shape = (generator.integers(1, 4), 2, 2 + seed % 3)
    while True:
        table = generator.integers(1, 40, shape) * (generator.random(shape) > 0.3)
        if all(table.sum(axis=own).all() for own in ((1, 2), (0, 1), (0, 2))):
            return table


def image(table):
    """Of the free thresholds' set. With a binary outcome, each component is an ordered box."""
    probabilities = table / table.sum(axis=(1, 2), keepdims=True)
    listed, found = bounds.arrangements(2, table.shape[2]), [[] for _ in range(table.shape[2])]
    for order, least, kept in zip(
        listed, *bounds.component_bounds(probabilities, listed), strict=True
    ):
        if not kept:
            continue
        place = np.argsort(order) + 1
        low, high = (special.ndtri(own.round(14)) for own in (least[0, place], -least[place, 0]))
        if (low == np.inf).any() or (high == -np.inf).any():
            return None
        found[0].append((low[0], high[0]))
        for k in range(1, len(order)):
            ends = np.array([low[0] - high[k], high[0] - low[k]])
            found[k].append(np.minimum(ends, 0) if place[0] < place[k] else np.maximum(ends, 0))
    return [merged(own) for own in found]


def test_a_saturated_probit_is_the_image_of_the_free_set():
    seen = set()
    for seed in range(36):
        frame, roles = with_dummies(table := table_with_empty_cells(seed))
        found, expected = bounds.fit_parametric(frame, **roles), image(table)
        assert found.proved
        if expected is None:
            # A threshold of exactly 0 or 1 has no finite image, so those are compared as they are.
            free = bounds.fit(frame, **ROLES).thresholds["intervals"][0]
            ours = special.ndtr(pieces(found.to_frame()["intervals"][0]))
            assert_allclose(merged(ours, 1e-7), pieces(free), atol=1e-7)
            seen.add("limit")
            continue
        for ours, theirs in zip(found.to_frame()["intervals"], expected, strict=True):
            assert_allclose(pieces(ours), theirs, atol=1e-5)
            seen |= {min(len(theirs), 2), "bounded" if ours.is_bounded else "unbounded"}
        assert found.to_dict()["rejected"] == (not len(expected[0]))
    assert seen >= {0, 1, 2, "bounded", "unbounded"}


def test_a_threshold_of_zero_is_reached_only_in_the_limit():
    found = bounds.fit_parametric(as_table(np.array([[[0, 0], [9, 0]], [[0, 3], [0, 7]]])), **ROLES)
    ((low, high),) = found.to_frame()["intervals"][0]
    assert (low, special.ndtr(high) < 1e-9) == (-np.inf, True)
    assert "only in the limit" in found.notices[-1]


@pytest.mark.parametrize("grid", [[], ["--grid", "cut1=2:3:4,x=-9:-8:2"]])
def test_no_grid_decides_that_a_thin_set_is_empty(command, tmp_path, grid):
    savings().to_csv(tmp_path / "savings.csv", index=False)
    as_table(PERFECT).to_csv(tmp_path / "perfect.csv", index=False)
    cut, point = special.ndtri(4438 / 5638), special.ndtri(0.6)
    slopes = cut - special.ndtri([1634 / 3637 + 844 / 3637, 1634 / 3637])
    expected = {
        "savings": [[cut, cut], slopes],
        "perfect": [[point] * 2, [point - special.ndtri(0.3)] * 2],
    }
    for name, ends in expected.items():
        document = command.json(
            "bounds", tmp_path / f"{name}.csv", *FLAGS, "--model", "probit", *grid
        )
        assert (document["rejected"], document["proved"]) == (False, True)
        assert (document["members"] > 0, document["grid_points"] == 8) == (not grid, bool(grid))
        assert_allclose(
            [own["intervals"] for own in document["parameters"]], np.array(ends)[:, None], atol=1e-7
        )


def ordered_table(cuts, slope, values, generator, link=special.ndtr, instruments=3):
    """The probabilities of an ordered model with a random first stage."""
    thresholds = link(np.array(cuts)[:, None] - slope * np.array(values))
    knots = np.sort(np.r_[0, thresholds.ravel(), 1])
    masses = generator.dirichlet([1] * len(values), (instruments, len(knots) - 1))
    masses = (masses + 2 * generator.dirichlet([0.5] * len(values), (instruments, 1))) / 3
    masses, outcome = (
        masses * np.diff(knots)[:, None],
        (knots[:-1, None, None] >= thresholds).sum(axis=1),
    )
    return np.stack([(masses * (outcome == m)).sum(axis=1) for m in range(len(cuts) + 1)], axis=1)


@pytest.mark.parametrize(("model", "link"), [("probit", special.ndtr), ("logit", special.expit)])
def test_ordered_models_have_a_member_at_each_end_and_none_beyond(model, link):
    generator = np.random.default_rng(4)
    for values in ([0, 1], [0, 1, 3]):
        table = ordered_table([-0.4, 0.5], 0.4, values, generator, link)
        frame = as_table(table).assign(x=lambda own, values=values: np.take(values, own.x))
        found = bounds.fit_parametric(frame, **ROLES, model=model)
        assert found.proved
        for row in found.ends.itertuples():
            *cuts, slope = row.member.values()
            assert row.member[row.parameter] == row.end
            thresholds = link(np.array(cuts)[:, None] - slope * np.array(values))
            assert bounds.is_member(table, thresholds, slack=1e-9)
            # Random points at all scales around an end find nothing outside the projections.
            scales = 10 ** generator.uniform(-4, 0, (4000, 1))
            near = np.r_[cuts, slope] + scales * generator.normal(size=(4000, 3))
            near = near[
                bounds.is_member(table, link(near[:, :2, None] - near[:, 2:, None] * values))
            ]
            assert len(near)
            for own, intervals in zip(near.T, found.to_frame()["intervals"], strict=True):
                low, high = pieces(intervals).T
                assert (
                    ((own[:, None] > low - 1e-6) & (own[:, None] < high + 1e-6)).any(axis=1).all()
                )
        assert programs.is_member(table, thresholds)


def test_units_and_origins_do_not_matter():
    frame = as_table(ordered_table([-0.4, 0.5], 0.4, [0, 1, 2], np.random.default_rng(0)))
    plain = bounds.fit_parametric(frame, **ROLES).to_frame()["intervals"][2]
    for scale, origin in ((1e6, 0), (1e-6, 0), (1, 1990)):
        moved = bounds.fit_parametric(frame.assign(x=frame.x * scale + origin), **ROLES)
        assert_allclose(pieces(moved.to_frame()["intervals"][2]) * scale, pieces(plain), atol=1e-5)


def test_one_value_of_the_grid_fixes_a_parameter():
    frame = as_table(APART)
    found = bounds.fit_parametric(frame, **ROLES, grid={"x": [0.5]})
    ((low, high),) = found.to_frame()["intervals"][0]
    cuts = np.array([low - 1e-5, low + 1e-7, high - 1e-7, high + 1e-5])
    inside = bounds.fit(frame, **ROLES).contains(special.ndtr(cuts[:, None, None] - [0, 0.5]))
    assert inside.tolist() == [False, True, True, False]
    assert "Fixed by the grid: x = 0.5" in " ".join(found.summary().split())
    for cut, rejected in ((low + 0.01, False), (low - 0.01, True)):
        point = bounds.fit_parametric(frame, **ROLES, grid={"x": [0.5], "cut1": [cut]})
        assert point.to_dict()["rejected"] == rejected


def test_a_saturated_confidence_region_is_the_image_of_the_free_one(monkeypatch):
    frame = as_table(APART).assign(w=np.arange(8) % 3 + 1)
    for options in ({"level": 0.9}, {"level": 0.9, "sampling_weights": "w"}):
        found, free = (
            fit(frame, **ROLES, **options) for fit in (bounds.fit_parametric, bounds.fit)
        )
        for kind in ("corrected", "confidence"):
            ours = special.ndtr(pieces(found.to_frame()[kind][0]))
            assert_allclose(ours, pieces(free.thresholds[kind][0]), atol=1e-7)
    monkeypatch.setattr(inference, "_WORTH_COMPILING", 0)
    compiled = bounds.fit(frame, **ROLES, **options).to_dict()["critical_value"]
    assert compiled == pytest.approx(free.to_dict()["critical_value"], rel=1e-12)


def test_small_problems_compile_nothing(caplog):
    with jax.log_compiles():
        bounds.fit_parametric(as_table(APART), **ROLES, level=0.9).tables()
        bounds.fit(as_table(APART), **ROLES, level=0.9, shape="single-peaked")
    assert "Compiling" not in caplog.text


def test_a_users_model_is_searched_and_finds_what_is_proved():
    for table in (PERFECT, APART, table_with_empty_cells(4)):
        frame, roles = with_dummies(table)
        proved = bounds.fit_parametric(frame, **roles)
        grid = {name: [-5, 5] for name in proved.to_frame()["parameter"]}
        found = bounds.fit_parametric(frame, **roles, model=probit, grid=grid)
        assert_allclose(all_ends(found.to_frame()), all_ends(proved.to_frame()), atol=1e-5)
        assert (found.proved, found.to_dict()["members"]) == (False, 0)
        assert "a search, not a proof" in found.notices[0]


def test_a_users_model_may_have_two_roots_no_numbers_or_a_grid_that_misses():
    def model(theta, x):
        return jnp.stack([jnp.sqrt(theta[0]) - theta[1] ** 2 * x[0]])

    frame, root = as_table(PERFECT), np.sqrt(0.3)
    found = bounds.fit_parametric(frame, **ROLES, model=model, grid={"a": [-1, 1], "b": [-1, 1]})
    assert_allclose(all_ends(found.to_frame()), [[0.36] * 2, [-root] * 2, [root] * 2], atol=1e-6)
    beyond = bounds.fit_parametric(
        frame, **ROLES, model=model, grid={"a": [0.5, 1], "b": [0.6, 0.7]}
    )
    assert_allclose(all_ends(beyond.to_frame()), [[0.36] * 2, [root] * 2], atol=1e-6)
    assert "went beyond it" in beyond.notices[-1]


def test_a_folder_knows_a_users_model(tmp_path):
    options = ROLES | {"grid": {"a": [-1, 1], "b": [0.5]}, "out": tmp_path}
    bounds.fit_parametric(as_table(APART), **options, model=probit)
    assert list(pd.read_csv(tmp_path / "ends.csv")) == ["set", "parameter", "end", "a", "b"]
    with pytest.raises(jsem.InputError, match="model"):
        bounds.fit_parametric(as_table(APART), **options, model=lambda t, x: probit(t, 2 * x))
    options["out"] = tmp_path / "other"
    nothing = bounds.fit_parametric(as_table(APART), **options, model=lambda t, x: t[:1] * jnp.nan)
    assert "no valid thresholds" in nothing.notices[1]


def test_a_search_finds_an_end_that_is_infinite():
    table = as_table(np.array([[[900, 0], [100, 0]], [[700, 0], [90, 200]]]))
    for continuous in (False, True):
        found = bounds.fit_parametric(table, **ROLES, continuous=continuous)
        assert found.to_frame().iloc[1, 1].pieces[-1][1] == np.inf


def test_the_nearest_point_of_an_empty_set_has_the_least_miss():
    """One threshold must be 0.6 and 0.4, so the best is halfway."""
    table = np.concatenate([PERFECT, [[[400, 0], [600, 0]]]])
    for options in ({}, {"model": probit, "grid": {"cut1": [-2, 2], "x": [-2, 2]}}):
        document = bounds.fit_parametric(as_table(table), **ROLES, **options).to_dict()
        assert (document["rejected"], document["proved"]) == (True, not options)
        assert document["nearest"]["violation"] == pytest.approx(0.1, abs=1e-6)
        assert document["nearest"]["parameters"]["cut1"] == pytest.approx(0, abs=1e-5)
        assert {"z = 0", "z = 2"} <= {own["instruments"] for own in document["rejections"]}


def ten_parameters():
    """Two cuts, a slope, and seven groups that shift the index."""
    generator, shifts = np.random.default_rng(0), np.r_[0, np.linspace(-0.6, 0.6, 7)]
    names = [f"w{group}" for group in range(1, 8)]
    frame = pd.concat(
        as_table(ordered_table([-0.4 - shift, 0.5 - shift], 0.4, [0, 1], generator)).assign(
            **{name: int(name == f"w{group}") for name in names}
        )
        for group, shift in enumerate(shifts)
    )
    return frame, ROLES | {"covariates": names}, np.r_[-0.4, 0.5, 0.4, shifts[1:]]


def test_ten_parameters_by_proof_and_by_search():
    frame, roles, truth = ten_parameters()
    proved = bounds.fit_parametric(frame, **roles)
    assert proved.proved
    assert all(
        value in own for value, own in zip(truth, proved.to_frame()["intervals"], strict=True)
    )
    grid = {name: np.linspace(-2, 2, 21) for name in proved.to_frame()["parameter"]}
    found = bounds.fit_parametric(frame, **roles, model=probit, grid=grid)
    assert_allclose(all_ends(found.to_frame()), all_ends(proved.to_frame()), atol=1e-4)
    assert len(found.plot().axes) == 10


def test_past_the_budget_the_proof_gives_way_to_a_search():
    proved, short = (bounds.fit_parametric(as_table(APART), **ROLES, budget=n) for n in (999, 2))
    assert (proved.proved, short.proved) == (True, False)
    assert "A larger --budget" in short.notices[0]
    assert_allclose(all_ends(short.to_frame()), all_ends(proved.to_frame()), atol=1e-5)


def test_a_compiled_grid_equals_numpys(monkeypatch):
    frame = as_table(APART)
    for continuous in (False, True):
        options = {"grid": {"cut1": np.linspace(-1, 1, 9), "x": np.linspace(-1, 2, 7)}}
        # With the slope fixed, the search that comes first is short.
        options["grid"] |= {"x": [0.5]} if continuous else {}
        options |= {"continuous": continuous, "level": 0.9}
        plain = bounds.fit_parametric(frame, **ROLES, **options)
        expected, sets = plain.points, plain._sets
        with monkeypatch.context() as patch:
            patch.setattr(grids, "_WORTH_COMPILING", 0)
            sets.inside = {k: sets.grid.inside(sets.job, own) for k, own in sets.regions.items()}
            found = plain._measured(np.arange(sets.grid.size))
        assert_allclose(found.astype(float), expected.astype(float), atol=1e-10)
        assert 0 < found["confidence"].sum() < len(found)
        assert_array_equal(plain.grid["cut1"].unique(), options["grid"]["cut1"])
        assert sets.grid.digest() == digest(plain.grid.to_numpy())


def test_a_continuous_search_reaches_as_far_as_a_fine_grid():
    generator = np.random.default_rng(0)
    z, (u, v) = generator.integers(2, size=1500), generator.normal(size=(2, 1500))
    x = 2 * z - 1 + 0.3 * u + 0.5 * v
    frame = pd.DataFrame({"y": u + 0.5 * x > 0, "x": x, "z": z, "n": 1})
    found = bounds.fit_parametric(frame, **ROLES, continuous=True)
    ends = all_ends(found.to_frame(), "outer")
    axes = {
        name: np.linspace(low - 0.1, high + 0.1, 35)
        for name, (low, high) in zip(["cut1", "x"], ends, strict=True)
    }
    fine = bounds.fit_parametric(frame, **ROLES, continuous=True, grid=axes)
    inside = fine.grid[fine._sets.inside["outer"]]
    steps = (np.ptp(ends, axis=1) + 0.2) / 34
    assert (np.abs(np.c_[inside.min(), inside.max()] - ends) < 2 * steps[:, None]).all()
    assert not found.proved
