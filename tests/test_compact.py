"""Compact Python and C, as their readers and callers meet them."""

import ast
import re
import runpy
import subprocess

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from compact_code import COMPILER, STRICT, CProgram, load_python, python_answer
from fees import FEES, problem_with
from paper_families import NAMES, family
from scipy.interpolate import PchipInterpolator
from shortcuts import compiled, output_of, quickly

import symalloc

needs_compiler = pytest.mark.skipif(COMPILER is None, reason="there is no C compiler")

USERS = {"class": [0, 1, 0, 1, 1], "w": [3.0, 2, 2, 2, 5], "k": [1.0, 2, 1.5, 3, 0.5]}
CLASSES = {"c": [0.2, 0.1, 0.3], "upper": [np.inf, 3.5, 1]}  # the last has no users
PLAIN = {"users": USERS, "classes": CLASSES, "capacity": 4}
STATEMENTS = {
    "tied, SDM": {"eta": "w*y", "mu": "c*x", "upper": "2*k", "capacity": 5},
    "own use, SDM": {"eta": "w*y", "phi": "k*y", "mu": "c*x**2", "upper": 2},
    "load, SQ": {"cost": "w*y + k*y**2", "sense": "==", "mu": "c*x**2", "lower": -np.inf},
    "losses, SQ": {"cost": "w*y + k*y**2", "phi": "y - k*y**2/50", "sense": ">=", "lower": "k/9", "upper": "3*k"},
    "survey": {"cost": "k*y", "phi": "w/y", "capacity": 20},
    "class's column in eta": {"eta": "(w + c)*log(1 + a*y)", "phi": "k*y", "parameters": {"a": 2.0}},
    "class-wise use": {"eta": "w*sqrt(y)", "phi": "c*y", "capacity": 1},
    "kinks everywhere": {"eta": "w*Min(y, k) + log(1 + y)", "mu": "c*Abs(x - 1)", "phi": "x + Max(0, x - 1)"},
    "kinked use": {"eta": "w*log(1 + y)", "phi": "y + Max(0, y - k)", "capacity": 7},
    "kinked cost, SDM": {"eta": "w*y", "mu": "9*c*Max(0, x - 1)**2", "upper": 1, "capacity": 99},
    "zero optimum": {"cost": "(y - k/3)**2", "capacity": 99},
    "no capacity": {"eta": "w*log(1 + y)", "mu": "c*x", "capacity": np.inf},
    "negative price": {"eta": "-(y - k)**2*exp(w)", "sense": "==", "capacity": 20},
    "both sides of zero": {"cost": "w*(y - k)**4", "lower": -9, "upper": 9, "sense": "==", "mu": "c*x**2"},
    "a Python function": {"eta": lambda spend, w, cap=1.5: w * np.log1p(np.minimum(spend, cap))},
    "steps in the data": {"eta": "ceiling(k)*log(1 + y)", "lower": "floor(k)/9", "upper": "k"},
    "error function": {"eta": "w*erf(y/k)"},
    "assumed signs": {"eta": sp.sqrt(sp.Symbol("w", positive=True) ** 2 * sp.Symbol("y", positive=True))},
}
CASES = {name: family(name) for name in NAMES} | {name: PLAIN | own for name, own in STATEMENTS.items()}
CASES |= {name: problem_with(name, 30) for name in FEES}
CASES["Huber, in classes"] = family("LG") | {"eta": re.sub(r"\bk\b", "e1", FEES["Huber"].replace("w*", "e2*"))}
QUICK = ("L", "Q", "LG", "Huber, in classes", "No inverse", "losses, SQ", "kinks everywhere", "class's column in eta")


def assert_agrees(answer, solution):
    assert answer.certified and 0 <= answer.gap < 1e-8
    assert answer.objective == pytest.approx(solution.objective, rel=1e-10, abs=1e-12)
    assert answer.capacity_price == pytest.approx(solution.capacity_price, rel=1e-8)
    np.testing.assert_allclose(answer.y, solution.y, atol=1e-8)


