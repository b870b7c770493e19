"""One number that orders models by their bounds first, and by their loss second."""

import math

UNMET = 1e10  # the least score of a model that is not seen to meet its bounds


def ranked(loss: float, violation: float, is_met: bool = True, doubt: float = 0.0) -> float:
    """Any violation is worse than any loss. A product, so that relative thresholds see it fall.

    Models that are neither violated nor met come between: first those with unobserved entries, by
    their loss, and then those that may be outside, by that `doubt`.
    """
    if violation:
        return min(max(1e20 * violation, 2 * UNMET), 1e38)
    if is_met:
        return loss
    return UNMET * (1.75 + math.atan(math.log(doubt)) / 7 if doubt else 1.25 + math.atan(loss) / 7)
