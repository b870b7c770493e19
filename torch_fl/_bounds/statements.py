"""The kinds of bound. Each turns the groups' sums into terms, and has a table to the entries."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

import torch
from torch import Tensor

from . import tables
from .columns import as_tensor, insist
from .levels import in_group_order
from .shares import Shares
from .tally import Sums


class Statement(Protocol):
    @property
    def offset(self) -> float:
        """Taken off every entry."""

    def terms(self, sums: Sums) -> Tensor:
        """As (versions, rows, groups). The rows run through the quantities, once or more."""

    def row_count(self, quantities: int) -> int:
        """Return how many rows its terms have."""

    def table(self, rows: int, group_count: int, device: torch.device) -> tables.Table: ...

    def entry_count(self, quantities: int, group_count: int) -> int:
        """Return how many entries it has."""

    def describe(self, title: str, row: int, first: str | None, second: str | None) -> str:
        """One entry, from the groups whose terms it adds and subtracts."""


@dataclass
class Gap:
    offset: float
    pairwise: bool
    to_the_mean: bool = False  # of the groups, and then only from above

    def __post_init__(self) -> None:
        if not 0 <= self.offset < math.inf:
            raise ValueError(f"Need bound >= 0, but got {self.offset}.")

    def terms(self, sums: Sums) -> Tensor:
        rates = sums.rates()
        each = rates[..., :-1]
        if self.pairwise:
            return each
        overall = rates[..., -1:]
        if self.to_the_mean:
            present = (sums.samples[..., :-1] > 0).sum(2, keepdim=True)
            overall = each.sum(2, keepdim=True) / present.clamp(min=1)
        return each - overall

    def row_count(self, quantities: int) -> int:
        return quantities

    def table(self, rows: int, group_count: int, device: torch.device) -> tables.Table:
        to_one = tables.one_sided if self.to_the_mean else tables.two_sided
        return (tables.pairs if self.pairwise else to_one)(rows, group_count, device)

    def entry_count(self, quantities: int, group_count: int) -> int:
        if self.pairwise:
            return quantities * group_count * (group_count - 1)
        sides = 1 if self.to_the_mean else 2
        return sides * quantities * group_count

    def describe(self, title: str, row: int, first: str | None, second: str | None) -> str:
        reference = "mean" if self.to_the_mean else "overall"
        return f"{title}: {first or reference} - {second or reference} <= {self.offset:g}"


@dataclass
class Ratio:
    at_least: float
    offset = 0.0

    def __post_init__(self) -> None:
        if not 0 < self.at_least <= 1:
            raise ValueError(f"Need a ratio in (0, 1], such as 0.8, but got {self.at_least}.")

    def terms(self, sums: Sums) -> Tensor:
        return sums.rates()[..., :-1]

    def row_count(self, quantities: int) -> int:
        return quantities

    def table(self, rows: int, group_count: int, device: torch.device) -> tables.Table:
        return tables.pairs(rows, group_count, device, float(self.at_least))

    def entry_count(self, quantities: int, group_count: int) -> int:
        return quantities * group_count * (group_count - 1)

    def describe(self, title: str, row: int, first: str | None, second: str | None) -> str:
        return f"{title}: {second} >= {self.at_least:g} * {first}"


class Level:
    """Floors, then ceilings. N / D ≥ c is written (c D − N) / n ≤ 0, which no batch size biases."""

    offset = 0.0

    def __init__(
        self, at_least: Any, at_most: Any, shares: Shares, groups: Sequence[Hashable]
    ) -> None:
        if at_least is None and at_most is None:
            raise ValueError("Pass at_least=, at_most= or both.")
        at_least = in_group_order(at_least, groups)
        at_most = in_group_order(at_most, groups)
        group_count = len(groups)
        self._quantities = len(shares.titles)
        self._is_rate = shares.is_rate
        self.given = at_least, at_most  # not yet rounded to the values' precision
        self._sides = [
            (sign, self._level(limit, shares.numerator, group_count))
            for sign, limit in ((1, at_least), (-1, at_most))
            if limit is not None
        ]
        if len(self._sides) == 2:
            insist(self._sides[0][1] <= self._sides[1][1], "Need at_least <= at_most.")

    def terms(self, sums: Sums) -> Tensor:
        numerator, denominator, samples = (each[..., :-1] for each in sums)
        count = samples.clamp(min=1)
        sides = [sign * (level * denominator - numerator) / count for sign, level in self._sides]
        return torch.cat(sides, 1)

    def row_count(self, quantities: int) -> int:
        return len(self._sides) * quantities

    def table(self, rows: int, group_count: int, device: torch.device) -> tables.Table:
        return tables.one_sided(rows, group_count, device)

    def entry_count(self, quantities: int, group_count: int) -> int:
        return self.row_count(quantities) * group_count

    def describe(self, title: str, row: int, first: str | None, second: str | None) -> str:
        is_floor = self._sides[row // self._quantities][0] > 0
        return f"{title}: {'floor' if is_floor else 'ceiling'} for {first}"

    def _level(self, given: Any, like: Tensor, group_count: int) -> Tensor:
        if isinstance(given, Real):
            level = like.new_full((), float(given))
        else:
            level = as_tensor(given, "A bound", like.device).detach().to(like)
        if level.shape not in (
            (),
            (group_count,),
            (self._quantities, 1),
            (self._quantities, group_count),
        ):
            raise ValueError(
                f"A bound must be a number, or have the shape ({group_count},) for the groups, or "
                f"({self._quantities}, 1) or ({self._quantities}, {group_count}) for the classes "
                f"too, but its shape is {tuple(level.shape)}."
            )
        is_valid = (level >= 0) & (level <= 1) if self._is_rate else level.isfinite()
        insist(is_valid, "A bound must be finite, and for a rate it must lie in 0 to 1.")
        return level
