"""Where a model stands on its bounds, by one evaluation set or by several."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torch_fl._core.summary.ranking import ranked
from torch_fl._core.types import Mask


class Coverage(NamedTuple):
    """The entries of one bound for which an evaluation set gave a value."""

    bound: str  # as a message names it, such as "constraint 'gap'"
    is_seen: Mask
    entries: Sequence[str]
    remedy: str  # for an entry that was not seen

    @classmethod
    def of_whole(cls, bound: str, is_seen: bool, remedy: str) -> "Coverage":
        return cls(bound, np.array([is_seen]), [""], remedy)


class EvaluationStanding(NamedTuple):
    violation: float  # the largest of the hard bounds', or 0
    soft_violation: float
    coverages: list[Coverage]

    def gaps(self) -> Iterator[Coverage]:
        """Yield the bounds that lack a value for some entry."""
        return (coverage for coverage in self.coverages if not coverage.is_seen.all())

    @property
    def is_met(self) -> bool:
        return not (self.violation or self.soft_violation or list(self.gaps()))

    def score(self, loss: float) -> float:
        return ranked(loss, self.violation, self.is_met, self.soft_violation)


def joined(standings: list[EvaluationStanding]) -> EvaluationStanding:
    """Return the standing on all sets: an entry must be seen in one, and be outside in none."""
    coverages = [coverage for standing in standings for coverage in standing.coverages]
    seen_bounds = {coverage.bound for coverage in coverages if coverage.is_seen.any()}
    merged: dict[tuple[str, int], Coverage] = {}
    for coverage in coverages:
        if coverage.bound in seen_bounds and not coverage.is_seen.any():
            continue  # this set does not concern the bound, and may not know its size
        key = (coverage.bound, len(coverage.is_seen))
        earlier = merged.get(key, coverage)
        merged[key] = coverage._replace(is_seen=coverage.is_seen | earlier.is_seen)
    return EvaluationStanding(
        violation=max((standing.violation for standing in standings), default=0.0),
        soft_violation=max((standing.soft_violation for standing in standings), default=0.0),
        coverages=list(merged.values()),
    )
