"""An MLP on UCI Adult, with each group's rate of positive predictions within 0.05 of overall."""

import argparse

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import torch_fl
from helpers import adult
from torch_fl import fairness

MAX_GAP = 0.05
BATCH_SIZE = 512


def loss(model: nn.Module, batch: adult.Split) -> Tensor:
    return F.binary_cross_entropy_with_logits(model(batch.x), batch.y)


def bounds(model: nn.Module, batch: adult.Split) -> torch_fl.Constraint:
    logits = model(batch.x)
    return fairness.demographic_parity(logits, batch.group, MAX_GAP, group_names=adult.GROUPS)


def fit(train: adult.Split, steps: int, constrained: bool) -> nn.Module:
    """Return a new model, trained with the bounds or without them."""
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(train.x.shape[1], 64),
        nn.ReLU(),
        nn.Linear(64, 32),
        nn.ReLU(),
        nn.Linear(32, 1),
        nn.Flatten(0),
    )
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    lagrangian = torch_fl.Lagrangian(optimizer)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step, rows in enumerate(torch.randint(len(train.x), (steps, BATCH_SIZE))):
        batch = train.select(rows)
        optimizer.zero_grad()
        batch_loss = loss(model, batch)
        batch_bounds = bounds(model, batch) if constrained else None
        lagrangian(batch_loss, ineq=batch_bounds).backward()
        optimizer.step()
        scheduler.step()
        if step % 500 == 0:
            print(f"  step {step:4}  batch loss {batch_loss.item():.3f}", flush=True)
    return model


def describe(title: str, model: nn.Module, split: adult.Split) -> None:
    """Print the model's accuracy on a split, its largest gap, and each group's positive rate."""
    verdict = torch_fl.check(model, [split], ineq=bounds)  # print it to see every gap
    largest_gap = max(row["value"] for row in verdict.rows())

    predictions = (model(split.x) > 0).float()
    accuracy = (predictions == split.y).float().mean()
    rates = []
    for group, name in enumerate(adult.GROUPS):
        positive_rate = predictions[split.group == group].mean()
        rates.append(f"{name} {positive_rate:.3f}")
    print(
        f"  {title:5}  accuracy {accuracy:.1%}  largest gap {largest_gap:.3f}"
        f"  rates: {', '.join(rates)}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500)
    args = parser.parse_args()

    train, test = adult.load()
    for constrained in (False, True):
        print("constrained" if constrained else "unconstrained")
        model = fit(train, args.steps, constrained)
        describe("train", model, train)
        describe("test", model, test)


if __name__ == "__main__":
    main()
