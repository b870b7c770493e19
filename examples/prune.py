"""Fine-tune a pretrained ResNet-18 on Fashion-MNIST by SGD, and prune it to a budget of parameters.

Needs the extras `vision` and `examples`.
"""

import argparse
from functools import partial
from pathlib import Path

import timm
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from tqdm import tqdm

import torch_fl
from helpers import channel_gates, fashion, sweep

MODEL = "hf-hub:timm/resnet18.a1_in1k"
IMAGE_SIDE = 32
PIXEL_MEAN = 0.29
PIXEL_DEVIATION = 0.35
BATCH_SIZE = 32


def prepared(images: Tensor) -> Tensor:
    """Return the images standardized and resized, as the model takes them."""
    standardized = (images - PIXEL_MEAN) / PIXEL_DEVIATION
    return F.interpolate(standardized, IMAGE_SIDE, mode="bilinear")


def loss(model: nn.Module, batch: fashion.Batch) -> Tensor:
    images, labels = batch
    return F.cross_entropy(model(prepared(images)), labels)


def bounds(model: nn.Module, batch: fashion.Batch, size: float) -> dict[str, Tensor]:
    return {"parameters": channel_gates.kept_size(model) - size}


def new_model_and_optimizer() -> tuple[nn.Module, torch.optim.Optimizer]:
    """Return the pretrained network with gates in its blocks, and SGD for both."""
    model = timm.create_model(MODEL, pretrained=True, in_chans=1, num_classes=10)
    for block in (*model.layer3, *model.layer4):  # their gradients would take most of the time
        block.conv1.requires_grad_(False)
        block.conv2.requires_grad_(False)

    network_parameters = list(model.parameters())
    channel_gates.add_gates(model)
    scores = [gates.scores for gates in channel_gates.gates_of(model)]
    groups = [{"params": network_parameters}, {"params": scores, "lr": 1}]
    return model, torch.optim.SGD(groups, lr=0.1, momentum=0.9)


def size_aim(full_size: int, budget: int, share_done: float) -> float:
    """Return the size to hold. It falls over half the run, so the network can recover meanwhile."""
    share_of_fall_left = max(1 - 2 * share_done, 0)
    return budget + (full_size - budget) * share_of_fall_left**2


def train(data: fashion.Batch, steps: int, budget: int, weight: float | None) -> nn.Module:
    """Return a fine-tuned network that still has its gates.

    It trains under the budget, or else with a fixed `weight` on the share of parameters it keeps.
    """
    torch.manual_seed(0)
    model, optimizer = new_model_and_optimizer()
    is_constrained = weight is None
    lagrangian = torch_fl.Lagrangian(optimizer) if is_constrained else None
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    full_size = channel_gates.full_size(model)

    images, labels = data
    progress = tqdm(torch.randint(len(images), (steps, BATCH_SIZE)), desc=title(weight))
    for step, rows in enumerate(progress):
        batch = (images[rows], labels[rows])
        optimizer.zero_grad()
        batch_loss = loss(model, batch)
        kept_size = channel_gates.kept_size(model)
        if is_constrained:
            aim = size_aim(full_size, budget, step / steps)
            lagrangian(batch_loss, eq=bounds(model, batch, aim)).backward()
        else:
            penalty = weight * kept_size / full_size
            (batch_loss + penalty).backward()
        optimizer.step()
        scheduler.step()
        progress.set_postfix(loss=f"{batch_loss.item():.2f}", parameters=f"{kept_size.item():,.0f}")

    if is_constrained:
        print("Before the last switches are settled:")
        print(lagrangian.summary())
        # A few switches flicker to the end, so the last step may be on either side of the budget.
        channel_gates.settle(model, budget)
        verdict = torch_fl.check(model, [batch], ineq=partial(bounds, size=budget))
        if not verdict.met:
            print(verdict)
    return model.eval()


def title(weight: float | None) -> str:
    return "constrained" if weight is None else f"weight {weight:g}"


@torch.no_grad()
def accuracy_percent(model: nn.Module, images: Tensor, labels: Tensor) -> float:
    logits = torch.cat([model(prepared(batch)) for batch in images.split(200)])
    is_correct = logits.argmax(1) == labels
    return 100 * is_correct.float().mean().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="that has Fashion-MNIST")
    parser.add_argument("--download", action="store_true")
    parser.add_argument("--budget", type=int, default=3_000_000, help="of 11.2 million")
    parser.add_argument("--steps", type=int, default=240)
    parser.add_argument("--weights", type=float, nargs="*", default=[3, 10, 30], help="to compare")
    parser.add_argument("--tests", type=int, default=2000, help="how many test images to use")
    parser.add_argument("--output", default="prune.png")
    args = parser.parse_args()

    data = fashion.load(args.folder, args.download, train=True)
    test_images, test_labels = fashion.load(args.folder, args.download, train=False)

    def run(weight: float | None) -> sweep.Point:
        gated_model = train(data, args.steps, args.budget, weight)
        model = channel_gates.cut_out(gated_model)
        size = channel_gates.count(model)
        accuracy = accuracy_percent(model, test_images[: args.tests], test_labels[: args.tests])
        line = f"{title(weight):12} {size:10,} parameters, test accuracy {accuracy:.1f}%"
        print(line, flush=True)
        return size / 1e6, accuracy

    constrained = run(weight=None)
    by_weight = {weight: run(weight) for weight in args.weights}
    figure = sweep.draw(
        constrained,
        by_weight,
        bound=args.budget / 1e6,
        xlabel="million parameters",
        ylabel="test accuracy, %",
    )
    figure.savefig(args.output)
    print("saved", args.output)


if __name__ == "__main__":
    main()
