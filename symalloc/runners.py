"""What the solvers of one model share: its engines, its proofs, and the time that it has cost so far."""

from __future__ import annotations

from functools import cached_property

from symalloc.backends.loading import has_machine_code, load
from symalloc.backends.switching import LOAD_SECONDS, one_call_wait, wait_seconds
from symalloc.numeric.engine.core import Engine
from symalloc.numeric.methods.catalogue import method_for
from symalloc.numeric.proofs.checker import Checker
from symalloc.symbolic.codegen.source import Model


class Runner:
    """A compiled model with one engine for each back end, and the account by which "auto" chooses among them."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.checker = Checker()
        self.is_verified = False  # whether an answer has been checked against the expressions as written
        self.seconds = 0.0  # spent under "auto"
        self._engines: dict[str, Engine] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return Runner, (self.model,)

    def engine(self, backend: str) -> Engine:
        """Return the engine on the back end "numpy" or "numba", which is loaded on first use."""
        if backend not in self._engines:
            code = self.model.code
            loaded = load(code.source(backend), backend)
            self._engines[backend] = Engine(code.program, method_for(code.program), loaded, self.checker)
        return self._engines[backend]

    @cached_property
    def _machine_source(self) -> str:
        return self.model.code.source("numba")

    @cached_property
    def _one_call_wait(self) -> float:
        return one_call_wait(self.model.code.program)

    def repays_machine_code(self, ahead: float) -> bool:
        """Return whether the time spent, with the seconds of work ahead, exceeds the wait for machine code."""
        work = self.seconds + ahead
        if work <= LOAD_SECONDS:
            return False
        if "numba" in self._engines:
            return True
        return work > wait_seconds(self.model.code.program, self._machine_source) and has_machine_code()

    def repays_one_call(self, ahead: float) -> bool:
        """Return whether that work also exceeds the wait for solves as one call."""
        return self.seconds + ahead > self._one_call_wait
