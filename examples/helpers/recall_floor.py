"""Logistic regression on UCI Adult that finds at least 65% of the high earners in every group."""

from functools import partial

import torch
from matplotlib.figure import Figure
from torch import nn
from torch.nn import functional as F

from helpers import adult
from torch_fl import Constraint, FLAdam, Verdict, check, enforce, fairness

FLOOR, STEPS = 0.65, 1500
RATES = {"recall": "recall", "false_positive_rate": "false positive rate", "error": "error"}
recall_floor = partial(fairness.rate_bound, "recall", at_least=FLOOR, group_names=adult.GROUPS)


def bounds(model: nn.Module, batch: adult.Split) -> dict[str, Constraint]:
    return {"floor": recall_floor(model(batch.x), batch.y, batch.group)}


def mean_loss(model: nn.Module, batch: adult.Split) -> torch.Tensor:
    return F.binary_cross_entropy_with_logits(model(batch.x)[:, 0], batch.y)


def fit(train: adult.Split, constrained: bool) -> nn.Module:
    torch.manual_seed(0)
    model = nn.Linear(train.x.shape[1], 1)
    optimizer = FLAdam(model.parameters(), lr=0.03)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    # A linear model cannot memorize 32,561 rows, so they can stand in for held-out ones.
    floor = fairness.HeldOut(recall_floor, model, train.x, train.y, train.group, confidence=0.9)
    for rows in torch.randint(len(train.x), (STEPS, 1024)):
        optimizer.zero_grad()
        logits, y, group = model(train.x[rows])[:, 0], train.y[rows], train.group[rows]
        loss = F.binary_cross_entropy_with_logits(logits, y)
        optimizer.backward(loss, ineq=floor(logits, y, group) if constrained else None)
        optimizer.step()
        scheduler.step()
    if constrained:
        enforce(model, [train], loss=mean_loss, ineq=bounds, optimizer=optimizer, confidence=0.99)
    return model


def show(figure: Figure) -> list[Verdict]:
    """Print and draw who gains and what it costs, on the test data, and check the floor there."""
    train, test = adult.load()
    models = [fit(train, constrained) for constrained in (False, True)]
    logits = [model(test.x) for model in models]
    names, places = [*adult.GROUPS, "overall"], torch.arange(5)
    lines = [f"{name:18}" for name in names]
    for axes, (rate, title) in zip(figure.subplots(1, 3, sharey=True), RATES.items(), strict=True):
        free, bounded = (
            fairness.rates(rate, z, test.y, test.group, group_names=adult.GROUPS) for z in logits
        )
        for place, name in enumerate(names):
            lines[place] += f"{free[name]:13.1%} -> {bounded[name]:5.1%}"
        for shift, own, color in ((-0.2, free, "0.8"), (0.2, bounded, "skyblue")):
            bars = axes.barh(places + shift, [100 * own[name] for name in names], 0.4, color=color)
            axes.bar_label(bars, fmt="%.1f", label_type="center", fontsize=8)
        kind = "Gain" if rate == "recall" else "Cost"
        axes.set(title=f"{kind}: {title}", xlabel="% on test data")
    print(f"A floor of {FLOOR:.0%} on each group's recall. On test data, without -> with it:")
    print(f"{'':18}" + "".join(f"{title:>22}" for title in RATES.values()), *lines, "", sep="\n")
    first = figure.axes[0]
    first.set_yticks(places, names)
    first.invert_yaxis()
    line = first.axvline(100 * FLOOR, c="k", ls="--", lw=1)
    labels = ["unconstrained", "constrained", f"floor of {FLOOR:.0%}"]
    figure.legend([*first.containers, line], labels, loc="outside upper center", ncols=3)
    return [check(models[1], [test], ineq=bounds, confidence=each) for each in (0.95, None)]
