"""Tasks of the kinds that strain a multiplier law. Ours was not tuned on HELD_OUT."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from problems.tasks import Batch, Task, Workload, census, mlp, small_digits

Force = Callable[[Tensor, Tensor], Tensor]  # of a place and a speed


@cache
def classifier() -> nn.Module:
    images, labels = small_digits()
    with torch.random.fork_rng(), torch.enable_grad():
        torch.manual_seed(0)
        model = mlp(196, 64, 10)
        optimizer = torch.optim.AdamW(model.parameters(), 3e-3, weight_decay=0.1)
        for rows in torch.randint(len(images), (800, 128)):
            optimizer.zero_grad()
            F.cross_entropy(model(images[rows]), labels[rows]).backward()
            optimizer.step()
    return model


def _steering(ends: tuple[float, float], count: int, force: Force, lr: float) -> Workload:
    """The least effort from rest to rest, in steps of 0.1. The midpoint rule is the constraint."""
    line = torch.linspace(*ends, count + 1)
    starts = line[1:-1].clone(), 0.01 * torch.randn(count - 1), torch.zeros(count)
    inner_places, inner_speeds, control = variables = list(map(nn.Parameter, starts))

    def evaluate(_: Batch) -> tuple[Tensor, Tensor]:
        places, speeds = torch.cat([line[:1], inner_places, line[-1:]]), F.pad(inner_speeds, (1, 1))
        place, speed = ((path[1:] + path[:-1]) / 2 for path in (places, speeds))
        defects = places.diff() - 0.1 * speed, speeds.diff() - 0.1 * (control + force(place, speed))
        return 0.1 * control @ control, torch.cat(defects)

    def judge() -> tuple[float, float]:
        effort, defects = evaluate(())
        return float(effort), float(defects.abs().max()) / 0.01

    groups = [{"params": variables, "lr": lr}]
    return Workload(groups, tuple, evaluate, judge, 3000, "eq", tolerance=1e-4)


def swing_up() -> Workload:
    return _steering((0, math.pi), 40, lambda angle, _: -2 * angle.sin(), 3e-2)


def oscillator() -> Workload:
    """Van der Pol's, brought to rest."""
    return _steering((1.5, 0), 30, lambda place, speed: (1 - place**2) * speed - place, 2e-2)


