"""FLGaussNewton on differential equations, against Levenberg-Marquardt with a tuned weight."""

import itertools
import statistics
import time
from collections.abc import Iterator
from functools import partial

import torch
from harness import common, levenberg
from problems import equations
from torch import Tensor
from torch.func import functional_call, grad, vmap

from torch_fl import FLGaussNewton

SEEDS = 10, 11, 12  # the method was developed on seeds below 10
WEIGHTS = 1e-2, 1, 1e2, 1e4, 1e6
STEPS = {
    "helmholtz": 150,
    "convection": 200,
    "wave": 120,
    "klein_gordon": 100,
    "inverse": 80,
    "obstacle": 50,
}


def our_steps(problem: equations.Problem) -> Iterator[None]:
    optimizer = FLGaussNewton(problem.params)

    def closure() -> None:
        optimizer.zero_grad()
        optimizer.backward(problem.residuals(), **problem.constraints())

    while True:
        optimizer.step(closure)
        optimizer.summary()  # or it would log the violation, which the table shows
        yield


def run(name: str, seed: int, weight: float | None = None, seconds: float = 0) -> dict[str, float]:
    """Ours takes its number of steps. With a weight, the peer takes as many as fit in `seconds`."""
    torch.manual_seed(seed)
    problem, start = getattr(equations, name)(), time.process_time()
    if weight is None:
        steps = itertools.islice(our_steps(problem), STEPS[name])
    else:
        in_time = lambda _: time.process_time() - start < seconds  # noqa: E731
        steps = itertools.takewhile(in_time, levenberg.steps(problem, weight))
    for _ in steps:
        problem.redraw()
    seconds = time.process_time() - start
    misses = [v.abs() if kind == "eq" else v for kind, v in problem.constraints().items()]
    figures = {"error": problem.error(), "violation": torch.cat(misses).max().item()}
    return figures | {"seconds": seconds} | {k: v.item() for k, v in problem.unknowns.items()}


def peer(seconds: dict[str, float], name: str, weight: float) -> list[float]:
    figures = run(name, SEEDS[0], weight, seconds[name])
    return [figures["error"], figures["violation"]]


def accuracy() -> str:
    ours = common.run_all("least_squares", run, list(itertools.product(STEPS, SEEDS)))
    first = {name: ours[name, SEEDS[0]] for name in STEPS}
    jobs = {name: [(name, weight) for weight in WEIGHTS] for name in STEPS}
    seconds = {name: own["seconds"] for name, own in first.items()}
    peers = common.run_once("levenberg_runs", partial(peer, seconds), sum(jobs.values(), []))
    rows = []
    for name, count in STEPS.items():
        own, errors = [ours[name, seed] for seed in SEEDS], [peers[j][0] for j in jobs[name]]
        cells = [f"**{e:.1e}**" if e == min(errors) else f"{e:.1e}" for e in errors]
        _, violation = peers[jobs[name][errors.index(min(errors))]]
        rows.append(
            [
                name.replace("_", "-").title(),
                f"{count}, {first[name]['seconds']:.0f} s",
                ", ".join(f"{each['error']:.1e}" for each in own),
                ", ".join(cells),
                f"{first[name]['violation']:.0e} / {violation:.0e}",
            ]
        )
    header = ["problem", "steps, time", "our error", "the peer's, by weight", "violations"]
    found = ", ".join(f"{ours['inverse', seed]['k']:.4f}" for seed in SEEDS)
    return f"{common.table(header, rows)}\n\nThe inverse problem's k is 0.1, and it finds {found}."


def bare_step(net: equations.Square, inside: Tensor, edge: Tensor) -> None:
    """Helmholtz's Jacobian by plain `torch.func`, its kernel, and one factorization."""
    params = {name: p.detach() for name, p in net.named_parameters()}

    def value(params: dict[str, Tensor], x: Tensor) -> Tensor:
        return functional_call(net, params, (x,))

    def equation(params: dict[str, Tensor], x: Tensor) -> Tensor:
        return equations.bends(lambda x: value(params, x), x).sum() + value(params, x)

    blocks = [vmap(grad(f), (None, 0))(params, x) for f, x in ((equation, inside), (value, edge))]
    rows = torch.cat([torch.cat([part.flatten(1) for part in b.values()], 1) for b in blocks])
    kernel = rows @ rows.T
    kernel.diagonal().add_(1)
    torch.linalg.cholesky(kernel)


def step_cost() -> str:
    torch.set_num_threads(1)
    torch.manual_seed(SEEDS[0])
    problem, ours, bare = equations.helmholtz(), [], []
    points, steps = (problem.net.inside(768), problem.net.edge(256)), our_steps(problem)
    for number in range(STEPS["helmholtz"]):
        start = time.process_time()
        next(steps)
        ours.append((middle := time.process_time()) - start)
        if number % 3 == 2:
            bare_step(problem.net, *points)
            bare.append(time.process_time() - middle)
    ours, bare = statistics.mean(ours), statistics.mean(bare)
    return (
        f"On Helmholtz a step takes {ours:.2f} s, which is {ours / bare:.2f} times the bare "
        "Jacobian, kernel and factorization."
    )


if __name__ == "__main__":
    common.main("benchmarks-solvers.md", [accuracy, step_cost])
