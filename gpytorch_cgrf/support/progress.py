"""A progress bar that stays silent for short jobs."""

from __future__ import annotations

import sys
import time
from typing import Self

_SILENT_FOR = 3.0
_REDRAWN_EVERY = 0.25
_WIDTH = 24


class Progress:
    """A context manager. It writes to a terminal or a notebook, and not to a log file."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.started = self.shown = time.monotonic()
        self.is_visible = False

    def show(self, share: float, note: str = "") -> None:
        now = time.monotonic()
        is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        if is_watched and now > self.started + _SILENT_FOR and now > self.shown + _REDRAWN_EVERY:
            bar = "#" * round(_WIDTH * min(share, 1.0))
            print(
                f"\r{self.name} [{bar:{_WIDTH}}] {now - self.started:.0f} s {note:40}",
                end="",
                file=sys.stderr,
                flush=True,
            )
            self.shown = now
            self.is_visible = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self.is_visible:
            print("\r" + " " * (len(self.name) + _WIDTH + 52) + "\r", end="", file=sys.stderr, flush=True)
