"""What a search remembers between its steps."""

from __future__ import annotations

import inspect
from typing import ClassVar, dataclass_transform


@dataclass_transform()
class State:
    """A record whose fields change, given in the order of their annotations. Numba compiles it with its methods."""

    field_names: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls) -> None:
        cls.field_names = tuple(inspect.get_annotations(cls))

    def __init__(self, *values: object) -> None:
        self.__dict__.update(zip(self.field_names, values, strict=True))
