"""`enforce`: moves a model inside its bounds on a data set, at the least loss that it finds."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import torch

from torch_fl._core.parameters.replicas import ProcessGroup
from torch_fl._core.summary.table import listed_names
from torch_fl._core.warnings import warn

from .data.passes import Function, Loss, Passes
from .data.progress import Progress
from .moving.metric import StepMetric
from .moving.point import AuditedPoint, Goal
from .moving.repair import repaired
from .moving.search import RepairSearch, Stuck
from .pooling.audit import Audit
from .verdict import Verdict, loss_change

_SOFT_COST = 0.1  # the share of the loss that soft bounds may cost, beyond the hard ones
_MOST_SOFT_TRIES = 8  # soft constraints that are tried one by one, if not all can be met


def enforce(
    model: Any,
    batches: Iterable[Any],
    *,
    loss: Loss | None = None,
    ineq: Function = None,
    eq: Function = None,
    confidence: float | None = None,
    optimizer: Any = None,
    tolerance: float | None = None,
    memory_limit: float | None = None,
    process_group: ProcessGroup = None,
) -> Verdict:
    """Move the trainable weights until `check` passes on `batches`, at the least loss it finds.

    A model that passes already is left as it is. If no such weights are found, it restores the
    old ones, warns with the reason, and returns their verdict. The verdict has the loss before
    and after, and speaks of these batches alone.

    Args:
        batches: read many times, so a list or a `DataLoader`, and not a generator.
        loss: a function of the model and a batch, which returns the batch's mean loss. It is
            required, as nothing else tells a harmless move from a ruinous one.
        confidence: end inside by a margin: the interval that `check` would give. These batches
            steer the model, so only other data can vouch for it.
        optimizer: the one that trained the model. Only its parameters move, within its `bounds`
            and its `prox`'s set, and most where its own steps would. Its state stays as it is.
        memory_limit: bytes for the gradients. The default is the optimizer's, or 4 GiB.

    The other arguments are those of `check`.
    """
    if loss is None:
        raise TypeError(
            "enforce needs loss=, a function of the model and a batch that returns the batch's "
            "mean loss. Without it, the nearest weights that meet the bounds may ruin the model."
        )
    if isinstance(batches, Iterator):
        raise TypeError("enforce reads the batches many times. Pass a list or a DataLoader.")
    if memory_limit is not None and not memory_limit > 0:
        raise ValueError(f"memory_limit must be a positive number of bytes, not {memory_limit}.")
    settings = Audit(confidence, tolerance, is_margin=True)
    passes = Passes(model, batches, ineq, eq, process_group, loss)
    verdict, has_failed = moved_inside(passes, settings, optimizer, memory_limit)
    if has_failed:
        warn(verdict._remark)
    return verdict


@torch.inference_mode(False)
@torch.no_grad()
def moved_inside(
    passes: Passes,
    settings: Audit,
    optimizer: Any,
    memory_limit: float | None = None,
    spares_unobserved: bool = False,
) -> tuple[Verdict, bool]:
    """Do `enforce`'s work. Return the verdict, and whether the hard bounds could not be met.

    Args:
        settings: an audit whose confidence and tolerance apply.
        spares_unobserved: whether to ignore the entries on which no sample bears.
    """
    passes.progress = Progress()
    passes.announce("enforce, measuring")
    try:
        audit = passes.audit(settings)
        if not math.isfinite(audit.loss):
            raise ValueError(f"The loss is {audit.loss} on these batches. Make it finite first.")
        if not any(p.requires_grad for p in passes.params) and audit.verdict().met:
            return _verdict(audit, audit, _remark_if_unmoved(audit)), False
        metric = StepMetric(passes.params, optimizer, memory_limit)
        start = AuditedPoint(metric.space.position(), audit, Goal(frozenset(), spares_unobserved))
        end = start
        try:
            end = _with_soft_bounds(passes, metric, start)
        except Stuck as reason:
            remark = f"enforce has left the weights as they were: {reason}"
            if metric.keeps_zeros:
                remark += " Weights that are exactly 0 were held there."
            return _verdict(audit, audit, remark), True
        finally:  # after an error or an interrupt too
            metric.space.assign(end.position)
    finally:
        passes.progress.close()
    return _concluded(start, end), False


def _with_soft_bounds(passes: Passes, metric: StepMetric, start: AuditedPoint) -> AuditedPoint:
    """Return a point that meets the hard bounds, and those soft ones that cost little."""
    soft = [name for name in start.audit.pools if name in start.audit.soft]

    def meeting_all_but(ignored: Iterable[str]) -> AuditedPoint:
        goal = start.goal._replace(ignored=frozenset(ignored))
        return repaired(
            RepairSearch(passes, metric, AuditedPoint(start.position, start.audit, goal))
        )

    def attempt(ignored: Iterable[str]) -> AuditedPoint | None:
        try:
            return meeting_all_but(ignored)
        except Stuck:
            return None

    if not soft:
        return meeting_all_but([])
    with_all = attempt([])
    if with_all is not None and with_all.loss <= _affordable(start.loss):
        return with_all
    end = meeting_all_but(soft)
    ceiling = _affordable(max(start.loss, end.loss))
    if with_all is not None and with_all.loss <= ceiling:
        return with_all
    for name in soft[:_MOST_SOFT_TRIES]:
        ignored = end.goal.ignored - {name}
        with_one_more = attempt(ignored) if ignored else None
        if with_one_more is not None and with_one_more.loss <= ceiling:
            end = with_one_more
    return end


def _affordable(loss: float) -> float:
    """Return the highest loss that is worth paying for soft bounds."""
    return loss + _SOFT_COST * abs(loss)


def _concluded(start: AuditedPoint, end: AuditedPoint) -> Verdict:
    """Return the verdict of a successful move, with a remark on what it cost."""
    verdict = _verdict(start.audit, end.audit, _remark_if_unmoved(start.audit))
    if end.audit is not start.audit:
        verdict._remark = f"enforce took the loss {loss_change(verdict)}."
    readings = end.audit.readings()
    missed_soft = [name for name in readings if readings[name].soft and readings[name].violation]
    if missed_soft:
        verdict._remark += f" Soft bounds that gave way: {listed_names(missed_soft)}."
    return verdict


def _remark_if_unmoved(audit: Audit) -> str:
    return f"enforce has left the weights as they were, with a loss of {audit.loss:.4g}."


def _verdict(start: Audit, end: Audit, remark: str) -> Verdict:
    verdict = end.verdict()
    verdict.loss_before = start.loss
    verdict.loss_after = end.loss
    verdict._remark = remark
    return verdict
