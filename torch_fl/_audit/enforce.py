"""`enforce`: the smallest change to a model after which it meets its bounds on a data set."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch

from .._parameters.replicas import ProcessGroup
from .._warnings import warn
from .metric import Metric
from .passes import Function, Passes
from .progress import Progress
from .projection import Projection, Stuck
from .verdict import Verdict


def enforce(
    model: Any,
    batches: Iterable[Any],
    *,
    ineq: Function = None,
    eq: Function = None,
    confidence: float | None = None,
    optimizer: Any = None,
    tolerance: float | None = None,
    memory_limit: float | None = None,
    process_group: ProcessGroup = None,
) -> Verdict:
    """Move the trainable weights as little as possible, until `check` passes on `batches`.

    A model that passes already is left as it is. If no such weights are found, it restores the
    old ones, warns with the reason, and returns their verdict. Soft bounds that stand in the way
    are left out first. It also warns of a move by over half of the weights' norm.

    Args:
        batches: read many times, so a list or a `DataLoader`, and not a generator.
        confidence: leave the margin that `check` would ask for. As these batches then steer the
            model, only other data can vouch for it.
        optimizer: the one that trained the model. Only its parameters move, within its `bounds`,
            and most where its own steps would. Its state stays as it is.
        memory_limit: bytes for the Jacobian. The default is the optimizer's, or 4 GiB.

    The other arguments are those of `check`.
    """
    if isinstance(batches, Iterator):
        raise TypeError("enforce reads the batches many times. Pass a list or a DataLoader.")
    if memory_limit is not None and not memory_limit > 0:
        raise ValueError(f"memory_limit must be a positive number of bytes, not {memory_limit}.")
    passes = Passes(model, batches, ineq, eq, process_group)
    verdict, is_alarming = moved_inside(passes, confidence, optimizer, tolerance, memory_limit)
    if is_alarming:
        warn(verdict._remark)
    return verdict


def moved_inside(
    passes: Passes,
    confidence: float | None,
    optimizer: Any,
    tolerance: float | None = None,
    memory_limit: float | None = None,
) -> tuple[Verdict, bool]:
    """The verdict, and whether the weights had to be restored or have moved far."""
    passes.progress = progress = Progress()
    with torch.inference_mode(False), torch.no_grad():

        def projection() -> Projection:
            metric = Metric(passes.params, optimizer)
            limit = memory_limit or metric.memory_limit
            return Projection(passes, metric, confidence, tolerance, limit)

        try:
            first = projection()
            try:
                return first.run(), first.has_gone_far
            except Stuck:
                if first.start.audit.soft in (set(), set(first.start.audit.pools)):
                    raise
            passes.with_soft = False
            with (second := projection()).undone_on_failure():
                remark, passes.with_soft = second.run()._remark, True
                audit = passes.audit(confidence, tolerance)
            verdict = Verdict(audit.readings(), confidence, audit.samples)
            verdict._remark = f"The soft bounds gave way, and the others are met. {remark}"
            return verdict, second.has_gone_far
        except Stuck as reason:
            verdict = first.start.verdict
            verdict._remark = f"enforce has left the weights as they were: {reason}"
            return verdict, True
        finally:
            progress.close()
