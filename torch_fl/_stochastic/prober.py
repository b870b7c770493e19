"""The extra backward passes from which the law takes its scales. Only their norms are kept."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._autograd.rows import Seeds
from .._constraints.evaluation import Evaluation
from .._constraints.layout import Block
from .._constraints.samples import Observations, Samples
from .._parameters.space import Space
from .._step.history import History
from .._types import Array, Indices, Mask
from . import schedule
from .calls import Reading
from .schedule import COUPLING, OBJECTIVE, WHOLE, Candidate, Probe
from .steering import Steering

_PASS_ELEMENTS = 2**16  # a batch of probes this small costs little more than one


@dataclass
class Prober:
    steering: Steering
    history: History
    space: Space

    def due(self, evaluation: Evaluation, every: int | None) -> list[Probe]:
        steering, time = self.steering, self.steering.time + 1
        dense = [(b, steering.controller(b)) for b in evaluation.layout.blocks if b.size]
        indexed = [(part.name, steering.sampler(part.name)) for part in evaluation.samples]
        is_new = any(c.gauge.is_new for _, c in dense) or any(s.gauge.is_new for _, s in indexed)
        if not (every or is_new or schedule.is_routine(time)):
            return []
        candidates = [
            Candidate(b.name, own.age + 1, own.gauge, own.gauge.any_in_cohort(self._active(b)))
            for b, own in dense
        ]
        candidates += [Candidate(n, own.age + 1, own.gauge, np.ones(1, bool)) for n, own in indexed]
        if every:
            return schedule.all_of_them(candidates, every)
        room = max(_PASS_ELEMENTS // max(self.space.whole_size, evaluation.layout.size), 1)
        objective_at = 0 if steering.load.is_rising else steering.load.measured_at
        shared_at = np.array([objective_at, steering.coupling_at])
        return schedule.one_pass(candidates, time, shared_at, room)

    def seeds(
        self, due: list[Probe], evaluation: Evaluation, scale: float
    ) -> tuple[list[Tensor], Seeds]:
        """The sources, and their weights in each probe."""
        layout, samples, share = evaluation.layout, evaluation.samples, evaluation.share_on_device
        sources = [evaluation.loss, *evaluation.all_sources]
        shares = [None, *(share if share is None else share[at] for at in layout.entries)]
        shares += [torch.from_numpy(part.share) for part in samples]
        scales = [scale, *(scale * self.steering.boosts.get(name, 1) for name in evaluation.names)]

        def of_span(span: slice) -> list[Tensor | None]:
            tables = [[np.full(1, probe.what == OBJECTIVE) for probe in due[span]]]
            tables += [[self.block_seeds(p, block) for p in due[span]] for block in layout.blocks]
            tables += [[self._sample_seeds(p, part) for p in due[span]] for part in samples]
            matrices: list[Tensor | None] = []
            columns = zip(map(np.array, tables), scales, shares, sources, strict=True)
            for table, factor, own, source in columns:
                matrix = torch.from_numpy(table * factor).to(source)
                is_needed = table.any() or self.space.sharded  # shards take every pass together
                matrices.append(
                    (matrix if own is None else matrix * own.to(source)) if is_needed else None
                )
            return matrices

        return sources, of_span

    def weigh(self, probe: Probe, reading: Reading) -> float:
        """Σ seed² over what was observed; for the coupling, each times its row's energy."""
        total, is_coupling = 0.0, probe.what == COUPLING
        for block, seen in zip(reading.layout.blocks, reading.seen.values(), strict=True):
            if is_coupling or block.name == probe.name:
                energy = self._energy(block) if is_coupling else 1
                total += float((self.block_seeds(probe, block) ** 2 * energy) @ seen.observed)
        for part in reading.samples:
            energy = self.steering.sampler(part.name).gauge.energy[0] if is_coupling else 1
            total += float((self._sample_seeds(probe, part) ** 2).sum() * energy)
        return total

    def absorb(self, probe: Probe, norms: Array, weight: float, shares: Array) -> None:
        """Learn from a probe's `norms`, given what `weigh` said of it before the step."""
        steering, (sums, squares) = self.steering, norms
        if probe.what == OBJECTIVE:
            size, sizes = self.space.whole_size, np.maximum(self.space.whole_sizes, 1)
            # The floors stand in where the objective does not reach, or has no gradient at all.
            norm = math.sqrt(squares.sum() + 1e-16 * size)
            steering.objective_slopes = (sums / sizes + 0.01 * sums.sum() / size + 1e-8) / norm
            is_far = steering.is_far(steering.peak_lr * steering.strides.overall, self.history)
            steering.load.note_pull(norm, steering.time, is_far)
        elif probe.what == COUPLING:
            if weight > 0:
                change = float(squares @ shares) / weight - steering.coupling
                steering.coupling += change * (0.3 if steering.coupling else 1)
            steering.coupling_at = steering.time
        else:
            root = math.sqrt(weight) or math.inf
            lengths = np.array([sums, squares / root, sums * steering.objective_slopes]) / root
            own = steering.samplers.get(probe.name) or steering.controllers[probe.name]
            own.gauge.absorb(probe.what if probe.what >= 0 else None, lengths @ shares, own.age)

    def _active(self, block: Block) -> Mask:
        multipliers = self.history.multipliers(block.name, block.size)
        return self.steering.controller(block).is_active(multipliers, block.equality)

    def _energy(self, block: Block) -> Array:
        gauge = self.steering.controller(block).gauge
        return gauge.energy[gauge.cohorts(block.size)]

    def block_seeds(self, probe: Probe, block: Block) -> Array:
        own = self.steering.controller(block)
        if probe.what == COUPLING:  # the values' last change is a step of the power method on G
            energy = self._energy(block)
            return self._active(block) * own.change / np.where(energy > 0, energy, np.inf)
        if probe.name != block.name or probe.what == OBJECTIVE:
            return np.zeros(block.size)
        chosen = probe.what == WHOLE or own.gauge.cohorts(block.size) == probe.what
        return chosen * _scatter(np.arange(block.size), self.steering.time)

    def _sample_seeds(self, probe: Probe, part: Samples | Observations) -> Array:
        sampler = self.steering.sampler(part.name)
        counts = sampler.holds(self.history.multipliers(part.name, part.size, part.ids))
        if probe.what == COUPLING:
            errors = part.values if part.equality else part.values.clip(0)
            return counts * errors / (float(sampler.gauge.energy[0]) or math.inf)
        is_mine = probe.name == part.name and probe.what != OBJECTIVE
        return is_mine * counts * _scatter(part.ids, self.steering.time)


def _scatter(ids: Indices, time: int) -> Array:
    """Random signs, and sizes from 0.5 to 1.5 so that opposite rows do not cancel.

    They come from a hash, so an entry gets the same number in every call and process of a step.
    """
    mixed = (ids.astype(np.uint64) + np.uint64(time * 2654435761)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ mixed >> np.uint64(32)) * np.uint64(0xD6E8FEB86659FD93)
    uniform = mixed / 2.0**63 - 1
    return uniform + np.copysign(0.5, uniform)
