"""The demo: logistic regression on UCI Adult, under a certified floor on each sex's recall.

That part is in helpers/recall_floor.py. With --loss-gap it runs the FL paper's bound instead: no
group's loss more than 0.1 above the groups' mean.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import functional as F

import torch_fl
from helpers import adult, clients, recall_floor

BOUND, RIDGE = 0.1, 1e-3


def group_means(values: Tensor, group: Tensor) -> Tensor:
    counts = torch.bincount(group)
    return values.new_zeros(len(counts)).index_add(0, group, values) / counts


def problem(w: Tensor, x: Tensor, y: Tensor, group: Tensor) -> tuple[Tensor, Tensor]:
    """The objective and the constraints of the FL paper's problem (22), with a ridge."""
    losses = group_means(F.binary_cross_entropy_with_logits(w @ x.T, y, reduction="none"), group)
    return losses.mean() + RIDGE / 2 * w.square().sum(), losses - losses.mean() - BOUND


def train(
    method: type, data: tuple[Tensor, ...], constrained: bool = True, **settings: float
) -> tuple[Tensor, torch_fl.FLMomentum, list[float]]:
    w = torch.zeros(data[0].shape[1], dtype=torch.float64, requires_grad=True)
    optimizer, gaps = method([w], **settings), []
    for step in range(3000):
        optimizer.zero_grad()
        loss, excess = problem(w, *data)
        optimizer.backward(loss, ineq={"loss gap": excess} if constrained else None)
        optimizer.step()
        gaps.append(optimizer.report().kkt_gap)
        if step % 100 == 0 or gaps[-1] < 1e-6:
            print(
                f"  step {step:4}  objective {loss.item():.6f}  KKT gap {gaps[-1]:.1e}", flush=True
            )
        if gaps[-1] < 1e-6:
            break
    return w.detach(), optimizer, gaps


def compare(title: str, split: adult.Split, weights: list[Tensor]) -> list[Tensor]:
    """Print each group's loss and accuracy, free and constrained, and return the losses."""
    logits = [split.x @ w for w in weights]
    errors = [F.binary_cross_entropy_with_logits(z, split.y, reduction="none") for z in logits]
    losses = [group_means(error, split.group) for error in errors]
    hits = [group_means(((z > 0) == split.y).double(), split.group) for z in logits]
    print(f"\n{title:18}{'loss: free':>12}{'constrained':>13}{'cost':>9}", end="")
    print(f"{'accuracy: free':>17}{'constrained':>13}{'change':>9}")
    for name, a, b, c, d in zip(adult.GROUPS, *losses, *hits, strict=True):
        print(f"{name:18}{a:12.4f}{b:13.4f}{b - a:+9.4f}{c:17.1%}{d:13.1%}{d - c:+9.1%}")
    free, constrained = ((v - v.mean() - BOUND).max().clamp(min=0) for v in losses)
    print(f"{'worst violation':18}{free:12.4f}{constrained:13.4f}")
    return losses


def loss_gap(figure: Figure) -> None:
    print(f"\nA bound of {BOUND} on the loss gap, met mostly by raising the lowest losses.")
    splits = dict(zip(("train", "test"), adult.load(torch.float64), strict=True))
    data, weights = splits["train"][:3], []
    for constrained in (False, True):
        print("constrained" if constrained else "unconstrained")
        w, optimizer, gaps = train(torch_fl.FLMomentum, data, constrained, lr=1.0, momentum=0.93)
        weights.append(w)
    for axes, (title, split) in zip(
        figure.subplots(1, 2, sharey=True), splits.items(), strict=True
    ):
        free, fair = compare(title, split, weights)
        axes.bar(torch.arange(4) - 0.2, free, 0.4, color="0.7", label="unconstrained")
        axes.bar(torch.arange(4) + 0.2, fair, 0.4, label="constrained")
        axes.axhline(
            float(fair.mean()) + BOUND, c="k", ls="--", label=f"constrained mean + {BOUND}"
        )
        axes.set_xticks(range(4), [name.replace(" ", "\n") for name in adult.GROUPS])
        axes.set(title=f"Adult, {title}", ylim=(0, 0.56))
    figure.axes[0].set_ylabel("cross-entropy")
    figure.axes[0].legend(loc="upper left")
    multipliers = zip(adult.GROUPS, optimizer.multipliers["loss gap"], strict=True)
    print("\nmultipliers:", ", ".join(f"{name} {value:.4f}" for name, value in multipliers))
    print(f"objective {optimizer.report().objective:.8f}, KKT gap {gaps[-1]:.1e}")


def as_in_the_paper(figure: Figure) -> None:
    axes = figure.subplots()
    for method, lr in (
        (torch_fl.FLProximal, 0.2),
        (torch_fl.FLMomentum, 0.2),
        (torch_fl.FLNewton, 1),
    ):
        print(method.__name__)
        axes.semilogy(train(method, clients.draw(), lr=lr)[2], label=method.__name__)
    axes.set(xlabel="step", ylabel="KKT gap", title="5 clients of 200 points")
    axes.legend()


def draw(part: Callable[[Figure], Any], path: Path) -> Any:
    result = part(figure := Figure(figsize=(9, 3.4), layout="constrained"))
    figure.savefig(path)
    print("saved", path)
    return result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", action="store_true", help="run the paper's Figure 2 instead")
    parser.add_argument("--loss-gap", action="store_true", help="bound the loss gap instead")
    parser.add_argument("--output", type=Path, default="fair_logistic_regression.png")
    args = parser.parse_args()
    if args.paper:
        draw(as_in_the_paper, args.output)
    elif args.loss_gap:
        draw(loss_gap, args.output)
    else:
        verdict = draw(recall_floor.show, args.output)
        print("\nThe certificate, from held-out rows of the training file:", verdict, sep="\n")
