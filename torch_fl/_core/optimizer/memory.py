"""Refuses a matrix that would not fit in memory, before it is allocated."""

from typing import NamedTuple

import numpy as np
import torch

DEFAULT_LIMIT = 2**32  # bytes
_SMALL = 2**26  # bytes, which are not worth asking the operating system about


class Need(NamedTuple):
    """The memory that a computation takes, in bytes."""

    what: str  # the subject of the error's first sentence
    size: int  # what counts against `memory_limit`
    peak: int  # with all working copies


class TooLargeError(ValueError):
    """Its arguments stay apart, so that `minimize` and `least_squares` can word their own."""

    def __init__(self, cause: str, remedy: str, option: str | None) -> None:
        """`option` raises the limit. It is None where a higher limit would not help."""
        super().__init__(cause, remedy, option)

    def __str__(self) -> str:
        cause, remedy, option = self.args
        if option is None:
            return f"{cause} {remedy}"
        return f"{cause} {remedy} If the machine has the memory, raise {option} instead."

    def for_a_driver(self, remedy: str) -> "TooLargeError":
        """Return the same refusal for a caller who passes the optimizer's settings in `options`."""
        cause, _, option = self.args
        return TooLargeError(cause, remedy, option and 'options={"memory_limit": ...}')


def check_fits(need: Need, limit: float, device: torch.device, remedy: str) -> None:
    """Raise `TooLargeError` if the need is over the user's limit, or over the process's own."""
    if need.size > limit:
        cause = f"{need.what} needs {need.size:,} bytes, over the memory limit of {limit:,.0f}."
        raise TooLargeError(cause, remedy, "memory_limit=")
    if device.type == "cpu" and need.peak > _SMALL and not _can_reserve(need.peak):
        cause = (
            f"{need.what} needs about {need.peak:,} bytes with its working copies, which is more "
            "than the operating system gives this process."
        )
        raise TooLargeError(cause, remedy, None)


def _can_reserve(size: int) -> bool:
    """Ask for the addresses alone. No page is touched, so this takes neither memory nor time."""
    try:
        np.empty(size, np.uint8)
    except MemoryError:
        return False
    return True
