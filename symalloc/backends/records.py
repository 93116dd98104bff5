"""States and named tuples in machine code, with their methods and properties."""

from __future__ import annotations

import functools
import hashlib
import inspect
from typing import Any

from numba import types
from numba.experimental import structref
from numba.extending import overload_attribute, overload_method

from symalloc.runtime.lanes import Formula
from symalloc.runtime.state import State


class _StateType(types.StructRef):
    """The base of Numba's type for each State. Its name is a short digest, and its fields are never literals."""

    def __init__(self, fields: Any) -> None:
        super().__init__(fields)
        self.name = type(self).__name__ + hashlib.sha256(self.name.encode()).hexdigest()[:12]  # it goes into symbols

    def preprocess_fields(self, fields: Any) -> Any:
        return tuple((name, types.unliteral(kind)) for name, kind in fields)


def register_record(kind: type, options: dict[str, Any]) -> list[Formula]:
    """Teach Numba a State or a NamedTuple, and return its methods. Each is compiled only if a kernel calls it."""
    owner: Any = types.BaseNamedTuple
    if issubclass(kind, State):
        owner = structref.register(type(kind.__name__, (_StateType,), {}))
        structref.define_constructor(kind, owner, kind.field_names)
    methods: list[Formula] = []
    for name, member in vars(kind).items():
        function = member.fget if isinstance(member, property) else member
        if inspect.isfunction(function) and function.__module__ == kind.__module__ and not name.startswith("__"):
            attach: Any = overload_attribute if isinstance(member, property) else overload_method
            attach(owner, name, jit_options=options, strict=False)(_chooser(kind, function))
            methods.append(function)
    return methods


def _chooser(kind: type, function: Formula) -> Formula:
    """Return an overload that offers a method only to its own class, as all named tuples are one family in Numba."""

    @functools.wraps(function)  # Numba reads the signature
    def choose(record: types.Type, *arguments: types.Type) -> Formula | None:
        return function if getattr(record, "instance_class", kind) is kind else None

    return choose
