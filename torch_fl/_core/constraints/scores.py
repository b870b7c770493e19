"""Scores that are read as logits because the user has not said what they are.

A logit may lie in [0, 1], so no single batch tells. One score outside that range settles it.
"""

import math
from typing import NamedTuple

from torch import Tensor

_ROUNDING = 1e-4  # by which a probability may pass 0 or 1
_MOST_DOUBTFUL_CALLS = 300  # a new model's logits have left [0, 1] long before


class Evidence(NamedTuple):
    are_logits: bool = False  # some score is no probability
    it_matters: bool = False  # the rates would differ if the scores were probabilities

    @property
    def is_ambiguous(self) -> bool:
        return self.it_matters and not self.are_logits

    def joined(self, other: "Evidence") -> "Evidence":
        return Evidence(self.are_logits or other.are_logits, self.it_matters or other.it_matters)


class UnstatedScores(NamedTuple):
    scores: Tensor
    threshold: float | None  # of the decisions; None if the rates are smooth

    def evidence(self) -> Evidence:
        scores = self.scores
        if ((scores < -_ROUNDING) | (scores > 1 + _ROUNDING)).any():
            return Evidence(are_logits=True)
        if self.threshold is None:
            return Evidence(it_matters=bool(scores.isfinite().any()))
        as_logits = scores > math.log(self.threshold / (1 - self.threshold))
        as_probabilities = scores > self.threshold
        return Evidence(it_matters=bool((as_logits != as_probabilities).any()))


class ScoreWatch:
    """Follows a training run's unstated scores, until they prove to be logits."""

    def __init__(self) -> None:
        self.doubtful_calls: dict[str, int] = {}  # by constraint
        self._logits: set[str] = set()

    def note(self, name: str, unstated: UnstatedScores) -> None:
        if name in self._logits:
            return
        evidence = unstated.evidence()
        if evidence.are_logits:
            self._logits.add(name)
            self.doubtful_calls.pop(name, None)
        elif evidence.it_matters:
            self.doubtful_calls[name] = self.doubtful_calls.get(name, 0) + 1
            if self.doubtful_calls[name] >= _MOST_DOUBTFUL_CALLS:
                raise ambiguous_scores(f"All scores of constraint {name!r} so far lie in 0 to 1")


def ambiguous_scores(cause: str) -> ValueError:
    return ValueError(
        f"{cause}, so they may be probabilities and not logits. Say which they are: pass "
        "probabilities=True, or probabilities=False for logits."
    )
