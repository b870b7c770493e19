"""The law's state beside the multipliers, and its step over all constraints."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._constraints.layout import Block
from .._parameters.space import Groups, Space
from .._step.history import History
from .._types import Array, Mask
from .calls import Reading
from .forecast import Forecast
from .gauge import Gauge
from .law import Conditions, Controller, Gains
from .sample_law import SampleController
from .strides import Strides
from .verdict import Verdict

FOLLOW = 0.2  # the load is at least this share of the typical gradient
SHORT_RUN = 400  # steps; a longer run has a lower pace, in proportion,
SLOWEST = 0.2  # down to this


@dataclass
class Steering:
    """Constraints are kept by name, so one that vanishes and returns carries on."""

    controllers: dict[str, Controller] = field(default_factory=dict)
    samplers: dict[str, SampleController] = field(default_factory=dict)
    time: int = 0
    peak_lr: float = 0.0
    active: int = 0  # entries in the last step
    mean_square: float = 0.0  # of ‖∇L‖, over as long as the optimizer remembers
    strides: Strides = field(default_factory=Strides)
    # By name, what makes up for the micro-batches that lack a constraint, if it is not 1.
    boosts: dict[str, float] = field(default_factory=dict)
    probe_scale: float = 1.0  # the caller's, so that probes underflow no more than gradients do
    headroom: float = 1.0  # less a margin, once they have overflowed
    # These come from probes.
    objective_norm: float = 0.0  # a mean of ‖∇f‖
    # Each tensor's mean |∇f|, over ‖∇f‖.
    objective_slopes: Array = field(default_factory=lambda: np.zeros(0))
    objective_at: int = 0  # the step of its last probe
    coupling: float = 0.0  # 0 until it is measured
    coupling_at: int = 0

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Steering:
        """The inverse of `dataclasses.asdict`. Format 2 has no strides."""
        steering = cls(**saved)
        steering.strides = Strides(**saved.get("strides", {}))
        steering.controllers, steering.samplers = {}, {}
        for name, fields in saved["controllers"].items():
            kinds = {"gauge": Gauge, "verdict": Verdict, "forecast": Forecast}
            parts = {key: kind(**fields[key]) for key, kind in kinds.items()}
            steering.controllers[name] = Controller(**{**fields, **parts})
        for name, fields in saved["samplers"].items():
            steering.samplers[name] = SampleController(
                **{**fields, "gauge": Gauge(**fields["gauge"])}
            )
        return steering

    def controller(self, block: Block) -> Controller:
        return self.controllers.get(block.name) or Controller.blank(block.size)

    def sampler(self, name: str) -> SampleController:
        return self.samplers.get(name) or SampleController.blank()

    def conditions(self, groups: Groups) -> Conditions:
        lr, momentum = max(rates_of(groups)), momentum_of(groups)
        peak, active = max(self.peak_lr, lr, 1e-30), max(self.active, 1)
        load = max(self.objective_norm, FOLLOW * math.sqrt(self.mean_square))
        # A decaying rate tells roughly how long the run will be. Otherwise its age is all we know.
        length = (self.time + 1) / math.sqrt(1 - lr / peak or 1)
        pace = min(max(SHORT_RUN / length, SLOWEST), 1)
        coupling = max(self.coupling, 1) if self.coupling else active
        shared = pace, load, coupling, active, momentum, self.objective_norm
        return Conditions(lr, peak, *shared, self.strides.overall)

    def shares(self, groups: Groups, space: Space) -> Array:
        """How far each tensor moves, beside one at the highest rate and the overall stride."""
        rates = np.array(rates_of(groups))
        return rates[space.group_numbers] / rates.max() * self.strides.shares()

    def advance(
        self,
        reading: Reading,
        used: dict[str, Gains],
        history: History,
        now: Conditions,
        gain: float,
    ) -> tuple[Array, Mask]:
        """Return the layout's next multipliers and unmet entries. Indexed ones move in place."""
        layout, self.active = reading.layout, 0
        multipliers, unmet = np.zeros(layout.size), np.zeros(layout.size, bool)
        for block, at in zip(layout.blocks, layout.entries, strict=True):
            self.controllers[block.name] = own = self.controller(block)
            running, seen, gains = reading.seen[block.name]
            gains = np.where(np.isnan(gains), gain, gains)
            multipliers[at] = own.update(
                used[block.name], block.equality, running[-1], seen, gains, now
            )
            if len(running) > 1 or own.forecast.calls > 1:
                own.forecast = own.forecast.learn(running, seen)
            unmet[at] = own.verdict.unmet
            self.active += int(np.count_nonzero(own.is_active(multipliers[at], block.equality)))
        for part in reading.samples:
            self.samplers[part.name] = sampler = self.sampler(part.name)
            every = history.kept(part.name, (part.size,), part.equality)["multiplier"]
            self.active += sampler.update(every, part, gain, now)
        self.time, self.peak_lr = self.time + 1, now.peak_lr
        return multipliers, unmet

    def note_strides(
        self, seen: Array | None, load: float, sizes: list[int], momentum: float
    ) -> None:
        self.strides.steps += 1
        if seen is not None and self.strides.absorb(seen, sizes):
            gauges = [own.gauge for own in self.controllers.values()]
            for gauge in gauges + [own.gauge for own in self.samplers.values()]:
                gauge.discount()  # its first probe took all strides for equal
        # Momentum damps a gradient that alternates, and an unusually small one moves less.
        calm = math.sqrt(self.mean_square) / (load + 1e-100)
        self.strides.hidden = (1 + momentum) / (1 - momentum) * (calm if calm > 1 else 1)

    def note_calls(self, reading: Reading, averaged: int) -> None:
        """The caller weighs all calls alike. Each occurrence of a sample counts in full."""
        counts = {name: len(own.running) for name, own in reading.seen.items()}
        for name, count in (counts | {part.name: 1 for part in reading.samples}).items():
            if averaged > count:
                self.boosts[name] = averaged / count
            else:
                self.boosts.pop(name, None)

    def note_load(self, norm: float, groups: Groups) -> None:
        if math.isfinite(norm):
            memory = 1 - float(groups[0].get("betas", (0.999,))[-1])
            self.mean_square += (norm**2 - self.mean_square) * max(1 / self.time, memory)

    def note_scale(self, scale: float, has_overflowed: bool) -> None:
        self.headroom /= 16 if has_overflowed else 1
        self.probe_scale = 2 ** math.floor(math.log2(max(scale, 1))) * self.headroom


def rates_of(groups: Groups) -> list[float]:
    """An optimizer that sets its own rate shows that in its stride."""
    return [1.0 if (lr := group.get("lr")) is None else float(lr) for group in groups]


def sign_of(groups: Groups) -> int:
    """Of the constraints' part in `.grad`, which is negated as a whole under `maximize`."""
    ways = {bool(group.get("maximize")) for group in groups}
    if len(ways) > 1:
        raise ValueError(
            "Under constraints, maximize must be the same in all parameter groups, as they "
            "share one Lagrangian. Give the other player an optimizer of its own."
        )
    return -1 if ways.pop() else 1


def momentum_of(groups: Groups) -> float:
    """Under the names that torch's schedulers know it by."""
    each = (float(group.get("betas", [group.get("momentum")])[0] or 0) for group in groups)
    return min(max(each), 0.999)
