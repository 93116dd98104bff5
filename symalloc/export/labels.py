"""Labels and headers, as an exported module can spell them."""

from __future__ import annotations

import ast
from typing import Any

import numpy as np

from symalloc.errors import InputError


def plain_labels(labels: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return the classes' labels as Python literals, or raise InputError."""
    plain = tuple(label.item() if isinstance(label, np.generic) else label for label in labels)
    try:
        if ast.literal_eval(repr(plain)) == plain:
            return plain
    except (ValueError, SyntaxError):
        pass
    raise InputError("export() can write only labels that are text, numbers or tuples of them, as keys of a mapping.")