@pytest.mark.parametrize("name", quickly((*QUICK, *STATEMENTS), CASES))
def test_python_agrees_with_the_engine_and_is_short(name, tmp_path):
    solver = compiled(**CASES[name])
    assert_agrees(python_answer(load_python(solver, tmp_path), CASES[name]), solver.solve())
    text = (tmp_path / "allocate.py").read_text()
    assert len(text.splitlines()) <= 300 or name in STATEMENTS
    assert [line for line in text.splitlines() if len(line) > 120] == []
    assert set(re.findall(r"\b(?:SDM|SQ|BS)\b", text)) == {solver.method}
    tree = ast.parse(text)
    defined = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    defined |= {node.id for node in names if isinstance(node.ctx, ast.Store)}
    assert defined - {node.id for node in names if isinstance(node.ctx, ast.Load)} <= {"solve", "_"}


@needs_compiler
@pytest.mark.parametrize("name", quickly(QUICK, CASES))
def test_c_agrees_with_the_engine_and_is_short(name, tmp_path):
    solver = compiled(**CASES[name])
    assert_agrees(*CProgram(solver, tmp_path).answers([CASES[name]]), solver.solve())
    text = (tmp_path / "allocate.c").read_text()
    assert len(text.splitlines()) <= 500 or name in STATEMENTS
    assert [line for line in text.splitlines() if len(line) > 120] == []
    assert all(len(re.findall(rf"\b{own}\b", text)) > 1 for own in re.findall(r"(?m)^static .*?(\w+)\(", text))


def answers_in(language, solver, problems, folder):
    if language == "C":
        return CProgram(solver, folder).answers(problems)
    module = load_python(solver, folder)
    return [python_answer(module, problem) for problem in problems]


def changed(problem, table, **columns):
    return problem | {table: problem[table] | columns}


WATER = PLAIN | {"eta": "w*log(1 + k*y)", "mu": "c*x", "sense": "=="}
LINEAR = PLAIN | {"eta": "w*y", "phi": "k*y"}
FAULTS = {
    "water": [
        ("invalid", changed(WATER, "users", w=[1, 2, np.nan, 1, 1])),
        ("invalid", changed(WATER, "users", w=np.inf)),
        ("invalid", changed(WATER, "users", lower=2, upper=1)),
        ("invalid", changed(WATER, "users", upper=np.nan)),
        ("invalid", changed(WATER, "users", **{"class": [0, 1, 3, 0, 0]})),
        ("invalid", changed(WATER, "classes", c=np.nan)),
        ("invalid", WATER | {"users": {"class": [], "w": [], "k": []}}),
        ("invalid", WATER | {"users": {"w": [1.0]}}),
        ("invalid", WATER | {"capacity": np.nan}),
        ("infeasible", WATER | {"capacity": -1}),
        ("infeasible", changed(WATER, "users", upper=0.5)),
        ("infeasible", changed(WATER, "users", lower=2)),
        ("success", changed(WATER, "users", w=[3, 2, -2, 2, 5], upper=9)),
    ],
    "linear": [
        ("unbounded", changed(LINEAR, "users", k=[0, 1, 1, 1, 1])),
        ("unbounded", LINEAR | {"capacity": np.inf}),
    ],
}


@pytest.mark.parametrize("language", ["Python", pytest.param("C", marks=needs_compiler)])
@pytest.mark.parametrize(("name", "model"), [("water", WATER), ("linear", LINEAR)])
def test_bad_data_gets_a_status_and_is_never_certified(name, model, language, tmp_path):
    statuses, problems = zip(*FAULTS[name], strict=True)
    answers = answers_in(language, compiled(**model), problems, tmp_path)
    assert [(own.status, own.certified) for own in answers] == [(status, False) for status in statuses]


@pytest.mark.parametrize("language", ["Python", pytest.param("C", marks=needs_compiler)])
@pytest.mark.parametrize(
    ("eta", "good", "bad"),
    [
        ("Piecewise((w*y, y < 1), (w + k + y - 1, True))", 0.0, 0.5),  # a jump
        ("Piecewise((0, y <= 0), (k + w*log(1 + y), True))", 0.0, -0.5),  # a jump at the bound
        ("w*y + k*Abs(y - 1)", -0.5, 0.5),  # a kink that turns the wrong way
        ("w*y + k*Min(log(1 + y), y/(1 + y) + 0.1)", 1.0, -1.0),  # the least of two, turned over
        ("w*y**k", 0.5, 1.5),
        ("w/(1 + exp(k - y))", -0.5, 0.5),
        ("w*y - 1/(k - y)", 3.0, 1.0),  # a pole inside the bounds
    ],
)
def test_data_that_breaks_a_proof_is_not_certified(eta, good, bad, language, tmp_path):
    problems = [{"eta": eta, "users": {"w": [3.0, 2], "k": k, "upper": 2}, "capacity": 1.5} for k in (good, bad)]
    answers = answers_in(language, compiled(**problems[0]), problems, tmp_path)
    assert [own.certified for own in answers] == [True, False]


