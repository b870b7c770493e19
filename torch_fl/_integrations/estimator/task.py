"""What a fit is asked for: a loss and a bound, as functions of a model and some row numbers."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_fl._bounds.bound import Bound
from torch_fl._verify.check import check
from torch_fl._verify.verdict import Verdict

from .data import Data, chunks, features
from .requirement import Requirement


class Split(NamedTuple):
    fitted: Tensor
    held_out: Tensor | None  # for a confidence

    @property
    def judged(self) -> Tensor:
        return self.fitted if self.held_out is None else self.held_out


class Score(NamedTuple):
    accuracy: float  # with each row at its price
    skill: float  # the classes' mean recall, less that of a constant
    of_a_constant: float  # the accuracy of the best one


@dataclass
class Task:
    data: Data
    requirement: Requirement | None
    split: Split
    confidence: float | None
    C: float

    def __post_init__(self) -> None:
        self._prices = self.data.prices / self.data.prices[self.split.fitted].mean()

    def logits(self, model: nn.Module, rows: Tensor) -> Tensor:
        return model(features(self.data.x, rows))

    def loss_of(self, logits: Tensor, rows: Tensor) -> Tensor:
        labels = self.data.labels[rows].to(logits.device)
        losses = F.cross_entropy(_of_each_class(logits), labels, reduction="none")
        return (losses * self._prices[rows].to(losses)).mean()

    def loss(self, model: nn.Module, rows: Tensor) -> Tensor:
        return self.loss_of(self.logits(model, rows), rows)

    def bounds(self, model: nn.Module, rows: Tensor) -> dict[str, Bound]:
        assert self.requirement is not None
        return {self.requirement.constraint: self.requirement(self.logits(model, rows), rows)}

    def verdict(self, model: nn.Module) -> Verdict:
        return check(model, chunks(self.split.fitted), ineq=self.bounds, process_group=False)

    @torch.no_grad()
    def score(self, model: nn.Module) -> Score:
        rows = self.split.judged
        logits = torch.cat([self.logits(model, own) for own in chunks(rows)])
        labels = self.data.labels[rows]
        is_right = _of_each_class(logits).argmax(1).cpu() == labels
        right = labels.bincount(self._prices[rows] * is_right)
        sizes = labels.bincount(self._prices[rows])
        recalls = (right / sizes)[sizes > 0]
        return Score(
            accuracy=float(right.sum() / sizes.sum()),
            skill=float(recalls.mean()) - 1 / len(recalls),
            of_a_constant=float(sizes.max() / sizes.sum()),
        )


def _of_each_class(logits: Tensor) -> Tensor:
    return F.pad(logits, (1, 0)) if logits.shape[1] == 1 else logits
