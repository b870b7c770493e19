"""Ask for a number of input features, instead of searching for an L0 penalty that leaves as many.

python examples/sparsity.py --features 5 10 20
"""

import argparse
import math
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import torch_fl
from helpers import adult

BATCH_SIZE = 256
TEMPERATURE = 2 / 3
# A gate is stretched to this range and then clamped, so that it can be exactly 0 or 1.
LOW = -0.1
HIGH = 1.1


class Gates(nn.Module):
    """Hard-concrete gates (Louizos, Welling and Kingma, 2018): each is exactly 0 by some chance."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(count))

    def expected_open(self) -> Tensor:
        """Return the expected number of gates that are not 0 in training."""
        chances = torch.sigmoid(self.logits - TEMPERATURE * math.log(-LOW / HIGH))
        return chances.sum()

    def forward(self, x: Tensor) -> Tensor:
        noise = torch.rand_like(x).logit(eps=1e-6) if self.training else 0
        soft_gates = torch.sigmoid((self.logits + noise) / TEMPERATURE)
        stretched = LOW + (HIGH - LOW) * soft_gates
        return x * stretched.clamp(0, 1)


class GatedMLP(nn.Module):
    """An MLP with a gate on each input."""

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.gates = Gates(inputs)
        self.network = nn.Sequential(nn.Linear(inputs, 32), nn.ReLU(), nn.Linear(32, 1))

    def forward(self, x: Tensor) -> Tensor:
        return self.network(self.gates(x))[:, 0]


def loss(model: GatedMLP, batch: adult.Split) -> Tensor:
    return F.binary_cross_entropy_with_logits(model(batch.x), batch.y)


def bounds(model: GatedMLP, batch: adult.Split, features: int) -> torch_fl.Constraint:
    excess = model.gates.expected_open() - features
    return torch_fl.Constraint(excess, uses_data=False)


def fit(train: adult.Split, features: int, steps: int) -> GatedMLP:
    """Return a new model, trained to use at most `features` inputs on average."""
    torch.manual_seed(0)
    model = GatedMLP(train.x.shape[1])
    optimizer = torch.optim.Adam(
        [
            {"params": model.network.parameters(), "lr": 3e-3},
            {"params": model.gates.parameters(), "lr": 0.05},
        ]
    )
    lagrangian = torch_fl.Lagrangian(optimizer)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in torch.randint(len(train.x), (steps, BATCH_SIZE)):
        batch = train.select(rows)
        optimizer.zero_grad()
        lagrangian(loss(model, batch), ineq=bounds(model, batch, features)).backward()
        optimizer.step()
        scheduler.step()
    return model.eval()


def describe(model: GatedMLP, test: adult.Split, features: int) -> None:
    """Print how many inputs the model uses, in training and at test time, and its accuracy."""
    verdict = torch_fl.check(model, [test], ineq=partial(bounds, features=features))
    excess = verdict.rows()[0]["value"]
    expected = features + excess

    gate_values = model.gates(torch.ones(test.x.shape[1]))
    kept = gate_values.count_nonzero()
    predictions = model(test.x) > 0
    accuracy = (predictions == test.y).float().mean()
    print(
        f"asked {features:3}  expected {expected:5.1f}  kept {kept:3}  test accuracy {accuracy:.3f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--features", type=int, nargs="+", default=[5, 10, 20, 107])
    parser.add_argument("--steps", type=int, default=2000)
    args = parser.parse_args()

    torch.set_num_threads(1)
    train, test = adult.load()
    for features in args.features:
        model = fit(train, features, args.steps)
        describe(model, test, features)


if __name__ == "__main__":
    main()
