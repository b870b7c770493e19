"""The mini-batch law, with one step for each batch of completions.

Advantages are scaled to the reward's, so the unit of force is known and needs no probe.
"""

import math
from typing import Any

import numpy as np
import torch

from torch_fl._core.optimizer.history import History
from torch_fl._core.optimizer.point import Outcome
from torch_fl._core.optimizer.run import Run, Scales
from torch_fl._core.types import Array
from torch_fl._minibatch import saved_law as formats
from torch_fl._minibatch.law.anti_windup import AntiWindupTuning
from torch_fl._minibatch.law.gains import conditions, gains
from torch_fl._minibatch.law.infeasibility import is_infeasible
from torch_fl._minibatch.law.lag import LagTuning
from torch_fl._minibatch.law.new_constraints import NewConstraint, extended
from torch_fl._minibatch.law.proportional import ProportionalTuning
from torch_fl._minibatch.law.reference import ReferenceTuning
from torch_fl._minibatch.law.signals import Observation
from torch_fl._minibatch.law.state import State
from torch_fl._minibatch.law.tuning import Tuning
from torch_fl._minibatch.law.update import advance
from torch_fl._minibatch.law.value_scales import without_probes

from .limits import Limits

_GAIN = 0.1


class Steering(Run):
    # A known unit needs no help from λ's own. Past the ceiling the reward has no say.
    tuning = Tuning(
        proportional=ProportionalTuning(uses_multiplier_unit=False),
        anti_windup=AntiWindupTuning(max_force=30, max_force_without_probes=30),
        # The gains for a policy were chosen without these two parts.
        lag=LagTuning(max_factor=0),
        reference=ReferenceTuning(max_speed_without_probes=1),
    )
    is_noisy = True
    groups = [{"params": [torch.zeros(0)]}]  # for the type of the summary's tensors

    def __init__(self, limits: Limits) -> None:
        super().__init__(False)
        self._limits = limits
        self.recorder.labels = {name: [] for name in limits.names}  # each is a mean

    @property
    def law(self) -> State:
        s, layout = self.history.method.get("law") or without_probes(State()), self._limits.layout
        new = (block for block in layout.blocks if block.name not in s.slots)
        return extended(s, [NewConstraint(b.name, np.zeros(b.size)) for b in new], self.tuning)

    def weights(self, means: Array, reward: float, rate: float, momentum: float) -> Array:
        """Of each measure, beside a reward of weight 1. `rate` is a share of the peak lr."""
        s, t, layout = self.law, self.tuning, self._limits.layout
        values = self._limits.excesses(means)
        values, seen = np.nan_to_num(values), ~np.isnan(values)
        now = conditions(s, rate, momentum, t)
        used = gains(s, now, t)
        if rate:
            given = np.ones(layout.size, bool)
            o = Observation(-reward, values[None], seen, given, _GAIN, [], math.nan, 1)
            s = advance(s, used, o, now, t)[0]
            known = 1.0 * (s.cohorts.peak_change > 0)
            cohorts = s.cohorts._replace(unit=known, inverse_norm=known, squared_norm=known)
            s = s._replace(cohorts=cohorts)
        self.history.method["law"] = s
        self.history.watch.note_pace(now.lr_decay)
        outcome = Outcome(s.entries.multiplier, math.nan, is_infeasible(s.entries, t.infeasibility))
        self.commit(float(np.finfo(np.float32).eps), layout, -reward, values, seen, outcome)
        self.judge_the_end(s.time, now.lr_decay)
        return self._limits.by_measure(np.where(seen, used.weights(values), used.multiplier))

    def forget(self) -> None:
        """Nothing is gathered between steps."""

    def saved(self) -> dict[str, Any]:
        return formats.saved(self.history)

    def revived(self, saved: dict[str, Any]) -> History:
        return formats.revived(saved, self.tuning)

    def _scales(self, name: str) -> Scales:
        s = self.law
        at = s.slots[name].entries
        force = s.entries.multiplier[at] / self.tuning.anti_windup.windup_force
        return Scales(s.cohorts.peak_change[at], 0.0, force)
