"""The samples' shares, summed for each group over all processes."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple, TypedDict

import torch
from torch import Tensor

from torch_fl._core.constraints.limits import check_entry_count
from torch_fl._core.modes import AUDITING
from torch_fl._core.parameters.replicas import ProcessGroup, Replicas

from .columns import column, insist
from .groups import Groups, read
from .shares import Shares


class GroupOptions(TypedDict, total=False):
    """The keywords that every bound on groups takes.

    Attributes:
        num_groups: how many groups there are, if they are numbered from 0.
        group_names: all the groups, if they are strings or other numbers. Or else their names.
        strata: each sample's stratum, in any form that `groups` may have. The bound then holds
            within each, as under Fairlearn's `control_features`.
        strata_names: all the strata, as `group_names` lists the groups. For numbers, a `range`.
        sample_weight: as in scikit-learn.
        process_group: as for the optimizers.
        soft: as for `Constraint`.
    """

    num_groups: int | None
    group_names: Iterable[Hashable] | None
    strata: Any
    strata_names: Iterable[Hashable] | None
    sample_weight: Any
    process_group: ProcessGroup
    soft: bool


class Sums(NamedTuple):
    """Each is (versions, quantities, groups + 1), where the last group is everyone."""

    numerator: Tensor
    denominator: Tensor
    samples: Tensor  # their number, without weights

    def rates(self) -> Tensor:
        return self.numerator / self.denominator.where(self.denominator > 0, 1)


class Tally:
    def __init__(
        self, shares: Shares, groups: Groups, weights: Any, replicas: Replicas, soft: bool
    ) -> None:
        self.shares = shares
        self.groups = groups
        self.replicas = replicas
        self.soft = soft
        numerator, denominator, counted = shares[1:4]
        self.weights = None
        if weights is not None:
            weights = column(weights, "sample_weight", len(counted), counted.device).to(counted)
            insist((weights >= 0) & weights.isfinite(), "sample_weight must be finite and >= 0.")
            weights = weights.view(-1, 1, 1)
            self.weights = weights
            numerator = numerator * weights
            denominator = denominator * weights
            counted = counted * (weights > 0)
        self.weighted = numerator, denominator
        self._parts = [part.permute(1, 2, 0) for part in (numerator, denominator, counted)]
        self._is_plain = denominator is counted

    def sums(self) -> Sums:
        parts = self._parts[:2] if self._is_plain else self._parts
        sums = [self.groups.sums(part) for part in parts]
        if self.replicas.count > 1:
            # Gradients are averaged over the processes, so each one's part counts that often.
            totals = self.replicas.sum_(torch.stack(sums).detach())
            sums = [
                total + self.replicas.count * (local - local.detach())
                for total, local in zip(totals, sums, strict=True)
            ]
        return Sums(sums[0], sums[1], sums[-1])


def tallied(
    each: Shares,
    groups: Any,
    is_whole: bool = False,
    /,
    *,
    num_groups: int | None = None,
    group_names: Iterable[Hashable] | None = None,
    strata: Any = None,
    strata_names: Iterable[Hashable] | None = None,
    sample_weight: Any = None,
    process_group: ProcessGroup = None,
    soft: bool = False,
) -> Tally:
    replicas = Replicas(process_group)
    if replicas.count > 1 and AUDITING.get():  # it joins the processes' sums once, at its end
        replicas = Replicas(False)
    is_whole = is_whole and replicas.count == 1
    members = read(groups, each.numerator, num_groups, group_names, is_whole)
    if strata is not None:
        each = _stratified(each, strata, strata_names, len(members.names), is_whole)
    elif strata_names is not None:
        raise ValueError("strata_names needs strata=, with each sample's stratum.")
    check_entry_count(len(each.titles) * len(members.names))
    return Tally(each, members, sample_weight, replicas, soft)


def _stratified(shares: Shares, given: Any, names: Any, group_count: int, is_whole: bool) -> Shares:
    """Each quantity becomes one for each stratum, which is about that stratum's samples alone."""
    try:
        strata = read(given, shares.numerator, None, names, is_whole)
    except (TypeError, ValueError) as error:
        error.add_note("This is about strata=, and strata_names= stands for group_names=.")
        raise
    check_entry_count(len(strata.names) * len(shares.titles) * group_count)
    members = strata.members
    if members.dim() == 1:
        members = torch.nn.functional.one_hot(members, len(strata.names))
    masks = members.to(shares.numerator)[:, None, :, None]
    labels = [name if isinstance(name, str) else f"stratum {name}" for name in strata.names]
    titles = [f"{title} within {label}" for label in labels for title in shares.titles]
    numerator, denominator, counted = ((masks * p[:, :, None]).flatten(2) for p in shares[1:4])
    return shares._replace(
        titles=titles, numerator=numerator, denominator=denominator, counted=counted
    )
