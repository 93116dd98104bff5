"""What a solver says of itself is true, plain, and safe to display."""

import pickle
import re

import numpy as np
import pytest
from shortcuts import compiled, solved

TABLES = {"a": [1.5, 2.5], "v": [[0, 2, 4]] * 2, "w": [[1, 5, 6]] * 2, "upper": 3}


def words(thing):
    return " ".join(str(thing).split())


@pytest.mark.parametrize(
    ("statement", "w", "curvature"),
    [
        ({"eta": "y**2"}, [1, 1], "convex"),
        ({"eta": "y**3 - 3*y**2"}, [1, 1], "any"),
        ({"eta": "y**3 - 30*y**2"}, [1, 1], "concave"),
        ({"eta": "-w*y**2"}, [1, 2], "concave"),
        ({"eta": "-w*y**2"}, [-1, -2], "convex"),
        ({"eta": "-w*y**2"}, [1, -2], "any"),
        ({"cost": "sqrt(y)"}, [1, 1], "concave"),
        ({"cost": "y**2"}, [1, 1], "convex"),
        ({"eta": "Max(y, 2*y - 1)"}, [1, 1], "convex"),
        ({"eta": "Abs(y - 1) - y**2"}, [1, 1], "any"),
        ({"eta": "y", "mu": "-x**2"}, [1, 1], "concave"),
        ({"cost": "y", "phi": "y**2", "sense": ">="}, [1, 1], "convex"),
        ({"eta": "y**2", "users": {"upper": []}}, [], "convex"),
        ({"eta": "-w*y**2", "users": {"w": []}}, [], "concave"),
    ],
)
def test_curvature_is_the_one_that_the_function_has(statement, w, curvature):
    solver = compiled(**{"users": {"w": w, "upper": 3}, "capacity": 2} | statement)
    assert [term.curvature for term in solver.terms if term.curvature != "affine"] == [curvature]


def test_a_refuted_claim_is_not_called_proved():
    text = words(compiled(eta="y**2", users={"upper": [1, 2]}, capacity=2).explain())
    assert "fails a check: eta = y**2 is not concave" in text and "Proved" not in text


@pytest.mark.parametrize(
    "eta",
    [
        "interp(a, v, w)*y - y**2",
        "interp(y, v, w) - y**2",
        "sum(w)*log(y) - mean(Max(y - v, 0)**2)",
        "Min(y, a) - y**2",
    ],
)
def test_made_up_names_are_absent_or_explained(eta):
    solver = compiled(eta=eta, users=TABLES, capacity=3)
    text = words(solver.explain())
    assert not re.search("entry_of|piece_of|length_of|_middle|Level|select|Stepped", text + str(solver.terms))
    assert {symbol.name for symbol in solver.terms[0].inverse.free_symbols} <= {*TABLES, "price", "y_on_piece"}
    legend = " ".join(line for line in solver.explain().splitlines() if line.startswith("  Here "))
    assert all(name in legend for name in re.findall(r"\b(?:k|slope|intercept)\d+", text))


def test_explanation_and_source_are_strings_that_a_notebook_displays():
    users = {"unit_price": [1, 2], "a $<b": [2, 3], "<i>`*$x$": 0}
    solver = compiled(eta="unit_price*log(1 + `a $<b`*y)", users=users, capacity=3)
    for text in (solver.explain(), solver.source):
        copy = pickle.loads(pickle.dumps(text))
        assert copy == text == text[:5] + text[5:] and copy._repr_markdown_() == text._repr_markdown_()
    markdown = solver.explain()._repr_markdown_()
    assert r"\mathit{unit\_price}" in markdown and r"\mathit{a\ \$\lt b}" in markdown and r"\frac" in markdown
    assert "<i>" not in markdown and "`" not in markdown and "$x$" not in markdown.partition("Not used")[2]
    assert solver.source._repr_markdown_() == f"```python\n{solver.source.rstrip()}\n```"


@pytest.mark.parametrize("statement", [{"capacity": np.inf}, {"capacity": -np.inf, "sense": ">="}])
def test_an_infinite_capacity_is_no_limit(statement):
    text = words(solved(eta="log(y)", users={"upper": [1, 2]}, **statement))
    assert "3 used, with no limit" in text and "inf" not in text


def test_a_column_that_the_fee_and_the_use_share_keeps_its_name():
    solver = compiled(eta="w*log(y)", phi="w*y", users={"w": [1, 2]}, capacity=3)
    assert "y = w/(capacity_price*w + price)" in solver.explain()


def test_a_gap_between_pieces_is_explained():
    solver = compiled(eta="Piecewise((y, y < 1), (1, y > 2))", users={"upper": [3]}, capacity=3)
    assert "has no piece for" in words(solver.explain())
