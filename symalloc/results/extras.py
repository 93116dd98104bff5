"""Optional dependencies, imported when they are needed."""

from __future__ import annotations

import importlib
from collections.abc import Iterable
from typing import Any

from symalloc.errors import SymallocError

PROGRESS_DELAY = 2.0  # seconds before a progress bar appears


class MissingExtra(SymallocError, ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise MissingExtra(
            f"{purpose} needs {package}. Install the extra symalloc[{extra}], or run: pip install {package}"
        ) from error


def progress(items: Iterable[Any] | None, total: int, unit: str) -> Any:
    from tqdm import tqdm

    return tqdm(items, total=total, unit=unit, delay=PROGRESS_DELAY, leave=False)
