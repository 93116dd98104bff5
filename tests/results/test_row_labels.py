"""Messages name a row by its position and its index label. The errors' fields hold the position alone."""

import numpy as np
import pandas as pd
import pytest
from shortcuts import compiled, solved

import symalloc

GAS = r"row 2 \('gas'\)"


def plants(**columns):
    return pd.DataFrame({"w": [1.0, 2.0, 3.0], "upper": 2.0} | columns, index=["coal", "wind", "gas"])


@pytest.mark.parametrize(
    "columns",
    [
        {"w": [1, 2, np.nan]},
        {"w": [1, 2, "many"]},
        {"w": [1, 2, np.inf]},
        {"w": [1, 2, -1]},
        {"lower": [0, 0, 3]},
        {"lower": [0, 0, -5]},
        {"class": ["a", "a", None]},
    ],
)
def test_first_solves_and_re_solves_name_the_label(columns):
    statement = {"eta": "w*log(1 + y)", "capacity": 9}
    with pytest.raises(symalloc.SymallocError, match=GAS) as caught:
        solved(**statement, users=plants(**columns))
    assert repr(getattr(caught.value, "row", 2)) == "2"
    solver = compiled(**statement, users=plants())
    for changes in (columns, plants(**columns)):
        with pytest.raises(symalloc.SymallocError, match=GAS):
            solver.solve(users=changes)


def test_an_entry_of_a_vector_is_named_by_its_row():
    with pytest.raises(symalloc.InputError, match=GAS):
        solved(eta="sum(w)*log(y)", users=plants(w=[[1, 2], [3], [4, "five"]]), capacity=1)


def test_unbounded_users_are_named():
    with pytest.raises(symalloc.UnboundedError, match=GAS) as caught:
        solved(eta="w*y", users=plants(upper=[1, 1, np.inf]), capacity=np.inf)
    assert repr(caught.value.rows) == "[2]"


def test_a_warning_names_its_rows():
    with pytest.warns(symalloc.DataWarning, match=r"rows 1 \('wind'\), 2 \('gas'\)"):
        solved(eta="w*log(1 + y)", users=plants(w=[1, 3, 3]), capacity=1, integer=True)


@pytest.mark.parametrize("c", [-1, np.nan, "few"])
def test_classes_are_named(c):
    classes = plants(w=[1, 1, c])
    with pytest.raises(symalloc.SymallocError, match=GAS):
        solved(eta="y", mu="w*x**2", users={"class": list(classes.index)}, classes=classes, capacity=1)


def test_an_index_that_only_counts_adds_nothing():
    with pytest.raises(symalloc.ConvexityError, match=r"in row 2 \(w = -1\)"):
        solved(eta="w*log(y)", users=plants(w=[1, 2, -1]).reset_index(), capacity=1)
