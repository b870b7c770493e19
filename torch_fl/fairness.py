"""Group fairness as constraints, for `ineq=`.

Each function takes one batch. `groups` holds each sample's group, as a number or a name, or a row
of zeros and ones where groups overlap. One that the batch lacks is unobserved. The result's `names`
say what its entries are. docs/fairness.md tells which bound to choose.
"""

from collections.abc import Hashable
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from ._bounds import groups as grouping
from ._bounds import shares
from ._bounds.bound import Bound
from ._bounds.columns import as_tensor
from ._bounds.crossed import crossed
from ._bounds.mean import level_bound
from ._bounds.shares import Rate
from ._bounds.statements import Gap, Ratio
from ._bounds.tally import GroupOptions, Tally, tallied
from ._core.constraints.constraint import Constraint
from ._core.constraints.scores import ambiguous_scores
from ._core.devices import to_host

__all__ = [
    "crossed",
    "demographic_parity",
    "equal_opportunity",
    "equalized_odds",
    "loss_bound",
    "loss_gap",
    "rate_bound",
    "rate_gap",
    "rate_ratio",
    "rates",
]


class _RateOptions(GroupOptions, total=False):
    """The further keywords of the functions that take logits.

    Attributes:
        hard: True, the default, counts decisions as Fairlearn does, with the sigmoid's gradient.
            False bounds the mean sigmoid itself, as full-batch optimizers need.
        threshold: the probability above which a sample is positive, and 0.5 by default.
        probabilities: True if the scores are probabilities, and False if they are logits. Without
            it they are logits, but scores that all lie in 0 to 1 are refused.
        multilabel: True if the columns of (n, C) logits are independent labels, and not classes.
    """

    hard: bool
    threshold: float
    probabilities: bool | None
    multilabel: bool


def rate_bound(
    rate: Rate,
    logits: Tensor,
    labels: Any,
    groups: Any = None,
    *,
    at_least: Any = None,
    at_most: Any = None,
    **options: Unpack[_RateOptions],
) -> Constraint:
    """A floor, a ceiling or both on each group's rate, or without `groups` on the overall one.

    Args:
        rate: "positive_rate", "recall", "false_positive_rate", "error", "precision",
            "negative_predictive_value" or "f1".
        at_least: the floor: a number, or one for each group, in their order or by their names.
        at_most: the ceiling, likewise.
    """
    return level_bound(_tally_rates((rate,), logits, labels, groups, **options), at_least, at_most)


def rate_gap(
    rate: Rate,
    logits: Tensor,
    labels: Any,
    groups: Any,
    bound: float,
    *,
    pairwise: bool = False,
    **options: Unpack[_RateOptions],
) -> Constraint:
    """Each group's rate is within `bound` of the overall rate, or if `pairwise` of each other's.

    With k groups, the pairs make k(k − 1) entries, and cost k Jacobian rows.
    """
    tally = _tally_rates((_comparable(rate),), logits, labels, groups, **options)
    return Bound(Gap(bound, pairwise), tally)


def rate_ratio(
    rate: Rate,
    logits: Tensor,
    labels: Any,
    groups: Any,
    at_least: float,
    **options: Unpack[_RateOptions],
) -> Constraint:
    """Each group's rate is `at_least` times each other's. The four-fifths rule has 0.8."""
    tally = _tally_rates((_comparable(rate),), logits, labels, groups, **options)
    return Bound(Ratio(at_least), tally)


def loss_bound(
    losses: Tensor, groups: Any, at_most: Any, **options: Unpack[GroupOptions]
) -> Constraint:
    """A ceiling on each group's mean loss. Any loss will do, also a regression's."""
    return level_bound(tallied(shares.of_losses(losses), groups, **options), None, at_most)


def loss_gap(
    losses: Tensor,
    groups: Any,
    bound: float,
    *,
    pairwise: bool = False,
    **options: Unpack[GroupOptions],
) -> Constraint:
    """Each group's mean loss is at most `bound` above the mean of the groups' losses."""
    tally = tallied(shares.of_losses(losses), groups, **options)
    return Bound(Gap(bound, pairwise, to_the_mean=True), tally)


def demographic_parity(
    logits: Tensor,
    groups: Any,
    bound: float,
    *,
    pairwise: bool = False,
    **options: Unpack[_RateOptions],
) -> Constraint:
    """`rate_gap` of the positive rate: the groups' excesses, then their deficits."""
    return rate_gap("positive_rate", logits, None, groups, bound, pairwise=pairwise, **options)


def equal_opportunity(
    logits: Tensor,
    labels: Any,
    groups: Any,
    bound: float,
    *,
    pairwise: bool = False,
    **options: Unpack[_RateOptions],
) -> Constraint:
    """`rate_gap` of the recall."""
    return rate_gap("recall", logits, labels, groups, bound, pairwise=pairwise, **options)


def equalized_odds(
    logits: Tensor,
    labels: Any,
    groups: Any,
    bound: float,
    *,
    pairwise: bool = False,
    **options: Unpack[_RateOptions],
) -> Constraint:
    """The entries of `equal_opportunity`, then the same for the false positive rate."""
    tally = _tally_rates(("recall", "false_positive_rate"), logits, labels, groups, **options)
    return Bound(Gap(bound, pairwise), tally)


def rates(
    rate: Rate, logits: Any, labels: Any, groups: Any = None, **options: Unpack[_RateOptions]
) -> dict[Hashable, Any]:
    """Each group's rate and the "overall" one. It is a list for strata, classes or labels."""
    device = logits.device if isinstance(logits, Tensor) else torch.device("cpu")
    logits = as_tensor(logits, "logits", device).detach()
    tally = _tally_rates((rate,), logits, labels, groups, True, **options)
    unstated = tally.shares.unstated
    if unstated is not None:
        evidence = unstated.evidence()
        are_logits = tally.replicas.any(evidence.are_logits, device)
        it_matters = tally.replicas.any(evidence.it_matters, device)
        if it_matters and not are_logits:
            raise ambiguous_scores("All these scores lie in 0 to 1")
    if groups is not None and grouping.EVERYONE in tally.groups.names:
        raise ValueError(
            f"A group is named {grouping.EVERYONE!r}, which is the key of everyone's rate. Give "
            "that group another name."
        )
    sums = tally.sums()
    numbers = to_host(sums.rates().where(sums.denominator > 0, np.nan)[-1].T)
    each = (row.item() if len(row) == 1 else row.tolist() for row in numbers)
    return dict(zip([*tally.groups.names, grouping.EVERYONE], each, strict=True))


def _comparable(rate: Rate) -> Rate:
    if rate in shares.DIVIDE_BY_DECISIONS:
        raise ValueError(
            f"A comparison of the groups' {rate} has no linear form, so mini-batches would bias "
            "it. Put a floor on each group's with rate_bound."
        )
    return rate


def _tally_rates(
    which: tuple[Rate, ...],
    logits: Tensor,
    labels: Any,
    groups: Any,
    is_whole: bool = False,
    /,
    *,
    hard: bool = True,
    threshold: float = 0.5,
    probabilities: bool | None = None,
    multilabel: bool = False,
    **options: Unpack[GroupOptions],
) -> Tally:
    each = shares.of_rates(which, logits, labels, hard, threshold, probabilities, multilabel)
    return tallied(each, groups, is_whole, **options)