def _attacked_and_clean(model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
    images, labels = batch
    with torch.enable_grad():
        watched = images.clone().requires_grad_()
        signs = torch.autograd.grad(F.cross_entropy(model(watched), labels), watched)[0].sign()
    attacked = torch.clamp(images + 0.1 * signs, 0, 1)
    losses = [F.cross_entropy(model(each), labels) for each in (attacked, images)]
    return losses[0], losses[1][None] - 0.15


def robust() -> Workload:
    task = Task(small_digits, partial(mlp, 196, 48, 10), _attacked_and_clean, 128, 0.15, lr=5e-3)
    return replace(task(), steps=1200)


@cache
def _daily_gains() -> Batch:
    generator = torch.Generator().manual_seed(0)
    exposures = 0.2 + 1.5 * torch.rand(50, generator=generator)
    shocks = torch.randn(20000, 51, generator=generator)
    market, own = (shocks / torch.rand(20000, 1, generator=generator) ** 0.2).split([1, 50], 1)
    return (1e-3 * exposures + 5e-3 * (market * exposures + 2 * own),)


def _gain_and_shortfall(model: nn.ParameterList, batch: Batch) -> tuple[Tensor, Tensor]:
    """CVaR in Rockafellar and Uryasev's form, with the quantile as a variable."""
    losses, quantile = -batch[0] @ model[0].softmax(0), 0.01 * model[1]
    return 1 + 500 * losses.mean(), quantile + torch.relu(losses - quantile).mean() / 0.05 - 0.012


def _portfolio() -> nn.Module:
    return nn.ParameterList([torch.zeros(50), torch.zeros(1)])


def unlearning() -> Workload:
    model, (images, labels) = copy.deepcopy(classifier()), small_digits()
    is_kept = torch.arange(len(images)) % 25 > 0
    everything = images[~is_kept], images[is_kept], labels[is_kept]
    with torch.no_grad():
        limit = float(F.cross_entropy(model(everything[1]), everything[2])) + 0.03

    def draw() -> Batch:
        gone, kept = torch.randint(200, (32,)), torch.randint(4800, (128,))
        return everything[0][gone], everything[1][kept], everything[2][kept]

    def evaluate(batch: Batch) -> tuple[Tensor, Tensor]:
        sureness = -model(batch[0]).log_softmax(1).mean() - math.log(10)
        return sureness, F.cross_entropy(model(batch[1]), batch[2])[None] - limit

    def judge() -> tuple[float, float]:
        sureness, excess = evaluate(everything)
        return float(sureness), float(excess) / 0.03

    groups = [{"params": list(model.parameters()), "lr": 3e-3}]
    return Workload(groups, draw, evaluate, judge, 150, everything=everything)


def acyclic() -> Workload:
    """NOTEARS. It is judged once its weakest edges are cut, up to the last cycle."""
    generator, size = torch.Generator().manual_seed(3), 15
    truth = 0.5 + 1.5 * torch.rand(size, size, generator=generator)
    truth *= torch.randn(size, size, generator=generator).sign()
    truth = torch.triu(truth * (torch.rand(size, size, generator=generator) < 0.25), 1)
    samples = torch.randn(1000, size, generator=generator) @ torch.inverse(torch.eye(size) - truth)
    weights, no_loops = nn.Parameter(1e-3 * torch.randn(size, size)), 1 - torch.eye(size)

    def misfit(edges: Tensor, rows: Tensor) -> Tensor:
        return (rows - rows @ edges).square().sum(1).mean() / 2 + 0.1 * edges.abs().sum()

    def evaluate(batch: Batch) -> tuple[Tensor, Tensor]:
        edges = weights * no_loops
        return misfit(edges, batch[0]), edges.square().matrix_exp().trace()[None] - size

    def judge() -> tuple[float, float]:
        edges = weights * no_loops
        graphs = (edges.abs() > cut for cut in edges.abs().flatten().sort().values)
        kept = next(graph for graph in graphs if not graph.double().matrix_power(size).any())
        return float(misfit(edges * kept, samples)), 0.0

    def draw() -> Batch:
        return (samples[torch.randint(1000, (256,))],)

    return Workload([{"params": [weights], "lr": 2e-2}], draw, evaluate, judge, 3000, "eq")


class Codec(nn.Module):
    """Uniform noise stands in for rounding, and a logistic prior counts the bits."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder, self.decoder = mlp(196, 48, 16), mlp(16, 48, 196)
        self.log_widths = nn.Parameter(torch.zeros(16))

    def forward(self, batch: Batch) -> tuple[Tensor, Tensor]:
        code = self.encoder(batch[0])
        code = code + torch.rand_like(code) - 0.5
        above, below = (
            torch.sigmoid((code + side) / self.log_widths.exp()) for side in (0.5, -0.5)
        )
        bits = -torch.log2(above - below + 1e-9).sum(1)
        return F.mse_loss(self.decoder(code), batch[0]), bits.mean()[None] - 20


@cache
def with_few_threes(data: Callable[[], Batch] = small_digits) -> Batch:
    images, labels = data()
    kept = (labels != 3) | (torch.arange(len(labels)) % 10 == 0)
    return images[kept], labels[kept]


def _rare_class(model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
    losses = F.cross_entropy(model(batch[0]), batch[1], reduction="none")
    size = sum(p.square().sum() for p in model.parameters())
    return losses.mean() + 1e-3 * size, (losses * (batch[1] == 3)).mean()[None] * 91 - 0.3


def _mirrored_and_drift(model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
    images, labels = batch
    with torch.no_grad():
        before = classifier()(images).softmax(1)
    drift = F.kl_div(model(images).log_softmax(1), before, reduction="batchmean")
    mirrored = images.view(-1, 14, 14).flip(2).flatten(1)
    return F.cross_entropy(model(mirrored), labels), drift[None] - 0.05


def mirroring() -> Workload:
    task = Task(small_digits, lambda: copy.deepcopy(classifier()), _mirrored_and_drift, 64, 0.05)
    return replace(task(), steps=200)


def _error_and_covariance(model: nn.ModuleList, batch: Batch) -> tuple[Tensor, Tensor]:
    code = model[0](batch[0])
    gaps = (code.T.cov() - torch.eye(6))[*torch.triu_indices(6, 6)]
    return F.mse_loss(model[1](code), batch[0]), gaps


def _of_equalities(task: Task) -> Workload:
    def both_sides(model: nn.Module, batch: Batch) -> tuple[Tensor, Tensor]:
        loss, values = task.evaluate(model, batch)
        return loss, values.abs()

    model = task.network()
    work, judged = (
        replace(task, network=lambda: model, evaluate=each)()
        for each in (task.evaluate, both_sides)
    )
    return replace(work, judge=judged.judge, kind="eq", tolerance=0.01 * task.bound)


def whitening(batch_size: int = 128, lr: float = 3e-3) -> Workload:
    def network() -> nn.Module:
        return nn.ModuleList([mlp(196, 48, 6), mlp(6, 48, 196)])

    task = Task(small_digits, network, _error_and_covariance, batch_size, 0.25, lr=lr)
    return _of_equalities(task)


def _loss_and_covariances(model: nn.Sequential, batch: Batch) -> tuple[Tensor, Tensor]:
    features, group = model[:-1](batch[0]), (batch[2] % 2).float()
    loss = F.binary_cross_entropy_with_logits(model[-1](features)[:, 0], batch[1])
    return loss, (group - group.mean()) @ features / len(group)


def decorrelation() -> Workload:
    network = partial(mlp, 107, 32, 8, 1, activation=nn.Tanh)
    return _of_equalities(Task(census, network, _loss_and_covariances, 256, 0.05))


HARD = {
    "swing-up": swing_up,
    "robust": robust,
    "tail risk": Task(_daily_gains, _portfolio, _gain_and_shortfall, 256, 0.003, lr=2e-2),
    "unlearning": unlearning,
    "acyclic": acyclic,
    "bit rate": Task(small_digits, Codec, Codec.forward, 128, 2, lr=5e-3),
    "whitening": whitening,
}
HELD_OUT = {
    "oscillator": oscillator,
    "rare class": Task(with_few_threes, partial(mlp, 196, 48, 10), _rare_class, 128, 0.3),
    "mirroring": mirroring,
    "decorrelation": decorrelation,
}
