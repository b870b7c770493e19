"""Ask for a number of input features, instead of searching for an L0 penalty that leaves as many.

python examples/sparsity.py --features 5 10 20
"""

import argparse
import math

import torch
from torch import Tensor, nn

import torch_fl
from helpers import adult

HEAT, LOW, HIGH = 2 / 3, -0.1, 1.1


class Gates(nn.Module):
    """Hard-concrete gates (Louizos, Welling and Kingma, 2018): each is exactly 0 by some chance."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(count))

    def chances(self) -> Tensor:
        """That each gate is open."""
        return torch.sigmoid(self.logits - HEAT * math.log(-LOW / HIGH))

    def forward(self, x: Tensor) -> Tensor:
        noise = torch.rand_like(x).logit(1e-6) if self.training else 0
        return x * (LOW + (HIGH - LOW) * torch.sigmoid((self.logits + noise) / HEAT)).clamp(0, 1)


def train(x: Tensor, y: Tensor, features: float, steps: int) -> nn.Sequential:
    torch.manual_seed(0)
    gates = Gates(x.shape[1])
    network = nn.Sequential(nn.Linear(x.shape[1], 32), nn.ReLU(), nn.Linear(32, 1))
    groups = [{"params": network.parameters()}, {"params": gates.parameters(), "lr": 0.05}]
    optimizer = torch_fl.FLAdam(groups, lr=3e-3)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in torch.randint(len(x), (steps, 256)):
        optimizer.zero_grad()
        logits = network(gates(x[rows]))[:, 0]
        loss = nn.functional.binary_cross_entropy_with_logits(logits, y[rows])
        optimizer.backward(loss, ineq=gates.chances().sum() - features)
        optimizer.step()
        scheduler.step()
    return nn.Sequential(gates, network).eval().requires_grad_(False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--features", type=int, nargs="+", default=[5, 10, 20, 107])
    parser.add_argument("--steps", type=int, default=2000)
    args = parser.parse_args()
    torch.set_num_threads(1)
    data, test = adult.load()
    for features in args.features:
        model = train(data.x, data.y, features, args.steps)
        expected, kept = model[0].chances().sum(), model[0](torch.ones(1)).count_nonzero()
        accuracy = ((model(test.x)[:, 0] > 0) == test.y).float().mean()
        counts = f"asked {features:3}  expected {expected:5.1f}  kept {kept:3}"
        print(f"{counts}  test accuracy {accuracy:.3f}")
