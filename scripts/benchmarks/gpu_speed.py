"""A step's time and peak memory on a GPU, beside plain AdamW and a hand-written dual ascent.

It needs only torch. Without a GPU it runs small models on the CPU, whose figures mean little.
"""

import gc
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import torch_fl

HAS_GPU = torch.cuda.is_available()
DEVICE = torch.device("cuda" if HAS_GPU else "cpu")
STEPS = 300 if HAS_GPU else 12
GROUPS = 10
LIMIT = 1.0  # on each group's loss. The labels are random, so all the bounds stay active
LR = 1e-4

# A trainer takes the parameters, and returns a step on the samples' losses and their groups.
Step = Callable[[Tensor, Tensor], None]
Trainer = Callable[[list[nn.Parameter]], Step]


class Task(NamedTuple):
    model: nn.Module
    losses: Callable[[], Tensor]  # one for each sample of a fixed batch


class ResidualBlock(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        self.body = nn.Sequential(
            convolution(inputs, outputs, 3, stride), nn.ReLU(), convolution(outputs, outputs, 3, 1)
        )
        self.shortcut = convolution(inputs, outputs, 1, stride) if stride > 1 else nn.Identity()

    def forward(self, images: Tensor) -> Tensor:
        return F.relu(self.body(images) + self.shortcut(images))


def convolution(inputs: int, outputs: int, size: int, stride: int) -> nn.Module:
    layer = nn.Conv2d(inputs, outputs, size, stride, padding=size // 2, bias=False)
    return nn.Sequential(layer, nn.BatchNorm2d(outputs))


def resnet() -> Task:
    """ResNet-18 on 128 images of 224 × 224 pixels."""
    width, pixels, batch_size = (64, 224, 128) if HAS_GPU else (4, 32, GROUPS)
    layers = [convolution(3, width, 7, 2), nn.ReLU(), nn.MaxPool2d(3, 2, 1)]
    for growth in (1, 1, 2, 1, 2, 1, 2, 1):
        layers.append(ResidualBlock(width, growth * width))
        width *= growth
    layers += [nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(width, 1000)]
    model = nn.Sequential(*layers).to(DEVICE)
    images = torch.randn(batch_size, 3, pixels, pixels, device=DEVICE)

    def losses() -> Tensor:
        labels = torch.randint(1000, (batch_size,), device=DEVICE)
        return F.cross_entropy(model(images), labels, reduction="none")

    return Task(model, losses)


def transformer() -> Task:
    """Twelve layers of width 768, on 20 sequences of 512 tokens."""
    depth, width, length, vocabulary = (12, 768, 512, 10_000) if HAS_GPU else (2, 64, 16, 100)
    options = {"dropout": 0.0, "batch_first": True, "norm_first": True}
    blocks = [
        nn.TransformerEncoderLayer(width, width // 64, 4 * width, **options) for _ in range(depth)
    ]
    head = [nn.LayerNorm(width), nn.Linear(width, vocabulary)]
    model = nn.Sequential(nn.Embedding(vocabulary, width), *blocks, *head).to(DEVICE)

    def losses() -> Tensor:
        tokens, labels = torch.randint(vocabulary, (2, 2 * GROUPS, length), device=DEVICE)
        logits = model(tokens).flatten(0, 1)
        by_token = F.cross_entropy(logits, labels.flatten(), reduction="none")
        return by_token.view_as(labels).mean(1)

    return Task(model, losses)


def plain_adamw(params: list[nn.Parameter]) -> Step:
    optimizer = torch.optim.AdamW(params, LR, fused=True)

    def step(losses: Tensor, _: Tensor) -> None:
        losses.mean().backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def dual_ascent(params: list[nn.Parameter]) -> Step:
    optimizer = torch.optim.AdamW(params, LR, fused=True)
    multipliers = torch.zeros(GROUPS, device=DEVICE)

    def step(losses: Tensor, groups: Tensor) -> None:
        sums = losses.new_zeros(GROUPS).index_add(0, groups, losses)
        counts = losses.new_zeros(GROUPS).index_add(0, groups, torch.ones_like(losses))
        excess = sums / counts - LIMIT
        multipliers.add_(excess.detach(), alpha=1e-3).clamp_(min=0)
        (losses.mean() + multipliers @ excess).backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def lagrangian(params: list[nn.Parameter], probes: bool = True) -> Step:
    optimizer = torch.optim.AdamW(params, LR, fused=True)
    wrapper = torch_fl.Lagrangian(optimizer, probes=probes)

    def step(losses: Tensor, groups: Tensor) -> None:
        bound = torch_fl.mean_bound(losses, groups, at_most=LIMIT, num_groups=GROUPS)
        wrapper(losses.mean(), ineq=bound).backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


TRAINERS: dict[str, Trainer] = {
    "AdamW": plain_adamw,
    "dual ascent": dual_ascent,
    "Lagrangian": lagrangian,
    "Lagrangian, probes=False": lambda params: lagrangian(params, probes=False),
}


def measure(build: Callable[[], Task], trainer: Trainer, steps: int) -> tuple[float, int]:
    """Return the mean seconds of a step, from the first on, and the GPU's peak bytes."""
    gc.collect()
    torch.manual_seed(0)
    task = build()
    step = trainer(list(task.model.parameters()))
    if HAS_GPU:
        torch.cuda.synchronize()
        torch.cuda.reset_peak_memory_stats()

    start = time.perf_counter()
    for _ in range(steps):
        with torch.autocast(DEVICE.type, torch.bfloat16, enabled=HAS_GPU):
            losses = task.losses()
        step(losses, torch.arange(len(losses), device=DEVICE) % GROUPS)
    if HAS_GPU:
        torch.cuda.synchronize()
    seconds = (time.perf_counter() - start) / steps
    return seconds, torch.cuda.max_memory_allocated() if HAS_GPU else 0


def main() -> None:
    machine = torch.cuda.get_device_name() if HAS_GPU else "the CPU, at small sizes"
    print(f"torch {torch.__version__} on {machine}, over {STEPS} steps\n")
    print("| model | trainer | step, ms | over AdamW's | peak memory, GB |")
    print("| --- | --- | --- | --- | --- |")
    for name, build in {"ResNet-18": resnet, "transformer": transformer}.items():
        millions = sum(p.numel() for p in build().model.parameters()) / 1e6
        results = {}
        for label, trainer in TRAINERS.items():
            measure(build, trainer, 3)  # loads the kernels
            results[label] = measure(build, trainer, STEPS)
        for label, (seconds, peak) in results.items():
            ratio = seconds / results["AdamW"][0]
            memory = f"{peak / 1e9:.2f}" if HAS_GPU else ""
            figures = f"{1e3 * seconds:.1f} | {ratio:.3f} | {memory}"
            print(f"| {name}, {millions:.1f}M | {label} | {figures} |")


if __name__ == "__main__":
    main()
