"""Logistic regression on UCI Adult that finds at least 65% of the high earners of each sex."""

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn import functional as F

import torch_fl
from helpers import adult, rate_report
from torch_fl import fairness

SEXES = ["women", "men"]
FLOOR = 0.65
STEPS = 1500
BATCH_SIZE = 1024
HELD_OUT = 12_000  # of the 32,561 training rows


def sex_of(batch: adult.Split) -> Tensor:
    """Return each person's index into SEXES."""
    return batch.group // 2


def loss(model: nn.Module, batch: adult.Split) -> Tensor:
    logits = model(batch.x)[:, 0]
    return F.binary_cross_entropy_with_logits(logits, batch.y)


def bounds(model: nn.Module, batch: adult.Split) -> dict[str, torch_fl.Constraint]:
    logits = model(batch.x)
    floor = fairness.rate_bound(
        "recall", logits, batch.y, sex_of(batch), at_least=FLOOR, group_names=SEXES
    )
    return {"floor": floor}


def fit(train: adult.Split, constrained: bool) -> tuple[nn.Module, torch.optim.Optimizer]:
    """Train a new model, with the floor or without it. Return the model and its optimizer."""
    model = nn.Linear(train.x.shape[1], 1)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    lagrangian = torch_fl.Lagrangian(optimizer)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for rows in torch.randint(len(train.x), (STEPS, BATCH_SIZE)):
        batch = train.select(rows)
        optimizer.zero_grad()
        batch_loss = loss(model, batch)
        batch_bounds = bounds(model, batch) if constrained else None
        lagrangian(batch_loss, ineq=batch_bounds).backward()
        optimizer.step()
        scheduler.step()
    return model, optimizer


def rates_of(model: nn.Module, split: adult.Split) -> rate_report.Rates:
    """Return the rates that the report shows, for each sex and overall."""
    logits = model(split.x)
    return {
        rate: fairness.rates(rate, logits, split.y, sex_of(split), group_names=SEXES)
        for rate in rate_report.TITLES
    }


def show(figure: Figure) -> torch_fl.Verdict:
    """Train and certify a model, print and draw its rates on test data, and return its verdict."""
    torch.manual_seed(0)
    everyone, test = adult.load()
    shuffled_rows = torch.randperm(len(everyone.x))
    held_out = everyone.select(shuffled_rows[:HELD_OUT])
    train = everyone.select(shuffled_rows[HELD_OUT:])

    free_model, _ = fit(everyone, constrained=False)  # it needs no held-out rows
    model, optimizer = fit(train, constrained=True)
    verdict = torch_fl.certify(
        model, [train], [held_out], loss=loss, ineq=bounds, optimizer=optimizer
    )

    free_rates = rates_of(free_model, test)
    constrained_rates = rates_of(model, test)
    groups = [*SEXES, "overall"]
    print(f"A floor of {FLOOR:.0%} on each group's recall. On test data, without -> with it:")
    rate_report.print_table(groups, free_rates, constrained_rates)
    rate_report.draw(figure, groups, free_rates, constrained_rates, FLOOR)
    return verdict
