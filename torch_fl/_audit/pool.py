"""What an audit keeps of one constraint: sums whose size does not depend on the data's."""

from typing import Any, NamedTuple, Protocol, Self

from scipy.sparse import csr_array
from torch import Tensor

from .._constraints.constraint import Constraint
from .._types import Array
from .readings import Readings


class Demands(NamedTuple):
    """Entry e asks for `excess[e]` ≤ 0, or = 0, and its gradient is that of (`mix` @ terms)[e]."""

    excess: Array
    mix: csr_array


class Pool(Protocol):
    form: Any  # all that must agree between batches
    equality: bool

    @property
    def size(self) -> int:
        """The number of its readings."""

    def note(self, constraint: Constraint, size: int) -> None:
        """Take one batch, of `size` samples."""

    def flush(self) -> None:
        """Take whatever was held back."""

    def merge(self, other: Self) -> None: ...

    def readings(self, risk: float, tolerance: float | None) -> Readings:
        """Each end of each interval is passed with the chance `risk`."""

    def demands(self, readings: Readings, risk: float) -> Demands: ...

    def source(self, constraint: Constraint, size: int) -> tuple[Tensor, csr_array]:
        """A tensor, and a map from it to this batch's part in the terms of the whole data."""


def changed(name: str) -> ValueError:
    return ValueError(
        f"Constraint {name!r} changed its shape, kind, groups or limits between two batches. Keep "
        "them fixed. Values for each sample need mean_bound(values, ...) to bound their mean, or "
        "Constraint(values, index=, size=) to bound each one."
    )
