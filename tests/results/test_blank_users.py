"""A table of users in which every row is blank has no classes, and its results still have a row for each user."""

import numpy as np
import pandas as pd
import pytest
from shortcuts import compiled, solved


@pytest.mark.parametrize(
    "statement",
    [
        {"capacity": 1},
        {"capacity": 1, "phi": "y"},
        {"capacity": 1, "phi": "y**2"},
        {"capacity": 1, "integer": True},
        {"capacity": 1, "integer": "whole"},
        {"capacity": 1, "phi": "y**2", "upper": 3, "method": "BB"},
        {"capacity": {"a": 1, "b": 2}, "phi": {"a": "x", "b": "w*y"}},
    ],
)
def test_frames_of_users_who_are_all_blank(statement):
    table = pd.DataFrame(np.nan, index=[7, 9], columns=["class", "w", "whole"])
    users, classes = solved(eta="w*log(1 + y)", users=table, **statement).to_frames()
    assert users.index.tolist() == [7, 9]
    assert users["class"].isna().all()
    assert users["y"].tolist() == users["value"].tolist() == [0.0, 0.0]
    assert users["bound"].tolist() == ["", ""]
    assert classes.empty and "x" in classes


def test_plot_of_users_who_are_all_blank():
    figure = solved(eta="w*log(1 + y)", users={"class": [None, None], "w": [np.nan, np.nan]}, capacity=1).plot()
    assert [bar.get_height() for bar in figure.axes[-1].patches] == [0.0, 0.0]


@pytest.mark.parametrize("rows", [0, 2])
def test_branching_without_classes(rows):
    table = pd.DataFrame(np.nan, index=range(rows), columns=["class", "w"])
    sweep = compiled(eta="w*y**2", users=table, sense=">=", capacity=0, method="BB").sweep([-1, 0, 1])
    np.testing.assert_array_equal(sweep.objective, [0, 0, np.nan])
    assert sweep.x.shape == (3, 0) and sweep.y.shape == (3, rows)
