"""From a trained model to one that meets the bound, on the training rows or on new ones."""

from typing import NamedTuple

import torch
from torch import nn

from torch_fl._verify.certify import certificate
from torch_fl._verify.data.passes import Passes
from torch_fl._verify.enforce import moved_inside
from torch_fl._verify.pooling.audit import Audit
from torch_fl._verify.verdict import Verdict

from .data import chunks
from .refusals import DEAR, is_broken, is_ruined
from .task import Score, Task
from .training import Training, Weights, snapshot

LEAST_SKILL = 0.05  # a network that is under the bound from its first step may never gain any
_FAILURES = 3  # after which the bound is taken to be out of reach


class _Ending(NamedTuple):
    weights: Weights
    score: Score
    verdict: Verdict

    @property
    def rank(self) -> float:
        """Accuracy counts only inside, or the model that is furthest out would win."""
        return -1 if is_broken(self.verdict) else self.score.accuracy


def certified(model: nn.Module, task: Task, optimizer: torch.optim.Optimizer | None) -> Verdict:
    assert task.split.held_out is not None and task.confidence is not None
    batches = chunks(task.split.fitted)
    held_out = chunks(task.split.held_out)
    return certificate(
        model, batches, held_out, task.loss, task.bounds, task.confidence, optimizer, None, False
    )


def enforced(model: nn.Module, task: Task, run: Training, peak: Score) -> Verdict:
    """Load the most accurate weights that `enforce` finds from the run's stages.

    A small group's rate moves in jumps that no gradient shows. So `enforce` may get stuck, or walk
    on to a model that decides all rows alike. From an earlier stage it often does neither.
    """
    wanted = task.score(model).accuracy - DEAR
    endings = []
    for weights in reversed(run.stages):
        model.load_state_dict(weights)
        verdict = _moved_inside(model, task, run.optimizer)
        endings.append(_Ending(snapshot(model), task.score(model), verdict))
        best = max(endings, key=lambda ending: ending.rank)
        has_skill = best.score.skill >= LEAST_SKILL and not is_ruined(best.score, peak, task)
        if has_skill and best.rank >= wanted:
            break
        if len(endings) == _FAILURES and is_broken(best.verdict):
            break
    model.load_state_dict(best.weights)
    return best.verdict


def _moved_inside(model: nn.Module, task: Task, optimizer: torch.optim.Optimizer) -> Verdict:
    # A constant loss asks for the nearest weights. The caller scores them.
    batches = chunks(task.split.fitted)
    passes = Passes(model, batches, task.bounds, None, False, lambda *_: torch.zeros(()))
    # A stratum may well lack some group.
    verdict, _ = moved_inside(passes, Audit(is_margin=True), optimizer, spares_unobserved=True)
    verdict.loss_before = None
    verdict.loss_after = None
    verdict._remark = ""
    return verdict
