"""The first two steps, before the law has gains.

On the objective alone, they can kill units of a network that a constraint needs. So they take the
constraints' gradients from the probes, which are at hand.
"""

import math

import numpy as np
import torch
from torch import Tensor

from .._parameters.space import Groups, Space, reals
from .calls import Calls, Reading
from .law import PUSH
from .prober import Prober
from .schedule import OBJECTIVE, Probe
from .steering import sign_of

STEPS = 2
_NEAR = 1e-3  # a violation that this move of each parameter would undo gets less


@torch.no_grad()
def turn_gradient(calls: Calls, reading: Reading, prober: Prober, groups: Groups) -> None:
    """Toward each violated entry that has a probe of its own. `.grad` keeps its length."""
    space, shares = calls.space, _shares(reading, prober)
    if not any(shares.values()):
        return
    turned = space.gradient()
    length = _length(turned, space)
    factor = length * sign_of(groups) / (len(calls.calls) if calls.is_averaged else 1)
    for due, rows in calls.probes.items():
        for probe, row in zip(due, rows, strict=True):
            if shares.get(probe):
                turned.addcmul_(row, factor, value=shares[probe])
    turned.mul_(length / _length(turned, space)).nan_to_num_(0)
    for p, (_, part) in zip(space.params, space.split(turned), strict=True):
        if p.grad is not None and p.grad.is_sparse:
            p.grad = part.to(p.dtype).to_sparse(p.grad.sparse_dim())
        elif p.grad is not None:
            reals(p.grad).copy_(part)


def _length(vector: Tensor, space: Space) -> Tensor:
    return space.summed(torch.linalg.vector_norm(vector) ** 2).sqrt()


def _shares(reading: Reading, prober: Prober) -> dict[Probe, float]:
    """Each probe's weight beside an objective with ‖∇f‖ = 1: the proportional term at its limit."""
    probes = reading.finite_probes()
    if Probe(OBJECTIVE) not in probes or not probes[Probe(OBJECTIVE)][1].any():
        return {}
    sums, squares = probes[Probe(OBJECTIVE)]
    slopes = sums / np.maximum(prober.space.whole_sizes, 1) / math.sqrt(squares.sum())
    shares = {}
    for block, seen in zip(reading.layout.blocks, reading.seen.values(), strict=True):
        if prober.history.multipliers(block.name, block.size).any():  # as from an older format
            continue
        for probe, (sums, squares) in probes.items():
            seeds = prober.block_seeds(probe, block) if probe.name == block.name else np.zeros(0)
            if np.count_nonzero(seeds) == 1 and squares.any():
                seed, value = seeds.sum(), seen.running[-1][seeds != 0].item()
                push = np.clip(value * abs(seed) / (_NEAR * sums.sum()), -1 * block.equality, 1)
                unit = np.sign(seed) * (sums @ slopes) / squares.sum()
                shares[probe] = float(push * unit * PUSH / math.sqrt(reading.layout.size))
    return shares
