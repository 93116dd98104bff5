"""The problem as the engine saw it, built again on NumPy for the results to read."""

from __future__ import annotations

import numpy as np

from symalloc.backends.loading import load
from symalloc.checks.prover import Prover
from symalloc.codegen.source import Model
from symalloc.data.dataset import Dataset
from symalloc.engine.assembly import Assembly, Checker
from symalloc.engine.tree import bounded_data, landscape_of
from symalloc.methods.market import Instance
from symalloc.passes.blocks import Block


class Recorder(Prover):
    """It proves nothing, as the solve has done that, and notes the blocks that it is shown."""

    def __init__(self) -> None:
        self.blocks: dict[str, Block] = {}

    def check(self, block: Block) -> None:
        self.blocks.setdefault(block.curve.name, block)


def rebuilt_assembly(model: Model, data: Dataset, recorder: Recorder | None = None) -> Assembly:
    """Under BB its data has the bounds that the capacity implies, without which the pieces may be endless."""
    program, backend = model.code.program, load(model.code.source("numpy"), "numpy")
    if model.selection.method == "BB":
        with np.errstate(all="ignore"):
            data = bounded_data(Assembly(program, backend, Checker(lenient=True), data))
    return Assembly(program, backend, Checker(recorder or Recorder(), lenient=True), data)


def rebuilt_instance(model: Model, data: Dataset, recorder: Recorder | None = None) -> Instance:
    assembly = rebuilt_assembly(model, data, recorder)
    with np.errstate(all="ignore"):
        if model.selection.method == "BB":
            return landscape_of(assembly)[1]
        instance = assembly.instance(assembly.users())
        if data.form.uses and recorder is not None:
            assembly.limits(instance)
        return instance
