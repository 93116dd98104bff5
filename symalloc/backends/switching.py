"""The rule for ``backend="auto"``: run on NumPy until the time lost would have paid for machine code.

Waiting that long never costs more than twice the best choice in hindsight. The constants are
rough timings on the machine of docs/performance.md.
"""

from __future__ import annotations

import sys

from symalloc.backends.cache_folder import is_cached, module_name
from symalloc.data.dataset import Dataset
from symalloc.data.schema import ROLES
from symalloc.numeric.methods.sampling import FEWEST_USERS
from symalloc.runtime.program import Program

IMPORT_SECONDS = 0.7  # Numba itself
LOAD_SECONDS = 0.1  # cached kernels
LIBRARY_SECONDS = 4.0  # the searches' kernels, once on each machine
ONE_CALL_SECONDS = 18.0  # a method as one call, once on each machine
BRANCH_SECONDS = 0.7  # each smooth formula
LINK_SECONDS = 1.0  # a model's passes to that call
SOLVE_SECONDS = 0.004  # on NumPy, whatever the size
STEERING_SECONDS = 0.0005  # on machine code, unless the solve is one call
ROW_SECONDS = 2.5e-7  # on NumPy, for each user with a closed-form inverse
SEARCH_FACTOR = 10  # for a user without one
CLASS_SECONDS = 4e-6


def numpy_seconds(program: Program, users: float, classes: int) -> float:
    """Return an estimate of the time that one solve takes on NumPy."""
    closed = not any(curve.searched for curve in program.net or program.eta)
    return SOLVE_SECONDS + users * ROW_SECONDS * (1 if closed else SEARCH_FACTOR) + classes * CLASS_SECONDS


def wait_seconds(program: Program, source: str) -> float:
    """Return an estimate of the time that it takes to load, or else to compile, the Numba `source`."""
    wait = LOAD_SECONDS
    if "symalloc.backends.machine" not in sys.modules:
        wait += IMPORT_SECONDS
    if module_name(source) in sys.modules or is_cached(module_name(source)):
        return wait
    branches = sum(len(curve.claims) for curve in (*program.eta, *program.mu, *program.phi, *program.net))
    wait += BRANCH_SECONDS * branches
    return wait if is_cached("symalloc") else wait + LIBRARY_SECONDS


def one_call_wait(program: Program) -> float:
    """Return an estimate of the further time that it takes to set up solves as one call."""
    compiled = is_cached(f"symalloc.backends.one_call.solve_by_{program.method.lower()}")
    return LINK_SECONDS if compiled else LINK_SECONDS + ONE_CALL_SECONDS


def suits_one_call(program: Program, data: Dataset) -> bool:
    """Return whether a problem is plain enough, and small enough, to be solved in one call of machine code."""
    if program.method not in ("SDM", "SQ", "BS") or program.net or program.uses or program.whole:
        return False
    curves = (*program.eta, *program.mu, *program.phi)
    if len(curves) != len(ROLES):  # each role must have one shape
        return False
    if any(curve.pieces and curve.pieces.tabled for curve in curves):
        return False
    if any(needs.vectors for usage in data.usages.values() for needs in usage.needs):
        return False
    if data.blank_users is not None or data.blank_classes is not None or not 0 < data.count < FEWEST_USERS:
        return False
    segments = data.layout.groups["eta"][0].segments
    return segments is not None and segments.direct
