"""From the groups' means to the entries of each kind of bound, with their intervals."""

import numpy as np

from torch_fl._core.types import Array, Mask

from .intervals import IntervalEstimate, Moments, binomial


def from_overall(
    each: IntervalEstimate, groups: Moments, everyone: Moments, risk: float, is_count: Mask
) -> IntervalEstimate:
    """Return each group's gap to the mean of everyone.

    A group is part of everyone, so its gap is the rest's share times its gap to the rest.
    """
    gap = each.value - everyone.mean
    if not risk:
        return IntervalEstimate(gap, 0 * gap, 0 * gap)
    rest = everyone.without(groups)
    share = rest.weight / everyone.weight
    to_the_rest = each.minus(rest.interval(risk, is_count))
    # The rest's share is an estimate too.
    low, high = binomial(share, everyone.effective_count, risk)
    if_larger = (high - share) * to_the_rest.value
    if_smaller = (low - share) * to_the_rest.value
    down = np.hypot(share * to_the_rest.down, np.minimum(if_larger, if_smaller))
    up = np.hypot(share * to_the_rest.up, np.maximum(if_larger, if_smaller))
    # If nobody else was seen, their mean may be anything.
    if_alone = high * np.where(is_count, 1, np.inf)
    down = np.where(rest.count > 0, down, if_alone)
    up = np.where(rest.count > 0, up, if_alone)
    return IntervalEstimate(gap, down, up)


def from_the_mean(each: IntervalEstimate, groups: Moments, overlap: bool) -> IntervalEstimate:
    """Return each group's gap to the mean of the groups' means.

    The errors of groups that `overlap` may all point the same way, so they add up in full.
    """
    is_present = groups.count > 0
    power = 1 if overlap else 2
    present = is_present.sum(-1, keepdims=True)

    def total(numbers: Array) -> Array:
        return np.where(is_present, numbers, 0).sum(-1, keepdims=True)

    def gap_error(same_side: Array, other_side: Array) -> Array:
        """A gap errs by its group's error to one side, and by the others' to the other."""
        powers = other_side**power
        of_the_others = (total(powers) - powers).clip(0) ** (1 / power)
        return np.hypot((present - 1) * same_side, of_the_others) / present

    gap = each.value - total(each.value) / present
    return IntervalEstimate(gap, gap_error(each.down, each.up), gap_error(each.up, each.down))


def quotient(above: IntervalEstimate, below: IntervalEstimate) -> IntervalEstimate:
    """Return the ratio of two rates, by Newcombe's rule on their logarithms.

    Two rates of 0 are equal, so their ratio is 1.
    """
    ratio = np.where((above.value == 0) & (below.value == 0), 1, above.value / below.value)
    above_low = above.value - above.down
    above_high = above.value + above.up
    below_low = below.value - below.down
    below_high = below.value + below.up
    log_down = np.hypot(np.log(above.value / above_low), np.log(below_high / below.value))
    log_up = np.hypot(np.log(above_high / above.value), np.log(below.value / below_low))
    # A rate of 0 has no logarithm, so the ends of the intervals are divided instead.
    has_zero = above.value * below.value == 0
    least = np.where(has_zero, above_low / below_high, ratio / np.exp(log_down))
    most = np.where(has_zero, above_high / below_low, ratio * np.exp(log_up))
    return IntervalEstimate(ratio, np.fmax(ratio - least, 0), np.fmax(most - ratio, 0))
