"""Chooses `certify`'s path: along the gradients, or straight back to weights that are safe."""

import copy
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torch_fl._core.parameters.space import Space, reals

from ..data.passes import Passes
from ..moving.metric import StepMetric
from ..moving.point import AuditedPoint
from .gauge import SURE, Gauge
from .path import Knot, Path
from .walk import SETBACK, Walk

_SHARES = (0.15, 0.3, 0.45, 0.6, 0.75, 0.9, 1)  # of a straight way, at which the pilot is measured
_SMALLEST = (
    0.01  # of the weights. At 0 all scores would tie at their threshold, and none be over it
)
_SHORT = 1.0  # a depth at the end of a path, below which its first test may well fail
_DEAR = 0.3  # of the loss: weights of 0 may make a constant model, which must not win by default


def best_path(
    training: Passes,
    metric: StepMetric,
    trained: AuditedPoint,
    gauge: Gauge,
    baseline: Tensor | None,
) -> Path:
    """Return the path that gets inside at the lowest loss on the pilot.

    Without a baseline the straight way leads toward 0, which is the old model for an adapter.
    """
    walked = Walk(training, metric, trained, gauge).run()
    start = walked.knots[0]
    if walked.depth(start) >= 0:
        return walked
    if walked.final_depth() < _SHORT:
        walked = _or_by_biases(walked, training, metric, trained, gauge)
    goal = _SMALLEST * start.position if baseline is None else baseline
    straight = _toward(goal, metric, gauge, Path(start, walked.is_pushed), baseline is not None)
    is_intact = np.all(straight.knots[-1].depths[~straight.is_pushed] >= 0)
    ceiling = start.loss + _DEAR * abs(start.loss) if baseline is None else math.inf
    is_better = straight.price() < min(walked.price(), ceiling)
    if straight.price() == walked.price() == math.inf:
        is_deeper = straight.final_depth() > walked.final_depth()
        is_better = is_deeper and straight.knots[-1].loss < ceiling
    return straight if is_intact and is_better else walked


def _or_by_biases(
    walked: Path, training: Passes, metric: StepMetric, trained: AuditedPoint, gauge: Gauge
) -> Path:
    """Return the deeper of `walked` and a walk of the biases alone.

    Gradients on memorized rows mostly move those rows. A bias moves new ones just as far.
    """
    space = metric.space
    is_bias = space.flatten([torch.full_like(p, p.dim() < 2) for p in space.params]) != 0
    biases, others = space.total(torch.stack([is_bias.sum(), (~is_bias).sum()]))
    if not biases or not others:
        return walked
    narrow = copy.copy(metric)
    narrow.roots = metric.roots * is_bias
    shifted = Walk(training, narrow, trained, gauge).run()
    return max(walked, shifted, key=Path.final_depth)


def _toward(goal: Tensor, metric: StepMetric, gauge: Gauge, path: Path, is_safe: bool) -> Path:
    """Extend a path in a straight line. If the goal is known to be safe, a dip does not end it."""
    start = gauge.start
    for share in _SHARES:
        wanted = start.position.lerp(goal, share).where(metric.roots > 0, start.position)
        point = gauge.measured(start, wanted)
        knot = Knot(point.position, gauge.depths(point), point.loss)
        if not is_safe and path.depth(knot) < path.depth(path.knots[-1]) - SETBACK:
            break
        path.add(knot)
        if path.depth(knot) >= SURE:
            break
    path.end_at_the_deepest()
    return path


def weights_of(baseline: nn.Module, params: Sequence[Tensor], space: Space) -> Tensor:
    """Return the baseline's counterparts of the trainable ones among the model's `params`."""
    if not isinstance(baseline, nn.Module):
        raise TypeError(
            f"baseline must be a module, not a {type(baseline).__name__}. Keep "
            "copy.deepcopy(model) from before the fine-tune."
        )
    theirs = list(baseline.parameters())
    has_the_shapes = [reals(p).shape for p in theirs] == [reals(p).shape for p in params]
    counterparts = dict(zip(params, theirs, strict=False))
    if not has_the_shapes or not all(p in counterparts for p in space.params):
        raise ValueError(
            "baseline's parameters differ from the model's in number, order or shape. Keep "
            "copy.deepcopy(model) from before the fine-tune. An adapter needs no baseline."
        )
    return space.flatten([counterparts[p] for p in space.params])
