"""What a solution hands out is the caller's to change, and changing it changes no other result."""

import pickle

import numpy as np
import pandas as pd
import pytest
from shortcuts import compiled

USERS = pd.DataFrame({"class": list("aab"), "w": [3.0, 2.0, 4.0], "upper": 2.5}, pd.Index(list("pqr"), name="id"))
STATEMENTS = {
    "one capacity": {"capacity": 3},
    "named capacities": {"phi": {"a": "y", "b": "w*y"}, "capacity": {"a": 3, "b": 8}},
    "branching": {"capacity": 3, "method": "BB"},
}


def derived(solver, solution):
    frames = [frame.to_csv() for frame in solution.to_frames()]
    arrays = [solution.gradient("w"), solution.gradient("upper"), solution.class_prices, solver.solve(start=solution).y]
    return repr(solution), frames, [array.tolist() for array in arrays]


def spoil(value):
    if isinstance(value, dict):
        for name in value:
            spoil(value[name])
            value[name] = -7.0
    elif isinstance(value, pd.DataFrame):
        value.loc[:, "value"] = -7.0
        value.iloc[0, int("y" in value)] = -7.0
        value.index.name = "spoilt"
    elif isinstance(value, np.ndarray | list):
        value[:] = [-7.0] * len(value)


@pytest.mark.parametrize("name", STATEMENTS)
def test_edits_reach_no_other_result(name):
    users = USERS.copy()
    solver = compiled(eta="w*log(1 + y)", mu="x**2/10", users=users, **STATEMENTS[name])
    expected, solution = derived(solver, solver.solve()), solver.solve()
    for member in ("y", "x", "class_prices", "class_labels", "marginal_allocation", "capacity_price", "capacity_used"):
        spoil(getattr(solution, member))
    for value in (solution.gradient("w"), solution.gradient("upper"), *solution.to_frames()):
        spoil(value)
    users.index.name = "renamed"
    restored = pickle.loads(pickle.dumps(solution))
    assert derived(solver, solution) == derived(solver, restored) == derived(solver, solver.solve()) == expected
    assert solution.y.tolist() == restored.y.tolist() == [-7.0] * 3
    assert solution.x.tolist() == restored.x.tolist() == [-7.0] * 2


def test_a_sweep_shares_no_array(network):
    capacities, solver = np.array([1.0, 2.0]), compiled(**network)
    sweep = solver.sweep(capacities)
    expected = sweep.x.copy()
    for values in (sweep.capacity, sweep.x):
        values *= 0
    assert capacities.tolist() == [1, 2]
    np.testing.assert_array_equal(solver.sweep(capacities).x, expected)
