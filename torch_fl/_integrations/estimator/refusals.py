"""A model that breaks its bound, or that the bound has ruined, is an error."""

from torch_fl._verify.verdict import Verdict

from .cells import smallest_cell
from .task import Score, Task

DEAR = 0.01  # of accuracy
_LEFT = 0.25  # of the skill; a model that keeps less is ruined


def is_broken(verdict: Verdict) -> bool:
    """An entry that no sample bears on is not. `check_cells` has named it."""
    return any(row["status"] in ("broken", "unsure") for row in verdict.rows())


def is_ruined(score: Score, unbounded: Score, task: Task) -> bool:
    assert task.requirement is not None
    if score.accuracy >= unbounded.accuracy - DEAR:
        return False
    if task.requirement.is_met_by_a_constant and score.accuracy < score.of_a_constant - DEAR:
        return True
    return score.skill < _LEFT * unbounded.skill


def refuse_a_broken_bound(verdict: Verdict, task: Task) -> None:
    assert task.requirement is not None
    if task.split.held_out is not None and not verdict.met:
        raise ValueError(
            f"No model could be certified on the {len(task.split.held_out):,} rows that were held "
            "out. Add data, raise validation_fraction, merge small groups, or loosen the bound. "
            f"For a bound on the training data alone, leave out confidence.\n{verdict}"
        )
    if is_broken(verdict):
        raise ValueError(
            "No model was found that meets the bound on the training data. "
            f"{smallest_cell(task.requirement, task.split.fitted)} Loosen the bound, or merge "
            f"small groups.\n{verdict}"
        )


def refuse_a_ruined_model(score: Score, unbounded: Score, verdict: Verdict, task: Task) -> None:
    assert task.requirement is not None
    if is_ruined(score, unbounded, task):
        raise ValueError(
            "The best model found that meets the bound is little better than a constant, if at "
            f"all. Its accuracy is {score.accuracy:.1%}, and was {unbounded.accuracy:.1%} at best. "
            f"{smallest_cell(task.requirement, task.split.judged)} Loosen the bound, merge small "
            f"groups, or add data or features that tell the groups apart.\n{verdict}"
        )
