"""The base class of the mutable records in which a search keeps its state between steps."""

from __future__ import annotations

import inspect
from typing import ClassVar, dataclass_transform


@dataclass_transform()
class State:
    """A mutable record, built from its fields' values in the order of their annotations.

    Unlike a dataclass, Numba can compile it with its methods (``backends/records.py``).
    """

    field_names: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        cls.field_names = tuple(inspect.get_annotations(cls))

    def __init__(self, *values: object) -> None:
        self.__dict__.update(zip(self.field_names, values, strict=True))
