"""A small classifier and some bounds on it, for any device."""

import torch
from torch import nn
from torch.nn import functional as F

import torch_fl
from torch_fl import Constraint, fairness

GROUPS = {"num_groups": 3}
LOGITS = GROUPS | {"probabilities": False}


def network(device, depth=1, dtype=torch.float32):
    """The same weights on every device."""
    with torch.device("cpu"):
        torch.manual_seed(1)
        hidden = [layer for _ in range(depth - 1) for layer in (nn.Linear(6, 6), nn.Tanh())]
        return nn.Sequential(nn.Linear(4, 6), nn.Tanh(), *hidden, nn.Linear(6, 2)).to(device, dtype)


def batches(device, count=4, size=48, dtype=torch.float32, seed=0):
    """Features, labels and groups. The groups' rates differ."""
    with torch.device("cpu"):
        generator = torch.Generator().manual_seed(seed)
        groups = torch.randint(3, (count, size), generator=generator)
        x = torch.randn(count, size, 4, generator=generator) + groups[..., None] / 2
        y = x[..., 0] + torch.randn(count, size, generator=generator) / 2 > 0.5
    columns = x.to(device, dtype), y.to(device, dtype), groups.to(device)
    return list(zip(*columns, strict=True))


def losses_of(outputs, batch):
    return F.binary_cross_entropy_with_logits(outputs[:, 0].float(), batch[1], reduction="none")


def loss(model, batch):
    return losses_of(model(batch[0]), batch).mean()


def _masked(outputs, batch):
    means = outputs.mean(0)
    return Constraint(0.3 - means, observed=[True, False], measured=0.31 - means, samples=48)


def _overlapping(outputs, batch):
    _, y, groups = batch
    members = torch.stack([groups > 0, groups < 2], 1)
    options = {"group_names": "ab", "sample_weight": y + 1, "probabilities": False}
    return fairness.rate_bound("precision", outputs[:, 0], y, members, at_least=0.9, **options)


BOUNDS = {
    "tensor": lambda out, _: Constraint(1 - out.mean(0), samples=48),
    "masked": _masked,
    "linear": lambda out, _: Constraint.linear(
        -torch.eye(2, device="cpu"), out.mean(0), torch.full((2,), -0.3, device="cpu"), samples=48
    ),
    "parity": lambda out, b: fairness.demographic_parity(out[:, 0], b[2], 0.01, **GROUPS),
    "odds": lambda out, b: fairness.equalized_odds(
        out[:, 0], *b[1:], 0.01, pairwise=True, **LOGITS
    ),
    "classes": lambda out, b: fairness.rate_bound("recall", out, b[1], at_least=0.9),
    "floors": lambda out, b: fairness.rate_bound(
        "recall", out[:, 0], *b[1:], at_least=[0.9, 0.8, 0.7], **LOGITS
    ),
    "overlapping": _overlapping,
    "loss gap": lambda out, b: fairness.loss_gap(losses_of(out, b), b[2], 0.01, **GROUPS),
    "share": lambda out, b: torch_fl.share_bound(out[:, 1] + 0.5, b[2], at_most=0.1, **GROUPS),
}


def bounds(names):
    """Return a function of a model and a batch, which gives these bounds."""

    def function(model, batch):
        outputs = model(batch[0])
        return {name: BOUNDS[name](outputs, batch) for name in names}

    return function


class Training:
    """The README's loop under `Lagrangian` with AdamW, or under `FLAdam`."""

    def __init__(self, kind, model, names, scaler=None, **options):
        self.model = model
        self.names = names
        self.scaler = scaler
        if kind == "FLAdam":
            self.optimizer = torch_fl.FLAdam(model.parameters(), 0.01, **options)
            self.holder = self.optimizer
        else:
            fused = options.pop("fused", None)
            self.optimizer = torch.optim.AdamW(model.parameters(), 0.01, fused=fused)
            self.holder = torch_fl.Lagrangian(self.optimizer, **options)

    def backward(self, batch, parts=1):
        outputs = self.model(batch[0])
        value = losses_of(outputs, batch).mean()
        ineq = {name: BOUNDS[name](outputs, batch) for name in self.names}
        if self.holder is self.optimizer:
            self.optimizer.backward(value / parts, ineq=ineq, scaler=self.scaler)
            return
        scalar = self.holder(value, ineq=ineq) / parts
        (self.scaler.scale(scalar) if self.scaler else scalar).backward()

    def step(self, micro_batches):
        self.optimizer.zero_grad()
        for batch in micro_batches:
            self.backward(batch, len(micro_batches))
        if self.scaler:
            self.scaler.unscale_(self.optimizer)
        nn.utils.clip_grad_norm_(self.model.parameters(), 10.0)
        if self.scaler:
            self.scaler.step(self.optimizer)
            self.scaler.update()
        else:
            self.optimizer.step()


def weights(model):
    return torch.cat([p.detach().cpu().flatten() for p in model.parameters()])
