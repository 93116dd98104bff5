"""Each method by name."""

from __future__ import annotations

from functools import partial

from symalloc.numeric.methods.bb import solve_bb
from symalloc.numeric.methods.bs import solve_bs
from symalloc.numeric.methods.cgdm import solve_cgdm
from symalloc.numeric.methods.dml import solve_dml
from symalloc.numeric.methods.interface import Proposal
from symalloc.numeric.methods.mixed.solve import solve_coupled
from symalloc.numeric.methods.own_uses import solve_exactly
from symalloc.numeric.methods.sdm import solve_sdm
from symalloc.numeric.methods.several.solve import solve_several
from symalloc.numeric.methods.sq import solve_sq
from symalloc.runtime.program import Program

SOLVERS: dict[str, partial[Proposal]] = {
    "SDM": partial(solve_exactly, method=solve_sdm),
    "SQ": partial(solve_exactly, method=solve_sq),
    "BS": partial(solve_exactly, method=solve_bs),
    "BB": partial(solve_bb),
    "DML": partial(solve_dml, adaptive=False, by_ordering=False),
    "DMLA": partial(solve_dml, adaptive=True, by_ordering=False),
    "DMLS": partial(solve_dml, adaptive=False, by_ordering=True),
    "DMLAS": partial(solve_dml, adaptive=True, by_ordering=True),
    "CGDM0": partial(solve_cgdm, from_boundary=False),
    "CGDMB": partial(solve_cgdm, from_boundary=True),
}


def method_for(program: Program, name: str | None = None) -> partial[Proposal]:
    """Return the program's own method, or the one named. Several capacities, or limits, have their own BS and BB."""
    if program.uses:
        return partial(solve_coupled if program.method == "BB" else solve_several)
    return SOLVERS[name or program.method]
