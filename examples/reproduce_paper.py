"""Run the grids of Tables 1 to 18 of Konnov, Kashuba and Laitinen (2018), and print time, passes and true error.

The default is a short subset. --full runs every cell, for both forms and both spreads of users.
"""

import argparse
import itertools
import time

from paper_families import NAMES, family
from tqdm import tqdm

import symalloc

METHODS = {
    **dict.fromkeys(("L", "QL"), ("DML", "DMLA", "DMLS", "DMLAS", "SDM")),
    "Q": ("DML", "DMLA", "CGDM0", "CGDMB", "SQ", "BS"),
    **dict.fromkeys(("EQ", "E", "LG"), ("DML", "DMLA", "CGDM0", "CGDMB", "BS")),
}
# Each family has three tables. Each varies one of (accuracy, users, classes).
GRIDS = {
    "accuracy": [(tol, 510, 25) for tol in (1e-1, 1e-2, 1e-3, 1e-4)],
    "users": [(1e-2, users, 25) for users in range(210, 1011, 100)],
    "classes": [(1e-2, 510, classes) for classes in range(3, 46, 6)],
}


def measure(problem, method, tol, backend):
    """Seconds, passes, and the distance to the optimum relative to the optimum's size."""
    best = symalloc.solve(problem, tol=1e-12, backend=backend).objective
    solver = symalloc.compile(problem, method=method, backend=backend)
    times = []
    while len(times) < 2 or sum(times) < 0.02:  # the first solve also proves and compiles
        began = time.perf_counter()
        try:
            solution = solver.solve(tol=tol)
        except symalloc.ConvergenceError as error:
            solution = error.solution
        times.append(time.perf_counter() - began)
    return min(times), solution.stats.passes, abs(best - solution.objective) / max(abs(best), 1.0)


def tables(options):
    """Each table's number, title, family, rows, and the arguments of its instances."""
    for (k, name), (offset, grid) in itertools.product(enumerate(NAMES), enumerate(GRIDS)):
        number = 3 * k + offset + 1
        if number in options.tables:
            for form, spread in itertools.product(options.forms, options.spreads):
                rows = GRIDS[grid] if options.full or options.whole else GRIDS[grid][1:2]
                title = f"Table {number}: {name} by {grid}, {form}, users spread {spread}"
                yield title, name, rows, {"contested": form == "contested", "normal": spread == "normally"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true", help="all 18 tables, with both spreads")
    parser.add_argument("--tables", nargs="+", type=int, choices=range(1, 19), metavar="N", help="these tables, whole")
    parser.add_argument("--forms", nargs="+", choices=("printed", "contested"), default=("printed", "contested"))
    parser.add_argument("--spreads", nargs="+", choices=("evenly", "normally"))
    parser.add_argument("--backend", choices=("numpy", "numba"), default="numpy")
    options = parser.parse_args()
    options.whole = options.tables is not None
    options.tables = options.tables or (range(1, 19) if options.full else (1, 7, 16))
    options.spreads = options.spreads or (("evenly", "normally") if options.full else ("evenly",))

    chosen = list(tables(options))
    with tqdm(total=sum(len(rows) * len(METHODS[name]) for _, name, rows, _ in chosen), unit="solve") as bar:
        for title, name, rows, kind in chosen:
            lines = [
                title,
                f"{'tol':>6} {'users':>6} {'classes':>7} {'method':>6} {'ms':>9} {'passes':>7} {'error':>8}",
            ]
            for (tol, users, classes), method in itertools.product(rows, METHODS[name]):
                problem = symalloc.Problem(**family(name, users, classes, **kind))
                seconds, passes, error = measure(problem, method, tol, options.backend)
                lines.append(
                    f"{tol:6.0e} {users:6} {classes:7} {method:>6} {1e3 * seconds:9.2f} {passes:7} {error:8.0e}"
                )
                bar.update()
            bar.write("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
