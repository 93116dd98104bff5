"""A sweep's allocations and its table, and what the figures show."""

import itertools

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from shortcuts import compiled, solved

import symalloc

USERS = pd.DataFrame({"b": [1.0, 5.0], "upper": 4.0, "class": ["u", "v"]}, index=["p", "q"])
DISPATCH = {"cost": "b*y + y**2", "users": USERS, "capacity": 4, "sense": "=="}
LOG = {"eta": "w*log(1 + y)", "users": {"w": [3, 2, 1]}, "capacity": 1}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_sweep_has_each_allocation():
    sweep = compiled(**DISPATCH).sweep([4, 99, 2])
    np.testing.assert_allclose(sweep.y, [[3, 1], [np.nan, np.nan], [2, 0]], atol=1e-9)
    frame = sweep.to_frame()
    assert list(frame) == ["capacity", "objective", "capacity_price", "x: u", "x: v", "y: p", "y: q"]
    np.testing.assert_allclose(frame[:2], [[4, 18, 7, 3, 1, 3, 1], [99] + [np.nan] * 6])
    lines = {line.get_label().strip(): line.get_ydata() for line in sweep.plot().axes[-1].lines}
    np.testing.assert_allclose(lines["p"], [2, 3, np.nan])


def test_a_large_sweep_finds_its_amounts_when_asked(monkeypatch):
    monkeypatch.setattr("symalloc.results.sweep.MOST_AMOUNTS_KEPT", 10_000)
    w = np.linspace(1, 2, 6_000)
    sweep = compiled(eta="w*log(y)", users={"w": w}, capacity=1).sweep([1, -1, 3])
    panel = sweep.plot().axes[-1]
    assert "sample" in panel.get_title() and len(panel.get_children()) < 30
    assert sweep.to_frame().shape == (3, 4)
    np.testing.assert_allclose(sweep.y, np.outer([1, np.nan, 3], w / w.sum()))
    assert "all 6,000" in sweep.plot().axes[-1].get_title()


def test_a_sweep_on_dask_has_only_the_totals():
    sweep = compiled(**DISPATCH | {"users": dd.from_pandas(USERS, 2)}).sweep([99, 4])
    np.testing.assert_allclose(sweep.to_frame()[["x: u", "x: v"]], [[np.nan, np.nan], [3, 1]])
    assert sweep.plot().axes[-1].get_ylabel() == "x"
    with pytest.raises(symalloc.InputError, match="Dask"):
        _ = sweep.y


@pytest.mark.parametrize("capacity", [20_000, 800_000])
def test_ticks_do_not_collide(capacity):
    solver = compiled(**LOG)
    for figure in (solver.sweep(np.linspace(0, capacity, 4)).plot(), solver.solve(capacity=capacity).plot()):
        figure.canvas.draw()
        for panel in figure.axes:
            low, high = panel.get_xlim()
            boxes = [t.get_window_extent() for t in panel.get_xticklabels() if low <= t.get_position()[0] <= high]
            assert len(boxes) > 2 and all(left.x1 + 2 < right.x0 for left, right in itertools.pairwise(boxes))


def test_infinite_figures_are_marked():
    sweep = compiled(**LOG | {"eta": "w*sqrt(y)", "upper": 4}).sweep([-1, 0, 1, np.inf])
    objective, price, _ = ({line.get_label(): line for line in panel.lines} for panel in sweep.plot().axes)
    assert objective["with no limit"].get_ydata()[0] == pytest.approx(12)
    assert price["infinite"].get_xdata().tolist() == [0] and price["infeasible"].get_xdata().tolist() == [-1]


def test_capacities_of_every_sign_are_drawn_from_zero():
    uses = {"negative": "-y", "zero": "(w - 2)*y", "endless": "y**2", "half": "y", "other sign": "-2*y"}
    capacity = {"negative": -6, "zero": 0, "endless": np.inf, "half": 12, "other sign": 12}
    sense = dict.fromkeys(uses, "<=") | {"negative": ">=", "zero": "=="}
    panel = solved(**LOG | {"phi": uses, "capacity": capacity, "sense": sense}).plot().axes[0]
    np.testing.assert_allclose([bar.get_width() for bar in panel.patches], [100, 100, 0, 50, 0])
    assert panel.texts[-1].get_text() == "-12 ≤ 12"
