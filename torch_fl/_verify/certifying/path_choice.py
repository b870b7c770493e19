"""Chooses `certify`'s path: along the gradients, or straight back to weights that are safe."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor, nn

from torch_fl._core.parameters.space import Space, reals

from ..data.passes import Passes
from ..moving.metric import StepMetric
from ..moving.point import AuditedPoint
from .forecast import SAFE_DEPTH, PilotForecast
from .path import Knot, Path
from .path_builder import MOST_SETBACK, PathBuilder

_SHARES = (0.15, 0.3, 0.45, 0.6, 0.75, 0.9, 1)  # of a straight path, where the pilot is measured
# A straight path ends at this share of the weights. At 0 all scores would tie at their threshold.
_SMALLEST = 0.01
# Small weights may make a constant model, so they may add only this share to the loss.
_MOST_COST = 0.3


def best_path(
    training: Passes,
    metric: StepMetric,
    trained: AuditedPoint,
    forecast: PilotForecast,
    baseline: Tensor | None,
) -> Path:
    """Return the path that gets inside at the lowest loss on the pilot.

    Without a baseline the straight path leads toward 0, which is the old model for an adapter.
    """
    stepped = PathBuilder(training, metric, trained, forecast).run()
    start = stepped.knots[0]
    if stepped.depth(start) >= 0:
        return stepped
    if stepped.final_depth() < 0:
        stepped = _or_by_biases(stepped, training, metric, trained, forecast)

    goal = _SMALLEST * start.position if baseline is None else baseline
    straight = Path(start, stepped.is_targeted)
    _extend_toward(goal, straight, metric, forecast, is_safe=baseline is not None)
    end = straight.knots[-1]
    keeps_the_others = np.all(end.depths[~straight.is_targeted] >= 0)
    ceiling = start.loss + _MOST_COST * abs(start.loss) if baseline is None else math.inf
    straight_loss = straight.loss_at_the_bounds()
    stepped_loss = stepped.loss_at_the_bounds()
    if straight_loss == stepped_loss == math.inf:  # neither gets inside
        is_deeper = straight.final_depth() > stepped.final_depth()
        is_better = is_deeper and end.loss < ceiling
    else:
        is_better = straight_loss < min(stepped_loss, ceiling)
    return straight if keeps_the_others and is_better else stepped


def _or_by_biases(
    stepped: Path,
    training: Passes,
    metric: StepMetric,
    trained: AuditedPoint,
    forecast: PilotForecast,
) -> Path:
    """Return the deeper of `stepped` and a path that moves the biases alone.

    Gradients on memorized rows mostly move those rows. A bias moves new ones just as far.
    """
    bias_metric = metric.of_the_biases()
    if bias_metric is None:
        return stepped
    by_biases = PathBuilder(training, bias_metric, trained, forecast).run()
    return max(stepped, by_biases, key=Path.final_depth)


def _extend_toward(
    goal: Tensor, path: Path, metric: StepMetric, forecast: PilotForecast, is_safe: bool
) -> None:
    """Extend a path in a straight line. If the goal is known to be safe, a dip does not end it."""
    start = forecast.start
    for share in _SHARES:
        wanted = start.position.lerp(goal, share).where(metric.roots > 0, start.position)
        point = forecast.measured(start, wanted)
        knot = Knot(point.position, forecast.depths(point), point.loss)
        if not is_safe and path.depth(knot) < path.depth(path.knots[-1]) - MOST_SETBACK:
            break
        path.add(knot)
        if path.depth(knot) >= SAFE_DEPTH:
            break
    path.end_at_the_deepest()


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
