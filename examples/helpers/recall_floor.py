"""Logistic regression on UCI Adult that finds at least 65% of the high earners of each sex."""

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn import functional as F

import torch_fl
from helpers import adult
from torch_fl import fairness

SEXES = ["women", "men"]
FLOOR = 0.65
STEPS = 1500
HELD_OUT = 12_000  # of the 32,561 training rows
RATES = {"recall": "recall", "false_positive_rate": "false positive rate", "error": "error"}


def sex_of(split: adult.Split) -> Tensor:
    return split.group // 2


def loss(model: nn.Module, batch: adult.Split) -> Tensor:
    return F.binary_cross_entropy_with_logits(model(batch.x)[:, 0], batch.y)


def bounds(model: nn.Module, batch: adult.Split) -> dict[str, torch_fl.Constraint]:
    logits = model(batch.x)
    floor = fairness.rate_bound(
        "recall", logits, batch.y, sex_of(batch), at_least=FLOOR, group_names=SEXES
    )
    return {"floor": floor}


def rows_of(split: adult.Split, rows: Tensor) -> adult.Split:
    return adult.Split(*(column[rows] for column in split))


def fit(train: adult.Split, constrained: bool) -> tuple[nn.Module, torch.optim.Optimizer]:
    model = nn.Linear(train.x.shape[1], 1)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    lagrangian = torch_fl.Lagrangian(optimizer)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for rows in torch.randint(len(train.x), (STEPS, 1024)):
        batch = rows_of(train, rows)
        optimizer.zero_grad()
        lagrangian(
            loss(model, batch), ineq=bounds(model, batch) if constrained else None
        ).backward()
        optimizer.step()
        scheduler.step()
    return model, optimizer


def show(figure: Figure) -> torch_fl.Verdict:
    """Train and certify. Then print and draw who gains and what it costs, on the test data."""
    torch.manual_seed(0)
    everyone, test = adult.load()
    order = torch.randperm(len(everyone.x))
    held_out = rows_of(everyone, order[:HELD_OUT])
    train = rows_of(everyone, order[HELD_OUT:])
    free_model, _ = fit(everyone, constrained=False)  # it needs no held-out rows
    model, optimizer = fit(train, constrained=True)
    verdict = torch_fl.certify(
        model, [train], [held_out], loss=loss, ineq=bounds, optimizer=optimizer
    )

    logits = [free_model(test.x), model(test.x)]
    names, places = [*SEXES, "overall"], torch.arange(3)
    lines = [f"{name:18}" for name in names]
    for axes, (rate, title) in zip(figure.subplots(1, 3, sharey=True), RATES.items(), strict=True):
        free, bounded = (
            fairness.rates(rate, z, test.y, sex_of(test), group_names=SEXES) for z in logits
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
    return verdict
