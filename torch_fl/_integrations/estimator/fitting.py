"""A whole fit of a linear model or of a network, from the data to the verdict."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

from torch import nn

from torch_fl._core.warnings import warn
from torch_fl._verify.verdict import Verdict

from . import ending, models, newton
from .logistic import Logistic
from .refusals import is_broken, is_ruined, refuse_a_broken_bound, refuse_a_ruined_model
from .scaling import Scaling, scaling_of
from .task import Score, Task
from .training import Schedule, Training, trained
from .windows import windows_of


def linear(task: Task, schedule: Schedule) -> tuple[nn.Module, Verdict | None]:
    """Fit logistic regression. `schedule` serves only one that is too wide for Newton's steps."""
    data = task.data
    rows = task.split.fitted.numpy()
    scaling = _scaling(task)
    model: Any = models.perceptron(scaling, [], data.outputs).eval()
    problem = Logistic(
        scaling.applied(data.x[rows]),
        data.labels.numpy()[rows],
        data.prices.numpy()[rows],
        len(data.classes),
        task.C,
    )
    start = problem.minimum()
    model[0].assign(start)
    if task.requirement is None:
        return model, None

    unbounded = task.score(model)
    run = None
    if start.size <= newton.MOST_WEIGHTS:
        model[0].assign(newton.fitted(problem, windows_of(task.requirement, rows), start))
    elif is_broken(task.verdict(model)):
        run = trained(model, task, schedule)
    verdict = _finished(model, task, run, unbounded)
    refuse_a_ruined_model(task.score(model), unbounded, verdict, task)
    return model, verdict


def perceptron(task: Task, hidden: Sequence[int]) -> nn.Module:
    return models.perceptron(_scaling(task), hidden, task.data.outputs)


def network(model: nn.Module, task: Task, schedule: Schedule) -> Verdict | None:
    task.logits(model.eval(), task.split.fitted[:2])  # lazy layers get their weights
    run = trained(model, task, schedule)
    if task.requirement is None:
        return None
    scores = []
    for weights in run.stages:
        model.load_state_dict(weights)
        scores.append(task.score(model))
    peak = max(scores)
    verdict = _finished(model, task, run, peak)
    score = task.score(model)
    has_no_skill = score.skill < ending.LEAST_SKILL
    if has_no_skill and not is_ruined(score, peak, task):
        # The bound is to blame only if the network gains some without it.
        peak = _unbounded_score(model, task, run, schedule)
    refuse_a_ruined_model(score, peak, verdict, task)
    if has_no_skill:
        warn(
            "The bound holds, but the model is little better than a constant. Its accuracy is "
            f"{score.accuracy:.1%}, and {peak.accuracy:.1%} with no bound. Add features that tell "
            "the classes apart, weigh a rare class more, or raise steps."
        )
    return verdict


def _finished(model: nn.Module, task: Task, run: Training | None, peak: Score) -> Verdict:
    if task.confidence is not None:
        verdict = ending.certified(model, task, run and run.optimizer)
    elif run is None:
        verdict = task.verdict(model)
    else:
        verdict = ending.enforced(model, task, run, peak)
    refuse_a_broken_bound(verdict, task)
    return verdict


def _unbounded_score(model: nn.Module, task: Task, run: Training, schedule: Schedule) -> Score:
    free = copy.deepcopy(model)
    free.load_state_dict(run.stages[0])
    trained(free, dataclasses.replace(task, requirement=None), schedule)
    return task.score(free)


def _scaling(task: Task) -> Scaling:
    rows = task.split.fitted.numpy()
    return scaling_of(task.data.x[rows], task.data.weights.numpy()[rows])
