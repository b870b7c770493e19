"""Which weights may move, and what a move of each one costs."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .._lagrangian import Lagrangian, unwrapped
from .._parameters.space import Space

_SQUARES = ("exp_avg_sq", "square_avg", "sum")  # Adam's, RMSprop's and Adagrad's
_FREEST = 10  # times the median; a weight that training hardly used is not therefore free


class Metric:
    """A step is `roots`² times a gradient, as the optimizer's own is."""

    def __init__(self, params: Sequence[Tensor], optimizer: Any) -> None:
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
        self.box = space.box(groups)
        self.memory_limit = groups[0].get("memory_limit", 2**32)
        states = {p: state for each in optimizers for p, state in each.state.items()}
        # A schedule may have ended at a rate of 0.
        rates = [float(group.get("initial_lr", group.get("lr")) or 0) for group in groups]
        rates = [rate / max(rates) if max(rates) else 1.0 for rate in rates]
        scale = space.setting([{"rate": rate} for rate in rates], "rate")
        self.roots = (scale * _preconditioner(space, states)).sqrt().expand(space.size).clone()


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
