"""Exports a solver as compact Python and as C, and calls either as a user would."""

import importlib.util
import math
import re
import shutil
import subprocess
from typing import NamedTuple

import numpy as np

COMPILER = shutil.which("cc")
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
SANITIZED = ["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
STATUSES = ("success", "invalid", "infeasible", "unbounded")


class Answer(NamedTuple):
    status: str
    certified: bool = False
    objective: float = math.nan
    capacity_price: float = math.nan
    gap: float = math.inf
    y: np.ndarray | None = None


def load_python(solver, folder):
    path = folder / "allocate.py"
    solver.export(path, compact=True)
    spec = importlib.util.spec_from_file_location("allocate", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def python_answer(module, problem):
    try:
        found = module.solve(problem["users"], problem.get("classes"), problem["capacity"], problem.get("parameters"))
    except ValueError as error:
        words = {"infeasible": "infeasible", "No finite": "unbounded"}
        return Answer(next((status for word, status in words.items() if word in str(error)), "invalid"))
    return Answer("success", found.certified, found.objective, found.capacity_price, found.gap, found.y)


# It reads problems from its input. Each array is exactly as long as promised, so that the sanitizer sees any overrun.
DRIVER = r"""
#include "allocate.h"
#include <stdio.h>
#include <stdlib.h>

static double next(void) { double value; if (scanf("%%la", &value) != 1) exit(0); return value; }
static void *kept[100];
static int count;
static void *take(size_t bytes) { return kept[count++] = malloc(bytes); }
static const double *column(int length) {
    if (!next()) return NULL;
    double *values = take(length * sizeof(double));
    for (int k = 0; k < length; k++) values[k] = next();
    return values;
}

int main(void) {
    for (;;) {
        allocate_users users = {.count = (int)next()};
        allocate_classes classes = {.count = (int)next()};
        double capacity = next();
        int *codes = take(users.count * sizeof(int));
        for (int j = 0; j < users.count; j++) codes[j] = (int)next();
        users.class_index = codes;
        %s
        double *y = take(users.count * sizeof(double));
        double *work = take(allocate_work_size(users.count, classes.count) * sizeof(double));
        allocate_result result;
        int status = allocate_solve(&users, &classes, %s, capacity, y, work, &result);
        printf("%%d %%d ", status, result.certified);
        printf("%%.17g %%.17g %%.17g", result.objective, result.capacity_price, result.gap);
        for (int j = 0; j < users.count && !status; j++) printf(" %%.17g", y[j]);
        printf("\n");
        while (count) free(kept[--count]);
    }
}
"""


class CProgram:
    """The exported C, built with the sanitizers. Columns are named as their members, and labels are 0, 1, ..."""

    def __init__(self, solver, folder):
        solver.export(folder / "allocate.c")
        structs = re.findall(r"typedef struct \{([^}]*)\} allocate_(\w+);", (folder / "allocate.h").read_text())
        self.members = {table: re.findall(r"double \*?(\w+);", body) for body, table in structs if table != "result"}
        reading = [f"{t}.{name} = column({t}.count);" for t in ("users", "classes") for name in self.members[t]]
        if "parameters" in self.members:
            reading.append("allocate_parameters parameters;")
            reading += [f"parameters.{name} = next();" for name in self.members["parameters"]]
        parameters = "&parameters" if "parameters" in self.members else "NULL"
        (folder / "main.c").write_text(DRIVER % ("\n".join(reading), parameters))
        self.path = folder / "main"
        built = subprocess.run(
            [COMPILER, *STRICT, *SANITIZED, "main.c", "allocate.c", "-o", "main", "-lm"],
            cwd=folder,
            capture_output=True,
            text=True,
        )
        assert built.returncode == 0, built.stderr

    def _input(self, problem):
        tables = {title: problem.get(title) or {} for title in ("users", "classes")}
        count = max(np.size(values) for values in tables["users"].values() if np.ndim(values))
        codes = np.broadcast_to(tables["users"].get("class", 0), count)
        lengths = [len(values) for values in tables["classes"].values() if np.ndim(values)]
        counts = {"users": count, "classes": max(lengths, default=max(codes, default=0) + 1)}
        numbers = [*counts.values(), problem["capacity"], *codes]
        for title, table in tables.items():
            for name in self.members[title]:
                numbers += [1, *np.broadcast_to(table[name], counts[title])] if name in table else [0]
        numbers += [problem["parameters"][name] for name in self.members.get("parameters", ())]
        return " ".join(float(number).hex() for number in numbers)

    def answers(self, problems):
        text = "\n".join(map(self._input, problems))
        ran = subprocess.run(self.path, input=text, capture_output=True, text=True, timeout=600)
        assert (ran.returncode, ran.stderr) == (0, "")
        rows = [np.array(line.split(), float) for line in ran.stdout.splitlines()]
        return [Answer(STATUSES[int(row[0])], bool(row[1]), *row[2:5], row[5:]) for row in rows]
