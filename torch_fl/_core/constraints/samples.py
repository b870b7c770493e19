"""Indexed constraints, of which a batch shows a few entries. Nothing here grows with their size."""

from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..types import Array, Indices, Mask
from .constraint import Constraint
from .limits import check_indexed_size


class Observations(NamedTuple):
    """An entry that occurs twice is observed twice."""

    name: str
    size: int
    equality: bool
    may_miss: float
    ids: Indices
    values: Array
    gains: Array  # NaN where the optimizer's applies
    soft: bool


def joined(parts: list[Observations]) -> list[Observations]:
    """One for each name, from several calls or processes."""
    whole: dict[str, Observations] = {}
    for part in parts:
        earlier = whole.setdefault(part.name, part)
        if earlier is part:
            continue
        if earlier[:4] != part[:4]:
            raise ValueError(
                f"Constraint {part.name!r} changed its size, kind or may_miss between two "
                "backward calls of one step. Keep them fixed, or use another name."
            )
        whole[part.name] = part._replace(
            ids=np.concatenate([earlier.ids, part.ids]),
            values=np.concatenate([earlier.values, part.values]),
            gains=np.concatenate([earlier.gains, part.gains]),
        )
    return list(whole.values())


@dataclass
class Samples:
    """This process's part of one call, with a number for each element of `source`."""

    name: str
    size: int
    equality: bool
    may_miss: float
    soft: bool
    source: Tensor
    ids: Indices
    values: Array
    gains: Array
    share: Array  # of each element in this process's gradient: 0 where it is unobserved

    def observations(self) -> Observations:
        seen = self.share > 0
        numbers = self.ids[seen], self.values[seen], self.gains[seen], self.soft
        return Observations(self.name, self.size, self.equality, self.may_miss, *numbers)


def checked_index(name: str, constraint: Constraint, observed: Mask) -> tuple[int, Indices]:
    size = constraint.size
    given = constraint.index
    if not isinstance(size, Integral) or size < 1:
        raise ValueError(
            f"Constraint {name!r} has an index, so it needs size=, the whole number of its "
            f"entries, but got {size!r}."
        )
    check_indexed_size(name, int(size))
    ids = given.detach().cpu().numpy() if isinstance(given, Tensor) else np.asarray(given)
    if ids.size and ids.dtype.kind not in "iu":
        raise TypeError(f"The index of constraint {name!r} must hold integers, not {ids.dtype}.")
    if ids.squeeze().shape != tuple(n for n in constraint.value.shape if n != 1):
        raise ValueError(
            f"Constraint {name!r} has shape {tuple(constraint.value.shape)}, but its index= has "
            f"shape {ids.shape}. Give each value one index."
        )
    ids = np.where(observed, ids.ravel(), 0).astype(np.intp)  # padding may have any index
    outside = ids[(ids < 0) | (ids >= size)]
    if len(outside):
        raise ValueError(
            f"Constraint {name!r} has the index {outside[0]}, out of range for size={size}. "
            f"Number its entries from 0 to {int(size) - 1}, or raise size."
        )
    return int(size), ids