def test_python_takes_labels_frames_and_a_named_capacity(tmp_path):
    users = pd.DataFrame({"tier": ["gold", "basic", "gold"], "W": [5.0, 4, 2], "upper": 2.0})
    classes = pd.DataFrame({"c": [0.1, 0.3]}, index=["gold", "basic"])
    statement = {"eta": "w*log(1 + a*y)", "mu": "c*x**2", "by": "tier", "phi": {"band": "x"}, "parameters": {"a": 1}}
    solver = compiled(**statement, users=users, classes=classes, capacity={"band": 3})
    solve = load_python(solver, tmp_path).solve
    found, expected = (
        solve(users, classes, {"band": 2}, {"a": 3}),
        solver.solve(capacity={"band": 2}, parameters={"a": 3}),
    )
    np.testing.assert_allclose([*found.y, *found.x], [*expected.y, *expected.x])
    assert found.capacity_price == pytest.approx(expected.capacity_price)
    with pytest.raises(ValueError, match="label"):
        solve(users.assign(tier=["Gold", "basic", "gold"]), classes, 2)
    assert output_of("-c", "import sys, allocate; print('symalloc' in sys.modules)", cwd=tmp_path) == "False\n"


WEIGHTS = {"w": [1.0, 2, 3]}
BY_INDEX = pd.DataFrame(WEIGHTS | {"class": ["a", "a", "b"]}).set_index("class")
RELABELLED = {"c": pd.Series([0.1, 0.9], index=[1, 0])}


@pytest.mark.parametrize(
    ("users", "classes", "parameters"),
    [
        (BY_INDEX, {"c": 0.1}, None),
        (WEIGHTS | {"class": [0, 0, 1]}, RELABELLED, None),
        (WEIGHTS | {"Upper ": [1, 1, 1], "note": [[1], [1, 2], []]}, {"c": 0.1}, None),
        (WEIGHTS | {"Class": [0, 0, 1]}, {"c": 0.1, "UPPER": [1, 1]}, {sp.Symbol("g"): 5, "spare": 0}),
    ],
)
@pytest.mark.parametrize("compact", [True, False])
def test_exports_read_tables_as_the_library_does(users, classes, parameters, compact, tmp_path):
    model = {"eta": "w*log(1 + g*y)", "mu": "c*x**2", "capacity": 3}
    solver = compiled(**model, users=WEIGHTS, classes={"c": 1.0}, parameters={"g": 1, "spare": 2})
    solver.export(tmp_path / "allocate.py", compact=compact)
    found = runpy.run_path(tmp_path / "allocate.py")["solve"](users, classes, 3, parameters)
    expected = compiled(**model, users=users, classes=classes, parameters=parameters or {"g": 1}).solve()
    np.testing.assert_allclose(found.y, expected.y, atol=1e-12)


def test_no_bound_or_parameter_is_dropped_in_silence(tmp_path):
    users = WEIGHTS | {"most": [1, 1, np.inf]}
    solver = compiled(eta="w*log(1 + g*y)", users=users, upper="most", parameters={"gain": 9, "g": 1}, capacity=3)
    solve = load_python(solver, tmp_path).solve
    np.testing.assert_allclose(solve(users, None, 3).y, solver.solve().y)
    for table, parameters in [(WEIGHTS, None), (users | {"upper": 1}, None), (users, {"gg": 5})]:
        with pytest.raises(ValueError, match="'most' must be|no column can give it|parameters are called"):
            solve(table, None, 3, parameters)
    solver.export(tmp_path / "full.py")
    solve = runpy.run_path(tmp_path / "full.py")["solve"]
    assert solve(users, None, 3, {"G ": 5}).objective == pytest.approx(solver.solve(parameters={"g": 5}).objective)
    with pytest.warns(UserWarning, match="no parameter 'gg'"):
        solve(users, None, 3, {"gg": 5})


@pytest.mark.parametrize("language", ["Python", pytest.param("C", marks=needs_compiler)])
def test_a_target_that_is_only_approached_is_not_certified(language, tmp_path):
    problem = {"cost": "y", "phi": "1 - exp(-b*y)", "sense": ">=", "users": {"b": [1.0, 2]}, "capacity": 1}
    problems = [problem, problem | {"capacity": 2}]
    assert [own.certified for own in answers_in(language, compiled(**problem), problems, tmp_path)] == [True, False]


