"""A CNN on Fashion-MNIST, with a bound on every class's loss. Needs the `vision` extra."""

import argparse
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import torch_fl
from helpers import fashion


def class_losses(losses: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    counts = torch.bincount(labels, minlength=10)
    return losses.new_zeros(10).index_add(0, labels, losses) / counts.clamp(min=1), counts > 0


def fit(images: Tensor, labels: Tensor, steps: int, bound: float | None) -> nn.Module:
    torch.manual_seed(0)
    model = nn.Sequential(
        *(nn.Conv2d(1, 16, 5, stride=2), nn.ReLU(), nn.Conv2d(16, 32, 3, stride=2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(800, 10)),
    )
    optimizer = torch_fl.FLAdam(model.parameters(), lr=3e-3)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step, rows in enumerate(torch.randint(len(images), (steps, 128))):
        optimizer.zero_grad()
        losses = F.cross_entropy(model(images[rows]), labels[rows], reduction="none")
        means, present = class_losses(losses, labels[rows])
        limit = None if bound is None else torch_fl.Constraint(means - bound, observed=present)
        optimizer.backward(losses.mean(), ineq=limit)
        optimizer.step()
        scheduler.step()
        if step % 500 == 0:
            print(f"  step {step:4}  batch loss {optimizer.report().objective:.3f}", flush=True)
    return model


@torch.no_grad()
def evaluate(model: nn.Module, images: Tensor, labels: Tensor) -> Tensor:
    logits = torch.cat([model(batch) for batch in images.split(1000)])
    return class_losses(F.cross_entropy(logits, labels, reduction="none"), labels)[0]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--download", action="store_true")
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--bound", type=float, default=0.55)
    args = parser.parse_args()
    train, test = (fashion.load(args.folder, args.download, is_train) for is_train in (True, False))
    columns = []
    for bound in (None, args.bound):
        print("unconstrained" if bound is None else f"each class's loss at most {bound}")
        model = fit(*train, args.steps, bound)
        columns += [evaluate(model, *train), evaluate(model, *test)]
    print(f"{'loss':12}{'free: train':>12}{'test':>12}{'bound: train':>14}{'test':>10}")
    rows = [*torch.stack(columns, 1), [c.mean() for c in columns], [c.max() for c in columns]]
    for name, row in zip([*fashion.CLASSES, "mean", "worst"], rows, strict=True):
        print("{:12}{:12.3f}{:12.3f}{:14.3f}{:10.3f}".format(name, *row))
