"""Six training tasks from the literature on constrained learning, scaled down to seconds."""

import argparse
import copy
import math
import pydoc_data.topics
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import torch
from harness import common
from torch import Tensor, nn
from torch.nn import functional as F

from problems.tasks import Batch, Task, Workload, digits, mlp, small_digits

DENSITIES = torch.tensor([0.1, 0.3])
CONTEXT = 32


def l0_sparsity() -> Workload:
    """Hard-concrete gates on the pixels and the hidden units, with a bound on each density."""

    def gated(inputs: Tensor, logits: Tensor) -> Tensor:
        draws = 1 if torch.is_grad_enabled() else len(inputs)
        noise = torch.rand(draws, len(logits)).logit(1e-6)
        return inputs * (1.2 * torch.sigmoid(1.5 * (logits + noise)) - 0.1).clamp(0, 1)

    def evaluate(model: nn.Sequential, batch: Batch) -> tuple[Tensor, Tensor]:
        hidden = gated(model[0](gated(batch[0], gates[0])).relu(), gates[1])
        open_shares = [torch.sigmoid(logits + math.log(11) / 1.5).mean() for logits in gates]
        return F.cross_entropy(model[2](hidden), batch[1]), torch.stack(open_shares) - DENSITIES

    work = Task(digits, partial(mlp, 784, 64, 10), evaluate, 128, DENSITIES)()
    gates = [nn.Parameter(1 + 0.01 * torch.randn(width)) for width in (784, 64)]
    return replace(work, groups=[*work.groups, {"params": gates, "lr": 3e-2}])


def _rate_and_distortion(model: nn.ModuleList, batch: Batch) -> tuple[Tensor, Tensor]:
    (images, _), (encoder, decoder) = batch, model
    mean, log_variance = encoder(images).chunk(2, 1)
    decoded = decoder(mean + torch.randn_like(mean) * torch.exp(log_variance / 2))
    rates = (mean**2 + log_variance.exp() - log_variance - 1).sum(1) / 2
    errors = F.binary_cross_entropy_with_logits(decoded, images, reduction="none").sum(1)
    return rates.mean(), errors.mean(0, keepdim=True) - 42


def _autoencoder() -> nn.Module:
    return nn.ModuleList([mlp(196, 64, 16), mlp(8, 64, 196)])


def helmholtz(pointwise: bool) -> Workload:
    """Δu + u = q on a square, with u = 0 at 64 boundary points. The score is u's relative error."""
    model = mlp(2, 32, 32, 32, 1, activation=nn.Tanh)
    along = torch.linspace(-1, 1, 17)[:-1]
    bottom = torch.stack([along, -torch.ones(16)], 1)
    right = bottom.flip(1) * torch.tensor([-1, 1])
    boundary = torch.cat([bottom, right, -bottom, -right])
    grid = torch.cartesian_prod(torch.linspace(-1, 1, 50), torch.linspace(-1, 1, 50))

    def solution(points: Tensor) -> Tensor:
        return torch.sin(math.pi * points * torch.tensor([1, 2])).prod(1)

    def evaluate(batch: Batch) -> tuple[Tensor, Tensor]:
        points = batch[0].clone().requires_grad_()
        u = model(points)[:, 0]
        slopes = torch.autograd.grad(u.sum(), points, create_graph=True)[0]
        residual = u - (1 - 5 * math.pi**2) * solution(batch[0])
        for axis in range(2):
            bends = torch.autograd.grad(slopes[:, axis].sum(), points, create_graph=True)[0]
            residual = residual + bends[:, axis]
        edge = model(boundary)[:, 0]
        return residual.square().mean(), edge if pointwise else edge.square().mean(0, keepdim=True)

    def judge() -> tuple[float, float]:
        return float(torch.dist(model(grid)[:, 0], solution(grid)) / solution(grid).norm()), 0.0

    groups = [{"params": list(model.parameters()), "lr": 5e-3}]
    return Workload(groups, lambda: (torch.rand(128, 2) * 2 - 1,), evaluate, judge, 2000, "eq")


