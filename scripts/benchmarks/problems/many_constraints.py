"""Tasks with thousands of constraints: one for each sample, and one for each pair of classes."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import torch_fl
from problems.tasks import Batch, Task, Workload, digits, group_means, mlp

BOUND, MARGIN = 0.5, 0.05  # a sample is over if its loss exceeds the bound by the margin
Step = Callable[[Tensor, Tensor, Tensor], None]  # the objective, the values and their indices
SampleTrainer = Callable[[nn.Module, int], tuple[torch.optim.Optimizer, Step]]


def indexed(model: nn.Module, size: int, **options: float) -> tuple[torch.optim.Optimizer, Step]:
    optimizer = torch_fl.FLAdam(model.parameters(), 3e-3)

    def step(objective: Tensor, values: Tensor, ids: Tensor) -> None:
        optimizer.backward(
            objective, ineq=torch_fl.Constraint(values, index=ids, size=size, **options)
        )
        optimizer.step()

    return optimizer, step


def dual_ascent(model: nn.Module, size: int, rate: float) -> tuple[torch.optim.Optimizer, Step]:
    """In plain torch, which is faster than any library."""
    optimizer, multipliers = torch.optim.Adam(model.parameters(), 3e-3), torch.zeros(size)

    def step(objective: Tensor, values: Tensor, ids: Tensor) -> None:
        multipliers[ids] = weights = torch.relu(multipliers[ids] + rate * values.detach())
        (objective + weights @ values).backward()
        optimizer.step()

    return optimizer, step


def cooper_ascent(model: nn.Module, size: int, rate: float) -> tuple[torch.optim.Optimizer, Step]:
    """The same method, as Cooper's users write it."""
    import cooper

    class Problem(cooper.ConstrainedMinimizationProblem):
        def __init__(self) -> None:
            super().__init__()
            self.limit = cooper.Constraint(
                cooper.ConstraintType.INEQUALITY,
                cooper.formulations.Lagrangian,
                cooper.multipliers.IndexedMultiplier(size),
            )

        def compute_cmp_state(self, loss: Tensor, values: Tensor, ids: Tensor) -> cooper.CMPState:
            state = cooper.ConstraintState(values, constraint_features=ids)
            return cooper.CMPState(loss, {self.limit: state})

    problem, optimizer = Problem(), torch.optim.Adam(model.parameters(), 3e-3)
    dual = torch.optim.SGD(problem.dual_parameters(), rate, maximize=True)
    both = cooper.optim.AlternatingDualPrimalOptimizer(problem, optimizer, dual)

    def step(objective: Tensor, values: Tensor, ids: Tensor) -> None:
        both.roll({"loss": objective, "values": values, "ids": ids})

    return optimizer, step


class SampleRun(NamedTuple):
    objective: float
    over: float  # the share of the rightly labelled samples
    seconds: float  # for a step
    found: float  # the share of the mislabelled among as many of the largest multipliers


def fit_every_sample(
    trainer: SampleTrainer, seed: int, epochs: int = 100, mislabelled: int = 0, stride: int = 1
) -> Iterator[SampleRun]:
    """The smallest network that fits each of 5,000 digits. `stride` spreads their indices out.

    It reports after each epoch, so that rivals can take turns.
    """
    torch.manual_seed(seed)
    (x, y), model = digits(), mlp(784, 32, 10)
    wrong = torch.randperm(len(x)) < mislabelled
    y = y.where(~wrong, (y + torch.randint(1, 10, y.shape)) % 10)
    optimizer, step = trainer(model, stride * len(x))
    shuffles = [torch.randperm(len(x)).split(125) for _ in range(epochs)]
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, sum(map(len, shuffles)))

    def evaluate(images: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        size = torch.stack([p.square().sum() for p in model.parameters()]).sum()
        return 1e-3 * size, F.cross_entropy(model(images), labels, reduction="none") - BOUND

    seconds = 0.0
    for epoch, batches in enumerate(shuffles, 1):
        for rows in batches:
            batch, start = (x[rows], y[rows]), time.perf_counter()
            optimizer.zero_grad()
            step(*evaluate(*batch), stride * rows)
            seconds += time.perf_counter() - start
            scheduler.step()
        with torch.no_grad():
            objective, values = evaluate(x, y)
        found = 0.0
        if mislabelled and isinstance(optimizer, torch_fl.FLAdam):
            largest = optimizer.multipliers["ineq"][::stride].topk(mislabelled).indices
            found = float(wrong[largest].float().mean())
        over = float((values[~wrong] > MARGIN).float().mean())
        yield SampleRun(float(objective), over, seconds / (epoch * len(batches)), found)


CLASSES, GAP = 100, 0.5
_PAIRS = ~torch.eye(CLASSES, dtype=torch.bool)


def _blobs() -> Batch:
    """Classes of unequal spread, so that their losses differ."""
    generator = torch.Generator().manual_seed(0)
    centres, y = torch.randn(CLASSES, 64, generator=generator), torch.arange(40_000) % CLASSES
    spreads = torch.linspace(1.5, 3, CLASSES)[y, None]
    return (centres[y] + spreads * torch.randn(len(y), 64, generator=generator)) / 2, y


def _gaps_by_hand(model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
    losses = F.cross_entropy(model(batch[0]), batch[1], reduction="none")
    means, present = (
        group_means(losses, batch[1], CLASSES),
        batch[1].bincount(minlength=CLASSES) > 0,
    )
    return losses.mean(), ((means[:, None] - means - GAP) * (present[:, None] & present))[_PAIRS]


def _gaps_by_library(model: nn.Module, batch: Batch) -> tuple[Tensor, torch_fl.Constraint]:
    losses = F.cross_entropy(model(batch[0]), batch[1], reduction="none")
    gaps = torch_fl.fairness.loss_gap(losses, batch[1], GAP, num_groups=CLASSES, pairwise=True)
    return losses.mean(), gaps


class_pairs = Task(
    _blobs, partial(mlp, 64, 256, CLASSES), _gaps_by_hand, 400, GAP, _gaps_by_library
)


def class_pairs_unconstrained() -> Workload:
    """For timing Adam, which need not compute the gaps."""

    def loss_alone(model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
        return F.cross_entropy(model(batch[0]), batch[1]), torch.zeros(1)

    return replace(class_pairs, evaluate=loss_alone)()
