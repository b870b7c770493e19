"""A progress bar that appears only once the work has proved slow."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any

from .loaders import length_of

_QUIET_FOR = 5.0  # seconds
_PAUSES = {True: 0.2, False: 30.0}  # between two lines on a terminal, and in a log
_WIDTH = 20


class Progress:
    def __init__(self) -> None:
        self.label = ""
        self._due, self._length = time.monotonic() + _QUIET_FOR, 0
        self._total: int | None = None

    def __call__(self, batches: Iterable[Any]) -> Iterator[Any]:
        """Passes are alike, so the first one tells the length of the others."""
        done = 0
        for done, batch in enumerate(batches, 1):
            yield batch
            if time.monotonic() >= self._due:
                self._draw(done, self._total or length_of(batches))
        self._total = done

    def close(self) -> None:
        if self._length and sys.stderr.isatty():
            print(file=sys.stderr)

    def _draw(self, done: int, total: int | None) -> None:
        text = f"{self.label}: batch {done}"
        if total:
            text += f" of {total} [{'#' * (_WIDTH * done // total):{_WIDTH}}]"
        is_live = sys.stderr.isatty()
        line = f"\r{text:{self._length}}" if is_live else f"{text}\n"
        print(line, end="", file=sys.stderr, flush=True)
        self._due, self._length = time.monotonic() + _PAUSES[is_live], len(text)
