import ast
import collections
import json
import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy
from paper_families import family
from shortcuts import compiled, output_of

MODELS = {
    "SDM": family("QL", 40, 4),
    "SQ": family("Q", 40, 4),
    "BS": family("LG", 40, 4),
    "DMLA": family("E", 40, 4),
    "CGDMB": family("LG", 8, 2),
}


def exported(solver, folder):
    solver.export(folder / "model.py")
    return runpy.run_path(str(folder / "model.py"))


def clashing_names(folder):
    """The names that are defined twice, where the library's modules share one namespace."""
    names = collections.Counter(
        target.id if isinstance(target, ast.Name) else node.name
        for node in ast.parse((folder / "model.py").read_text(encoding="utf-8")).body
        for target in getattr(node, "targets", [None])
        if isinstance(target, ast.Name) or isinstance(node, ast.FunctionDef | ast.ClassDef)
    )
    return [name for name, count in names.items() if count > 1]


@pytest.mark.parametrize("method", MODELS)
def test_exported_module_solves_new_data(method, tmp_path):
    case, tol = MODELS[method], 1e-9 if len(method) < 4 else 1e-3
    solver, users = compiled(method=method, **case), case["users"] | {"e1": 1.1 * case["users"]["e1"]}
    theirs = exported(solver, tmp_path)["solve"](users, case["classes"], case["capacity"], tol=tol)
    ours = solver.solve(users=users, tol=tol)
    np.testing.assert_array_equal(theirs.y, ours.y)
    assert (theirs.objective, theirs.gap, theirs.certified) == (ours.objective, ours.gap, True)

    assert clashing_names(tmp_path) == []


@pytest.mark.parametrize("eta", ["w*y", "w*log(1 + y)", "w*log(1 + y) + Min(y, 0.2)"])
def test_exported_module_solves_several_capacities_without_the_library(eta, tmp_path):
    users = dict(zip("wab", np.random.default_rng(0).uniform(1, 3, (3, 20)), strict=True))
    capacity = {"first": 9, "second": 10}
    solver = compiled(eta=eta, users=users, phi={"first": "a*y", "second": "b*y"}, capacity=capacity)
    theirs = exported(solver, tmp_path)["solve"](users, None, capacity)
    assert theirs.certified
    np.testing.assert_allclose(theirs.y, solver.solve().y, atol=1e-9)
    assert clashing_names(tmp_path) == []
    assert "from symalloc" not in (tmp_path / "model.py").read_text(encoding="utf-8")


@pytest.mark.parametrize("size", [(30_000, 3), (400, 400)])
def test_exported_module_has_the_short_cuts(size, tmp_path):
    solver, case = compiled(**family("Q", 300, size[1] * 3 // 4)), family("Q", *size)
    theirs = exported(solver, tmp_path)["solve"](case["users"], case["classes"], case["capacity"])
    np.testing.assert_array_equal(theirs.y, compiled(**case).solve().y)


def test_exported_module_checks_the_conditions_of_its_proofs(network, tmp_path):
    module = exported(compiled(**network), tmp_path)
    with pytest.warns(module["ConvexityWarning"], match="row 1"):
        solution = module["solve"](network["users"] | {"w": [5, -4, 2]}, network["classes"], 3)
    assert not solution.certified


def test_exported_module_raises_where_it_misses_the_tolerance(tmp_path):
    case = family("Q", 40, 4)
    solve = exported(compiled(method="CGDM0", **case), tmp_path)["solve"]
    solve.__globals__["MOST_DESCENTS"] = 3
    with pytest.raises(solve.__globals__["ConvergenceError"], match="gap"):
        solve(case["users"], case["classes"], case["capacity"])


def test_exported_module_needs_only_numpy_and_scipy(tmp_path):
    users = {"class": ["a", "b", "b"], "w": [1, 2, 3], "upper": 4}
    solver = compiled(eta={"a": "k*erf(y)", "b": "Min(w*sqrt(y), 3)"}, users=users, parameters={"k": 2}, capacity=3)
    solver.export(tmp_path / "model.py")
    for package in (np, scipy):
        home = Path(package.__file__).parent
        for part in home.parent.glob(f"{home.name}*"):
            (tmp_path / part.name).symlink_to(part)
    script = (
        "import importlib.util, model\n"
        "assert not any(map(importlib.util.find_spec, ['symalloc', 'sympy', 'numba']))\n"
        f"print(model.solve({users}, None, 3).y.tolist())"
    )
    np.testing.assert_allclose(json.loads(output_of("-S", "-E", "-c", script, cwd=tmp_path)), solver.solve().y)
