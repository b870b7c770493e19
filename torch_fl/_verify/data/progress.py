"""A progress bar that appears only once the work has proved slow."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from typing import Any

from tqdm import tqdm

from .loaders import length_of

_QUIET_FOR = 5.0  # seconds
_TERMINAL_INTERVAL = 0.2  # seconds between two updates
_LOG_INTERVAL = 30.0
_WITH_TOTAL = "{desc}: batch {n} of {total} [{bar:20}]"
_WITHOUT_TOTAL = "{desc}: batch {n}"


class _Bar(tqdm):
    monitor_interval = 0  # tqdm's monitor is a thread that would outlive the call


# The default lock is from multiprocessing, and making one fixes the process's start method.
_Bar.set_lock(threading.RLock())


class Progress:
    """One bar for all the passes of a call.

    Attributes:
        label: what the current pass is for.
    """

    def __init__(self) -> None:
        self.label = ""
        self._quiet_until = time.monotonic() + _QUIET_FOR
        self._last_length: int | None = None
        self._bar: _Bar | None = None

    def __call__(self, batches: Iterable[Any]) -> Iterator[Any]:
        """Yield the batches of one pass, and count them on the bar."""
        # Passes are alike, so the last one tells the length of an iterable that has none.
        total = length_of(batches) or self._last_length
        done = 0
        for done, batch in enumerate(batches, 1):
            yield batch
            self._show(done, total)
        self._last_length = done

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _show(self, done: int, total: int | None) -> None:
        bar_format = _WITH_TOTAL if total else _WITHOUT_TOTAL
        if self._bar is None:
            self._bar = _Bar(
                desc=self.label,
                initial=done,
                total=total,
                bar_format=bar_format,
                ascii=" #",
                delay=max(self._quiet_until - time.monotonic(), 0),
                mininterval=_TERMINAL_INTERVAL if sys.stderr.isatty() else _LOG_INTERVAL,
                miniters=0,
            )
            return
        # `reset` would draw at once, whatever the delay and the interval.
        self._bar.set_description_str(self.label, refresh=False)
        self._bar.total = total
        self._bar.bar_format = bar_format
        self._bar.update(done - self._bar.n)
