"""Case files with published or independently computed answers. They live beside the checkout, in ../shared."""

import json
import warnings
from pathlib import Path

import numpy as np
import pytest
from shortcuts import compiled

import symalloc

SHARED = Path(__file__).parents[2] / "shared"
SUITES = ("faults", "forms", "whole", "nonconvex", "capacities")
FILES = sorted(
    [
        *SHARED.glob("cases/*/*.json"),
        *(file for suite in SUITES for file in SHARED.glob(f"suites/{suite}/*.json")),
    ]
)
ABSENT = pytest.param(None, marks=pytest.mark.skip(reason="../shared/cases is not beside this checkout"))


@pytest.mark.filterwarnings("ignore::symalloc.ConvexityWarning")
@pytest.mark.parametrize("file", FILES or [ABSENT], ids=lambda file: file and file.stem)
@pytest.mark.long_list
def test_case(file, backend):
    case = json.loads(file.read_text(encoding="utf-8"))
    expect = case["expect"]
    if "error" in expect:
        with pytest.raises(tuple(getattr(symalloc, name) for name in expect["error"])) as caught:
            compiled(backend, **case["problem"], **case.get("options", {})).solve()
        assert "row" not in expect or caught.value.row == expect["row"]
        return
    solver = compiled(backend, **case["problem"], **case.get("options", {}))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always" if expect.get("may_warn") else "error", symalloc.AccuracyWarning)
        solution, slack = solver.solve(), 2e-9 * expect["scale"]
    assert abs(solution.objective - expect["objective"]) <= slack
    assert abs(solution.gap) <= slack
    assert solver.method == expect.get("method", solver.method)
    assert solution.certified or not expect.get("certified")
    if "y" in expect and not caught:
        floor = 1e-8 * min(1, np.abs(expect["y"]).max()) + 1e-12
        np.testing.assert_allclose(solution.y, expect["y"], rtol=1e-6, atol=floor)
    if "capacity_price" in expect:
        price = expect["capacity_price"]
        assert solution.capacity_price == pytest.approx(price, rel=1e-6, abs=0 if price else 1e-9)
    if expect.get("inverse"):
        assert all(term.inverse is not None for term in solver.terms if term.role == "eta")
