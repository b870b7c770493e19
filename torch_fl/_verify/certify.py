"""`certify`: moves a model until its bounds hold on new data, with a guarantee."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import nn

from torch_fl._bounds.bound import Bound
from torch_fl._core.constraints.constraint import Constraint
from torch_fl._core.constraints.evaluation import listed
from torch_fl._core.parameters.replicas import ProcessGroup
from torch_fl._core.summary.table import listed_names
from torch_fl._core.warnings import warn

from .certifying import overlap
from .certifying.forecast import GOAL, PilotForecast
from .certifying.path_choice import best_path, weights_of
from .certifying.sequence import obstacle, run_tests
from .data.parts import ALL, Part, not_in_rows
from .data.passes import Function, Loss, Passes
from .data.progress import Progress
from .moving.metric import StepMetric
from .moving.point import AuditedPoint
from .pooling.audit import Audit
from .verdict import Verdict, loss_change

PILOT = 0.3  # the share of the held-out rows that guides the path; the rest tests it
_TRAINING_ROWS = 4  # for each held-out row, at the most; more would only slow the gradients
_FEWEST_TRAINING_ROWS = 4000


def certify(
    model: Any,
    batches: Iterable[Any],
    held_out: Iterable[Any],
    *,
    loss: Loss,
    ineq: Function,
    confidence: float = 0.95,
    optimizer: Any = None,
    baseline: nn.Module | None = None,
    process_group: ProcessGroup = None,
) -> Verdict:
    """Move the trainable weights until the bounds hold on new data that is drawn like `held_out`.

    The chance that it says "met" while some bound is false on new data is at most 1 − `confidence`,
    for any model. If it cannot say so, it restores the weights, and warns of what stood in the way.
    Each call spends that risk anew, so a second try needs new held-out rows.

    Args:
        model: goes to `loss` and `ineq`.
        batches: give the gradients. They may have trained the model.
        held_out: independent samples that had no part in training, steering or choosing the
            model. Like `batches` it is read many times, so it is a `DataLoader`, or a list of
            batches whose tensors have a row for each sample.
        loss: a function of the model and a batch, which returns the batch's mean loss.
        ineq: a function of the model and a batch, which returns bounds of `mean_bound`,
            `share_bound` or `fairness`, or constraints with `uses_data=False`. Soft and indexed
            ones are left out.
        confidence: from 0.5 up to, but not including, 1.
        optimizer: the one that trained the model, as in `enforce`.
        baseline: a copy of the model from before a fine-tune, if that one is inside the bounds.
            The straight line back to it is then one of the paths.
        process_group: as in `check`.
    """
    verdict = certificate(
        model, batches, held_out, loss, ineq, confidence, optimizer, baseline, process_group
    )
    if not verdict.met:
        warn(verdict._remark)
    return verdict


def certificate(
    model: Any,
    batches: Iterable[Any],
    held_out: Iterable[Any],
    loss: Loss,
    ineq: Function,
    confidence: float,
    optimizer: Any,
    baseline: nn.Module | None,
    process_group: ProcessGroup,
) -> Verdict:
    """`certify` without its warning, for callers that raise an error instead."""
    if isinstance(batches, Iterator) or isinstance(held_out, Iterator):
        raise TypeError("certify reads its batches many times. Pass lists or DataLoaders.")
    if confidence is None or not callable(ineq) or not callable(loss):
        raise TypeError(
            "certify needs a confidence, and functions of the model and a batch as loss and ineq."
        )
    settings = Audit(confidence)
    if batches is held_out:
        raise overlap.refusal("held_out is batches")
    bounds = _Certifiable(ineq)
    progress = Progress()

    def passes(data: Iterable[Any], part: Part) -> Passes:
        made = Passes(model, data, bounds, None, process_group, loss, part)
        made.progress = progress
        return made

    with torch.inference_mode(False), torch.no_grad():
        everything = passes(held_out, ALL)
        training_rows, held_out_rows = overlap.count_distinct_sets(passes(batches, ALL), everything)
        wanted_rows = max(_TRAINING_ROWS * held_out_rows, _FEWEST_TRAINING_ROWS)
        share = wanted_rows / max(training_rows, 1)
        training = passes(batches, Part(0, share) if share < 1 else ALL)
        pilot = passes(held_out, Part(0, PILOT))
        test = passes(held_out, Part(PILOT, ALL.high))
        try:
            verdict = _certified(training, everything, pilot, test, settings, optimizer, baseline)
        finally:
            progress.close()
    if bounds.left_out:
        verdict._remark += f" Left out, as soft or indexed: {listed_names(list(bounds.left_out))}."
    return verdict


def _certified(
    training: Passes,
    everything: Passes,
    pilot: Passes,
    test: Passes,
    settings: Audit,
    optimizer: Any,
    baseline: nn.Module | None,
) -> Verdict:
    """Lay a path with `training` and `pilot`, and leave the weights where `test` first passes.

    `everything` is all the held-out rows, which `pilot` and `test` divide between them.
    """
    assert settings.confidence is not None
    risk = 1 - settings.confidence
    metric = StepMetric(training.params, optimizer, None)
    space = metric.space
    start = space.position()
    end = start
    baseline_weights = None if baseline is None else weights_of(baseline, training.params, space)
    training.announce("certify, measuring")
    samples = everything.audit(Audit(), with_loss=False).samples
    on_pilot = pilot.audit(Audit(settings.confidence, is_margin=True))
    before = test.audit(settings).at_risk(risk)
    if on_pilot.samples + before.samples != samples:
        raise not_in_rows()
    trained = AuditedPoint(start, training.audit(Audit(is_margin=True), with_loss=False), GOAL)
    if not trained.audit.has_the_form_of(on_pilot) or not on_pilot.has_the_form_of(before):
        raise ValueError("ineq must give the same constraints on batches and on all of held_out.")
    try:
        test_rows_per_pilot_row = (1 - PILOT) / PILOT
        forecast = PilotForecast(pilot, metric, on_pilot, trained, risk, test_rows_per_pilot_row)
        path = best_path(training, metric, trained, forecast, baseline_weights)
        result = run_tests(path, test, space, settings, risk)
        if result.position is None:
            verdict = _verdict(before, before.loss, before.loss)
            verdict._is_declined = True
            verdict._remark = (
                f"certify has left the weights as they were: {obstacle(result, samples)}"
            )
            return verdict
        space.assign(result.position)
        verdict = _verdict(result.audit, before.loss, test.audit(settings).loss)
        if path.position(0) is result.position:
            verdict._remark = "certify had no need to move the weights."
        else:
            verdict._remark = f"certify took the held-out loss {loss_change(verdict)}."
        end = result.position
        return verdict
    finally:  # after an error or an interrupt too
        space.assign(end)


def _verdict(audit: Audit, loss_before: float, loss_after: float) -> Verdict:
    verdict = audit.verdict()
    verdict._is_certificate = True
    verdict.loss_before = loss_before
    verdict.loss_after = loss_after
    return verdict


class _Certifiable:
    """The user's bounds, less those that make no hard claim about new data."""

    def __init__(self, ineq: Any) -> None:
        self._ineq = ineq
        self.left_out: dict[str, None] = {}  # in order

    def __call__(self, model: Any, batch: Any) -> dict[str, Constraint]:
        kept = {}
        for name, constraint, _ in listed(self._ineq(model, batch), None):
            if constraint.soft or constraint.index is not None:
                self.left_out[name] = None
            elif isinstance(constraint, Bound) or not constraint.uses_data:
                kept[name] = constraint
            else:
                raise ValueError(
                    f"Constraint {name!r} is a tensor, which hides its samples, so nothing can "
                    "vouch for it on new data. Write it with mean_bound or share_bound. If it "
                    "depends on the weights alone, pass Constraint(value, uses_data=False)."
                )
        if self.left_out and not kept:
            raise ValueError("certify needs a bound that is neither soft nor indexed.")
        return kept
