"""Each method by name."""

from __future__ import annotations

from functools import partial

from symalloc.methods.bs import solve_bs
from symalloc.methods.cgdm import solve_cgdm
from symalloc.methods.dml import solve_dml
from symalloc.methods.priced import solve_exactly
from symalloc.methods.recovery import Answer
from symalloc.methods.sdm import solve_sdm
from symalloc.methods.sq import solve_sq

SOLVERS: dict[str, partial[Answer]] = {
    "SDM": partial(solve_exactly, method=solve_sdm),
    "SQ": partial(solve_exactly, method=solve_sq),
    "BS": partial(solve_exactly, method=solve_bs),
    "DML": partial(solve_dml, adaptive=False, by_ordering=False),
    "DMLA": partial(solve_dml, adaptive=True, by_ordering=False),
    "DMLS": partial(solve_dml, adaptive=False, by_ordering=True),
    "DMLAS": partial(solve_dml, adaptive=True, by_ordering=True),
    "CGDM0": partial(solve_cgdm, from_boundary=False),
    "CGDMB": partial(solve_cgdm, from_boundary=True),
}
