"""Fine-tune a pretrained ResNet-18 on Fashion-MNIST by SGD, and prune it to a budget of parameters.

Needs the extras `vision` and `examples`.
"""

import argparse
from pathlib import Path

import timm
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from tqdm import tqdm

import torch_fl
from helpers import fashion, sweep

MODEL, SIDE, BATCH = "hf-hub:timm/resnet18.a1_in1k", 32, 32


class Gates(nn.Module):
    """A switch on each inner channel of a block: exactly 0 or 1, with a sigmoid's gradient."""

    def __init__(self, block: nn.Module) -> None:
        super().__init__()
        ranks = block.bn1.weight.detach().abs().argsort().argsort()
        self.scores = nn.Parameter(1 + ranks / len(ranks))  # the weakest are first to close
        self.cost = block.conv1.weight[0].numel() + 2 + block.conv2.weight[:, 0].numel()

    def switches(self) -> Tensor:
        soft = self.scores.sigmoid()
        return (self.scores > 0) + (soft - soft.detach())

    def forward(self, x: Tensor) -> Tensor:
        return x.relu() * self.switches()[:, None, None]


def blocks(model: nn.Module) -> list[nn.Module]:
    return [module for module in model.modules() if hasattr(module, "conv2")]


def count(model: nn.Module) -> int:
    return sum(p.numel() for p in model.parameters())


def prepared(images: Tensor) -> Tensor:
    return F.interpolate((images - 0.29) / 0.35, SIDE, mode="bilinear")


def train(data: tuple[Tensor, Tensor], steps: int, budget: int, weight: float | None) -> nn.Module:
    """Under the budget, or else with a fixed weight on the share of parameters that is kept."""
    torch.manual_seed(0)
    model = timm.create_model(MODEL, pretrained=True, in_chans=1, num_classes=10)
    weights, whole, gates = list(model.parameters()), count(model), []
    for block in (*model.layer3, *model.layer4):  # their gradients would take most of the time
        block.conv1.requires_grad_(False), block.conv2.requires_grad_(False)
    for block in blocks(model):
        block.act1 = Gates(block)
        gates.append(block.act1)
    groups = [{"params": weights}, {"params": [each.scores for each in gates], "lr": 1}]
    optimizer = torch.optim.SGD(groups, lr=0.1, momentum=0.9)
    lagrangian = torch_fl.Lagrangian(optimizer) if weight is None else None
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    bar = tqdm(torch.randint(len(data[0]), (steps, BATCH)), desc=title(weight))
    for step, rows in enumerate(bar):
        optimizer.zero_grad()
        loss = F.cross_entropy(model(prepared(data[0][rows])), data[1][rows])
        kept = whole - sum(each.cost * (1 - each.switches()).sum() for each in gates)
        if lagrangian is None:
            (loss + weight * kept / whole).backward()
        else:
            # The aim falls over the first half, so the network can recover as it shrinks.
            aim = budget + (whole - budget) * max(1 - 2 * step / steps, 0) ** 2
            lagrangian(loss, eq={"parameters": kept - aim}).backward()
        optimizer.step()
        scheduler.step()
        bar.set_postfix(loss=f"{loss.item():.2f}", parameters=f"{kept.item():,.0f}")
    if lagrangian is not None:
        print("Before the last switches are settled:", lagrangian.summary(), sep="\n")
        settle(gates, whole - budget)
    return cut_out(model.eval())


@torch.no_grad()
def settle(gates: list[Gates], to_remove: int) -> None:
    """A few switches flicker to the end. Close just enough, so that the budget holds exactly."""
    scores, order = torch.cat([each.scores for each in gates]).sort()
    costs = torch.cat([torch.full(each.scores.shape, each.cost) for each in gates])
    last = scores[(costs[order].cumsum(0) < to_remove).sum().clamp(max=len(scores) - 1)]
    for each in gates:
        each.scores -= last


def cut_out(model: nn.Module) -> nn.Module:
    """Remove the closed channels and the gates, which leaves an ordinary, smaller network."""
    for block in blocks(model):
        is_open, norm = block.act1.scores > 0, block.bn1
        if not is_open.any():  # torch has no layer without channels
            is_open[0], block.conv2.weight.data[:, 0] = True, 0
        for tensor in (block.conv1.weight, *norm.parameters(), norm.running_mean, norm.running_var):
            tensor.data = tensor.data[is_open]
        block.conv2.weight.data, block.act1 = block.conv2.weight.data[:, is_open], nn.ReLU()
        block.conv1.out_channels = norm.num_features = block.conv2.in_channels = len(norm.weight)
    return model


def title(weight: float | None) -> str:
    return "constrained" if weight is None else f"weight {weight:g}"


@torch.no_grad()
def accuracy(model: nn.Module, images: Tensor, labels: Tensor) -> float:
    guesses = torch.cat([model(prepared(batch)).argmax(1) for batch in images.split(200)])
    return 100 * (guesses == labels).float().mean().item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="that has Fashion-MNIST")
    parser.add_argument("--download", action="store_true")
    parser.add_argument("--budget", type=int, default=3_000_000, help="of 11.2 million")
    parser.add_argument("--steps", type=int, default=240)
    parser.add_argument("--weights", type=float, nargs="*", default=[3, 10, 30], help="to compare")
    parser.add_argument("--tests", type=int, default=2000, help="how many test images to use")
    parser.add_argument("--output", default="prune.png")
    args = parser.parse_args()
    data, test = (fashion.load(args.folder, args.download, is_train) for is_train in (True, False))
    points = {}
    for weight in (None, *args.weights):
        model = train(data, args.steps, args.budget, weight)
        size, score = count(model), accuracy(model, *(column[: args.tests] for column in test))
        print(f"{title(weight):12} {size:10,} parameters, test accuracy {score:.1f}%", flush=True)
        points[weight] = size / 1e6, score
    labels = {"xlabel": "million parameters", "ylabel": "test accuracy, %"}
    sweep.draw(points.pop(None), points, args.budget / 1e6, **labels).savefig(args.output)
    print("saved", args.output)
