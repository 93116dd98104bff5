"""The time to a first answer in a new process with an empty cache, beside the same script in CVXPY."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).parent
SCRIPTS = {
    "symalloc": "import symalloc; symalloc.solve(symalloc.Problem(**case))",
    "CVXPY": "import peers; peers.clarabel(name, case)",
}


def first_answer(name, library):
    script = f"from paper_families import family; name = {name!r}; case = family(name); {SCRIPTS[library]}"
    with tempfile.TemporaryDirectory() as cache:
        paths = os.pathsep.join(map(str, (HERE, HERE.parent)))
        environment = {**os.environ, "SYMALLOC_CACHE_DIR": cache, "PYTHONPATH": paths}
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", script], env=environment, check=True)
        return time.perf_counter() - began


TWO_SOLVES = """
import sys, time
began = time.perf_counter()
import symalloc
from paper_families import family
solver = symalloc.compile(symalloc.Problem(**family(sys.argv[1])), backend="numba")
for _ in range(int(sys.argv[2])):
    solver.solve()
    print(time.perf_counter() - began)
    began = time.perf_counter()
"""


def waits():
    """The seconds to the first solve on machine code, and then to the second, as the cache fills."""
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "SYMALLOC_CACHE_DIR": cache, "PYTHONPATH": str(HERE.parent)}

        def seconds(name, solves=2):
            command = [sys.executable, "-c", TWO_SOLVES, name, str(solves)]
            return list(map(float, subprocess.check_output(command, env=environment).split()))

        found = {"Empty": seconds("LG"), "Holds another model": seconds("E"), "Holds this model": seconds("E")}
        cached = {"Empty": seconds("LG", 1)[0]}
    return [
        {
            "The cache": state,
            "First solve, s": f"{first:.1f}",
            "Times that from the cache": f"{first / cached.get(state, found['Holds this model'][0]):.1f}",
            "Second solve, s": f"{second:.1f}",
        }
        for state, (first, second) in found.items()
    ]
