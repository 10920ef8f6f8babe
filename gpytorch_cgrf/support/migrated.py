"""Attributes that pickles of format 1 hold under other names."""

from __future__ import annotations

from typing import Any

_RENAMED = {
    "_space": "space",
    "_own": "shape_numbers",
    "_pieces": "pieces",
    "_value": "target_value",
    "_shape": "shape_number",
    "_faces": "faces",
    "_input_dims": "input_dims",
}


def renamed(state: dict[str, Any]) -> dict[str, Any]:
    """The state of an object whose format-1 pickle holds ``_space``. Any other is left as it is."""
    return {_RENAMED.get(name, name): value for name, value in state.items()} if "_space" in state else state


class Migrated:
    """A class whose old pickles open under today's attribute names."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(renamed(state))
