"""The estimator's loop: train under the bound, enforce it, and check it."""

import copy
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from .._audit.audit import Audit
from .._audit.check import check
from .._audit.enforce import moved_inside
from .._audit.passes import Passes
from .._audit.verdict import Verdict
from .._fairness.held_out import HeldOut
from .._lagrangian import Lagrangian
from .data import Data, chunks, features
from .models import squared_weights
from .statement import Statement

Weights = dict[str, Tensor]
_STAGES = 12  # closer together at the start, where the model changes fastest


@dataclass
class Training:
    model: nn.Module
    data: Data
    statement: Statement | None
    confidence: float | None
    ridge: float

    def __post_init__(self) -> None:
        self.rows = self.data.weights.nonzero()[:, 0]
        self.fitted = self._steering = self.rows
        self._weights = self.data.weights / self.data.weights[self.rows].mean()
        self._optimizer: torch.optim.Optimizer | None = None
        self.stages: list[Weights] = []  # on the way, of which the last is the end

    def hold_out(self, share: float) -> None:
        """Of each group and class alike, so that the small ones are on both sides."""
        assert self.data.groups is not None
        rows = self.rows[torch.randperm(len(self.rows))]
        cells = self.data.groups.ids * (self.data.labels.max() + 1) + self.data.labels
        rows = rows[cells[rows].argsort(stable=True)]
        is_held = (torch.arange(len(rows) + 1, dtype=torch.float64) * share).ceil().diff() > 0
        self.fitted, self._steering = rows[~is_held], rows[is_held]

    def train(self, steps: int, rate: float, batch_size: int) -> None:
        self._optimizer = optimizer = torch.optim.Adam(self.model.parameters(), rate, foreach=True)
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        lagrangian = Lagrangian(optimizer, process_group=False)
        lagrangian._driver.history.warned = True  # the verdict tells how the run ended
        bound: Any = self.statement
        if bound and self._has_margin():
            bound = HeldOut(
                bound,
                self._logits,
                self._steering,
                self._steering,
                confidence=self.confidence,
                batch_size=2 * batch_size if len(self._steering) > 2 * batch_size else None,
            )
        self.model.train()
        marks = {int(steps * (k / _STAGES) ** 2) for k in range(_STAGES)} if bound else ()
        for step, rows in enumerate(_batches(self.fitted, steps, batch_size)):
            if step in marks:
                self.stages.append(self.snapshot())
            optimizer.zero_grad()
            logits = self._logits(rows)
            loss = self._loss(logits, rows) + self.ridge / 2 * squared_weights(self.model)
            lagrangian(loss, ineq=bound and {"bound": bound(logits, rows)}).backward()
            optimizer.step()
            scheduler.step()
        self.model.eval()
        self.stages.append(self.snapshot())

    def snapshot(self) -> Weights:
        return copy.deepcopy(self.model.state_dict())

    def is_done(self) -> bool:
        return not is_broken(self._steering_verdict())

    def enforce(self) -> tuple[Verdict, Verdict]:
        """The verdict on all the rows, and that with the margin."""
        if has_margin := self._has_margin():
            self._enforced(self._steering, self.confidence)
        verdict = self._enforced(self.rows, None)
        return verdict, self._steering_verdict() if has_margin else verdict

    def decisions(self, rows: Tensor) -> Tensor:
        logits = torch.cat([self._logits(own) for own in chunks(rows)])
        return _of_each_class(logits).argmax(1).cpu()

    def _has_margin(self) -> bool:
        return bool(self.confidence) or self._steering is not self.rows

    def _steering_verdict(self) -> Verdict:
        options: dict[str, Any] = {"confidence": self.confidence, "process_group": False}
        return check(self.model, chunks(self._steering), ineq=self._bound, **options)

    def _enforced(self, rows: Tensor, confidence: float | None) -> Verdict:
        # A constant loss asks for the nearest weights. The caller scores them.
        passes = Passes(
            self.model, chunks(rows), self._bound, None, False, lambda *_: torch.zeros(())
        )
        settings = Audit(confidence, is_margin=True)
        # A stratum may well lack some group.
        verdict, _ = moved_inside(passes, settings, self._optimizer, spares_unobserved=True)
        verdict.loss_before = verdict.loss_after = None
        verdict._remark = ""
        return verdict

    def _bound(self, _: nn.Module, rows: Tensor) -> dict[str, Any]:
        assert self.statement is not None
        return {self.statement.constraint: self.statement(self._logits(rows), rows)}

    def _logits(self, rows: Tensor) -> Tensor:
        return self.model(features(self.data.x, rows))

    def _loss(self, logits: Tensor, rows: Tensor) -> Tensor:
        labels = self.data.labels[rows].to(logits.device)
        losses = F.cross_entropy(_of_each_class(logits), labels, reduction="none")
        return (losses * self._weights[rows].to(losses)).mean()


def _of_each_class(logits: Tensor) -> Tensor:
    return F.pad(logits, (1, 0)) if logits.shape[1] == 1 else logits


def _batches(rows: Tensor, steps: int, size: int) -> list[Tensor]:
    """Whole epochs in batches of about one size, whose noise cancels over each."""
    count = -(-len(rows) // size)
    epochs = (rows[torch.randperm(len(rows))] for _ in range(-(-steps // count)))
    return [batch for epoch in epochs for batch in epoch.tensor_split(count)][:steps]


def is_broken(verdict: Verdict) -> bool:
    return any(row["status"] in ("broken", "unsure") for row in verdict.rows())
