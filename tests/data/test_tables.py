import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from shortcuts import compiled, solved

import symalloc

USERS = {"class": ["b", "a", "b"], "w": [1, 2, 5], "upper": [9, 9, 2]}
CLASSES = {"class": ["a", "b"], "e": [2, 1]}
Y = [1, 1, 2]


def problem(users=USERS, classes=CLASSES, **others):
    return {"eta": "w*log(y)", "phi": "e*x", "users": users, "classes": classes, "capacity": 5, **others}


FORMS = {
    "pandas": pd.DataFrame,
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "nullable": lambda table: pd.DataFrame(table).convert_dtypes(),
    "arrow-backed": lambda table: pd.DataFrame(table).convert_dtypes(dtype_backend="pyarrow"),
    "categorical": lambda table: pd.DataFrame(table).astype("category"),
    "labels as the index": lambda table: pd.DataFrame(table).set_index("class"),
    "text": lambda table: {
        name: [f"{cell}" if name == "class" else f" {cell}.0 " for cell in cells] for name, cells in table.items()
    },
    "narrow types": lambda table: {
        name: np.array(cells, None if name == "class" else np.uint8) for name, cells in table.items()
    },
    "decimals": lambda table: {
        name: cells if name == "class" else list(map(Decimal, cells)) for name, cells in table.items()
    },
    "untidy headers": lambda table: pd.DataFrame(table).rename(columns=lambda name: f" {name.title()} "),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_table_gives_the_same_answer(form):
    solver = compiled(**problem(form(USERS), form(CLASSES)))
    for solution in (solver.solve(), solver.solve(users=form(USERS), classes=form(CLASSES))):
        assert solution.y.dtype == np.float64
        np.testing.assert_allclose(solution.y, Y)


def test_an_exact_header_comes_first_and_loose_ones_are_listed():
    solver = compiled(**problem({"class": USERS["class"], "W": 7, "w": USERS["w"], "Upper": USERS["upper"]}))
    np.testing.assert_allclose(solver.solve().y, Y)
    assert "'Upper'" in solver.explain()


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
def test_an_empty_row_is_skipped_and_gets_zero(read):
    users = read(io.StringIO("class,w,upper\nb,1,9\n,,\na,2,9\nb,5,2\n"))
    solution = solved(**problem(users))
    np.testing.assert_allclose(solution.y, [1, 0, 1, 2])
    assert solution.to_frames()[0]["value"].iloc[1] == 0


@pytest.mark.parametrize("labels", [[(1, 2), "x", (1, 2)], [2.5, -1.0, 2.5], pd.to_datetime(["2020", "2021", "2020"])])
def test_labels_may_be_of_any_hashable_kind(labels):
    solution = solved(eta="log(y)", users={"class": labels}, capacity=3)
    assert solution.x[solution.class_labels.index(labels[0])] == pytest.approx(2)


@pytest.mark.parametrize(
    ("users", "classes", "message"),
    [
        ({"w": [1, None, 5]}, {}, "'w' of users, row 1.*missing"),
        ({"w": pd.array([1, 2, None], "Int64")}, {}, "'w' of users, row 2.*missing"),
        ({"upper": [9, np.nan, 2]}, {}, "'upper' of users, row 1.*missing"),
        ({"w": ["1", "2,5", "5"]}, {}, "'w' of users, row 1: '2,5'.*decimal comma"),
        ({"w": [1, 2, np.inf]}, {}, "'w' of users, row 2.*inf"),
        ({"w": [1, 2, 1j]}, {}, "'w' of users, row 2.*real"),
        ({"w": {1, 2, 5}}, {}, "'w' of users.*set"),
        ({"w": [1, 2]}, {}, "'w' of users has 2 rows.*3"),
        ({"w": pd.Series([1, 2, 5]), "upper": pd.Series([9, 9, 2])[::-1]}, {}, "'upper'.*another order"),
        ({"lower": [0, 0, 3]}, {}, "row 2.*from 3 to 2"),
        ({"class": ["b", "aa", "b"]}, {}, "'class' of users, row 1: 'aa'.*Did you mean 'a'"),
        ({"class": ["b", None, "b"]}, {}, "'class' of users, row 1.*missing"),
        ({"Lower": 0, "LOWER": 0}, {}, "all match 'lower'"),
        ({}, {"class": ["b", "b"]}, "'class' of classes, row 1.*'b'.*duplicate"),
        ({}, {"class": ["b", None]}, "'class' of classes, row 1.*missing"),
        ({}, {"e": [2, "n/a"]}, "'e' of classes, row 1: 'n/a'"),
    ],
)
def test_a_bad_cell_is_named(users, classes, message):
    with pytest.raises(symalloc.InputError, match=message):
        solved(**problem(USERS | users, CLASSES | classes))


@pytest.mark.compiled_if_thorough
def test_the_callers_data_is_neither_changed_nor_followed(backend):
    weights = np.array([1.0, 2.0, 5.0])
    solver = compiled(backend, **problem(USERS | {"w": weights}))
    solution = solver.solve(users={"w": weights})
    assert weights.tolist() == [1, 2, 5]
    weights[:] = -1
    np.testing.assert_allclose([solver.solve().y, np.exp(solution.gradient("w"))], [Y, Y])


class TestResolve:
    @pytest.fixture
    def solver(self):
        return compiled(**problem())

    def test_classes_are_matched_by_label(self, solver):
        np.testing.assert_allclose(solver.solve(classes={"class": ["b", "a"], "e": [1, 4]}).y, [1, 0.5, 2])

    def test_a_series_of_classes_is_matched_by_its_index(self, solver):
        np.testing.assert_allclose(solver.solve(classes={"e": pd.Series({"b": 1, "a": 4})}).y, [1, 0.5, 2])

    def test_a_whole_new_frame_brings_its_index(self):
        users = pd.DataFrame(USERS, index=list("pqr"))
        found = compiled(**problem(users)).solve(users=users.iloc[::-1]).to_frames()[0]
        assert found["y"].to_dict() == pytest.approx({"p": 1, "q": 1, "r": 2})

    def test_another_length_needs_every_column(self, solver):
        np.testing.assert_allclose(solver.solve(users={"class": ["a"], "w": [1], "upper": [7]}).y, [2.5])
        with pytest.raises(symalloc.InputError, match="also needs.*upper"):
            solver.solve(users={"class": ["a"], "w": [1]})

    def test_another_length_is_refused_where_functions_are_listed_by_row(self):
        solver = compiled(eta=["w*log(y)", "w*sqrt(y)"], users={"w": [1, 2]}, capacity=1)
        with pytest.raises(symalloc.InputError, match="row"):
            solver.solve(users={"w": [1, 2, 3]})

    def test_classes_without_labels_keep_their_length(self, solver):
        with pytest.raises(symalloc.InputError, match="3 rows, not 2"):
            solver.solve(classes={"e": [1, 2, 3]})

    def test_only_a_mapping_refuses_an_unknown_column(self, solver):
        np.testing.assert_allclose(solver.solve(users=pd.DataFrame({"note": list("xyz")})).y, Y)
        with pytest.raises(symalloc.InputError, match="'uper'.*Did you mean 'upper'"):
            solver.solve(users={"uper": 1})

    def test_a_bound_that_was_left_out_can_be_set(self, solver):
        np.testing.assert_allclose(solver.solve(classes={"upper": [0.5, 9]}).y, [2, 0.5, 2])

    def test_new_data_is_checked_like_the_first(self, solver):
        solver.solve()
        with pytest.raises(symalloc.ConvexityError) as caught:
            solver.solve(users={"w": [1, 1, -1]})
        assert caught.value.row == 2
