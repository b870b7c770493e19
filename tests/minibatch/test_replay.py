"""Whole runs against recorded ones, so that no change to the law's code goes unnoticed.

After a change that is meant, run this file as a module to record them anew.
"""

from functools import partial
from pathlib import Path

import pytest
import torch
from torch import optim

from tests.shared.every_optimizer import batch, network, problem, weights
from tests.shared.replays import Replays
from torch_fl import Constraint, FLAdam, Lagrangian

STEPS = 150
ADAM, SGD = partial(optim.Adam, lr=0.01), partial(optim.SGD, lr=0.03, momentum=0.8)


def plain(model, x, y, ids, step):
    return problem(model, x, y)


def far(model, x, y, ids, step):
    out = model(x)
    return (out - y).square().mean(), {"eq": out[:, 0].mean() - 4, "ineq": 3 - out[:, 1].mean()}


def impossible(model, x, y, ids, step):
    out = model(x)
    return 1e-3 * (out - y).square().mean(), {"ineq": out.sigmoid().mean(0) + 0.5}


def seldom(model, x, y, ids, step):
    loss, given = problem(model, x, y)
    seen = torch.tensor([step % 3 == 0, True])
    masked = Constraint(given["ineq"]["limits"], observed=seen, gain=0.2)
    return loss, {"ineq": masked, "eq": given["eq"] if step > 10 and step % 2 else None}


def many(model, x, y, ids, step):
    out, turns = model(x), torch.linspace(0, 3, 300, dtype=torch.float64)
    return (out - y).square().mean(), {
        "ineq": 0.3 - (0.2 + turns.sin()) * out[:, 0].mean() - turns / 9
    }


def indexed(model, x, y, ids, step, **options):
    errors = (model(x) - y).square().sum(1)
    return errors.mean(), {"ineq": Constraint(errors - 0.06, index=ids, size=64, **options)}


def soft(model, x, y, ids, step):
    """The second soft bound cannot be met."""
    out = model(x)
    near = Constraint(0.3 - out[:, 0].mean(), soft=True)
    out_of_reach = Constraint(out[:, 1].sigmoid().mean() + 0.5, soft=True)
    return (out - y).square().mean(), {"ineq": {"near": near, "out of reach": out_of_reach}}


def course(make, evaluate, parts=1, **options):
    """Some weights and the largest multiplier, at every 30th step."""
    model = network()
    x, y = batch(size=64)
    optimizer = make(model.parameters())
    lagrangian = Lagrangian(optimizer, **options)
    schedule = optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(2 - 2 * step / STEPS, 1))
    rows = (torch.arange(STEPS * 16) ** 2 % 257 % 64).view(STEPS, parts, -1)
    for step, batches in enumerate(rows, 1):
        optimizer.zero_grad()
        for ids in batches:
            loss, constraints = evaluate(model, x[ids], y[ids], ids, step)
            (lagrangian(loss, **constraints) / parts).backward()
        optimizer.step()
        schedule.step()
        if step % 30 == 0:
            largest = max(own.abs().max() for own in lagrangian.multipliers.values())
            yield [*weights(model)[::9].tolist(), largest.log1p().item()]


RUNS = {
    "Adam": partial(course, ADAM, plain),
    "FLAdam": partial(course, partial(FLAdam, lr=0.01), plain),
    "accumulated": partial(course, ADAM, plain, 4),
    "SGD": partial(course, SGD, plain),
    "far": partial(course, ADAM, far),
    "far under SGD": partial(course, SGD, far),
    "impossible": partial(course, ADAM, impossible),
    "seldom": partial(course, ADAM, seldom),
    "many": partial(course, ADAM, many),
    "indexed": partial(course, ADAM, indexed, 2),
    "may miss": partial(course, ADAM, partial(indexed, may_miss=0.1)),
    "soft": partial(course, ADAM, soft),
    "no probes": partial(course, ADAM, plain, probes=False),
    "no probes, far under SGD": partial(course, SGD, far, probes=False),
    "no probes, seldom": partial(course, ADAM, seldom, 2, probes=False),
    "no probes, indexed": partial(course, ADAM, indexed, probes=False),
    "no probes, soft": partial(course, ADAM, soft, probes=False),
}
REPLAYS = Replays(Path(__file__).with_name("replays.json"), RUNS)
test_a_run_takes_its_recorded_course = REPLAYS.test()
pytestmark = pytest.mark.filterwarnings("ignore:lr is nearly 0")

if __name__ == "__main__":
    REPLAYS.record()
