"""All the constraints on one data set, while the parameters stand still."""

from dataclasses import replace

import numpy as np

from .._constraints.constraint import Constraint
from .._fairness.bound import Bound
from .bound_pool import BoundPool
from .pool import Pool, changed
from .readings import Readings
from .tensor_pool import TensorPool

Listed = list[tuple[str, Constraint, bool]]  # each constraint's name, itself, and if an equality


class Audit:
    """It keeps a few sums for each entry, so its size does not grow with the data."""

    def __init__(self, confidence: float | None = None, tolerance: float | None = None) -> None:
        if confidence is not None and not 0.5 <= confidence < 1:
            raise ValueError(f"confidence must be in [0.5, 1), such as 0.95, not {confidence}.")
        if tolerance is not None and not 0 <= tolerance < np.inf:
            raise ValueError(f"tolerance must be finite and >= 0, not {tolerance}.")
        self.confidence, self.tolerance = confidence, tolerance
        self.pools: dict[str, Pool] = {}
        self.soft: set[str] = set()
        self.samples = 0

    def note(self, constraints: Listed, size: int) -> None:
        self.samples += size
        for name, constraint, equality in constraints:
            if name not in self.pools:
                self.pools[name] = (
                    BoundPool(name, constraint, equality, spread=self.confidence is not None)
                    if isinstance(constraint, Bound)
                    else TensorPool(name, constraint, equality)
                )
            if self.pools[name].equality != equality:
                raise changed(name)
            if constraint.soft:
                self.soft.add(name)
            self.pools[name].note(constraint, size)

    def finish(self) -> None:
        for pool in self.pools.values():
            pool.flush()

    def merge(self, other: "Audit") -> None:
        """Take over a finished audit of more data."""
        self.samples += other.samples
        self.soft |= other.soft
        for name, pool in other.pools.items():
            if (own := self.pools.setdefault(name, pool)) is not pool:
                if (own.form, own.equality) != (pool.form, pool.equality):
                    raise changed(name)
                own.merge(pool)

    @property
    def risk(self) -> float:
        """For each entry: the chance of a wrong "met" is shared out evenly, as Bonferroni did."""
        entries = sum(pool.size for pool in self.pools.values())
        return 0 if self.confidence is None else (1 - self.confidence) / max(entries, 1)

    def readings(self) -> dict[str, Readings]:
        risk = self.risk
        with np.errstate(all="ignore"):  # empty cells give NaN, which the statuses allow for
            each = {name: pool.readings(risk, self.tolerance) for name, pool in self.pools.items()}
        return {name: replace(own, soft=name in self.soft) for name, own in each.items()}
