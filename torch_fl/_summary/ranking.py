"""One number that orders models by their bounds first, and by their loss second."""

import math
from typing import Any

from .._warnings import warn

UNMET = 1e10  # the least score of a model that is not seen to meet its bounds


def ranked(loss: float, violation: float, is_met: bool = True, doubt: float = 0.0) -> float:
    """Any violation is worse than any loss. A product, so that relative thresholds see it fall.

    Models that are neither violated nor met come between: first those with unobserved entries, by
    their loss, and then those that may be outside, by that `doubt`.
    """
    if violation:
        return min(max(1e20 * violation, 2 * UNMET), 1e38)
    if is_met:
        return loss
    return UNMET * (1.75 + math.atan(math.log(doubt)) / 7 if doubt else 1.25 + math.atan(loss) / 7)


def demoted(metrics: dict[str, float], rank: float, args: Any) -> dict[str, float]:
    """A `Trainer`'s metrics, with a rank over 0 in place of the one that chooses its best model."""
    key = "eval_" + (args.metric_for_best_model or "").removeprefix("eval_")
    if rank and key in metrics:
        return metrics | {key: -rank if args.greater_is_better else rank}
    return metrics


def warn_if_unmet(best_metric: float | None, logged: str) -> None:
    if abs(best_metric or 0) >= UNMET:
        warn(
            "No checkpoint met the bounds in evaluation, so the model is the one that came "
            f"closest. See {logged} in the logs. Train for longer, or loosen the bound."
        )
