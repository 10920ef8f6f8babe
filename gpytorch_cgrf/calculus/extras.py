"""Importing what only an extra installs."""

from __future__ import annotations

import importlib
from typing import Any


def from_extra(module: str, extra: str, needed_by: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{needed_by} needs {module}, from the extra "{extra}". Run `pip install ".[{extra}]"` in a clone.'
        ) from error
