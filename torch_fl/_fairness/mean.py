"""`mean_bound`: a floor or a ceiling on any mean."""

from typing import Any, Unpack

from torch import Tensor

from .._constraints.constraint import Constraint
from . import shares
from .bound import Bound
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


def level_bound(tally: Tally, at_least: Any, at_most: Any) -> Bound:
    return Bound(Level(at_least, at_most, tally.shares, tally.groups.names), tally)
