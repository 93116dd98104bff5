"""The class labels survive in results, whatever their column is called, and can be grouped by."""

import numpy as np
import pandas as pd
import pytest
from shortcuts import compiled, solved

LABELS = ["homes", "farms", "homes"]


def solved_by(by, users):
    return solved(eta="w*log(1 + y)", phi="2*y", users=users, by=by, capacity=9)


@pytest.mark.parametrize("in_index", [False, True])
@pytest.mark.parametrize("by", ["region", "use", "value", "price", "y", "x", "marginal", "bound", "cost"])
def test_labels_and_results_both_keep_their_values(by, in_index):
    table = pd.DataFrame({"class": LABELS, "w": [2.0, 3.0, 4.0]})
    expected_users, expected_classes = solved_by("class", table).to_frames()
    table = table.rename(columns={"class": by})
    solution = solved_by(by, table.set_index(by) if in_index else table)
    for frame, expected in zip(solution.to_frames(), (expected_users, expected_classes.reset_index()), strict=True):
        results = expected.drop(columns="class")
        header = f"{by}_label" if by in results else by
        flat = frame.reset_index()
        assert flat[header].tolist() == expected["class"].tolist()
        pd.testing.assert_frame_equal(flat[results.columns], results)
        assert list(frame.groupby(header).groups) == ["farms", "homes"]
    assert "farms" in repr(solution) and "farms" in solution._repr_html_()


@pytest.mark.parametrize("labels", [[2, 1, 2], pd.to_datetime(["2031", "2030", "2031"]), pd.Categorical(LABELS)])
def test_a_level_of_any_type_stays_in_the_index(labels):
    index = pd.MultiIndex.from_arrays([list("pqr"), labels], names=["id", "region"])
    users, classes = solved_by("region", pd.DataFrame({"w": [2.0, 3.0, 4.0]}, index)).to_frames()
    pd.testing.assert_index_equal(users.index, index)
    np.testing.assert_allclose(users.groupby("region", observed=True).y.sum(), classes.x)


def test_a_level_that_a_re_solve_outdates_gives_up_its_name():
    table = pd.DataFrame({"w": [2.0, 3.0, 4.0]}, pd.Index(LABELS, name="region"))
    solver = compiled(eta="w*log(1 + y)", users=table, by="region", capacity=9)
    users = solver.solve(users={"region": ["farms", "farms", "homes"]}).to_frames()[0].reset_index()
    assert (users.region.tolist(), users.region_index.tolist()) == (["farms", "farms", "homes"], LABELS)
