"""How fast the controller works. A short run must hurry, and a long one would ring at that gain."""

import math
from dataclasses import dataclass

from .state import State

_ROUNDING = 1e-6  # a smaller relative change of lr is no sign of a schedule


@dataclass(frozen=True)
class LoopRateTuning:
    """The loop rate is `nominal_run` over the run's length, within these limits."""

    nominal_run: float = 300  # the steps of a run whose loop rate is 1
    min_rate: float = 0.25  # a long run must still follow its constraints as the model moves
    max_in_warm_up: float = 0.5  # a warm-up is young, but is no sign of a short run
    max_at_constant_lr: float = 1.0  # the run's length is unknown
    max_in_decay: float = 2.0  # the decay shows that the run is short


def lr_decay(lr: float, peak_lr: float) -> float:
    """Return lr as a share of its peak, which is exactly 1 until it decays."""
    return lr / peak_lr if lr < (1 - _ROUNDING) * peak_lr else 1.0


def loop_rate(state: State, lr: float, decay: float, tuning: LoopRateTuning) -> float:
    """Return the factor on the controller's speed, from a guess at the run's length."""
    age = state.time + 1
    if decay < 1:
        # A cosine schedule starts as 1 − (age / length)², roughly.
        run_length = age / math.sqrt(1 - decay)
        max_rate = tuning.max_in_decay
    else:
        run_length = age
        is_warming_up = lr > (1 + _ROUNDING) * state.peak_lr
        max_rate = tuning.max_in_warm_up if is_warming_up else tuning.max_at_constant_lr
    return min(max(tuning.nominal_run / run_length, tuning.min_rate), max_rate)
