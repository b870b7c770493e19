"""Switches on the inner channels of a ResNet's blocks, and the removal of the closed channels."""

import torch
from torch import Tensor, nn


class Gates(nn.Module):
    """A block's inner ReLU, with a switch on each channel. A switch is open if its score is over 0.

    Attributes:
        scores: one for each channel.
        channel_size: how many of the block's parameters go with one channel.
    """

    def __init__(self, block: nn.Module) -> None:
        super().__init__()
        # The channels that batch norm scales least start lowest, so they are the first to close.
        scales = block.bn1.weight.detach().abs()
        ranks = scales.argsort().argsort()
        self.scores = nn.Parameter(1 + ranks / len(ranks))

        incoming = block.conv1.weight[0].numel()
        outgoing = block.conv2.weight[:, 0].numel()
        self.channel_size = incoming + outgoing + 2  # and batch norm's scale and shift

    def switches(self) -> Tensor:
        """Return exactly 0 or 1 for each channel, with the gradient of a sigmoid."""
        is_open = self.scores > 0
        soft = self.scores.sigmoid()
        return is_open + (soft - soft.detach())

    def closed_parameters(self) -> Tensor:
        """Return how many parameters the closed channels have."""
        closed_channels = (1 - self.switches()).sum()
        return self.channel_size * closed_channels

    def forward(self, x: Tensor) -> Tensor:
        return x.relu() * self.switches()[:, None, None]


def blocks_of(model: nn.Module) -> list[nn.Module]:
    return [module for module in model.modules() if hasattr(module, "conv2")]


def gates_of(model: nn.Module) -> list[Gates]:
    return [block.act1 for block in blocks_of(model)]


def add_gates(model: nn.Module) -> None:
    """Put open gates into every block."""
    for block in blocks_of(model):
        block.act1 = Gates(block)


def count(model: nn.Module) -> int:
    """Return the number of a model's parameters."""
    return sum(parameter.numel() for parameter in model.parameters())


def full_size(model: nn.Module) -> int:
    """Return the number of parameters that a gated model had before it got its gates."""
    return count(model) - sum(count(gates) for gates in gates_of(model))


def kept_size(model: nn.Module) -> Tensor:
    """Return the number of parameters outside the closed channels. It has a gradient."""
    closed = sum(gates.closed_parameters() for gates in gates_of(model))
    return full_size(model) - closed


@torch.no_grad()
def settle(model: nn.Module, budget: int) -> None:
    """Shift all scores, so that just enough channels are closed to fit `budget` parameters."""
    all_gates = gates_of(model)
    scores = torch.cat([gates.scores for gates in all_gates])
    sizes = torch.cat([torch.full(gates.scores.shape, gates.channel_size) for gates in all_gates])

    sorted_scores, order = scores.sort()
    removed_so_far = sizes[order].cumsum(0)
    is_too_little = removed_so_far < full_size(model) - budget
    last_closed = min(int(is_too_little.sum()), len(scores) - 1)
    for gates in all_gates:
        gates.scores -= sorted_scores[last_closed]


def cut_out(model: nn.Module) -> nn.Module:
    """Remove the closed channels and the gates, which leaves an ordinary, smaller network."""
    for block in blocks_of(model):
        is_open = block.act1.scores > 0
        if not is_open.any():
            # torch has no layer without channels, so keep one that has no effect.
            is_open[0] = True
            block.conv2.weight.data[:, 0] = 0
        _keep_channels(block, is_open)
        block.act1 = nn.ReLU()
    return model


def _keep_channels(block: nn.Module, is_kept: Tensor) -> None:
    norm = block.bn1
    for tensor in (block.conv1.weight, norm.weight, norm.bias, norm.running_mean, norm.running_var):
        tensor.data = tensor.data[is_kept]
    block.conv2.weight.data = block.conv2.weight.data[:, is_kept]

    channels = int(is_kept.sum())
    block.conv1.out_channels = channels
    norm.num_features = channels
    block.conv2.in_channels = channels
