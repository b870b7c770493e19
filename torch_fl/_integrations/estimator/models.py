"""The estimator's models. Each maps rows of features to one logit, or to one for each class."""

import copy
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from torch_fl._core.torch_internals import is_squashed
from torch_fl._core.types import Array

from .scaling import Scaling


class Standardized(nn.Module):
    """A linear layer whose parameters are in units of the features' spread, so one rate suits all.

    For sparse rows it centres the result, so that they stay sparse.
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
    def assign(self, weights: Array) -> None:
        """Take (features + 1, outputs) weights of the scaled features, with the intercepts last."""
        self.inner.weight.copy_(torch.tensor(weights[:-1].T))
        self.inner.bias.copy_(torch.tensor(weights[-1]))

    def forward(self, x: Tensor) -> Tensor:
        if x.is_sparse:
            return x @ self.weight.T + self.bias
        return self.inner((x - self.mean) / self.spread)


class Adapted(nn.Module):
    """A copy of the user's module, which gets dense rows in its own dtype and on its own device."""

    def __init__(self, module: nn.Module, outputs: int) -> None:
        super().__init__()
        self.module, self.outputs = copy.deepcopy(module), outputs

    def forward(self, x: Tensor) -> Tensor:
        logits = self.module(x.to_dense().to(next(self.module.parameters())))
        if is_squashed(logits):
            raise ValueError("The module must return logits. Remove its last sigmoid or softmax.")
        logits = logits.reshape(len(x), -1)
        if (logits.shape[1], self.outputs) == (2, 1):
            return logits.diff()
        if logits.shape[1] != self.outputs:
            raise ValueError(
                f"The module gives {logits.shape[1]} numbers for each row, and y has "
                f"{max(self.outputs, 2)} classes. Give it a logit for each class, or one for two."
            )
        return logits


def perceptron(scaling: Scaling, hidden: Sequence[int], outputs: int) -> nn.Sequential:
    """With no hidden layer it is linear."""
    sizes = [*hidden, outputs]
    offset = torch.from_numpy(scaling.offset)
    model = nn.Sequential(Standardized(offset, torch.from_numpy(scaling.spread), sizes[0]))
    for inputs, size in pairwise(sizes):
        model.extend([nn.ReLU(), nn.Linear(inputs, size, dtype=offset.dtype)])
    return model


def squared_weights(model: nn.Module) -> Tensor | float:
    """Of the matrices, and not of the biases."""
    return sum(p.square().sum() for p in model.parameters() if p.dim() > 1)
