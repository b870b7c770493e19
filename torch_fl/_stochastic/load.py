"""The length of the Lagrangian's gradient, beside the objective's, and what holds it in check."""

from __future__ import annotations

import math
from dataclasses import dataclass

from .gauge import averaging_weight

HEAVY = 5.0  # λ leaks once the load is this many times the objective's,
SUDDEN = 1.3  # and this many times its own long-run rms,
LEAK = 0.08  # by this share in a step, for each factor of e
LONGEST = 16.0  # the most that the constraints may lengthen a step that grows with the gradient,
LONG_MOVE = 0.016  # as long as it moves a parameter by no more than this
FOLLOW = 0.2  # of the load's rms: the least unit of force
_FLAT = 1e-5  # an objective with less gradient than this gives no scale


@dataclass
class Load:
    recent: float = 0.0  # ‖∇L‖: a mean over some ten steps, which follows a jump at once
    mean_square: float = 0.0  # of the same, over as long as the optimizer remembers
    pull: float = 0.0  # a mean of ‖∇f‖, from probes
    peak: float = 0.0  # of that mean
    measured_at: int = 0  # the step of the last probe
    is_rising: bool = False  # whether that probe showed the mean to be out of date

    @property
    def scale(self) -> float:
        return self.peak if self.peak > _FLAT else 1.0

    @property
    def unit(self) -> float:
        """After a heavy load Adam's steps are short, and it takes more force to move as far."""
        return max(self.pull, FOLLOW * math.sqrt(self.mean_square))

    def note(self, norm: float, memory: float) -> None:
        if math.isfinite(norm):
            self.recent = max(self.recent + (norm - self.recent) / 10, 0.6 * norm)
            self.mean_square += (norm**2 - self.mean_square) / memory

    def note_pull(self, norm: float, time: int, is_far: bool) -> None:
        """From its own minimum, ∇f grows as the constraints draw the model away.

        It also grows when steps are too long. So the mean jumps only while they are far too short.
        """
        self.is_rising = is_far and norm > 2 * self.peak
        weight = 1 if self.is_rising else float(averaging_weight(time, self.measured_at))
        self.pull += weight * (norm - self.pull)
        self.peak, self.measured_at = max(self.peak, self.pull), time

    def leak(self, decay: float) -> float:
        """More force turns the step no further, and Adam would remember it for long."""
        usual = max(HEAVY * self.scale, SUDDEN * math.sqrt(self.mean_square))
        return min(LEAK * decay**2 * math.log(max(self.recent / usual, 1)), 0.5)

    def shrinkage(self, decay: float, move: float) -> float:
        """What to divide the gradient by, as the rate was chosen for the objective alone."""
        allowed = min(max(LONG_MOVE / move, 1), LONGEST) * self.scale
        return max(self.recent * decay**0.7 / allowed, 1)
