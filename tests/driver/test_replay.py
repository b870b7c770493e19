"""Whole runs against recorded ones, so that no change to the law's code goes unnoticed.

After a change that is meant, run this file as a module to record them anew.
"""

import json
from functools import partial
from pathlib import Path

import pytest
import torch
from torch import optim

from tests.shared.every_optimizer import batch, network, problem, weights
from tests.shared.support import close
from torch_fl import Constraint, FLAdam, Lagrangian

RECORDED, STEPS = Path(__file__).with_name("replays.json"), 150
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


RUNS = {
    "Adam": (ADAM, plain, 1),
    "FLAdam": (partial(FLAdam, lr=0.01), plain, 1),
    "accumulated": (ADAM, plain, 4),
    "SGD": (SGD, plain, 1),
    "far": (ADAM, far, 1),
    "far under SGD": (SGD, far, 1),
    "impossible": (ADAM, impossible, 1),
    "seldom": (ADAM, seldom, 1),
    "many": (ADAM, many, 1),
    "indexed": (ADAM, indexed, 2),
    "may miss": (ADAM, partial(indexed, may_miss=0.1), 1),
}


def course(name):
    """Some weights and the largest multiplier, at every 30th step."""
    (make, evaluate, parts), model, (x, y) = RUNS[name], network(), batch(size=64)
    lagrangian = Lagrangian(optimizer := make(model.parameters()))
    schedule = optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(2 - 2 * step / STEPS, 1))
    rows = (torch.arange(STEPS * 16) ** 2 % 257 % 64).view(STEPS, parts, -1)
    for step, batches in enumerate(rows, 1):
        optimizer.zero_grad()
        for ids in batches:
            loss, constraints = evaluate(model, x[ids], y[ids], ids, step)
            (lagrangian(loss, **constraints) / parts).backward()
        optimizer.step(), schedule.step()
        if step % 30 == 0:
            largest = max(own.abs().max() for own in lagrangian.multipliers.values())
            yield [*weights(model)[::9].tolist(), largest.log1p().item()]


@pytest.mark.filterwarnings("ignore:lr is nearly 0")
@pytest.mark.parametrize("name", RUNS)
def test_a_run_takes_its_recorded_course(name):
    close(list(course(name)), json.loads(RECORDED.read_text())[name], 1e-5)


if __name__ == "__main__":
    courses = {name: [[round(v, 8) for v in row] for row in course(name)] for name in RUNS}
    lines = (f"{json.dumps(name)}: {json.dumps(own)}" for name, own in courses.items())
    RECORDED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
