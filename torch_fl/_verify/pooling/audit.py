"""The sums of all the constraints and of the loss on one data set, at fixed weights."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from torch_fl._bounds.bound import Bound
from torch_fl._core.constraints.constraint import Constraint
from torch_fl._core.constraints.scores import ambiguous_scores

from ..verdict import Verdict
from .bound_pool import BoundPool
from .indexed_pool import IndexedPool
from .pool import Listed, Pool, changed
from .readings import Readings, Standard
from .tensor_pool import TensorPool

_SAME_TOTALS = 1e-5  # other batch sizes round a model's outputs in other ways


class Audit:
    """Collects batches into a pool for each constraint, whose size does not grow with the data.

    Args:
        is_margin: the data steers the model, so that `confidence` vouches for nothing.
    """

    def __init__(
        self,
        confidence: float | None = None,
        tolerance: float | None = None,
        is_margin: bool = False,
    ) -> None:
        if confidence is not None and not 0.5 <= confidence < 1:
            raise ValueError(f"confidence must be in [0.5, 1), such as 0.95, not {confidence}.")
        if tolerance is not None and not 0 <= tolerance < np.inf:
            raise ValueError(f"tolerance must be finite and >= 0, not {tolerance}.")
        self.confidence = confidence
        self.tolerance = tolerance
        self.is_margin = is_margin
        self._risk: float | None = None  # of each entry, if it is not a share of the whole
        self.pools: dict[str, Pool] = {}
        self.soft: set[str] = set()
        self.batches = 0
        self.loss_total = 0.0
        self.loss_rows = 0

    def blank(self) -> "Audit":
        """Return an empty audit with the same settings."""
        return Audit(self.confidence, self.tolerance, self.is_margin)

    def at_risk(self, risk: float) -> "Audit":
        """Return a view of the same sums, in which each entry's interval has this risk."""
        view = copy.copy(self)
        view._risk = risk
        return view

    def note(self, constraints: Listed) -> None:
        """Add one batch's constraints, as `on_the_host` returns them."""
        self.batches += 1
        for name, constraint, equality in constraints:
            if name not in self.pools:
                self.pools[name] = self._new_pool(name, constraint, equality)
            if self.pools[name].equality != equality:
                raise changed(name)
            if constraint.soft:
                self.soft.add(name)
            self.pools[name].note(constraint)

    def note_loss(self, mean: float, rows: int) -> None:
        """Add one batch's mean loss, with the weight `rows`."""
        if rows:
            self.loss_total += mean * rows
            self.loss_rows += rows

    def finish(self) -> None:
        """Pool the batches that were held back. Call it before reading or merging."""
        for pool in self.pools.values():
            pool.flush()

    def merge(self, other: "Audit") -> None:
        """Take over a finished audit of more data."""
        self.batches += other.batches
        self.loss_total += other.loss_total
        self.loss_rows += other.loss_rows
        self.soft |= other.soft
        for name, pool in other.pools.items():
            known = self.pools.setdefault(name, pool)
            if known is pool:
                continue
            if (known.form, known.equality) != (pool.form, pool.equality):
                raise changed(name)
            known.merge(pool)

    def agrees_with(self, other: "Audit") -> bool:
        """Return whether it has the same totals, so that leaving one out would change no value."""
        if self.pools.keys() != other.pools.keys() or self.samples != other.samples:
            return False
        for name, pool in self.pools.items():
            ours = pool.totals()
            theirs = other.pools[name].totals()
            if ours.shape != theirs.shape:
                return False
            if not np.allclose(ours, theirs, _SAME_TOTALS, _SAME_TOTALS / 100, equal_nan=True):
                return False
        return True

    def has_the_form_of(self, other: "Audit") -> bool:
        """Return whether both have the same constraints, in the same order."""
        ours = [(name, pool.form) for name, pool in self.pools.items()]
        theirs = [(name, pool.form) for name, pool in other.pools.items()]
        return ours == theirs

    def refuse_ambiguous_scores(self) -> None:
        for name, pool in self.pools.items():
            if isinstance(pool, BoundPool) and pool.evidence.is_ambiguous:
                raise ambiguous_scores(f"All scores of constraint {name!r} lie in 0 to 1")

    @property
    def samples(self) -> int:
        """The most that any constraint has counted."""
        return max((pool.samples for pool in self.pools.values()), default=0)

    @property
    def loss(self) -> float:
        return self.loss_total / self.loss_rows if self.loss_rows else math.nan

    @property
    def standard(self) -> Standard:
        """How strictly to judge. Bonferroni's rule divides the risk evenly among the entries."""
        if self._risk is not None:
            return Standard(self._risk, self.tolerance, self.is_margin)
        entries = sum(pool.size for pool in self.pools.values())
        risk = 0 if self.confidence is None else (1 - self.confidence) / max(entries, 1)
        return Standard(risk, self.tolerance, self.is_margin)

    @np.errstate(all="ignore")  # empty cells give NaN, which the statuses allow for
    def readings(self) -> dict[str, Readings]:
        standard = self.standard
        return {
            name: replace(pool.readings(standard), soft=name in self.soft)
            for name, pool in self.pools.items()
        }

    def verdict(self) -> Verdict:
        return Verdict(self.readings(), self.confidence, self.samples, self.is_margin)

    def _new_pool(self, name: str, constraint: Constraint, equality: bool) -> Any:
        if isinstance(constraint, Bound):
            needs_intervals = self.confidence is not None
            return BoundPool(name, constraint, equality, needs_intervals, steers=self.is_margin)
        if constraint.index is not None:
            return IndexedPool(name, constraint, equality)
        return TensorPool(name, constraint, equality)


def samples_in(constraints: Listed) -> int:
    """Return the most samples that one batch's constraints count, or 0 if none of them tells."""
    counts = [0]
    for _, constraint, _ in constraints:
        if isinstance(constraint, Bound):
            counts.append(len(constraint._tally.groups.members))
        elif constraint.index is not None:
            counts.append(constraint.value.numel())
        elif isinstance(constraint.samples, int):
            counts.append(constraint.samples)
    return max(counts)
