"""Classifiers under bounds on counted decisions, which a freely trained model is far from."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from problems.tasks import Batch, census, mlp, small_digits
from torch_fl import Constraint, fairness


class CountTask(NamedTuple):
    data: Callable[[], Batch]  # inputs, labels and groups
    network: Callable[[], nn.Module]
    bound: Callable[[Tensor, Tensor, Tensor], Constraint]  # of logits, labels and groups

    def halves(self) -> tuple[Batch, Batch]:
        """The rows to train on, and as many new ones."""
        data = self.data()
        return tuple(column[::2] for column in data), tuple(column[1::2] for column in data)

    def loss(self, model: nn.Module, batch: Batch) -> Tensor:
        logits = model(batch[0])
        if logits.shape[1] > 1:
            return F.cross_entropy(logits, batch[1])
        return F.binary_cross_entropy_with_logits(logits[:, 0], batch[1])

    def bounds(self, model: nn.Module, batch: Batch) -> Constraint:
        return self.bound(model(batch[0]), *batch[1:])


@cache
def _unequal_groups() -> Batch:
    """Two groups whose base rates are about 20% and 80%."""
    generator = torch.Generator().manual_seed(7)
    groups = torch.randint(2, (12_000,), generator=generator)
    x = torch.randn(12_000, 5, generator=generator)
    x[:, 0] += 2 * groups - 1
    x[:, 4] = groups + 0.3 * x[:, 4]
    noise = 0.4 * torch.randn(12_000, generator=generator)
    return x, (x[:, 0] + torch.sin(2 * x[:, 1]) * x[:, 2] + noise > 0).float(), groups


@cache
def _some_adults() -> Batch:
    return tuple(column[:20_000] for column in census())


def _digits() -> Batch:
    images, labels = small_digits()
    return images, labels, labels


def _gap(rate: fairness.Rate, bound: float, groups: int) -> Callable[..., Constraint]:
    return partial(fairness.rate_gap, rate, bound=bound, num_groups=groups, pairwise=True)


def _level(rate: fairness.Rate, **limit: float) -> Callable[..., Constraint]:
    return partial(fairness.rate_bound, rate, num_groups=4, **limit)


def _few_eights(logits: Tensor, *_: Tensor) -> Constraint:
    ceilings = torch.ones(10, 1).index_fill(0, torch.tensor(8), 0.05)
    return fairness.rate_bound("positive_rate", logits, None, at_most=ceilings)


_linear = partial(mlp, 107, 1)
_shallow = partial(mlp, 107, 64, 1)
_deep = partial(mlp, 5, 64, 64, 1)
_odds = partial(fairness.equalized_odds, bound=0.03, num_groups=4, pairwise=True)
_ratio = partial(fairness.rate_ratio, "positive_rate", at_least=0.8, num_groups=4)
COUNT_TASKS = {
    "5-64-64-1, parity gap of 0.02": CountTask(
        _unequal_groups, _deep, _gap("positive_rate", 0.02, 2)
    ),
    "5-64-64-1, recall gap of 0.01": CountTask(_unequal_groups, _deep, _gap("recall", 0.01, 2)),
    "Adult, linear, parity gap of 0.02": CountTask(
        _some_adults, _linear, _gap("positive_rate", 0.02, 4)
    ),
    "Adult, linear, recall of 0.9": CountTask(
        _some_adults, _linear, _level("recall", at_least=0.9)
    ),
    "Adult, MLP, parity gap of 0.02": CountTask(
        _some_adults, _shallow, _gap("positive_rate", 0.02, 4)
    ),
    "Adult, MLP, equalized odds of 0.03": CountTask(_some_adults, _shallow, _odds),
    "Adult, MLP, four-fifths rule": CountTask(_some_adults, _shallow, _ratio),
    "Adult, MLP, precision of 0.95": CountTask(
        _some_adults, _shallow, _level("precision", at_least=0.95)
    ),
    "Adult, MLP, false positive rate of 0.005": CountTask(
        _some_adults, _shallow, _level("false_positive_rate", at_most=0.005)
    ),
    "digits, MLP, 5% called an eight": CountTask(_digits, partial(mlp, 196, 48, 10), _few_eights),
}
