"""`mean_bound` and `share_bound`: limits on any mean, and on any count."""

from typing import Any, Unpack

from torch import Tensor

from torch_fl._core.constraints.constraint import Constraint

from . import shares
from .bound import Bound
from .levels import largest
from .statements import Level
from .tally import GroupOptions, Tally, tallied


def mean_bound(
    values: Tensor,
    groups: Any = None,
    *,
    at_most: Any = None,
    at_least: Any = None,
    measured: Any = None,
    **options: Unpack[GroupOptions],
) -> Constraint:
    """A ceiling, a floor or both on the mean of `values` in each group, or over all samples.

    Args:
        values: a number for each sample of one batch, or a row of them, each with its own bound.
        groups: each sample's group, as the functions of `torch_fl.fairness` take it.
        at_most: the ceiling: a number, or one for each group, in their order or by their names.
        at_least: the floor, likewise.
        measured: the hard values for which `values` is a smooth stand-in. Booleans make a count.
        options: the keywords for groups, such as `num_groups`, `strata` and `sample_weight`.
    """
    tally = tallied(shares.of_values(values, measured), groups, **options)
    return level_bound(tally, at_least, at_most)


def share_bound(
    excess: Tensor, groups: Any = None, *, at_most: Any, **options: Unpack[GroupOptions]
) -> Constraint:
    """A ceiling on the share of samples whose `excess` is over 0, in each group or among all.

    It states a coverage, a percentile or any other count. The count is what meets the bound. Its
    gradient comes from a smooth step, whose width follows the batch, so any unit will do.

    Args:
        excess: how far each sample is over its limit, or a row of such numbers, each with its own
            bound. −inf marks a sample that cannot be over, and NaN breaks the bound.
        groups: each sample's group, as the functions of `torch_fl.fairness` take it.
        at_most: a share from 0 to 1, or one for each group, in their order or by their names.
        options: the keywords for groups, such as `num_groups`, `strata` and `sample_weight`.
    """
    tally = tallied(shares.of_excesses(excess, largest(at_most)), groups, **options)
    return level_bound(tally, None, at_most)


def level_bound(tally: Tally, at_least: Any, at_most: Any) -> Bound:
    return Bound(Level(at_least, at_most, tally.shares, tally.groups.names), tally)
