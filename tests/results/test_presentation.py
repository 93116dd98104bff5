import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from paper_families import family
from shortcuts import compiled, solved

import symalloc


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_frames_keep_the_callers_labels():
    users = pd.DataFrame({"class": list("baa"), "w": [9, 2, 0.1], "upper": 1}, index=list("pqr"))
    by_user, by_class = solved(eta="w*log(1 + y)", mu="x/2", users=users, capacity=1.5).to_frames()
    assert by_user["bound"].to_dict() == {"p": "upper", "q": "", "r": "lower"}
    np.testing.assert_allclose(by_user[["y", "marginal"]].T, [[1, 0.5, 0], [4.5, 4 / 3, 0.1]])
    np.testing.assert_allclose(by_user["value"], [9 * np.log(2), 2 * np.log(1.5), 0])
    assert by_class["x"].to_dict() == pytest.approx({"a": 0.5, "b": 1})
    assert by_class["value"].sum() == pytest.approx(by_user["value"].sum() - 0.75)


def test_the_class_frame_has_each_cost_and_bound():
    classes = {"lower": [0, 0, 3], "upper": [1, 9, 9]}
    by_class = solved(eta="4*y", mu="x**2", users={"class": [0, 1, 2]}, classes=classes, capacity=9).to_frames()[1]
    assert by_class["bound"].tolist() == ["upper", "", "lower"]
    np.testing.assert_allclose(by_class[["x", "cost", "use"]].T, [[1, 2, 3], [1, 4, 9], [1, 2, 3]])


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({}, "The capacity limits the allocation"),
        ({"capacity": 99}, "every user at its upper bound"),
        ({"capacity": 99, "mu": "3*x"}, "earn no more than it costs"),
        ({"capacity": 99, "mu": 0, "classes": {"class": ["gold", "basic"], "upper": 1}}, "class's upper bound"),
    ],
)
def test_summary_says_what_limits_the_allocation(network, change, reason):
    assert reason in " ".join(repr(solved(**network | change)).split())


def test_explain_gives_the_derivation_and_the_choice(network):
    text = compiled(**network | {"users": network["users"] | {"note": list("xyz")}}).explain()
    for part in ("g*w/(g*y + 1)", "w >= 0", "Inverse of the derivative", "Method: BS", "Not SDM", "Not SQ", "note"):
        assert part in text


def test_labels_are_escaped():
    problem = symalloc.Problem(eta="log(y)", users={"class": ["<script>", r"$\oops{$", "_hidden"]}, capacity=3)
    solver = symalloc.compile(problem)
    solution = solver.solve()
    assert r"\log" in problem._repr_html_() and r"\log" in solver._repr_html_()
    assert "&lt;script&gt;" in solution._repr_html_() and "<script>" not in solution._repr_html_()
    figure = solution.plot()
    figure.canvas.draw()
    assert any("_hidden" in text.get_text() for text in figure.axes[0].get_legend().get_texts())


def test_large_solutions_print_and_plot_briefly():
    solution = solved(**family("E", 30_000, 1000))
    assert len(repr(solution).splitlines()) < 20
    assert sum(len(panel.get_children()) for panel in solution.plot().axes) < 100


def test_sweep_marks_what_is_infeasible():
    sweep = compiled(eta="w*log(y)", users={"w": [1, 1], "lower": 0.5}, capacity=1).sweep([4, 0.5, 2])
    np.testing.assert_allclose(sweep.objective, [2 * np.log(2), np.nan, 0], atol=1e-12)
    np.testing.assert_allclose(sweep.capacity_price, [0.5, np.nan, 1])
    np.testing.assert_allclose(sweep.x, [[4], [np.nan], [2]])
    assert "1 infeasible" in repr(sweep)
    assert [panel.get_ylabel() for panel in sweep.plot().axes] == ["objective", "capacity price", "y"]


def test_sweep_raises_where_no_capacity_would_do():
    solver = compiled(eta="y", users={"upper": [1]}, classes={"lower": [2]}, capacity=1)
    with pytest.raises(symalloc.InfeasibleError, match="at least 2"):
        solver.sweep([1, 5])


@pytest.mark.parametrize(
    ("module", "call", "extra"), [("pandas", "to_frames", "pandas"), ("matplotlib.pyplot", "plot", "plot")]
)
def test_a_missing_extra_is_named(network, monkeypatch, module, call, extra):
    solution = solved(**network)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"symalloc\[{extra}\]"):
        getattr(solution, call)()
