"""Arrow's encodings are read as the values that they stand for, in Arrow tables and in pandas."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from shortcuts import solved

import symalloc


def dictionary(values, kind):
    """Two chunks, each with a dictionary of its own."""
    halves = (values[:2], values[2:])
    return pa.chunked_array([pa.DictionaryArray.from_arrays([1, 0], pa.array(half[::-1], kind)) for half in halves])


ENCODINGS = {
    "polars categorical": lambda texts: pa.table(pl.DataFrame({"c": pl.Series(texts, dtype=pl.Categorical)}))["c"],
    "dictionary of views": lambda texts: dictionary(texts, pa.string_view()),
    "dictionary of halves": lambda texts: dictionary([text and np.float16(text) for text in texts], pa.float16()),
    "run ends": lambda texts: pa.RunEndEncodedArray.from_arrays([1, 2, 3, 4], pa.array(texts)),
    "union": lambda texts: pa.UnionArray.from_sparse(pa.array([0] * 4, pa.int8()), [pa.array(texts)]),
}


def in_pandas(columns):
    return pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype)


@pytest.mark.parametrize("table", [pa.table, in_pandas])
@pytest.mark.parametrize("name", ENCODINGS)
def test_encoded_numbers_and_labels(name, table):
    encode = ENCODINGS[name]
    users = table({"w": encode(["2", "3", "4", "3"]), "class": encode(["1", "2", "2", "1"])})
    solution = solved(eta="w*log(y)", users=users, capacity=12)
    np.testing.assert_allclose([*solution.y, *solution.x], [2, 3, 4, 3, 5, 7])
    with pytest.raises(symalloc.InputError, match="row 2"):
        solved(eta="w*log(y)", users=table({"w": encode(["2", "3", None, "3"]), "id": [1, 2, 3, 4]}), capacity=12)


def test_a_column_that_its_library_cannot_convert_is_named():
    far_dates = pa.array([2**62, None], pa.timestamp("s"))
    with pytest.raises(symalloc.InputError, match="Column 'class' of users cannot be read"):
        solved(eta="log(y)", users=pa.table({"class": far_dates}), capacity=1)
