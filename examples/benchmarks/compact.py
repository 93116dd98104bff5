"""The exported C beside the paper's bisection in plain C, and beside the code that CVXPYgen generates."""

import contextlib
import ctypes
import importlib
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.sparse
from paper_families import family
from peers import judge, plain_c
from timing import unseen

import symalloc

FLAGS = ["-O3", "-march=native"]  # those of the baseline
ROUNDS = 101


class Result(ctypes.Structure):
    _fields_ = [(name, ctypes.c_double) for name in ("objective", "price", "gap")] + [("certified", ctypes.c_int)]


class Exported:
    """The exported C of one family, as a shared library."""

    def __init__(self, solver):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            solver.export(folder / "allocate.c")
            command = ["cc", "-std=c99", *FLAGS, "-shared", "-fPIC", "allocate.c", "-o", "allocate.so", "-lm"]
            subprocess.run(command, cwd=folder, check=True)
            self.library = ctypes.CDLL(str(folder / "allocate.so"))
            self.lines = len((folder / "allocate.c").read_text().splitlines())
            structs = re.findall(r"struct \{([^}]*)\} allocate_(\w+);", (folder / "allocate.h").read_text())
        self.columns = {table: re.findall(r"const \w+ \*(\w+);", body) for body, table in structs}
        self.library.allocate_work_size.restype = ctypes.c_size_t

    def _struct(self, title, table):
        names = self.columns[title]
        fields = [("count", ctypes.c_int), *((name, ctypes.c_void_p) for name in names)]
        pointers = {name: table[name].ctypes.data for name in names if name in table}
        return type(title, (ctypes.Structure,), {"_fields_": fields})(len(table["upper"]), **pointers)

    def solve(self, case):
        """The allocation, and the seconds that it took, with the conditions and the gap."""
        table = case["users"] | {"class_index": case["users"]["class"].astype(np.intc)}
        users, classes = self._struct("users", table), self._struct("classes", case["classes"])
        y, work = np.zeros(users.count), np.ones(self.library.allocate_work_size(users.count, classes.count))
        result = Result()
        arguments = [ctypes.byref(users), ctypes.byref(classes), None, ctypes.c_double(case["capacity"])]
        arguments += [ctypes.c_void_p(y.ctypes.data), ctypes.c_void_p(work.ctypes.data), ctypes.byref(result)]
        began = time.perf_counter()
        status = self.library.allocate_solve(*arguments)
        seconds = time.perf_counter() - began
        value, scale, breach = judge(case, y)
        if status or not result.certified or not (abs(value - result.objective) <= 1e-9 * scale and breach <= 1e-9):
            raise AssertionError("the exported C fails the independent check")
        return y, seconds


def generated_by_cvxpygen(case, solver, folder):
    """A function that solves new users' columns of family Q by CVXPYgen's C, and returns y and the solver's seconds."""
    import cvxpy as cp
    from cvxpygen import cpg

    classes, labels = case["classes"], case["users"]["class"]
    y, x = cp.Variable(len(labels), name="y"), cp.Variable(len(classes["upper"]), name="x")
    slope, root, upper = (cp.Parameter(len(labels), name=name) for name in ("slope", "root", "upper"))
    cost, use = (classes[f"{p}1"] @ x + cp.sum_squares(cp.multiply(np.sqrt(classes[f"{p}2"] / 2), x)) for p in "mf")
    totals = scipy.sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels))))) @ y
    problem = cp.Problem(
        cp.Maximize(slope @ y - cp.sum_squares(cp.multiply(root, y)) - cost),
        [y >= 0, y <= upper, x == totals, x <= classes["upper"], use <= case["capacity"]],
    )

    def load(users):
        slope.value, root.value, upper.value = users["e1"], np.sqrt(-users["e2"] / 2), users["upper"]

    load(case["users"])
    with contextlib.chdir(folder), contextlib.redirect_stdout(sys.stderr):
        sys.path.insert(0, folder)
        cpg.generate_code(problem, code_dir=f"by_{solver}", solver=solver, prefix=solver.lower())
        cpg_solve = importlib.import_module(f"by_{solver}.cpg_solver").cpg_solve

    def solve(own):
        load(own["users"])
        cpg_solve(problem)
        return y.value, problem.solver_stats.solve_time

    return solve


def beside_cvxpygen(solver):
    """The other curved families need exponential cones, for which CVXPYgen generates Rust, not C."""
    case = family("Q")
    exported = Exported(symalloc.compile(symalloc.Problem(**case)))
    with tempfile.TemporaryDirectory() as folder:
        peer = generated_by_cvxpygen(case, solver, folder)
    times, losses = [], []
    for own in (unseen(case, k) for k in range(ROUNDS)):
        (y, ours), (their_y, theirs) = exported.solve(own), peer(own)
        times.append((ours, theirs))
        losses.append(abs(judge(own, their_y)[0] / judge(own, y)[0] - 1))
    ours, theirs = map(statistics.median, zip(*times, strict=True))
    row = {"Solver": solver, "Exported C, µs": f"{1e6 * ours:.0f}", "CVXPYgen, µs": f"{1e6 * theirs:,.0f}"}
    return row | {"Its largest relative error": f"{max(losses):.0e}", "Lead": f"{theirs / ours:.0f}"}


def beside_plain_c(name):
    case = family(name)
    exported = Exported(symalloc.compile(symalloc.Problem(**case)))
    times = [(exported.solve(own)[1], plain_c(name, own)[1]) for own in (unseen(case, k) for k in range(ROUNDS))]
    ours, theirs = map(statistics.median, zip(*times, strict=True))
    row = {"Family": name, "Lines": exported.lines, "Exported C, µs": f"{1e6 * ours:.0f}"}
    return row | {"Plain bisection, µs": f"{1e6 * theirs:,.0f}", "Lead": f"{theirs / ours:.1f}"}
