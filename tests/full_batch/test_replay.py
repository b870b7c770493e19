"""The full-batch methods against recorded runs, so that no change to them goes unnoticed.

After a change that is meant, run this file as a module to record them anew.
"""

from functools import partial
from pathlib import Path

import torch

from tests.shared.every_optimizer import TABLE, batch, fresh, network, train, weights
from tests.shared.replays import Replays
from tests.shared.support import tensor
from torch_fl import FLGaussNewton, FLNewton, least_squares, minimize


def steps_of(name, **options):
    model, optimizer = fresh(name, **options)
    return [train(model, optimizer, 3)[::5] for _ in range(3)]


def newton(**options):
    """On a problem with no flat direction, where rounding is not magnified."""
    x = tensor([1.5, -0.5, 2.0]).requires_grad_()
    optimizer = FLNewton([x], **options)

    def closure():
        optimizer.zero_grad()
        loss = (x - 1).pow(4).sum() + x.square().sum()
        optimizer.backward(loss, eq=x[0] * x[2] - 1, ineq=0.8 - x[1].exp() / 3)
        return loss

    rows = []
    for _ in range(4):
        optimizer.step(closure)
        rows.append(x.detach().clone())
    return rows


def gauss_newton():
    model = network()
    x, y = batch(size=40)
    optimizer = FLGaussNewton(model.parameters())

    def closure():
        optimizer.zero_grad()
        out = model(x)
        optimizer.backward(out - y, eq=out[:, 1].mean() + 0.2, ineq=0.3 - out[:, 0].mean())

    rows = []
    for _ in range(4):
        optimizer.step(closure)
        rows.append(weights(model)[::5])
    return rows


def minimized():
    def rosenbrock(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    return [minimize(rosenbrock, [-1.2, 1.0], ineq=lambda x: x.square().sum() - 1).x]


def fitted():
    times = torch.linspace(0, 4, 20, dtype=torch.float64)
    readings = 2 * (-0.7 * times).exp() + (9 * times).sin() / 20
    return [least_squares(lambda c: c[0] * (-c[1] * times).exp() - readings, [1.0, 2.0]).x]


FIRST_ORDER = [name for name in TABLE if name not in ("FLAdam", "FLNewton")]
RUNS = {name: partial(steps_of, name) for name in FIRST_ORDER} | {
    "FLProximal in a box": partial(steps_of, "FLProximal", bounds=(-0.45, 0.45)),
    "FLNewton": newton,
    "FLNewton in a box": partial(newton, bounds=(-1, 2.0)),
    "FLGaussNewton": gauss_newton,
    "minimize": minimized,
    "least_squares": fitted,
}
REPLAYS = Replays(Path(__file__).with_name("replays.json"), RUNS)
test_a_run_takes_its_recorded_course = REPLAYS.test()

if __name__ == "__main__":
    REPLAYS.record()
