"""Running means that start from no data, and so need no first guess."""

import numpy as np

from torch_fl._core.types import Array

from .quotient import quotient


def renewed(filled: Array, share: Array | float) -> tuple[Array, Array]:
    """Return how much of a mean rests on data once `share` of it is new, and the new data's weight.

    The first data have a weight of 1.
    """
    filled = np.asarray(filled + share * (1 - filled), float)
    return filled, quotient(share, filled, otherwise=1)
