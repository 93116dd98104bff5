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
