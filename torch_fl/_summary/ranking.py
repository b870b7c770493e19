"""One number that orders models by their bounds first, and by their loss second."""

import math

UNMET = 1e10  # the least score of a model that is not seen to meet its bounds


def ranked(loss: float, violation: float, is_met: bool = True) -> float:
    """Any violation is worse than any loss. A product, so that relative thresholds see it fall.

    A model that is neither violated nor met comes between the two, in the order of its loss.
    """
    if violation:
        return min(max(1e20 * violation, 2 * UNMET), 1e38)
    return loss if is_met else UNMET * (1.5 + math.atan(loss) / math.pi)
