"""What the law must know of an optimizer: its rates, its momentum, and how far it moves."""

from typing import Any

import torch
from torch import Tensor
from torch.optim import ASGD, SGD, Adadelta, Adagrad, Adam, Adamax, NAdam, Optimizer, RAdam, RMSprop

from torch_fl._core.parameters.space import Groups, Space, reals
from torch_fl._core.torch_internals import never_compiled

_SAMPLE = 1024  # elements of each tensor, or up to twice as many
_COUPLED = (SGD, ASGD, Adam, Adamax, NAdam, RAdam, RMSprop, Adagrad, Adadelta)


def rates_of(groups: Groups) -> list[float]:
    """An optimizer that sets its own rate shows that in its stride."""
    return [1.0 if (lr := group.get("lr")) is None else float(lr) for group in groups]


def sign_of(groups: Groups) -> int:
    """Of the constraints' part in `.grad`, which is negated as a whole under `maximize`."""
    ways = {bool(group.get("maximize")) for group in groups}
    if len(ways) > 1:
        raise ValueError(
            "Under constraints, maximize must be the same in all parameter groups, as they "
            "share one Lagrangian. Give the other player an optimizer of its own."
        )
    return -1 if ways.pop() else 1


def momentum_of(groups: Groups, density: float = 1) -> float:
    """A row that moves on few steps keeps its momentum for so many more."""
    beta = max(map(_momentum, groups))
    return min(beta if density == 1 else 1 - (1 - beta) * density, 0.999)


def density_of(groups: Groups) -> float | None:
    """Under SparseAdam, the share of the rows that a step moves."""
    shares = []
    for group in groups:
        for grad in (p.grad for p in group["params"] if p.grad is not None):
            if not (grad.is_sparse and "betas" in group):
                return None
            shares.append(grad.coalesce().values().numel() / grad.numel())
    return max(shares, default=None)


def memory_of(groups: Groups) -> float:
    """In steps, of the gradient's size."""
    return 1 / (1 - float(groups[0].get("betas", (0.999,))[-1]))


def _momentum(group: dict[str, Any]) -> float:
    """Under the names that torch's schedulers know it by."""
    betas = [float(beta or 0) for beta in group.get("betas") or [group.get("momentum")]]
    if group.get("eps") or len(betas) == 1 or betas[-1] > 0.995:
        return betas[0]
    # With no eps, nothing is divided by a second moment: each beta is a momentum, as in Lion.
    return 1 - len(betas) / sum(1 / (1 - beta) for beta in betas)


def edge_of(group: dict[str, Any]) -> float:
    """The lr times curvature at which torch's SGD diverges, or 0 for any other optimizer."""
    if "dampening" not in group:
        return 0
    beta = float(group.get("momentum", 0))
    passed = 1 + 2 * beta if group.get("nesterov") else 1 - group["dampening"] * (beta > 0)
    return 2 * (1 + beta) / max(passed, 1e-3)


@torch.no_grad()
def shrink(optimizer: Optimizer, divisor: float) -> None:
    """Divide the gradient, and with it any weight decay that the optimizer is about to add."""
    for group in optimizer.param_groups if divisor > 1 else ():
        is_coupled = isinstance(optimizer, _COUPLED) and not group.get("decoupled_weight_decay")
        decay = group.get("weight_decay", 0) * is_coupled * (-1 if group.get("maximize") else 1)
        scale = getattr(optimizer, "grad_scale", None)  # which a fused step has yet to undo
        for p in (p for p in group["params"] if p.grad is not None):
            p.grad.div_(divisor)
            if decay:
                p.grad.add_(p if scale is None else p * scale, alpha=decay / divisor - decay)


class Ruler:
    """Measures one step, on a sample of the parameters."""

    def __init__(self, space: Space, rates: list[float]) -> None:
        self._space, self._rates = space, [rates[number] for number in space.group_numbers]
        self._before = self._sample()

    @never_compiled
    def strides(self) -> Tensor:
        """Σ Δ² / Σ |Δ| of each tensor, over its lr: elements count by how far they moved."""
        moves = (self._sample() - self._before).abs()
        sums = self._space.summed(torch.stack([moves.square().sum(1), moves.sum(1)]))
        return sums[0] / (sums[1] * sums.new_tensor(self._rates))

    @torch.no_grad()
    def _sample(self) -> Tensor:
        flat = (reals(p).reshape(-1) for p in self._space.params)
        parts = [p if (n := p.numel()) < 2 * _SAMPLE else p[:: n // _SAMPLE | 1] for p in flat]
        parts = [part.to(self._space.no_rows) for part in parts]
        return torch.nn.utils.rnn.pad_sequence(parts, batch_first=True)
