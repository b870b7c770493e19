"""The four things that any table may say of an entry."""

import numpy as np
from numpy.typing import NDArray

from ..types import Mask

STATUSES = ("broken", "unsure", "unobserved", "met")  # the worst first
BROKEN, UNSURE, UNOBSERVED, MET = range(len(STATUSES))
EQUALITY_TOLERANCE = 1e-5  # by which an equality may be off, unless the user says otherwise

Codes = NDArray[np.int8]  # places in STATUSES


def coded(is_observed: Mask, is_inside: Mask, is_outside: Mask) -> Codes:
    codes = np.full(len(is_observed), UNSURE, np.int8)
    codes[is_inside] = MET
    codes[is_outside] = BROKEN
    codes[~is_observed] = UNOBSERVED
    return codes


def counted(codes: Codes) -> NDArray[np.int_]:
    """Return how many entries have each status."""
    return np.array([np.count_nonzero(codes == code) for code in range(len(STATUSES))])


def tally(counts: NDArray[np.int_]) -> str:
    """Return a text such as "1 broken, 3 met"."""
    pairs = zip(counts, STATUSES, strict=True)
    return ", ".join(f"{count:,} {status}" for count, status in pairs if count)
