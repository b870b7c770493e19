"""What an audit keeps of one constraint: sums whose size does not depend on the data's."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy.sparse import csr_array
from torch import Tensor

from torch_fl._core.constraints.constraint import Constraint
from torch_fl._core.types import Array, Indices

from .readings import Readings, Standard

Listed = list[tuple[str, Constraint, bool]]  # each constraint's name, itself, and if an equality


class Demands(NamedTuple):
    """What a step should achieve for one constraint.

    Entry e asks for `excess[e]` ≤ 0, or = 0. Its gradient is that of (`mix()` @ terms)[e].
    """

    excess: Array
    mix: Callable[[], csr_array]


class Source(NamedTuple):
    """One batch's part in a pool: term `terms[i]` gains `weights[i]` · `values[places[i]]`."""

    values: Tensor  # with the graph
    terms: Indices
    places: Indices  # in the flattened values
    weights: Array


class Pool(Protocol):
    """The sums of one constraint over batches.

    Its terms are the means or values whose gradients are taken. Entries are combinations of them.
    """

    form: Any  # all that must agree between batches
    equality: bool
    samples: int  # that it has counted, or 0 if its constraint does not tell
    has_stand_in: bool  # whether it follows a smooth value beside the measured one

    @property
    def size(self) -> int:
        """The number of its readings."""

    def note(self, constraint: Constraint) -> None:
        """Take one batch."""

    def flush(self) -> None:
        """Take whatever was held back."""

    def merge(self, other: Self) -> None:
        """Take over a flushed pool of other data."""

    def totals(self) -> Array:
        """Return numbers that agree between two pools of the same data."""

    def readings(self, standard: Standard) -> Readings:
        """Return each entry's value and interval."""

    def demands(self, readings: Readings, standard: Standard) -> Demands:
        """Return how far a step has to move each entry."""

    def source(self, constraint: Constraint) -> Source:
        """Return one batch's part in the terms, with its graph."""

    def stand_in_change(self, earlier: Self) -> Array:
        """Return how far the terms' stand-ins have moved since a pool of other weights."""


class Places(Sequence[str]):
    """The names of a tensor's entries, such as "[2, 0]", made only when they are asked for."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape

    def __len__(self) -> int:
        return int(np.prod(self._shape))

    def __getitem__(self, entry: Any) -> Any:
        place = np.unravel_index(range(len(self))[entry], self._shape)
        return str([int(index) for index in place]) if place else ""

    def __reduce__(self) -> tuple[Any, ...]:
        """A saved verdict holds plain text."""
        return list, (list(self),)


def changed(name: str) -> ValueError:
    return ValueError(
        f"Constraint {name!r} changed its shape, kind, groups or limits between two batches. Keep "
        "them fixed. Values for each sample need mean_bound(values, ...) to bound their mean, or "
        "Constraint(values, index=, size=) to bound each one."
    )
