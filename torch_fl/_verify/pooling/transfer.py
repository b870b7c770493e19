"""Brings all that the pools need of one batch to the host, by one read from the device."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_fl._bounds.bound import Bound
from torch_fl._bounds.statements import Level
from torch_fl._core.constraints.constraint import Constraint
from torch_fl._core.constraints.evaluation import whole
from torch_fl._core.devices import moved_to_host

from .pool import Listed

_FIELDS = ("value", "measured", "observed", "samples", "index")


def on_the_host(constraints: Listed, others: Sequence[Any] = ()) -> tuple[Listed, list[Any]]:
    """Return copies of the constraints that only pools can use, and of any other tensors."""
    remote: dict[int, Tensor] = {}

    def collect(item: Any) -> Any:
        if isinstance(item, Tensor) and not item.is_cpu and item.layout == torch.strided:
            remote[id(item)] = item
        return item

    for item in others:
        collect(item)
    for _, constraint, _ in constraints:
        _mapped(collect, constraint)
    if not remote:
        return constraints, list(others)
    copies = dict(zip(remote, moved_to_host(list(map(whole, remote.values()))), strict=True))

    def replace(item: Any) -> Any:
        return copies.get(id(item), item)

    moved = [(name, _mapped(replace, each), equality) for name, each, equality in constraints]
    return moved, list(map(replace, others))


def _mapped(function: Callable[[Any], Any], constraint: Constraint) -> Constraint:
    """Return a copy, with a function applied to each part that a pool reads."""
    mapped = copy.copy(constraint)
    if not isinstance(mapped, Bound):
        for field in _FIELDS:
            setattr(mapped, field, function(getattr(constraint, field)))
        return mapped

    tally = copy.copy(mapped._tally)
    numerator, denominator = tally.weighted
    tally.weighted = function(numerator), function(denominator)
    tally.groups = tally.groups._replace(members=function(tally.groups.members))
    unstated = tally.shares.unstated
    if unstated is not None:
        unstated = unstated._replace(scores=function(unstated.scores))
        tally.shares = tally.shares._replace(unstated=unstated)
    mapped._tally = tally
    if isinstance(mapped._statement, Level):
        level = copy.copy(mapped._statement)
        at_least, at_most = level.given
        level.given = function(at_least), function(at_most)
        mapped._statement = level
    return mapped
