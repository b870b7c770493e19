"""Demographic parity on Adult under DistributedDataParallel. `Lagrangian` needs no extra argument.

torchrun --standalone --nproc-per-node=2 examples/distributed.py
"""

import argparse
import os
import sys

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn import functional as F

import torch_fl
from helpers import adult
from torch_fl import fairness

MAX_GAP = 0.05
BATCH_SIZE = 256  # in each process


def loss(model: nn.Module, batch: adult.Split) -> Tensor:
    return F.binary_cross_entropy_with_logits(model(batch.x), batch.y)


def bounds(model: nn.Module, batch: adult.Split) -> torch_fl.Constraint:
    logits = model(batch.x)
    return fairness.demographic_parity(logits, batch.group, MAX_GAP, group_names=adult.GROUPS)


def fit(train: adult.Split, steps: int) -> nn.Module:
    """Return a new model, which all the processes have trained together."""
    torch.manual_seed(dist.get_rank())  # each process draws its own batches
    network = nn.Sequential(
        nn.Linear(train.x.shape[1], 32),
        nn.ReLU(),
        nn.Linear(32, 1),
        nn.Flatten(0),
    )
    model = nn.parallel.DistributedDataParallel(network)
    optimizer = torch.optim.Adam(model.parameters(), lr=3e-3)
    lagrangian = torch_fl.Lagrangian(optimizer)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in torch.randint(len(train.x), (steps, BATCH_SIZE)):
        batch = train.select(rows)
        optimizer.zero_grad()
        lagrangian(loss(model, batch), ineq=bounds(model, batch)).backward()
        optimizer.step()
        scheduler.step()
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500)
    args = parser.parse_args()

    dist.init_process_group("gloo")
    train, _ = adult.load()
    model = fit(train, args.steps)

    # Every process calls `check` on its shard, and gets the verdict on all the shards together.
    shard_rows = torch.arange(dist.get_rank(), len(train.x), dist.get_world_size())
    verdict = torch_fl.check(model, [train.select(shard_rows)], ineq=bounds)
    if dist.get_rank() == 0:
        largest_gap = max(row["value"] for row in verdict.rows())
        print(
            "largest gap in the rate of positive predictions, "
            f"for a bound of {MAX_GAP}: {largest_gap:.3f}"
        )

    dist.barrier()
    dist.destroy_process_group()
    # With any optimizer, gloo's threads outlive the group, and can abort Python as it shuts down.
    sys.stdout.flush()
    os._exit(0)


if __name__ == "__main__":
    main()
