"""Warnings of runs that cannot end well."""

import numpy as np

from torch_fl._core.types import Array, Mask
from torch_fl._core.warnings import warn

from .episodes import Episodes

PATIENCE = 50  # measurements in a row over a limit, until a warning
ENDLESS = 2000  # steps without an episode's end, until a warning


def times_over(before: Array, excess: Array, news: Array, remedy: str) -> Array:
    """Return how many measurements in a row each cost has been over its limit, and warn once."""
    now = (before + news) * (excess > 0)
    for cost in np.flatnonzero((before < PATIENCE) & (now >= PATIENCE)):
        warn(
            f"Cost {cost} has been over its limit in {PATIENCE} measurements in a row, now by "
            f"{excess[cost]:.3g}. {remedy}"
        )
    return now


def warn_if_endless(episodes: Episodes, per_step: Mask, is_over: Mask, steps: int) -> bool:
    """Return whether it warned. `steps` are those of each environment in one measurement."""
    if per_step.all():
        return False
    age = episodes.ages.min()
    # Sooner, if the cost so far is already pushing the policy, rollout after rollout.
    patience = min(ENDLESS, 32 * steps) if (is_over & ~per_step).any() else ENDLESS
    if age <= max(patience, 10 * episodes.longest):
        return False
    warn(
        f"No episode has ended for {age:.0f} steps, so a limit per episode bounds the sum of all "
        "their costs. If the task never ends, state the limit with per_step=."
    )
    return True
