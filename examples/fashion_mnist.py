"""A CNN on Fashion-MNIST, with a bound on every class's loss. Needs the `vision` extra."""

import argparse
from functools import partial
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import torch_fl
from helpers import fashion

BATCH_SIZE = 128


def loss(model: nn.Module, batch: fashion.Batch) -> Tensor:
    images, labels = batch
    return F.cross_entropy(model(images), labels)


def bounds(model: nn.Module, batch: fashion.Batch, max_loss: float) -> torch_fl.Constraint:
    images, labels = batch
    losses = F.cross_entropy(model(images), labels, reduction="none")
    return torch_fl.mean_bound(losses, labels, at_most=max_loss, group_names=fashion.CLASSES)


def fit(train: fashion.Batch, steps: int, max_loss: float | None) -> nn.Module:
    """Return a new model, trained with each class's loss at most `max_loss`, if that is given."""
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Conv2d(1, 16, 5, stride=2),
        nn.ReLU(),
        nn.Conv2d(16, 32, 3, stride=2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(800, 10),
    )
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    lagrangian = torch_fl.Lagrangian(optimizer)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    images, labels = train
    for step, rows in enumerate(torch.randint(len(images), (steps, BATCH_SIZE))):
        batch = (images[rows], labels[rows])
        optimizer.zero_grad()
        batch_loss = loss(model, batch)
        batch_bounds = None if max_loss is None else bounds(model, batch, max_loss)
        lagrangian(batch_loss, ineq=batch_bounds).backward()
        optimizer.step()
        scheduler.step()
        if step % 500 == 0:
            print(f"  step {step:4}  batch loss {batch_loss.item():.3f}", flush=True)
    return model


def class_losses(model: nn.Module, split: fashion.Batch, max_loss: float) -> list[float]:
    """Return each class's loss on a whole split."""
    images, labels = split
    batches = list(zip(images.split(1000), labels.split(1000), strict=True))
    verdict = torch_fl.check(model, batches, ineq=partial(bounds, max_loss=max_loss))
    return [row["value"] for row in verdict.rows()]


def print_table(losses: Tensor) -> None:
    """Print `losses`, which has a row for each class, with each column's mean and worst."""
    rows = dict(zip(fashion.CLASSES, losses, strict=True))
    rows["mean"] = losses.mean(0)
    rows["worst"] = losses.amax(0)
    print(f"{'loss':12}{'free: train':>12}{'test':>12}{'bound: train':>14}{'test':>10}")
    for name, (free_train, free_test, bound_train, bound_test) in rows.items():
        print(f"{name:12}{free_train:12.3f}{free_test:12.3f}{bound_train:14.3f}{bound_test:10.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--download", action="store_true")
    parser.add_argument("--steps", type=int, default=1500)
    parser.add_argument("--bound", type=float, default=0.55)
    args = parser.parse_args()

    train = fashion.load(args.folder, args.download, train=True)
    test = fashion.load(args.folder, args.download, train=False)
    print("unconstrained")
    free_model = fit(train, args.steps, max_loss=None)
    print(f"each class's loss at most {args.bound}")
    bounded_model = fit(train, args.steps, max_loss=args.bound)

    columns = []
    for model in (free_model, bounded_model):
        columns.append(class_losses(model, train, args.bound))
        columns.append(class_losses(model, test, args.bound))
    print_table(torch.tensor(columns).T)


if __name__ == "__main__":
    main()
