"""To accept a change in the generated code, run with UPDATE_GOLDEN=1 and read the diff."""

import inspect
import os
from pathlib import Path

import numpy as np
import pytest
from shortcuts import compiled

from symalloc.backends.loading import Generated

GOLDEN = {
    "log_numpy": ("numpy", "w*log(1 + g*y)"),
    "log_numba": ("numba", "w*log(1 + g*y)"),
    "piecewise_numpy": ("numpy", "Min(w*y, g + y)"),
}


@pytest.mark.parametrize("name", GOLDEN)
def test_source_matches_its_golden_file(name, network):
    backend, eta = GOLDEN[name]
    source, path = compiled(backend, **network | {"eta": eta}).source, Path(__file__).parent / "golden" / f"{name}.py"
    if os.environ.get("UPDATE_GOLDEN"):
        path.write_text(source, encoding="utf-8")
    assert source == path.read_text(encoding="utf-8")


def test_source_is_the_code_that_runs(network, backend):
    source = compiled(backend, **network).source
    function = Generated(source, "eta_value").function()
    assert "w*log1p(g*y)" in inspect.getsource(function)
    assert inspect.getsource(function) in source


def test_auto_switches_to_machine_code_once_that_repays_the_wait(network, monkeypatch):
    solver = compiled("auto", **network)
    first = solver.solve()
    monkeypatch.setattr(solver._route.runner, "seconds", 60.0)
    later = solver.solve()
    assert (first.backend, later.backend) == ("numpy", "numba")
    assert solver.source == compiled("numba", **network).source
    np.testing.assert_allclose(later.y, first.y)
