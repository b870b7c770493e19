"""Trains a model on mini-batches under the bound."""

import copy
import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_fl._minibatch.lagrangian import Lagrangian

from .models import squared_weights
from .task import Task

Weights = dict[str, Tensor]
_STAGES = 12  # closer together at the start, where the model changes fastest


class Schedule(NamedTuple):
    steps: int
    learning_rate: float
    batch_size: int


class Training(NamedTuple):
    stages: list[Weights]  # on the way, of which the first is the start and the last the end
    optimizer: torch.optim.Optimizer


def trained(model: nn.Module, task: Task, schedule: Schedule) -> Training:
    """Take the steps of Adam under cosine decay, and leave the model in evaluation mode."""
    optimizer = torch.optim.Adam(model.parameters(), schedule.learning_rate, foreach=True)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, schedule.steps)
    lagrangian = Lagrangian(optimizer, process_group=False)
    lagrangian._driver.history.warned = True  # the verdict tells how the run ended
    requirement = task.requirement
    ridge = 1 / (task.C * float(task.data.prices[task.split.fitted].sum()))
    marks = {int(schedule.steps * (stage / _STAGES) ** 2) for stage in range(_STAGES)}
    stages = []
    model.train()
    for step, rows in enumerate(_batches(task.split.fitted, schedule)):
        if requirement is not None and step in marks:
            stages.append(snapshot(model))
        optimizer.zero_grad()
        logits = task.logits(model, rows)
        loss = task.loss_of(logits, rows) + ridge / 2 * squared_weights(model)
        bound = None if requirement is None else {"bound": requirement(logits, rows)}
        lagrangian(loss, ineq=bound).backward()
        optimizer.step()
        scheduler.step()
    model.eval()
    return Training([*stages, snapshot(model)], optimizer)


def snapshot(model: nn.Module) -> Weights:
    return copy.deepcopy(model.state_dict())


def _batches(rows: Tensor, schedule: Schedule) -> list[Tensor]:
    """Whole epochs in batches of about one size, whose noise cancels over each."""
    count = math.ceil(len(rows) / schedule.batch_size)
    epochs = (rows[torch.randperm(len(rows))] for _ in range(math.ceil(schedule.steps / count)))
    return [batch for epoch in epochs for batch in epoch.tensor_split(count)][: schedule.steps]
