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
    closed = not any(curve.searched for curve in program.net or program.eta)
    return SOLVE_SECONDS + users * ROW_SECONDS * (1 if closed else SEARCH_FACTOR) + classes * CLASS_SECONDS


def wait_seconds(program: Program, source: str) -> float:
    """How long the switch to the Numba `source` would take."""
    wait = LOAD_SECONDS + IMPORT_SECONDS * ("symalloc.backends.machine" not in sys.modules)
    if module_name(source) in sys.modules or is_cached(module_name(source)):
        return wait
    branches = sum(len(curve.claims) for curve in (*program.eta, *program.mu, *program.phi, *program.net))
    return wait + BRANCH_SECONDS * branches + LIBRARY_SECONDS * (not is_cached("symalloc"))


def one_call_wait(program: Program) -> float:
    compiled = is_cached(f"symalloc.backends.one_call.solve_by_{program.method.lower()}")
    return LINK_SECONDS + ONE_CALL_SECONDS * (not compiled)


def suits_one_call(program: Program, data: Dataset) -> bool:
    """Whether each role has one shape, with plain columns and few pieces, and each of not too many classes one run."""
    curves, groups = (*program.eta, *program.mu, *program.phi), data.layout.groups["eta"]
    return (
        program.method in ("SDM", "SQ", "BS")
        and len(curves) == len(ROLES)
        and not (
            program.net
            or program.uses
            or program.whole
            or any(curve.pieces and curve.pieces.tabled for curve in curves)
        )
        and not any(needs.vectors for usage in data.usages.values() for needs in usage.needs)
        and data.blank_users is data.blank_classes is None
        and 0 < data.count < FEWEST_USERS
        and groups[0].segments is not None
        and groups[0].segments.direct
    )
