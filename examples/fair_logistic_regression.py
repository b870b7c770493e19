"""The demo: logistic regression on UCI Adult, under a certified floor on each sex's recall.

That part is in helpers/recall_floor.py. With --loss-gap it runs the FL paper's bound instead: no
group's loss more than 0.1 above the groups' mean.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional as F

import torch_fl
from helpers import adult, clients, recall_floor

BOUND = 0.1  # on a group's loss, over the mean of the groups' losses
RIDGE = 1e-3
MAX_STEPS = 3000
TOLERANCE = 1e-6  # of the KKT gap, which is 0 at a solution


class Run(NamedTuple):
    """The end of a training run."""

    weights: Tensor
    optimizer: torch.optim.Optimizer
    kkt_gaps: list[float]  # one for each step


def group_means(values: Tensor, group: Tensor) -> Tensor:
    counts = torch.bincount(group)
    sums = values.new_zeros(len(counts)).index_add(0, group, values)
    return sums / counts


def group_losses(logits: Tensor, y: Tensor, group: Tensor) -> Tensor:
    losses = F.binary_cross_entropy_with_logits(logits, y, reduction="none")
    return group_means(losses, group)


def excess_loss(losses: Tensor) -> Tensor:
    """Return how far each group's loss is over its bound."""
    return losses - losses.mean() - BOUND


def problem(weights: Tensor, x: Tensor, y: Tensor, group: Tensor) -> tuple[Tensor, Tensor]:
    """Return the objective and the constraints of the FL paper's problem (22), with a ridge."""
    losses = group_losses(weights @ x.T, y, group)
    objective = losses.mean() + RIDGE / 2 * weights.square().sum()
    return objective, excess_loss(losses)


def train(
    method: type, x: Tensor, y: Tensor, group: Tensor, constrained: bool = True, **settings: float
) -> Run:
    """Solve the problem on the full batch. `method` is one of the paper's optimizers."""
    weights = torch.zeros(x.shape[1], dtype=torch.float64, requires_grad=True)
    optimizer = method([weights], **settings)
    kkt_gaps = []
    for step in range(MAX_STEPS):
        optimizer.zero_grad()
        objective, excess = problem(weights, x, y, group)
        bounds = {"loss gap": excess} if constrained else None
        optimizer.backward(objective, ineq=bounds)
        optimizer.step()

        kkt_gap = optimizer.report().kkt_gap
        kkt_gaps.append(kkt_gap)
        has_converged = kkt_gap < TOLERANCE
        if step % 100 == 0 or has_converged:
            progress = f"  step {step:4}  objective {objective.item():.6f}  KKT gap {kkt_gap:.1e}"
            print(progress, flush=True)
        if has_converged:
            break
    return Run(weights.detach(), optimizer, kkt_gaps)


class Scores(NamedTuple):
    """How a model does on one split, with an entry for each group."""

    loss: Tensor
    accuracy: Tensor


def evaluate(weights: Tensor, split: adult.Split) -> Scores:
    logits = split.x @ weights
    is_correct = (logits > 0) == split.y
    return Scores(
        loss=group_losses(logits, split.y, split.group),
        accuracy=group_means(is_correct.double(), split.group),
    )


def print_scores(title: str, free: Scores, fair: Scores) -> None:
    """Print each group's loss and accuracy, without the bound and with it."""
    print(
        f"\n{title:18}{'loss: free':>12}{'constrained':>13}{'cost':>9}"
        f"{'accuracy: free':>17}{'constrained':>13}{'change':>9}"
    )
    cost = fair.loss - free.loss
    change = fair.accuracy - free.accuracy
    for group, name in enumerate(adult.GROUPS):
        print(
            f"{name:18}{free.loss[group]:12.4f}{fair.loss[group]:13.4f}{cost[group]:+9.4f}"
            f"{free.accuracy[group]:17.1%}{fair.accuracy[group]:13.1%}{change[group]:+9.1%}"
        )
    free_violation = excess_loss(free.loss).max().clamp(min=0)
    fair_violation = excess_loss(fair.loss).max().clamp(min=0)
    print(f"{'worst violation':18}{free_violation:12.4f}{fair_violation:13.4f}")


def draw_losses(axes: Axes, title: str, free: Scores, fair: Scores) -> None:
    """Draw each group's loss, without the bound and with it."""
    positions = torch.arange(len(adult.GROUPS))
    axes.bar(positions - 0.2, free.loss, width=0.4, color="0.7", label="unconstrained")
    axes.bar(positions + 0.2, fair.loss, width=0.4, label="constrained")
    limit = fair.loss.mean().item() + BOUND
    axes.axhline(limit, color="black", linestyle="--", label=f"constrained mean + {BOUND}")
    axes.set_xticks(positions, [name.replace(" ", "\n") for name in adult.GROUPS])
    axes.set(title=f"Adult, {title}", ylim=(0, 0.56))


def show_loss_gap(figure: Figure) -> None:
    """Train on Adult without the paper's bound and with it, and compare the groups."""
    print(f"\nA bound of {BOUND} on the loss gap, met mostly by raising the lowest losses.")
    train_split, test_split = adult.load(torch.float64)
    x, y, group, _ = train_split
    print("unconstrained")
    free = train(torch_fl.FLMomentum, x, y, group, constrained=False, lr=1.0, momentum=0.93)
    print("constrained")
    fair = train(torch_fl.FLMomentum, x, y, group, constrained=True, lr=1.0, momentum=0.93)

    train_axes, test_axes = figure.subplots(1, 2, sharey=True)
    for title, split, axes in [("train", train_split, train_axes), ("test", test_split, test_axes)]:
        free_scores = evaluate(free.weights, split)
        fair_scores = evaluate(fair.weights, split)
        print_scores(title, free_scores, fair_scores)
        draw_losses(axes, title, free_scores, fair_scores)
    train_axes.set_ylabel("cross-entropy")
    train_axes.legend(loc="upper left")

    multipliers = zip(adult.GROUPS, fair.optimizer.multipliers["loss gap"], strict=True)
    print("\nmultipliers:", ", ".join(f"{name} {value:.4f}" for name, value in multipliers))
    print(f"objective {fair.optimizer.report().objective:.8f}, KKT gap {fair.kkt_gaps[-1]:.1e}")


def show_paper_figure(figure: Figure) -> None:
    """Draw the paper's Figure 2: how fast three of its optimizers converge on synthetic clients."""
    x, y, client = clients.draw()
    learning_rates = {torch_fl.FLProximal: 0.2, torch_fl.FLMomentum: 0.2, torch_fl.FLNewton: 1}
    axes = figure.subplots()
    for method, lr in learning_rates.items():
        print(method.__name__)
        run = train(method, x, y, client, lr=lr)
        axes.semilogy(run.kkt_gaps, label=method.__name__)
    axes.set(xlabel="step", ylabel="KKT gap", title="5 clients of 200 points")
    axes.legend()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", action="store_true", help="run the paper's Figure 2 instead")
    parser.add_argument("--loss-gap", action="store_true", help="bound the loss gap instead")
    parser.add_argument("--output", type=Path, default="fair_logistic_regression.png")
    args = parser.parse_args()

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    verdict = None
    if args.paper:
        show_paper_figure(figure)
    elif args.loss_gap:
        show_loss_gap(figure)
    else:
        verdict = recall_floor.show(figure)
    figure.savefig(args.output)
    print("saved", args.output)

    if verdict is not None:
        print("\nThe certificate, from held-out rows of the training file:")
        print(verdict)


if __name__ == "__main__":
    main()
