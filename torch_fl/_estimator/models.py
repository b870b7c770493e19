"""The estimator's models. Each maps rows of features to one logit, or to one for each class."""

import copy
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from .data import Data, moments


class Standardized(nn.Module):
    """A linear layer whose parameters are in units of the features' spread, so one rate suits all.

    It takes sparse rows too, as it centres the result and not them.
    """

    mean: Tensor
    spread: Tensor

    def __init__(self, mean: Tensor, spread: Tensor, outputs: int) -> None:
        super().__init__()
        self.inner = nn.Linear(len(mean), outputs, dtype=mean.dtype)
        self.register_buffer("mean", mean)
        self.register_buffer("spread", spread)

    @property
    def weight(self) -> Tensor:
        return self.inner.weight / self.spread

    @property
    def bias(self) -> Tensor:
        return self.inner.bias - self.weight @ self.mean

    @torch.no_grad()
    def assign(self, weight: Tensor, bias: Tensor) -> None:
        self.inner.weight.copy_(weight * self.spread)
        self.inner.bias.copy_(bias + weight @ self.mean)

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight
        return x @ weight.T + (self.inner.bias - weight @ self.mean)


class Adapted(nn.Module):
    """A copy of the user's module, which gets dense rows in its own dtype and on its own device."""

    def __init__(self, module: nn.Module, outputs: int) -> None:
        super().__init__()
        self.module, self.outputs = copy.deepcopy(module), outputs

    def forward(self, x: Tensor) -> Tensor:
        logits = self.module(x.to_dense().to(next(self.module.parameters())))
        logits = logits.reshape(len(x), -1)
        if (logits.shape[1], self.outputs) == (2, 1):
            return logits.diff()
        if logits.shape[1] != self.outputs:
            raise ValueError(
                f"The module gives {logits.shape[1]} numbers for each row, and y has "
                f"{max(self.outputs, 2)} classes. Give it a logit for each class, or one for two."
            )
        return logits


def perceptron(data: Data, hidden: Sequence[int], outputs: int, ridge: float) -> nn.Sequential:
    """With no hidden layer it is linear."""
    mean, variance = moments(data.x, data.weights)
    # Where a feature is rare, the ridge holds its weight more than the data do.
    spread = (variance + 4 * ridge).sqrt()
    sizes = [*hidden, outputs]
    model = nn.Sequential(Standardized(mean, spread.where(spread > 0, 1), sizes[0]))
    for inputs, size in pairwise(sizes):
        model.extend([nn.ReLU(), nn.Linear(inputs, size, dtype=mean.dtype)])
    return model


def squared_weights(model: nn.Module) -> Tensor | float:
    """Of the matrices, in the features' own units."""
    if isinstance(model, Standardized):
        return model.weight.square().sum()
    own = [p.square().sum() for p in model.parameters(recurse=False) if p.dim() > 1]
    return sum([*own, *map(squared_weights, model.children())])
