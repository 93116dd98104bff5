"""The problem as the engine saw it, built again on NumPy for the results to read."""

from __future__ import annotations

import contextlib

import numpy as np

from symalloc.backends.loading import load
from symalloc.data.dataset import Dataset
from symalloc.data.schema import ROLES
from symalloc.errors import SymallocError
from symalloc.numeric.canonical.problem import CanonicalProblem, Compiled
from symalloc.numeric.engine.users import local_users
from symalloc.numeric.passes.blocks import Block
from symalloc.numeric.presolve.implied_bounds import ImpliedBounds
from symalloc.numeric.proofs.checker import Checker
from symalloc.numeric.proofs.prover import Prover
from symalloc.runtime.program import Curve
from symalloc.symbolic.codegen.source import Model


class Recorder(Prover):
    """It proves nothing, as the solve has done that, and notes the blocks that it is shown."""

    def __init__(self) -> None:
        self.blocks: dict[str, Block] = {}

    def check(self, block: Block) -> None:
        self.blocks.setdefault(block.curve.name, block)


def stated_problem(model: Model, data: Dataset, prover: Prover | None = None) -> CanonicalProblem:
    """Return the problem on NumPy, with its bounds as they are in the data."""
    backend = load(model.code.source("numpy"), "numpy")
    return CanonicalProblem(Compiled(model.code.program, backend, Checker(prover, lenient=True)), data, local_users)


def rebuilt_problem(model: Model, data: Dataset, recorder: Recorder | None = None) -> CanonicalProblem:
    """Return the problem. Under BB it has the bounds that the capacity implies, without which pieces may be endless."""
    if model.code.program.method == "BB":
        proving = stated_problem(model, data)
        with np.errstate(all="ignore"):
            data = (ImpliedBounds(proving).apply() or proving).data
    return stated_problem(model, data, recorder or Recorder())


def curves_of_shapes(model: Model) -> list[Curve]:
    """Return the curve of each of the model's derivations."""
    return [curve for role in ROLES for curve in getattr(model.code.program, role)]


def blocks_of_shapes(model: Model, data: Dataset, on_dask: bool) -> list[Block | None]:
    """Return the block of each of the model's derivations, or None where this data does not let it be built."""
    recorder = Recorder()
    if not on_dask:
        with contextlib.suppress(SymallocError):  # solve() says why
            problem = rebuilt_problem(model, data, recorder)
            problem.instance()
            if data.form.uses:
                _ = problem.class_uses
    return [recorder.blocks.get(curve.name) for curve in curves_of_shapes(model)]