HOSTILE = [
    "*/ #error",
    "a\nb",
    "??/",
    'q"""',
    "int",
    "lambda",
    "count",
    "low",
    "NAN",
    "β",
    "1st",
    "a b",
    "a-b",
    "u",
    "\\",
]


def hostile_problem():
    fee = sum(sp.Symbol(name) * sp.log(k + sp.Symbol("y")) for k, name in enumerate(HOSTILE[:3], 1))
    fee += sum(map(sp.Symbol, HOSTILE[3:])) * sp.Symbol("y") / 99
    return {"eta": fee, "users": {name: [1.0 + k, 2.0] for k, name in enumerate(HOSTILE)}, "capacity": 3}


def test_any_column_name_is_safe_in_python(tmp_path):
    solver = compiled(**hostile_problem())
    assert_agrees(python_answer(load_python(solver, tmp_path), hostile_problem()), solver.solve())


@needs_compiler
def test_any_column_name_is_safe_in_c(tmp_path):
    compiled(**hostile_problem()).export(tmp_path / "2 plans.c")
    header = (tmp_path / "2 plans.h").read_text()
    assert {"int_", "lambda", "count_", "low", "beta", "v_1st"} <= set(re.findall(r"double \*(\w+);", header))
    assert "int v_2_plans_solve(" in header
    subprocess.run([COMPILER, *STRICT, "-O2", "-c", "2 plans.c"], cwd=tmp_path, check=True)


CALLER = r"""
#include "water.h"
#include <stdio.h>
int main(void) {
    const double w[] = {3, 2, 1};
    water_users users = {.count = 3, .w = w};
    double y[3], work[water_work_size(3, 1)];
    water_result result;
    int status = water_solve(&users, NULL, NULL, 3, y, work, &result);
    printf("%d %d %.9f %.9f %.9f", status, result.certified, y[0], y[1], result.capacity_price);
}
"""


@needs_compiler
def test_c_needs_no_classes_no_parameters_and_no_heap(tmp_path):
    compiled(eta="w*log(a + y)", users={"w": [1.0]}, parameters={"a": 1}, capacity=1).export(tmp_path / "water.c")
    (tmp_path / "main.c").write_text(CALLER)
    subprocess.run([COMPILER, *STRICT, "-O2", "main.c", "water.c", "-o", "main", "-lm"], cwd=tmp_path, check=True)
    printed = subprocess.run(tmp_path / "main", capture_output=True, text=True, check=True).stdout
    assert printed == "0 1 2.000000000 1.000000000 1.000000000"
    assert re.findall(r"#include <(\w+)", (tmp_path / "water.c").read_text()) == ["math", "stdbool"]


@pytest.mark.parametrize("path", ["allocate.py", "allocate.c"])
@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"integer": True}, "whole amounts"),
        ({"phi": {"a": "y", "b": "k*y"}, "capacity": {"a": 3, "b": 4}}, "several capacities"),
        ({"eta": {0: "log(1 + y)", 1: "sqrt(y)"}}, "a different eta for each class"),
        ({"eta": "interp(y, a, b)", "parameters": {"a": [0, 1, 2], "b": [0, 2, 3]}}, "table of points"),
        ({"eta": PchipInterpolator([0, 1, 2, 4], [0, 1, 1.6, 2])}, "table of points"),
        ({"eta": lambda y, w: w * np.interp(y, [0, 1, 2], [0, 2, 3])}, "table of points"),
        ({"eta": "w*LambertW(y)"}, "the function LambertW"),
        ({"eta": f"{FEES['Crossing with no formula']} - Abs(y - 1)", "upper": 2}, "cross where no formula says"),
        ({"eta": "Sum(w[j]*log(1 + y[j]), (j, 1, n))/n", "parameters": {"n": 5}}, "is the number of users"),
        ({"method": "DML"}, "the method DML"),
    ],
)
def test_what_is_not_compact_is_refused_with_the_remedy(changes, reason, path, tmp_path):
    solver = compiled(**{"eta": "w*log(1 + y)", "users": USERS, "capacity": 3} | changes)
    with pytest.raises(symalloc.InputError, match=f"{reason}.*full export"):
        solver.export(tmp_path / path, compact=True)
    assert not list(tmp_path.iterdir())
    solver.export(tmp_path / "full.py")
