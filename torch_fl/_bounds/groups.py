"""Who is in which group, from numbers, names or a membership matrix."""

from collections.abc import Hashable, Iterable, Sequence, Sized
from itertools import islice
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_fl._core.constraints.limits import MOST_GROUPS, check_group_count

from .columns import as_tensor, column, in_range, insist

EVERYONE = "overall"
_CROSS = "Join the columns with torch_fl.fairness.crossed, for a group for each combination."
_TRAITS = (
    "groups has several columns, and some sample is in none of them or in more than one. If the "
    "columns are traits, those who are coded 0 would have no bound: join them with "
    "torch_fl.fairness.crossed. If they are groups that overlap, say so by passing group_names=."
)


class Groups(NamedTuple):
    names: Sequence[Hashable]
    members: Tensor  # each sample's group, or a row of zeros and ones for each sample

    def sums(self, shares: Tensor) -> Tensor:
        """Over the last dimension: one for each group, and then one for everyone."""
        if self.members.dim() == 1:
            zeros = shares.new_zeros(*shares.shape[:-1], len(self.names))
            each = zeros.scatter_add(-1, self.members.expand_as(shares), shares)
        else:
            with torch.autocast(shares.device.type, enabled=False):
                each = shares @ self.members.to(shares)
        return torch.cat([each, shares.sum(-1, keepdim=True)], -1)


def read(
    given: Any,
    like: Tensor,
    count: int | None,
    names: Iterable[Hashable] | None,
    is_whole: bool = False,
) -> Groups:
    """`like` has a row for each sample. Only data that `is_whole` shows which groups there are."""
    if given is None:
        return Groups([EVERYONE], torch.zeros(len(like), dtype=torch.long, device=like.device))
    if names is None:  # pandas knows them for a categorical column
        names = getattr(getattr(given, "dtype", None), "categories", None)
        given = given if names is None else np.asarray(getattr(given, "cat", given).codes)
        is_numbered = names is not None
    else:
        is_numbered = False
    listed = _listed(names, count)
    count = count if listed is None else len(listed)
    values = given if isinstance(given, Tensor) else np.asarray(given)
    is_mask = values.dtype in (bool, torch.bool)
    if values.ndim == 2 and (values.shape[1] != 1 or (is_mask and count == 1)):
        columns = getattr(given, "columns", None)
        groups = _overlapping(values, like, count, listed or columns)
        if listed is None and values.shape[1] > 1:
            insist(groups.members.sum(1) == 1, _TRAITS)
        return groups
    if values.shape not in ((len(like),), (len(like), 1)):
        raise ValueError(
            f"groups must hold one group for each of the {len(like)} samples, but the shape is "
            f"{tuple(values.shape)}."
        )
    is_text = not isinstance(values, Tensor) and values.dtype.kind not in "biuf"
    if is_whole and count is None or is_text and listed is None:
        listed = _found(values.ravel().tolist(), count, is_whole)
    elif count is None:
        raise ValueError(
            "One batch may lack some groups, so say which there are: pass num_groups= or "
            "group_names=, or give groups as a pandas categorical."
        )
    if listed and not is_numbered and (is_text or not all(isinstance(n, str) for n in listed)):
        values = _looked_up(values.ravel().tolist(), listed)
    return _numbered(column(values, "groups", len(like), like.device), listed or range(count or 0))


def _listed(names: Iterable[Hashable] | None, count: int | None) -> list[Hashable] | None:
    if count is not None and not (isinstance(count, Integral) and count >= 1):
        raise ValueError(f"Need num_groups >= 1, but got {count!r}.")
    check_group_count(count or 0)
    if names is None:
        return None
    if not isinstance(names, Sized):
        names = list(islice(names, MOST_GROUPS + 1))
    check_group_count(len(names))
    listed = names.tolist() if hasattr(names, "tolist") else list(names)
    if not 0 < len(set(listed)) == len(listed) == (count or len(listed)):
        raise ValueError(
            f"group_names must name each of the groups once, but has {len(listed)} names, "
            f"{len(set(listed))} of them distinct, with num_groups={count}."
        )
    return listed


def _found(values: list[Any], count: int | None, is_whole: bool) -> list[Hashable]:
    try:
        names = sorted(set(values))
    except TypeError:
        names = []
    if not names or any(name is None or name != name for name in names):
        raise ValueError("groups is empty, or has missing values. Give those a group of their own.")
    check_group_count(len(names))
    if len(names) != count and not (is_whole and count is None):
        raise ValueError(
            f"groups holds {names} in this batch, and another batch may differ. Pass all the "
            "names as group_names=, or give groups as a pandas categorical."
        )
    return names


def _looked_up(values: list[Any], names: list[Hashable]) -> np.ndarray:
    places = {name: place for place, name in enumerate(names)}
    try:
        return np.array([places[value] for value in values], np.int64)
    except KeyError as error:
        raise ValueError(f"groups holds {error}, which group_names={names} lacks.") from None


def _numbered(ids: Tensor, names: Sequence[Hashable]) -> Groups:
    if ids.is_floating_point() and len(ids):
        raise TypeError("groups must be integers from 0 to num_groups - 1. Use groups.long().")
    advice = (
        f"groups must lie in 0 to {len(names) - 1}, with none missing. Renumber them, raise "
        "num_groups, or list their values as group_names=."
    )
    return Groups(names, in_range(ids.long(), len(names), advice))


def _overlapping(values: Any, like: Tensor, count: int | None, names: Any) -> Groups:
    advice = "groups with several columns must hold 0 or 1: whether a sample is in each group."
    if not isinstance(values, Tensor) and values.dtype.kind not in "biuf":
        if not all(isinstance(value, (int, float)) for value in values.ravel().tolist()):
            raise TypeError(f"{advice} {_CROSS}")
        values = values.astype(float)  # a table with columns of several types
    check_group_count(values.shape[1])
    members = as_tensor(values, "groups", like.device)
    if members.shape != (len(like), count or members.shape[1]):
        raise ValueError(
            f"groups must have a row for each of the {len(like)} samples and a column for each "
            f"group, but the shape is {tuple(members.shape)}, with num_groups={count}. {_CROSS}"
        )
    insist((members == 0) | (members == 1), f"{advice} {_CROSS}")
    return Groups(range(members.shape[1]) if names is None else list(names), members)
