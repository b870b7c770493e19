"""What does a bound cost? The loss on UCI Adult against the largest gap in positive rates.

It starts with no number in mind. A free run shows today's gap, and warm starts tighten it.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn import functional as F

import torch_fl
from helpers import adult
from torch_fl import fairness

STEPS = 1500  # in a whole run
STAGES = 8  # after the free run, each under a tighter bound
STEPS_PER_STAGE = 2 * STEPS // STAGES
BATCH_SIZE = 1024


class Point(NamedTuple):
    """Where a run ends, on the training data."""

    gap: float
    loss: float


def loss(model: nn.Module, batch: adult.Split) -> Tensor:
    logits = model(batch.x)[:, 0]
    return F.binary_cross_entropy_with_logits(logits, batch.y)


def bounds(model: nn.Module, batch: adult.Split, max_gap: float) -> torch_fl.Constraint:
    return fairness.demographic_parity(
        model(batch.x), batch.group, max_gap, group_names=adult.GROUPS, pairwise=True
    )


def train(model: nn.Module, data: adult.Split, max_gap: float, steps: int) -> Point:
    """Train the model on from its present weights, and move it inside the bounds at the end."""
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02, weight_decay=1e-4)
    lagrangian = torch_fl.Lagrangian(optimizer)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in torch.randint(len(data.x), (steps, BATCH_SIZE)):
        batch = data.select(rows)
        optimizer.zero_grad()
        lagrangian(loss(model, batch), ineq=bounds(model, batch, max_gap)).backward()
        optimizer.step()
        scheduler.step()

    verdict = torch_fl.enforce(
        model, [data], loss=loss, ineq=partial(bounds, max_gap=max_gap), optimizer=optimizer
    )
    largest_gap = max(row["value"] for row in verdict.rows())
    return Point(largest_gap, loss(model, data).item())


def draw(warm_points: list[Point], cold_points: list[Point]) -> Figure:
    """Return a figure with the curve of the warm starts, and a cross for each whole run."""
    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.subplots()
    gaps, losses = zip(*warm_points, strict=True)
    axes.plot(gaps, losses, "o-", label="warm starts: three runs' steps in all")
    if cold_points:
        gaps, losses = zip(*cold_points, strict=True)
        axes.plot(gaps, losses, "kx", markersize=9, label="a whole run each")
    axes.set(xlabel="largest gap between two groups' positive rates", ylabel="training loss")
    axes.legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="tradeoff.png")
    parser.add_argument("--cold", action="store_true", help="add three runs from scratch")
    args = parser.parse_args()

    torch.manual_seed(0)
    data, _ = adult.load()
    features = data.x.shape[1]
    model = nn.Linear(features, 1)
    free = train(model, data, max_gap=1, steps=STEPS)  # no gap is over 1, so this run is free

    # The bounds fall in even steps, from the free run's gap towards 0.
    max_gaps = [free.gap * (STAGES - stage) / (STAGES + 1) for stage in range(STAGES)]
    warm_points = [free]
    for max_gap in max_gaps:
        warm_points.append(train(model, data, max_gap, STEPS_PER_STAGE))
    for point in warm_points:
        print(f"gap {point.gap:.3f}  loss {point.loss:.4f}")

    cold_points = []
    if args.cold:
        for max_gap in max_gaps[1::3]:
            point = train(nn.Linear(features, 1), data, max_gap, STEPS)
            cold_points.append(point)
            print(f"cold: gap {point.gap:.3f}  loss {point.loss:.4f}")

    draw(warm_points, cold_points).savefig(args.output, dpi=100)


if __name__ == "__main__":
    main()
