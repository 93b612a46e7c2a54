from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from jsem import bounds
from tests.bounds import programs
from tests.bounds.tables import FLAGS, ROLES, all_ends, as_table, merged, pieces

pytestmark = pytest.mark.long

X = np.array([0, 1, 4, 6])


def restrictions(program, shape, outcomes, values):
    """Sets of rows that are at most zero, any one of which gives the shape."""
    gamma = [[program.threshold(m, k) for k in range(values)] for m in range(outcomes - 1)]
    sign = 1 if shape in ("concave", "single-peaked") else -1
    slopes = sign * np.diff(gamma, axis=1) / np.diff(X[:values])[None, :, None]
    if shape in ("concave", "convex"):
        return [np.diff(slopes, axis=1).reshape(-1, program.size)]
    return [
        np.concatenate(
            [np.r_[-own[:peak], own[peak:]] for own, peak in zip(slopes, peaks, strict=True)]
        )
        for peaks in product(range(values), repeat=outcomes - 1)
    ]


def least(program, rows, objective):
    return linprog(objective, rows, np.zeros(len(rows)), program.equations, program.sides).fun


def fit(table, **options):
    return bounds.fit(as_table(table).assign(x=lambda own: X[own.x]), **ROLES, **options)


@pytest.mark.parametrize("shape", ["concave", "convex", "single-peaked", "single-dipped"])
def test_projections_match_linear_programs(shape):
    narrowed = 0
    for seed, size in enumerate([(2, 2, 4), (3, 2, 3), (4, 3, 3)]):
        table = programs.structure(np.random.default_rng(seed), *size, 0.5)[1]
        found, free = fit(table, shape=shape), fit(table)
        every = [programs.Program(table, own) for own in free.arrangements()]
        feasible = [
            (program, rows)
            for program in every
            for rows in restrictions(program, shape, *size[1:])
            if least(program, rows, np.zeros(program.size)) is not None
        ]
        assert found.sharp
        for row in pd.concat([found.thresholds, found.differences]).itertuples():
            ranges = []
            for program, rows in feasible:
                own = program.threshold(row.y, found.values.index(row.x))
                if not np.isnan(row.versus):
                    own = own - program.threshold(row.y, found.values.index(row.versus))
                ranges.append((least(program, rows, own), -least(program, rows, -own)))
            assert_allclose(pieces(row.intervals), merged(ranges), atol=1e-7)
        narrowed += 0 < found.components < free.components
    assert narrowed


def test_membership_and_pieces_follow_the_shape():
    table = np.full((1, 2, 3), 1 / 6)
    # With x at 0, 1 and 4, the straight line through the outer two is 0.45 in the middle.
    points = [[[0.4, middle, 0.6]] for middle in (0.35, 0.44, 0.46, 0.67)]
    inside = {
        "concave": [False, False, True, True],
        "convex": [True, True, False, False],
        "single-peaked": [False, True, True, True],
        "single-dipped": [True, True, True, False],
    }
    free = fit(table).contains(points)
    assert free.sum() >= 3
    for shape, expected in inside.items():
        found = fit(table, shape=shape)
        assert found.contains(points).tolist() == (free & expected).tolist()
        assert (found.components, found.connected) == (4, True)
    both = fit(table, shape="concave", monotone="increasing")
    assert both.components == 1
    assert "monotone in x (increasing) and concave in x" in " ".join(both.summary().split())


def test_outlines_are_the_exact_projections():
    table = programs.structure(np.random.default_rng(0), 2, 2, 4, 1)[1]
    found, angles = fit(table, shape="concave"), np.linspace(0, 6, 7)
    (outlines,) = found._sets["intervals"][0].outlines([((0, 0), (0, 2))])
    for order, corners in zip(found.arrangements(), outlines, strict=True):
        program = programs.Program(table, order)
        (rows,) = restrictions(program, "concave", 2, 4)
        for a, b in zip(np.cos(angles), np.sin(angles), strict=True):
            expected = least(
                program, rows, a * program.threshold(0, 0) + b * program.threshold(0, 2)
            )
            assert (corners @ [a, b]).min() == pytest.approx(expected, abs=2e-4)
    assert len(outlines)
    assert found.plot().axes


def test_past_the_budget_a_curved_set_is_labelled_outer(command, tmp_path):
    table = np.full((1, 3, 3), 1 / 9)
    sharp, outer = fit(table, shape="concave"), fit(table, shape="concave", budget=200)
    assert_allclose(
        all_ends(outer.thresholds), all_ends(fit(table, shape="single-peaked").thresholds)
    )
    assert not np.allclose(all_ends(outer.differences), all_ends(sharp.differences))
    assert (sharp.to_dict()["sharp"], outer.to_dict()["sharp"]) == (True, False)
    assert outer.summary().startswith("Outer bounds")
    assert "outer, not sharp" in outer.notices[-1]
    as_table(table).assign(x=lambda own: X[own.x], n=10).to_csv(
        path := tmp_path / "t.csv", index=False
    )
    document = command.json("bounds", path, *FLAGS, "--shape", "concave", "--level", "0.9")
    ends = [own["intervals"][0] for own in document["thresholds"]]
    assert_allclose(ends, all_ends(sharp.thresholds), atol=1e-9)
    assert all(own["confidence"][0][1] > own["intervals"][0][1] for own in document["thresholds"])


def test_a_shape_that_the_data_reject_names_its_inequalities():
    table = np.zeros((3, 2, 3))
    for k, share in enumerate([0.2, 0.25, 0.8]):
        table[k, :, k] = 100 * share, 100 - 100 * share
    assert fit(table, shape="convex").components == 1
    found = fit(table, shape="concave")
    assert found.components == 0
    assert found.rejections["inequality"].tolist() == [
        "P(y(x = 0) <= 0) >= 0.2000",
        "P(y(x = 4) <= 0) >= 0.8000",
        "P(y(x = 1) <= 0) <= 0.2500",
    ]
    assert found.rejections["instruments"].tolist() == ["z = 0", "z = 2", "z = 1"]


def test_several_columns_are_monotone_in_each():
    table = programs.structure(np.random.default_rng(3), 1, 2, 4, 1)[1]
    frame = as_table(table).assign(a=lambda own: own.x // 2, b=lambda own: own.x % 2)
    for direction, orders in (
        ("increasing", [[0, 1, 2, 3], [0, 2, 1, 3]]),
        ("decreasing", [[3, 1, 2, 0], [3, 2, 1, 0]]),
    ):
        found = bounds.fit(frame, **ROLES | {"endogenous": ["a", "b"]}, monotone=direction)
        assert found.arrangements().tolist() == orders
