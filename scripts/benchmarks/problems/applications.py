"""Tasks modelled on what people train today, under the schedules that they use."""

import copy
from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from problems.hard_tasks import classifier, with_few_threes
from problems.tasks import (
    Batch,
    Task,
    Workload,
    census,
    digits,
    group_means,
    mlp,
    small_cnn,
    small_digits,
)


def _fixed() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def _with_the_gradient_of(smooth: Tensor, hard: Tensor) -> Tensor:
    return smooth + (hard - smooth).detach()


@cache
def _channels() -> Batch:
    """Each of 8 receivers' gain from each sender, under Rayleigh fading."""
    means = 0.15 + torch.linspace(0.5, 3, 8).diag()
    return (-torch.rand(8000, 8, 8, generator=_fixed()).log() * means,)


def _power_and_rates(model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
    direct = batch[0].diagonal(dim1=1, dim2=2)
    power = 10 * torch.sigmoid(model(direct.log()) - 2)
    signal, received = direct * power, (batch[0] @ power[..., None]).squeeze(2)
    return power.sum(1).mean(), 0.6 - torch.log1p(signal / (0.3 + received - signal)).mean(0)


def _loss_and_threes_loss(model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
    losses = F.cross_entropy(model(batch[0]), batch[1], reduction="none")
    return losses.mean(), 91 * (losses * (batch[1] == 3)).mean()[None] - 0.05


@cache
def _activations() -> Batch:
    with torch.no_grad():
        hidden = copy.deepcopy(classifier())[:2](small_digits()[0])
    return ((hidden - hidden.mean(0)) / hidden.std(),)


def _error_and_features(model: nn.ModuleList, batch: Batch) -> tuple[Tensor, Tensor]:
    (inputs,), (encoder, decoder) = batch, model
    code = encoder(inputs).relu()
    size, count = (code @ decoder.weight.norm(dim=0)).mean(), (code > 0).sum(1).float().mean()
    return F.mse_loss(decoder(code), inputs), _with_the_gradient_of(size, count)[None] - 6


def _dictionary() -> nn.Module:
    return nn.ModuleList([nn.Linear(64, 256), nn.Linear(256, 64)])


def brevity() -> Workload:
    """A policy picks how long to think, and learns from sampled rewards alone."""
    prompts, model = torch.randn(4000, 6, generator=_fixed()), mlp(6, 32, 16)
    lengths = 4.0 * torch.arange(1, 17)
    failure = torch.exp(-lengths / torch.exp(2.2 + 0.8 * prompts[:, :1]))

    def evaluate(batch: Batch) -> tuple[Tensor, Tensor]:
        logs = model(prompts[batch[0]]).log_softmax(1)
        picks = logs.exp().multinomial(8, replacement=True)
        wrong, length = (
            _with_the_gradient_of(((c - c.mean(1, True)) * logs.gather(1, picks)).mean(), c.mean())
            for c in (failure[batch[0]].gather(1, picks).bernoulli(), lengths[picks])
        )
        return wrong, length[None] - 12

    def exact() -> tuple[Tensor, Tensor]:
        chances = model(prompts).softmax(1)
        return (chances * failure).sum(1).mean(), (chances @ lengths).mean()[None] - 12

    def judge() -> tuple[float, float]:
        wrong, excess = exact()
        return float(wrong), float(excess) / 6

    groups = [{"params": list(model.parameters()), "lr": 5e-3}]
    work = Workload(groups, lambda: (torch.randint(4000, (16,)),), evaluate, judge, 1000)
    return replace(work, schedule="warm-up", exact=exact)


@cache
def _fours_and_nines() -> Batch:
    images, labels = small_digits()
    return images[labels == 4], images[labels == 9]


def _distance_and_steepness(model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
    fours, nines = batch[0], batch[1][torch.randperm(len(batch[1]))]
    with torch.enable_grad():
        mixed = torch.lerp(fours, nines, torch.rand(len(fours), 1)).requires_grad_()
        slopes = torch.autograd.grad(model(mixed).sum(), mixed, create_graph=True)[0]
    steepness = torch.relu(slopes.norm(dim=1) - 1).square().mean()
    return 4 - model(fours).mean() + model(nines).mean(), steepness[None] - 0.01


_UNITS = torch.tensor([1, 1e-3, 0.1, 10, 1e3])
_CEILINGS = torch.tensor([0.3, 0.25, 0.3, 0.2]) * _UNITS[1:]


@cache
def _five_targets() -> Batch:
    draw = partial(torch.randn, generator=_fixed())
    x = draw(6000, 12)
    return x, torch.sin(x @ (draw(12, 5) / 3)) + 0.2 * draw(6000, 5)


def _main_and_side_losses(model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
    losses = _UNITS * (model(batch[0]) - batch[1]).square().mean(0)
    return losses[0], losses[1:] - _CEILINGS


@cache
def _uneven_noise() -> Batch:
    draw = partial(torch.randn, generator=_fixed())
    x = draw(8000, 5)
    regions = 2 * (x[:, 3] > 0) + (x[:, 4] > 0.5)
    noise = (0.2 + 0.15 * regions + 0.2 * x[:, 2].abs()) * draw(8000)
    return x, x[:, 0].sin() + x[:, 1] + noise, regions


def _width_and_coverage(model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
    middle, raw = model(batch[0]).T
    half = F.softplus(raw + 1)
    room = half - (batch[1] - middle).abs()
    covered = _with_the_gradient_of(torch.sigmoid(8 * room), (room >= 0).float())
    return 2 * half.mean(), 0.9 - group_means(covered, batch[2], 4)


@cache
def _wavy_trends() -> Batch:
    draw = partial(torch.randn, generator=_fixed())
    x = draw(4000, 6)
    return x, (0.5 * x[:, :3] + 0.5 * torch.sin(2 * x[:, :3])).sum(1) + x[:, 3] + 0.3 * draw(4000)


def _error_and_descents(model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
    outputs = model(batch[0] + 0.2 * F.pad(torch.eye(3), (0, 3, 1, 0))[:, None]).squeeze(2)
    return F.mse_loss(outputs[0], batch[1]), torch.relu(outputs[0] - outputs[1:]).mean(1) - 0.002


def _loss_and_loads(model: nn.ModuleList, batch: Batch) -> tuple[Tensor, Tensor]:
    routes = model[0](batch[0]).softmax(1)
    logits = (routes[..., None] * model[1](batch[0]).view(-1, 12, 10)).sum(1)
    size = sum(p.square().sum() for p in model.parameters())
    return F.cross_entropy(logits, batch[1]) + 3e-4 * size, routes.mean(0) - 0.1


def _experts() -> nn.Module:
    return nn.ModuleList([nn.Linear(196, 12), nn.Linear(196, 120)])


def _alarms_and_misses(model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
    x, y, groups = batch
    losses = F.binary_cross_entropy_with_logits(model(x).squeeze(1), y, reduction="none")
    means = group_means(losses, torch.where(y > 0, 1 + groups % 2, 0), 3)
    return means[0], means[1:] - 0.3


_warm = partial(Task, schedule="warm-up")
_flat = partial(Task, schedule="constant")
APPLICATIONS = {
    "radio": _warm(_channels, partial(mlp, 8, 48, 8), _power_and_rates, 128, 0.2),
    "rare class, CNN": Task(
        partial(with_few_threes, digits), small_cnn, _loss_and_threes_loss, 100, 0.05
    ),
}
# The law was not tuned on these.
HELD_OUT = {
    "dictionary": Task(
        _activations, _dictionary, _error_and_features, 128, 3, None, 5e-3, 2000, "plateau"
    ),
    "brevity": brevity,
    "critic": _warm(
        _fours_and_nines,
        partial(mlp, 196, 48, 1, activation=nn.Softplus),
        *(_distance_and_steepness, 64, 0.01),
        lr=2e-3,
        steps=1000,
    ),
    "side tasks": _warm(
        _five_targets,
        partial(mlp, 12, 32, 3, 5, activation=nn.Tanh),
        *(_main_and_side_losses, 64, _CEILINGS),
        lr=5e-3,
    ),
    "coverage": _flat(_uneven_noise, partial(mlp, 5, 32, 2), _width_and_coverage, 256, 0.1),
    "monotone": _flat(_wavy_trends, partial(mlp, 6, 48, 1), _error_and_descents, 128, 0.002),
    "experts": _flat(small_digits, _experts, _loss_and_loads, 128, 0.1, steps=1000),
    "few misses": _flat(census, partial(mlp, 107, 32, 1), _alarms_and_misses, 512, 0.3),
}
