"""FLAdam's state beside Adam's moments and the multipliers, and the law over all constraints."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._constraints.evaluation import Evaluation
from .._constraints.layout import Block
from .._step.history import History
from .._step.point import Point
from .._types import Array, Mask
from .forecast import Forecast
from .gauge import Gauge
from .law import Conditions, Controller, Gains
from .sample_law import SampleController
from .verdict import Verdict

FOLLOW = 0.2  # the load is at least this share of Adam's typical gradient
SHORT_RUN = 400  # steps; a longer run has a lower pace, in proportion,
SLOWEST = 0.2  # down to this


class Call(NamedTuple):
    """What one `backward` call saw of a constraint, and how it answered."""

    name: str
    values: Array
    gains: Gains


@dataclass
class Steering:
    """Constraints are kept by name, so one that vanishes and returns carries on."""

    controllers: dict[str, Controller] = field(default_factory=dict)
    samplers: dict[str, SampleController] = field(default_factory=dict)
    time: int = 0
    peak_lr: float = 0.0
    active: int = 0  # entries in the last step
    mean_square: float = 0.0  # of ‖∇L‖, over as long as Adam remembers
    # These come from probes.
    objective_norm: float = 0.0  # a mean of ‖∇f‖
    # Each tensor's mean |∇f|, over ‖∇f‖.
    objective_slopes: Array = field(default_factory=lambda: np.zeros(0))
    objective_at: int = 0  # the step of its last probe
    coupling: float = 0.0  # 0 until it is measured
    coupling_at: int = 0

    @classmethod
    def from_dict(cls, saved: dict[str, Any]) -> Steering:
        """The inverse of `dataclasses.asdict`."""
        steering = cls(**saved)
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

    def conditions(self, lr: float, momentum: float) -> Conditions:
        peak, active = max(self.peak_lr, lr, 1e-30), max(self.active, 1)
        load = max(self.objective_norm, FOLLOW * math.sqrt(self.mean_square))
        # A decaying rate tells roughly how long the run will be. Otherwise its age is all we know.
        length = (self.time + 1) / math.sqrt(1 - lr / peak or 1)
        pace = min(max(SHORT_RUN / length, SLOWEST), 1)
        coupling = max(self.coupling, 1) if self.coupling else active
        return Conditions(lr, peak, pace, load, coupling, active, momentum, self.objective_norm)

    def gains(self, evaluation: Evaluation, history: History, now: Conditions) -> list[Gains]:
        return [
            self.controller(block).gains(history.multipliers(block.name, block.size), now)
            for block in evaluation.layout.blocks
        ]

    def weights(self, evaluation: Evaluation, calls: list[Call]) -> Array:
        """Of the layout's entries, given all of this step's calls so far."""
        layout, weights = evaluation.layout, np.zeros(evaluation.layout.size)
        for block, at in zip(layout.blocks, layout.entries, strict=True):
            own = [call for call in calls if call.name == block.name]
            whole = self.controller(block).forecast.whole([call.values for call in own])
            weights[at] = own[-1].gains.weights(whole, block.equality)
        return weights

    def advance(
        self, point: Point, history: History, now: Conditions, gain: float, memory: float
    ) -> tuple[Array, Mask]:
        """Return the layout's next multipliers and unmet entries. Indexed ones move in place."""
        layout, gains, self.active = point.layout, point.gain(gain), 0
        multipliers, unmet = np.zeros(layout.size), np.zeros(layout.size, bool)
        calls: dict[str, list[Call]] = {}
        for call in point.extras:
            calls.setdefault(call.name, []).append(call)
        for block, at in zip(layout.blocks, layout.entries, strict=True):
            self.controllers[block.name] = own = self.controller(block)
            seen, used = point.observed[at], calls[block.name][-1].gains
            multipliers[at] = own.update(
                used, block.equality, point.values[at], seen, gains[at], now
            )
            parts = [call.values for call in calls[block.name]]
            if len(parts) > 1 or own.forecast.calls > 1:
                own.forecast = own.forecast.learn(parts, seen)
            unmet[at] = own.verdict.unmet
            self.active += int(np.count_nonzero(own.is_active(multipliers[at], block.equality)))
        for part in point.samples:
            self.samplers[part.name] = sampler = self.sampler(part.name)
            every = history.kept(part.name, (part.size,), part.equality)["multiplier"]
            self.active += sampler.update(every, part, gain, now)
        self.time, self.peak_lr = self.time + 1, now.peak_lr
        self.mean_square += (point.gradient_norm**2 - self.mean_square) * max(1 / self.time, memory)
        return multipliers, unmet


def weights_on_device(evaluation: Evaluation, gains: list[Gains]) -> Tensor:
    """`Steering.weights` for a step's only call, from values that the host has not seen."""
    values, layout, parts = evaluation.shown, evaluation.layout, []
    for block, at, own in zip(layout.blocks, layout.entries, gains, strict=True):
        table = torch.from_numpy(np.array(own)).to(values)
        parts.append(Gains(*table.unbind()).weights(values[at], block.equality))
    weights = parts[0] if len(parts) == 1 else torch.cat([values[:0], *parts])
    return weights if evaluation.seen is None else weights * evaluation.seen


def calls_of(evaluation: Evaluation, gains: list[Gains]) -> list[Call]:
    layout = evaluation.layout
    named = zip(layout.names, layout.entries, gains, strict=True)
    return [Call(name, evaluation.values[at], own) for name, at, own in named]
