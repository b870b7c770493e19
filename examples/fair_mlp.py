"""An MLP on UCI Adult, with each group's rate of positive predictions within 0.05 of overall."""

import argparse

import torch
from torch import nn
from torch.nn import functional as F

import torch_fl
from helpers import adult


def fit(train: adult.Split, steps: int, fair: bool) -> nn.Module:
    torch.manual_seed(0)
    hidden = [nn.Linear(train.x.shape[1], 64), nn.ReLU(), nn.Linear(64, 32), nn.ReLU()]
    model = nn.Sequential(*hidden, nn.Linear(32, 1), nn.Flatten(0))
    optimizer = torch_fl.FLAdam(model.parameters(), lr=3e-3)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step, rows in enumerate(torch.randint(len(train.x), (steps, 512))):
        optimizer.zero_grad()
        logits = model(train.x[rows])
        loss = F.binary_cross_entropy_with_logits(logits, train.y[rows])
        parity = torch_fl.fairness.demographic_parity(logits, train.group[rows], 0.05, num_groups=4)
        optimizer.backward(loss, ineq=parity if fair else None)
        optimizer.step()
        scheduler.step()
        if step % 500 == 0:
            print(f"  step {step:4}  batch loss {loss.item():.3f}", flush=True)
    return model


def describe(title: str, model: nn.Module, split: adult.Split) -> None:
    positive = (model(split.x) > 0).float()
    rates = torch.stack([positive[split.group == group].mean() for group in range(4)])
    gap, accuracy = (rates - positive.mean()).abs().max(), (positive == split.y).float().mean()
    by_group = ", ".join(
        f"{name} {rate:.3f}" for name, rate in zip(adult.GROUPS, rates, strict=True)
    )
    print(f"  {title:5}  accuracy {accuracy:.1%}  largest gap {gap:.3f}  rates: {by_group}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500)
    steps = parser.parse_args().steps
    train, test = adult.load()
    for fair in (False, True):
        print("constrained" if fair else "unconstrained")
        model = fit(train, steps, fair)
        describe("train", model, train)
        describe("test", model, test)
