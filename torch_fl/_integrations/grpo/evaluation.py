"""From the measures on one evaluation set, to its logs and its standing."""

import math
from typing import Any

import numpy as np

from ..trainer.standing import Coverage, EvaluationStanding
from .limits import Limits
from .measures import MeasureTotals

_OF_TOKENS = "Evaluate completions that end in time, as mask_truncated_completions hides others."
_OF_COMPLETIONS = "Add prompts to the evaluation set for which it does not return None."


def metrics_of(tally: MeasureTotals, limits: Limits, prefix: str) -> dict[str, Any]:
    """A measure with no value is None, as in TRL's logs."""
    return {
        f"{prefix}_limit/{name}": tally.mean(key) if tally.has(key) else None
        for key, name in zip(limits.keys, limits.names, strict=True)
    }


def standing_of(tally: MeasureTotals, limits: Limits) -> EvaluationStanding:
    means = np.array([tally.mean(key) for key in limits.keys])
    violation = limits.violation(means)
    coverages = []
    for key, name, mean in zip(limits.keys, limits.names, means, strict=True):
        remedy = _OF_COMPLETIONS if callable(key) else _OF_TOKENS
        coverages.append(Coverage.of_whole(f"the limit on {name!r}", tally.has(key), remedy))
        if tally.has(key) and not math.isfinite(mean):  # as in `check`
            violation = math.inf
    return EvaluationStanding(violation, 0.0, coverages)
