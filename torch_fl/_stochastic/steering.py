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
from .law import CEILING, Conditions, Controller, Gains
from .load import Load
from .sample_law import SampleController
from .strides import Strides
from .verdict import Verdict

SHORT_RUN = 300  # steps: the length of a run whose pace is 1
SLOWEST, FASTEST = 0.25, 2.0
UNHURRIED, WARMING = 1.0, 0.5  # the highest pace at a constant rate, and at a rising one
MARGIN = 2.2  # standard errors, of a mean over all the steps so far
_STALE = 16  # a coupling over the number of entries shows that rows have grown since their probes
_FAR = 100  # steps at full speed


@dataclass
class Steering:
    """Constraints are kept by name, so one that vanishes and returns carries on."""

    controllers: dict[str, Controller] = field(default_factory=dict)
    samplers: dict[str, SampleController] = field(default_factory=dict)
    time: int = 0
    peak_lr: float = 0.0
    active: int = 0  # entries in the last step
    force: float = 0.0  # the rms of their |λ| ‖J‖
    load: Load = field(default_factory=Load)
    strides: Strides = field(default_factory=Strides)
    # By name, what makes up for the micro-batches that lack a constraint, if it is not 1.
    boosts: dict[str, float] = field(default_factory=dict)
    probe_scale: float = 1.0  # the caller's, so that probes underflow no more than gradients do
    headroom: float = 1.0  # less a margin, once they have overflowed
    # These come from probes.
    # Each tensor's mean |∇f|, over ‖∇f‖.
    objective_slopes: Array = field(default_factory=lambda: np.zeros(0))
    coupling: float = 0.0  # 0 until it is measured
    coupling_at: int = 0

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Steering:
        """The inverse of `dataclasses.asdict`."""
        steering = cls(**saved)
        steering.strides, steering.load = Strides(**saved["strides"]), Load(**saved["load"])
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
        lr, load, time = max(rates_of(groups)), self.load, self.time + 1
        peak, active = max(self.peak_lr, lr, 1e-30), max(self.active, 1)
        decay = lr / peak if lr < (1 - 1e-6) * peak else 1.0  # less than that may be rounding
        # A decaying rate tells roughly how long the run will be. Otherwise its age is all we know.
        length = time / math.sqrt(1 - decay or 1)
        is_rising = lr > (1 + 1e-6) * self.peak_lr
        fastest = FASTEST if decay < 1 else WARMING if is_rising else UNHURRIED
        return Conditions(
            move=peak * self.strides.overall,
            decay=decay,
            pace=min(max(SHORT_RUN / length, SLOWEST), fastest),
            coupling=min(max(self.coupling, 1), max(active, _STALE)) if self.coupling else active,
            active=active,
            momentum=momentum_of(groups),
            has_top_speed=0.7 < self.strides.overall < 1.5 and not self.strides.has_grown,
            pull=load.pull if self.strides.has_grown else load.unit,
            force=self.force,
            ceiling=CEILING * load.scale,
            leak=load.leak(decay),
            margin=MARGIN * (1 - decay) * (1 + 0.6 * math.log(active)) / math.sqrt(time),
        )

    def shrinkage(self, now: Conditions) -> float:
        """What the gradient is divided by. It is 1 unless the optimizer's steps grow with it."""
        is_needed = self.strides.has_grown and self.active
        return self.load.shrinkage(now.decay, now.move) if is_needed else 1.0

    def is_far(self, move: float, history: History) -> bool:
        """Whether some violation is many steps away."""
        for name, own in self.controllers.items():
            equality = history.constraints.get(name, {}).get("equality")
            excess = np.abs(own.last) if equality else own.last
            if (excess > _FAR * move * own.gauge.scales(len(excess))[0]).any():
                return True
        return bool(self.samplers)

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
        layout, self.active, squares = reading.layout, 0, 0.0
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
            squares += own.gauge.squared_force(multipliers[at])
        for part in reading.samples:
            self.samplers[part.name] = sampler = self.sampler(part.name)
            every = history.kept(part.name, (part.size,), part.equality)["multiplier"]
            self.active += sampler.update(every, part, gain, now)
        self.time, self.force = self.time + 1, math.sqrt(squares / max(self.active, 1))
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
        calm = math.sqrt(self.load.mean_square) / (load + 1e-100)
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
        self.peak_lr = max(self.peak_lr, *rates_of(groups))
        beta = float(groups[0].get("betas", (0.999,))[-1])
        self.load.note(norm, min(self.time, 1 / (1 - beta)))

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
    return min(max(map(_momentum, groups)), 0.999)


def _momentum(group: dict[str, Any]) -> float:
    """Under the names that torch's schedulers know it by."""
    betas = [float(beta or 0) for beta in group.get("betas") or [group.get("momentum")]]
    if group.get("eps") or len(betas) == 1 or betas[-1] > 0.995:
        return betas[0]
    # With no eps, nothing is divided by a second moment: each beta is a momentum, as in Lion.
    return 1 - len(betas) / sum(1 / (1 - beta) for beta in betas)
