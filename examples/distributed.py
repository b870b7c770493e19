"""Demographic parity on Adult under DistributedDataParallel. The optimizer needs no extra argument.

torchrun --standalone --nproc-per-node=2 examples/distributed.py
"""

import argparse
import os
import sys

import torch
import torch.distributed as dist
from torch import nn
from torch.nn import functional as F

import torch_fl
from helpers import adult

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1500)
steps = parser.parse_args().steps

dist.init_process_group("gloo")
torch.manual_seed(dist.get_rank())  # each process draws its own batches
train, _ = adult.load()
network = nn.Sequential(nn.Linear(train.x.shape[1], 32), nn.ReLU(), nn.Linear(32, 1), nn.Flatten(0))
model = nn.parallel.DistributedDataParallel(network)
optimizer = torch_fl.FLAdam(model.parameters(), lr=3e-3)
scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

for rows in torch.randint(len(train.x), (steps, 256)):
    optimizer.zero_grad()
    logits = model(train.x[rows])
    parity = torch_fl.fairness.demographic_parity(logits, train.group[rows], 0.05, num_groups=4)
    optimizer.backward(F.binary_cross_entropy_with_logits(logits, train.y[rows]), ineq=parity)
    optimizer.step()
    scheduler.step()

if dist.get_rank() == 0:
    positive = (network(train.x) > 0).float()
    gaps = [abs(positive[train.group == group].mean() - positive.mean()) for group in range(4)]
    print(f"largest gap in the rate of positive predictions, for a bound of 0.05: {max(gaps):.3f}")
dist.barrier()
dist.destroy_process_group()
# With any optimizer, gloo's threads outlive the group, and can abort Python as it shuts down.
sys.stdout.flush()
os._exit(0)