class CharacterModel(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.characters = nn.Embedding(128, 48)
        self.positions = nn.Parameter(torch.randn(CONTEXT, 48) * 0.02)
        block = nn.TransformerEncoderLayer(48, 2, 96, 0.0, batch_first=True, norm_first=True)
        self.blocks = nn.ModuleList([block, copy.deepcopy(block)])
        self.head = nn.Sequential(nn.LayerNorm(48), nn.Linear(48, 128))

    def forward(self, windows: Tensor) -> Tensor:
        """The loss of predicting each window's next characters."""
        hidden = self.characters(windows[:, :-1]) + self.positions
        future = nn.Transformer.generate_square_subsequent_mask(CONTEXT)
        for block in self.blocks:
            hidden = block(hidden, future, is_causal=True)
        return F.cross_entropy(self.head(hidden).flatten(0, 1), windows[:, 1:].flatten())


def _windows(text: str) -> Tensor:
    characters = " ".join(text.split()).encode("ascii", "ignore")
    return torch.tensor(list(characters))[:-1].unfold(0, CONTEXT + 1, 1)


def _some(windows: Tensor, count: int) -> Tensor:
    return windows[torch.randint(len(windows), (count,))]


@cache
def _language() -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    """Python's help topics as prose, argparse as code, and a model that has learnt the prose."""
    prose = _windows(" ".join(pydoc_data.topics.topics.values()))
    code = _windows(Path(argparse.__file__).read_text())
    path = common.ROOT / "results" / "character_model.pt"
    if not path.exists():
        with torch.random.fork_rng():
            torch.manual_seed(0)
            model = CharacterModel()
            optimizer = torch.optim.AdamW(model.parameters(), 5e-3)
            scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 3000)
            for _ in range(3000):
                optimizer.zero_grad()
                model(_some(prose, 32)).backward()
                optimizer.step()
                scheduler.step()
        path.parent.mkdir(exist_ok=True)
        torch.save(model.state_dict(), path)
    return prose, code, torch.load(path)


def forgetting() -> Workload:
    """Fine-tune on code, while the loss on prose rises by at most 0.05."""
    prose, code, weights = _language()
    model = CharacterModel()
    model.load_state_dict(weights)
    everywhere = tuple(w[torch.linspace(0, len(w) - 1, 2000).long()] for w in (code, prose))
    with torch.no_grad():
        limit = float(model(everywhere[1])) + 0.05

    def evaluate(batch: Batch) -> tuple[Tensor, Tensor]:
        return model(batch[0]), model(batch[1])[None] - limit

    def judge() -> tuple[float, float]:
        loss, excess = evaluate(everywhere)
        return float(loss), float(excess) / 0.05

    groups = [{"params": list(model.parameters()), "lr": 1e-3}]
    work = Workload(groups, lambda: (_some(code, 8), _some(prose, 8)), evaluate, judge, 600)
    return replace(work, everything=everywhere)


def learned_solver() -> Workload:
    """A network maps b to the point of {z: Az <= b} nearest a target, to a mean excess of 0.01."""
    generator = torch.Generator().manual_seed(0)
    matrix = torch.randn(20, 10, generator=generator)
    limits = 0.5 + torch.rand(4000, 20, generator=generator)
    target = 2 * torch.randn(10, generator=generator)

    def evaluate(model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
        points = model(batch[0] - 1)
        excess = torch.relu(points @ matrix.T - batch[0])
        return (points - target).square().sum(1).mean(), excess.mean(0) - 0.01

    return Task(lambda: (limits,), partial(mlp, 20, 64, 64, 10), evaluate, 128, 0.01, lr=1e-3)()


WORKLOADS = {
    "L0 sparsity": l0_sparsity,
    "VAE": Task(small_digits, _autoencoder, _rate_and_distortion, 128, 4.2),
    "PINN, points": partial(helmholtz, True),
    "PINN, mean square": partial(helmholtz, False),
    "forgetting": forgetting,
    "learned solver": learned_solver,
}
