"""From the groups' means to the entries of each kind of bound, with their intervals."""

import numpy as np

from torch_fl._core.types import Array, Mask

from .intervals import Moments, Spread, binomial


def from_overall(
    each: Spread, groups: Moments, everyone: Moments, risk: float, is_count: Mask
) -> Spread:
    """A group is part of everyone, so its gap is the rest's share times its gap to the rest."""
    gap = each.value - everyone.mean
    if not risk:
        return Spread(gap, 0 * gap, 0 * gap)
    rest = everyone.without(groups)
    share, apart = rest.weight / everyone.weight, each.minus(rest.spread(risk, is_count))
    low, high = binomial(share, everyone.effective_count, risk)
    if_more, if_less = (high - share) * apart.value, (low - share) * apart.value
    down = np.hypot(share * apart.down, np.minimum(if_more, if_less))
    up = np.hypot(share * apart.up, np.maximum(if_more, if_less))
    unknown = high * np.where(is_count, 1, np.inf)  # nobody else was seen
    return Spread(gap, *(np.where(rest.count > 0, reach, unknown) for reach in (down, up)))


def from_the_mean(each: Spread, groups: Moments, overlap: bool) -> Spread:
    """The errors of groups that `overlap` may all point the same way."""
    is_present, power = groups.count > 0, 1 if overlap else 2
    present = is_present.sum(-1, keepdims=True)

    def total(numbers: Array) -> Array:
        return np.where(is_present, numbers, 0).sum(-1, keepdims=True)

    def reach(own: Array, others: Array) -> Array:
        others = (total(others**power) - others**power).clip(0) ** (1 / power)
        return np.hypot((present - 1) * own, others) / present

    gap = each.value - total(each.value) / present
    return Spread(gap, reach(each.down, each.up), reach(each.up, each.down))


def quotient(above: Spread, below: Spread) -> Spread:
    """Newcombe's rule on the logarithms. Two rates of 0 are equal, so their ratio is 1."""
    ratio = np.where((above.value == 0) & (below.value == 0), 1, above.value / below.value)
    (low, high), (under, over) = ((v - down, v + up) for v, down, up in (above, below))
    least = ratio / np.exp(np.hypot(np.log(above.value / low), np.log(over / below.value)))
    most = ratio * np.exp(np.hypot(np.log(high / above.value), np.log(below.value / under)))
    has_zero = above.value * below.value == 0
    least, most = np.where(has_zero, low / over, least), np.where(has_zero, high / under, most)
    return Spread(ratio, np.fmax(ratio - least, 0), np.fmax(most - ratio, 0))
