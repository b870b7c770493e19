"""From a trained model to one that meets the bound, and is still worth having.

A small group's rate moves in jumps that no gradient shows. So `enforce` may get stuck, or walk on
to a model that decides all rows alike. From another stage of the training it often does neither.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch

from .._audit.verdict import Verdict
from .._warnings import warn
from .training import Training, Weights, is_broken

_DEAR = 0.01  # of accuracy
_LEFT = 0.25  # of the skill; a model that keeps less is ruined
_LEAST = 0.05  # skill, for a network: under the bound from its first step, it may never gain any
_FAILURES = 3  # after which the bound is taken to be out of reach


class Score(NamedTuple):
    accuracy: float
    skill: float  # the classes' mean recall, less that of a constant

    def is_ruin_of(self, other: "Score") -> bool:
        return self.skill < _LEFT * other.skill and self.accuracy < other.accuracy - _DEAR


class Ending(NamedTuple):
    weights: Weights
    score: Score
    verdict: Verdict
    steering: Verdict  # with the margin, if there is one

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """Accuracy counts only inside, or the model that is furthest out would win."""
        holds = not is_broken(self.verdict), not is_broken(self.steering)
        return *holds, self.score.accuracy * all(holds)


def finished(training: Training, starts_fitted: bool, unbounded: Callable[[], Weights]) -> Verdict:
    """Load the best ending, and return its verdict on all the rows.

    A broken bound or a ruined model is a `ValueError`. `unbounded` trains with no bound.
    """
    stages = training.stages or [training.snapshot()]
    peak = max(_score(training, weights) for weights in (stages[:1] if starts_fitted else stages))
    trained = _score(training, stages[-1])
    endings: list[Ending] = []
    for weights in reversed(stages):
        endings.append(_enforced(training, weights))
        best = max(endings, key=lambda ending: ending.rank)
        is_ruined = best.score.is_ruin_of(peak) or (not starts_fitted and best.score.skill < _LEAST)
        is_good = not is_ruined and best.rank >= (True, True, trained.accuracy - _DEAR)
        if is_good or (len(endings) == _FAILURES and not all(best.rank[:2])):
            break
    _refuse_a_broken_bound(best)
    if is_ruined and not best.score.is_ruin_of(peak):
        # This network never gained any skill. The bound is to blame only if it does without one.
        peak = _score(training, unbounded())
    _refuse_a_ruined_model(best, peak)
    training.model.load_state_dict(best.weights)
    if is_ruined:
        warn(
            "The bound holds, but the model is little better than a constant. Its accuracy is "
            f"{best.score.accuracy:.1%}, and {peak.accuracy:.1%} with no bound. Add features that "
            "tell the classes apart, weigh a rare class more, or raise steps."
        )
    if not best.verdict.met:
        warn(
            "No sample bears on some entries, so they have no bound. Merge those groups.\n"
            f"{best.verdict}"
        )
    return best.verdict


def _refuse_a_broken_bound(best: Ending) -> None:
    if is_broken(best.verdict):
        raise ValueError(
            "No model was found that meets the bound on the training data. Loosen it, merge small "
            f"groups, or raise steps.\n{best.verdict}"
        )
    if is_broken(best.steering):
        raise ValueError(
            "The bound can be met on the training data, but no model was found that also meets it "
            "with the margin for new data, or on the held-out rows. Add data, merge small groups, "
            "or loosen the bound. For a bound on the training data alone, leave out confidence and "
            f"validation_fraction.\n{best.steering}"
        )


def _refuse_a_ruined_model(best: Ending, peak: Score) -> None:
    if best.score.is_ruin_of(peak):
        raise ValueError(
            "The best model found that meets the bound is little better than a constant. Its "
            f"accuracy is {best.score.accuracy:.1%}, and was {peak.accuracy:.1%} at best. Loosen "
            "the bound, merge small groups, add features that tell the groups apart, or raise "
            f"steps.\n{best.verdict}"
        )


def _enforced(training: Training, weights: Weights) -> Ending:
    training.model.load_state_dict(weights)
    verdicts = training.enforce()
    weights = training.snapshot()
    return Ending(weights, _score(training, weights), *verdicts)


@torch.no_grad()
def _score(training: Training, weights: Weights) -> Score:
    training.model.load_state_dict(weights)
    data, rows = training.data, training.rows
    labels, shares = data.labels[rows], data.weights[rows]
    is_right = training.decisions(rows) == labels
    right, sizes = labels.bincount(shares * is_right), labels.bincount(shares)
    recalls = (right / sizes)[sizes > 0]
    return Score(float(right.sum() / sizes.sum()), float(recalls.mean()) - 1 / len(recalls))
