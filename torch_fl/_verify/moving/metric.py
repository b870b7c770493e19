"""Which weights may move, where to, and what a move of each one costs."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torch_fl._core.parameters.space import Space, reals
from torch_fl._minibatch.lagrangian import Lagrangian, unwrapped

_SQUARES = ("exp_avg_sq", "square_avg", "sum")  # Adam's, RMSprop's and Adagrad's
_FREEST = 10  # times the median; a weight that training hardly used is not therefore free
_MEMORY_LIMIT = 2**32  # bytes
_NO_STEP = 1e-30  # with so short a step, a prox only projects onto its set


class StepMetric:
    """A step is `roots`² times a gradient, as the optimizer's own is.

    So in the metric's coordinates, a gradient is multiplied by `roots`, and a move divided by it.
    """

    def __init__(
        self, params: Sequence[Tensor], optimizer: Any, memory_limit: float | None
    ) -> None:
        optimizers = list(_optimizers(optimizer))
        groups = [group for each in optimizers for group in each.param_groups]
        theirs = {p for group in groups for p in group["params"]}
        if optimizers and params and theirs.isdisjoint(params):
            raise ValueError(
                "The optimizer holds none of this model's parameters. For a copy of the trained "
                "model, such as an average of its weights, leave out optimizer=."
            )
        if not (groups or params):
            raise ValueError("The model has no parameters. Pass an optimizer that holds them.")
        groups = groups or [{"params": params}]
        self.space = space = Space(groups)
        self.memory_limit = memory_limit or groups[0].get("memory_limit", _MEMORY_LIMIT)
        self._box = space.box(groups)
        self._proxes = [groups[number].get("prox") for number in space.group_numbers]
        states = {p: state for each in optimizers for p, state in each.state.items()}
        # A schedule may have ended at a rate of 0.
        rates = [float(group.get("initial_lr", group.get("lr")) or 0) for group in groups]
        rates = [rate / max(rates) if max(rates) else 1.0 for rate in rates]
        scale = space.setting([{"rate": rate} for rate in rates], "rate")
        self.roots = (scale * _preconditioner(space, states)).sqrt().expand(space.size).clone()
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

    def _zeros_to_keep(self) -> Tensor:
        """Pruning and proxes make zeros. But a tensor of zeros alone is new, as an adapter's is."""
        is_zero = self.space.position() == 0
        parts = is_zero.split(self.space.sizes)
        nonzeros = self.space.total(torch.stack([(~part).sum() for part in parts]))
        for part, count, prox in zip(parts, nonzeros, self._proxes, strict=True):
            if not count and prox is None:
                part.fill_(False)
        return is_zero


def _optimizers(given: Any) -> Iterator[Optimizer]:
    if isinstance(given, Lagrangian):
        given = given._optimizers
    for each in given if isinstance(given, (list, tuple)) else [] if given is None else [given]:
        if not isinstance(optimizer := unwrapped(each), Optimizer):
            raise TypeError(
                "optimizer must be a torch optimizer, a list of them or a Lagrangian, not a "
                f"{type(each).__name__}."
            )
        yield optimizer


def _preconditioner(space: Space, states: dict[Tensor, Any]) -> Tensor:
    """One over the root of the mean squared gradient, as a multiple of its median."""

    def squares(p: Tensor) -> Tensor | None:
        found = (states.get(p, {}).get(key) for key in _SQUARES)
        return next((v for v in found if isinstance(v, Tensor) and v.shape == p.shape), None)

    known = [squares(p) for p in space.params]
    if all(each is None for each in known):
        return space.no_rows.new_ones(())
    roots = space.flatten(known).sqrt_()
    is_known = roots > 0
    some = roots[:: 1 + space.size // 2**20]
    some = some[some > 0]
    logs = roots.new_tensor([some.median().log() if len(some) else 0, len(some) > 0])
    total, count = space.summed(logs)  # the shards must agree
    median = (total / count.clamp(min=1)).exp()
    return torch.where(is_known, (median / roots).clamp_(max=_FREEST), 1)
