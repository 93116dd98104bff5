"""One table in every library's form has one answer, and a misread one is told apart from a wrong one."""

import datetime
import io
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from shortcuts import solved

import symalloc


def frame(table):
    return pd.DataFrame(
        {name: pd.Series(cells, dtype=object if None in cells else None) for name, cells in table.items()}
    )


def encoded(table):
    return pa.table({name: pa.array(cells).dictionary_encode() for name, cells in table.items()})


KINDS = {
    "mapping": dict,
    "records": lambda table: [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)],
    "pandas": frame,
    "nullable": lambda table: pd.DataFrame({name: pd.array(cells) for name, cells in table.items()}),
    "pandas on Arrow": lambda table: pa.table(table).to_pandas(types_mapper=pd.ArrowDtype),
    "categorical": lambda table: frame(table).astype({"class": "category"}),
    "index": lambda table: frame(table).set_index("class"),
    "level": lambda table: frame(table).set_index("class", append=True),
    "Polars": pl.DataFrame,
    "Arrow": pa.table,
    "dictionary": encoded,
    "Dask": lambda table: dd.from_pandas(pa.table(table).to_pandas(types_mapper=pd.ArrowDtype), npartitions=2),
}
LABELS = {
    "text": ["a", "b", "c"],
    "long": [2**60 + 1, 2**60 + 2, 2**60 + 3],
    "dates": [datetime.date(2030, 1, day) for day in (1, 2, 3)],
    "times": [datetime.datetime(2030, 1, 1, hour) for hour in (1, 2, 3)],
}
MODEL = {"eta": "w*log(1 + y)", "mu": "c*x**2", "capacity": 4}


@settings(max_examples=6)
@given(st.lists(st.tuples(st.integers(0, 2), st.floats(0.5, 9)), min_size=2, max_size=8), st.sampled_from(list(LABELS)))
def test_every_kind_has_one_answer(rows, labels):
    codes, w = map(list, zip(*rows, strict=True))
    best = solved(users={"class": codes, "w": w}, classes={"c": [0.1, 0.2, 0.9]}, **MODEL)
    users, classes = (
        {"class": [LABELS[labels][k] for k in codes], "w": w},
        {"class": LABELS[labels], "c": [0.1, 0.2, 0.9]},
    )
    for name, kind in KINDS.items():
        solution = solved(users=kind(users), classes=classes, **MODEL)
        np.testing.assert_allclose(np.asarray(solution.y), best.y, atol=1e-12, err_msg=name)


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize("kind", KINDS)
def test_a_missing_label_is_missing(kind, labels):
    users = KINDS[kind]({"class": [LABELS[labels][0], None, LABELS[labels][2]], "w": [1.0, 2.0, 3.0]})
    with pytest.raises(symalloc.InputError, match="label is missing"):
        solved(eta="w*log(1 + y)", users=users, capacity=4)


@pytest.mark.parametrize("kind", ["records", "nullable", "pandas on Arrow", "Polars", "Arrow", "dictionary"])
def test_long_labels_survive_a_blank_row(kind):
    first, second, _ = LABELS["long"]
    users = KINDS[kind]({"class": [first, None, second], "w": [1.0, None, 3.0]})
    assert solved(eta="w*log(1 + y)", users=users, capacity=4).class_labels == [first, second]


@pytest.mark.parametrize("other", ["Café", " café ", "cafe\u0301"])
def test_labels_that_look_alike(other):
    users = {"class": ["café", other], "w": [1, 2]}
    with pytest.warns(symalloc.DataWarning, match="look alike"):
        assert len(solved(eta="w*log(1 + y)", users=users, capacity=4).x) == 2
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert len(solved(users=users, classes={"class": ["café"], "c": [0.1]}, **MODEL).x) == 1


def test_a_series_of_expressions_is_matched_by_label():
    users, fees = {"class": ["a", "b"], "upper": [5, 5]}, pd.Series({"b": "2*y", "a": "y"})
    assert solved(eta=fees, users=users, capacity=5).y.tolist() == [0, 5]


def test_a_column_that_is_not_used_is_not_read():
    class Unreadable:
        def __iter__(self):
            raise AssertionError("it was read")

    assert solved(eta="w*y", users={"w": [1, 2], "upper": 1, "notes": Unreadable()}, capacity=1).y.tolist() == [0, 1]


def test_amounts_join_a_table_from_parquet(tmp_path):
    table = pd.DataFrame({"w": np.linspace(1, 3, 12)})
    dd.from_pandas(table, npartitions=3).to_parquet(tmp_path, write_index=False)
    users = dd.read_parquet(tmp_path)
    joined = users.assign(y=solved(eta="w*log(1 + y)", users=users, capacity=9).y).compute()
    np.testing.assert_allclose(joined["y"], solved(eta="w*log(1 + y)", users=table, capacity=9).y)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("w;upper\n1;2\n", "separated by ';'"),
        ("w\tupper\n1\t2\n", "separated by tabs"),
        ('w,upper\n"1,5",2\n', "decimal comma"),
        ("Weights,\nw,upper\n1,2\n", "title above its header"),
        ("\xef\xbb\xbfw,upper\n1,2\n", "byte-order mark"),
    ],
)
def test_a_misread_file_is_named_as_such(text, cause):
    with pytest.raises(symalloc.InputError, match=cause):
        solved(eta="w*y", users=pd.read_csv(io.StringIO(text)), capacity=1)


def test_a_resolve_warns_of_rows_in_another_order():
    users = pd.DataFrame({"w": [9.0, 1.0], "k": [1, 1]}, index=["a", "b"])
    solver = symalloc.compile(symalloc.Problem(eta="w*log(k + y)", users=users, capacity=4))
    with pytest.warns(symalloc.DataWarning, match="another order"):
        assert solver.solve(users={"w": users["w"].sort_values()}).y.tolist() == [0, 4]
