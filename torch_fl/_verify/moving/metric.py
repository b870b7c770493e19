"""Which weights may move, where to, and what a move of each one costs."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_fl._core.parameters.space import Space, reals
from torch_fl._minibatch.lagrangian import Lagrangian, unwrapped

_SQUARES = ("exp_avg_sq", "square_avg", "sum")  # Adam's, RMSprop's and Adagrad's
_LARGEST_STEP = 10  # times the median; a weight that training hardly used is not free to move
_MEDIAN_SAMPLE = 2**20  # weights from which the median is estimated
_MEMORY_LIMIT = 2**32  # bytes
_NO_STEP = 1e-30  # with so short a step, a prox only projects onto its set


class StepMetric:
    """The optimizer's diagonal preconditioner, its bounds and its proxes.

    A step is `roots`² times a gradient, as the optimizer's is. So in the metric's coordinates, a
    gradient is multiplied by `roots`, and a move is divided by it.

    Attributes:
        space: the weights that may move, as one vector.
        roots: the square root of each weight's relative step size. It is 0 for one that is held.
        keeps_zeros: whether some weights are held because they are exactly 0.
    """

    def __init__(
        self, params: Sequence[Tensor], optimizer: Any, memory_limit: float | None
    ) -> None:
        optimizers = list(_optimizers(optimizer))
        groups = [group for each in optimizers for group in each.param_groups]
        optimized = {p for group in groups for p in group["params"]}
        if optimizers and params and optimized.isdisjoint(params):
            raise ValueError(
                "The optimizer holds none of this model's parameters. For a copy of the trained "
                "model, such as an average of its weights, leave out optimizer=."
            )
        if not (groups or params):
            raise ValueError("The model has no parameters. Pass an optimizer that holds them.")
        groups = groups or [{"params": params}]
        space = Space(groups)
        self.space = space
        self.memory_limit = memory_limit or groups[0].get("memory_limit", _MEMORY_LIMIT)
        self._box = space.box(groups)
        self._proxes = [groups[number].get("prox") for number in space.group_numbers]
        states = {p: state for each in optimizers for p, state in each.state.items()}
        step_sizes = _relative_rates(space, groups) * _preconditioner(space, states)
        self.roots = step_sizes.sqrt().expand(space.size).clone()
        is_kept = self._zeros_to_keep()
        self.keeps_zeros = bool(space.total(is_kept.sum()))
        self.roots[is_kept] = 0

    def allowed(self, here: Tensor, wanted: Tensor) -> Tensor:
        """Return `wanted`, projected onto the optimizer's bounds and its prox's set.

        A weight that is at an edge and pushes against it is held from then on, so that later steps
        do not count on it.
        """
        if self._box is None and not any(self._proxes):
            return wanted
        position = wanted.clone()
        parts = position.split(self.space.sizes)
        for p, part, prox in zip(self.space.params, parts, self._proxes, strict=True):
            if prox is not None:
                part.copy_(prox(part.view(reals(p).shape), _NO_STEP).flatten())
        if self._box is not None:
            position.clamp_(*self._box)
        self.roots[(position == here) & (wanted != here)] = 0
        return torch.where(self.roots > 0, position, here)

    def of_the_biases(self) -> "StepMetric | None":
        """Return a copy in which only vectors move, or None unless there are others as well."""
        space = self.space
        is_bias = space.flatten([torch.full_like(p, p.dim() < 2) for p in space.params]) != 0
        if not space.total(torch.stack([is_bias.sum(), (~is_bias).sum()])).all():
            return None
        metric = copy.copy(self)
        metric.roots = self.roots * is_bias
        return metric

    def _zeros_to_keep(self) -> Tensor:
        """Mark the zeros that pruning or a prox has made.

        A tensor of zeros alone is taken to be new, as an adapter's is, and may move.
        """
        is_zero = self.space.position() == 0
        parts = is_zero.split(self.space.sizes)
        nonzeros = self.space.total(torch.stack([(~part).sum() for part in parts]))
        for part, count, prox in zip(parts, nonzeros, self._proxes, strict=True):
            if not count and prox is None:
                part.fill_(False)
        return is_zero


def _optimizers(given: Any) -> Iterator[Optimizer]:
    """Yield the torch optimizers in what the user passed as `optimizer`."""
    if given is None:
        return
    if isinstance(given, Lagrangian):
        given = given._optimizers
    if not isinstance(given, (list, tuple)):
        given = [given]
    for each in given:
        optimizer = unwrapped(each)
        if not isinstance(optimizer, Optimizer):
            raise TypeError(
                "optimizer must be a torch optimizer, a list of them or a Lagrangian, not a "
                f"{type(each).__name__}."
            )
        yield optimizer


def _relative_rates(space: Space, groups: list[dict[str, Any]]) -> Any:
    """Return each weight's learning rate, as a share of the highest."""
    # A schedule may have ended at a rate of 0, so the first rate counts.
    rates = [float(group.get("initial_lr", group.get("lr")) or 0) for group in groups]
    highest = max(rates)
    shares = [{"rate": rate / highest if highest else 1.0} for rate in rates]
    return space.setting(shares, "rate")


def _preconditioner(space: Space, states: dict[Tensor, Any]) -> Tensor:
    """Return one over each weight's root mean square gradient, as a multiple of its median."""

    def mean_squares(p: Tensor) -> Tensor | None:
        for key in _SQUARES:
            squares = states.get(p, {}).get(key)
            if isinstance(squares, Tensor) and squares.shape == p.shape:
                return squares
        return None

    known = [mean_squares(p) for p in space.params]
    if all(each is None for each in known):
        return space.no_rows.new_ones(())
    rms = space.flatten(known).sqrt_()
    stride = 1 + space.size // _MEDIAN_SAMPLE
    sample = rms[::stride]
    sample = sample[sample > 0]
    # The shards must agree, so they take the geometric mean of their medians.
    log_median = sample.median().log() if len(sample) else 0
    log_total, shards = space.summed(rms.new_tensor([log_median, len(sample) > 0]))
    median = (log_total / shards.clamp(min=1)).exp()
    return torch.where(rms > 0, (median / rms).clamp_(max=_LARGEST_STEP), 1)
