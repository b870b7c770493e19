"""What does a bound cost? The loss on UCI Adult against the largest gap in positive rates.

It starts with no number in mind. A free run shows today's gap, and warm starts tighten it.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.nn import functional as F

import torch_fl
from helpers import adult

STEPS, POINTS = 1500, 8
DATA = adult.load()[0][:3]
Bounds = Callable[[nn.Module, tuple[Tensor, ...]], torch_fl.Constraint]


def parity(bound: float) -> Bounds:
    options = {"bound": bound, "group_names": adult.GROUPS, "pairwise": True}
    return lambda model, batch: torch_fl.fairness.demographic_parity(
        model(batch[0]), batch[2], **options
    )


def loss(model: nn.Module, batch: tuple[Tensor, ...]) -> Tensor:
    return F.binary_cross_entropy_with_logits(model(batch[0])[:, 0], batch[1])


def train(model: nn.Module, bounds: Bounds, steps: int) -> tuple[float, float]:
    """The gap and the loss at which it ends."""
    optimizer = torch.optim.Adam(model.parameters(), 0.02, weight_decay=1e-4)
    lagrangian = torch_fl.Lagrangian(optimizer)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in torch.randint(len(DATA[0]), (steps, 1024)):
        batch = tuple(column[rows] for column in DATA)
        optimizer.zero_grad()
        lagrangian(loss(model, batch), ineq=bounds(model, batch)).backward()
        optimizer.step()
        scheduler.step()
    verdict = torch_fl.enforce(model, [DATA], loss=loss, ineq=bounds, optimizer=optimizer)
    return max(row["value"] for row in verdict.rows()), loss(model, DATA).item()


def main(output: Path, cold: bool) -> None:
    torch.manual_seed(0)
    model = nn.Linear(107, 1)
    curve = [train(model, parity(1), STEPS)]  # no gap is over 1, so this run is free
    limits = [curve[0][0] * (POINTS - k) / (POINTS + 1) for k in range(POINTS)]
    curve += [train(model, parity(limit), 2 * STEPS // POINTS) for limit in limits]
    for gap, value in curve:
        print(f"gap {gap:.3f}  loss {value:.4f}")
    axes = (figure := Figure(figsize=(6, 3.4), layout="constrained")).subplots()
    axes.plot(*zip(*curve, strict=True), "o-", label="warm starts: three runs' steps in all")
    if cold:
        ends = [train(nn.Linear(107, 1), parity(limit), STEPS) for limit in limits[1::3]]
        axes.plot(*zip(*ends, strict=True), "kx", ms=9, label="a whole run each")
        print(*(f"cold: gap {gap:.3f}  loss {value:.4f}" for gap, value in ends), sep="\n")
    axes.set(xlabel="largest gap between two groups' positive rates", ylabel="training loss")
    axes.legend()
    figure.savefig(output, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="tradeoff.png")
    parser.add_argument("--cold", action="store_true", help="add three runs from scratch")
    main(**vars(parser.parse_args()))
