"""`minimize` in docs/benchmarks-solvers.md: classic problems, power flow, Adult, many variables."""

import bisect
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import scipy.optimize
import torch
from harness import common
from matplotlib.figure import Figure
from problems import classic_problems as classic
from problems.paper_problems import Problem
from torch import Tensor

import fair_logistic_regression
import power_flow
import torch_fl
from helpers import adult

CASES = ("case39", "case118")
SOLVERS = {
    "torch_fl": classic.ours,
    **{
        f"torch_fl, {what} rescaled": partial(classic.ours, rescaled=what)
        for what in ("objective", "constraints", "variables", "all")
    },
    **{f"SLSQP, ftol {tol:g}": partial(classic.slsqp, ftol=tol) for tol in (1e-6, 1e-8, 1e-10)},
    "IPOPT, exact Hessians": classic.ipopt,
}


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def solve_classic(name: str, solver: str) -> classic.Result:
    return classic.solve(name, SOLVERS[solver])


def classic_problems() -> str:
    jobs = [(name, solver) for name in classic.NAMES for solver in SOLVERS]
    results = common.run_all("classic", solve_classic, jobs)
    table = np.array([results[job] for job in jobs]).reshape(len(classic.NAMES), len(SOLVERS), -1)
    objective, violation, claimed, evaluations, gradients = table.transpose(2, 1, 0)
    feasible = violation <= 1e-6
    best = np.where(feasible, objective, np.inf).min(0)
    solved = feasible & (objective - best <= 1e-4 * np.maximum(1, np.abs(best)))
    by_all = solved.all(0)
    header = ["solver", f"solved of {len(best)}", "success claimed while infeasible"]
    header += [f"{what}: median, total" for what in ("evaluations", "gradients")] + ["not solved"]
    rows = [
        [solver, solved[i].sum(), int((claimed[i] * ~feasible[i]).sum())]
        + [
            f"{np.median(n[i, by_all]):.0f}, {n[i, by_all].sum():.0f}"
            for n in (evaluations, gradients)
        ]
        + [" ".join(np.array(classic.NAMES)[~solved[i]])]
        for i, solver in enumerate(SOLVERS)
    ]
    return (
        common.table(header, rows)
        + f"\n\nThe counts cover the {by_all.sum()} problems that all solve."
    )


def optimal_power_flow() -> str:
    rows = []
    for case in CASES:
        grid, reference = power_flow.PowerFlow(case), power_flow.reference_cost(case)
        for method in ("fl-newton", "fl-quasi-newton"):
            seconds, result = timed(partial(grid.solve, method))
            error = abs(result.fun * power_flow.COST_UNIT / reference - 1)
            figures = f"{error:.0e}", f"{result.violation:.0e}", result.nit, f"{seconds:.1f}"
            rows.append([case, method, result.status, *figures])
    header = ["case", "method", "status", "cost, relative to runopf's", "violation"]
    return common.table([*header, "iterations", "seconds"], rows)


def power_flow_curves() -> str:
    figure, cautious = Figure(figsize=(9, 3.4), layout="constrained"), {"lr": 0.2, "gain": 0.2}
    methods = {torch_fl.FLProximal: cautious, torch_fl.FLMomentum: cautious, torch_fl.FLNewton: {}}
    for axes, case in zip(figure.subplots(1, 2), CASES, strict=True):
        grid = power_flow.PowerFlow(case)
        problem = Problem(grid.cost, grid.flat_start, grid.overload, grid.balance)
        for method, options in methods.items():
            gaps = problem.gaps(150, method, tol=1e-8, bounds=grid.bounds, **options)
            axes.semilogy(gaps, label=method.__name__)
        axes.set(title=case, xlabel="step", ylabel="KKT gap")
        axes.legend()
    common.save(figure, "power_flow")
    return "![KKT gaps on two power grids](images/power_flow.png)"


class AdultRace:
    """Problem (22) on Adult. Each solver is timed until its KKT gap is first below 1e-6."""

    def __init__(self) -> None:
        self.data = adult.load(torch.float64)[0][:3]
        self.start = torch.zeros(self.data[0].shape[1], dtype=torch.float64)

    def both(self, w: Tensor) -> tuple[Tensor, Tensor]:
        return fair_logistic_regression.problem(w, *self.data)

    def ours(self, method: str) -> int:
        shared = []  # one forward pass serves the objective and the constraints, for all solvers
        result = torch_fl.minimize(
            lambda w: shared.append(self.both(w)) or shared[-1][0],
            self.start,
            ineq=lambda w: shared.pop()[1],
            method=method,
        )
        assert result.success
        return result.nit

    def slsqp(self, iterations: int) -> Any:
        cache: dict[bytes, tuple[Tensor, Tensor, Tensor]] = {}

        def at(x: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
            if x.tobytes() not in cache:
                cache.clear()
                w = torch.tensor(x, requires_grad=True)
                cache[x.tobytes()] = (w, *self.both(w))
            return cache[x.tobytes()]

        def derivative(x: np.ndarray, part: int) -> np.ndarray:
            w, output = at(x)[0], at(x)[part]
            seeds = torch.eye(4, dtype=w.dtype) if part == 2 else None
            return torch.autograd.grad(output, w, seeds, True, is_grads_batched=part == 2)[
                0
            ].numpy()

        limits = {"fun": lambda x: -at(x)[2].detach().numpy(), "jac": lambda x: -derivative(x, 2)}
        return scipy.optimize.minimize(
            lambda x: at(x)[1].item(),
            self.start.numpy(),
            jac=lambda x: derivative(x, 1),
            method="SLSQP",
            constraints={"type": "ineq", **limits},
            options={"maxiter": iterations, "ftol": 1e-16},
        )

    def slsqp_iterations(self) -> int:
        def is_enough(iterations: int) -> bool:
            result = self.slsqp(iterations)
            return self.gap(torch.tensor(result.x), torch.tensor(result.multipliers)) <= 1e-6

        return bisect.bisect_left(range(256), True, key=is_enough)

    def gap(self, w: Tensor, multipliers: Tensor) -> float:
        w = w.detach().requires_grad_()
        loss, h = self.both(w)
        (gradient,) = torch.autograd.grad(loss + multipliers @ h, w)
        return max(gradient.norm(), (multipliers @ h).abs(), h.max()).item()

    def cooper(self, primal: Callable, dual_lr: float, nupi: bool, limit: int) -> float:
        """The number of steps. The gap is read from what a step computes anyway."""
        from harness.trainers import CooperProblem, cooper_step

        w = self.start.clone().requires_grad_()
        problem = CooperProblem(lambda _: self.both(w), 4, w.dtype)
        step = cooper_step(problem, primal([w]), dual_lr, nupi)
        for count in range(1, limit):
            h = step(()).cmp_state.observed_constraints[problem.limit].violation.detach()
            gap = max(w.grad.norm(), (problem.multiplier.weight.detach() @ h).abs(), h.max())
            if not 1e-6 < gap < 1e3:
                return count if gap <= 1e-6 else np.inf
        return np.inf


def adult_race() -> str:
    race, limit, best = AdultRace(), 1000, {}
    for momentum, dual_lr, nupi in product((0.9, 0.95), (0.1, 0.3), (True, False)):
        primal = partial(torch.optim.SGD, lr=1.0, momentum=momentum, nesterov=True)
        label = f"Cooper, Nesterov {momentum}, dual {'nuPI' if nupi else 'SGD'} {dual_lr}"
        seconds, steps = timed(partial(race.cooper, primal, dual_lr, nupi, limit))
        if steps < limit:
            limit, best = steps, {label: (seconds, steps)}
        print(label, steps, flush=True)
    iterations = race.slsqp_iterations()
    runs = {method: partial(race.ours, method) for method in ("fl-quasi-newton", "fl-newton")}
    runs |= {"SLSQP": lambda: race.slsqp(iterations).nit}
    results = {name: min(timed(run) for _ in range(3)) for name, run in runs.items()} | best
    ours = results["fl-quasi-newton"][0]
    rows = ([name, steps, f"{t:.2f}", f"{t / ours:.1f}"] for name, (t, steps) in results.items())
    return common.table(["solver", "iterations", "seconds", "time over the default method's"], rows)


def solve_large(n: int, bounded: bool) -> list[Any]:
    target = torch.rand(
        10, n // 10, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )

    def run(target: Tensor) -> torch_fl.MinimizeResult:
        return torch_fl.minimize(
            lambda x: ((1 + target) * (x - target).square()).mean() * 1000,
            0 * target + 0.3,
            ineq=lambda x: x.square().mean(1) - 0.1,
            bounds=(0.1, 0.5) if bounded else None,
        )

    run(target[:, :200])  # loads what a first call loads
    before = common.peak_bytes()
    seconds, result = timed(partial(run, target))
    grown = common.peak_bytes() - before
    return [f"{n:,}", bounded, result.status, result.nit, f"{seconds:.1f}", f"{grown / 8 / n:.0f}"]


def large() -> str:
    rows = [common.in_new_process(solve_large, n, b) for b in (False, True) for n in (10**5, 10**6)]
    header = [
        "variables",
        "bounds",
        "status",
        "iterations",
        "seconds",
        "peak memory, in copies of x",
    ]
    return common.table(header, rows)


if __name__ == "__main__":
    common.main(
        "benchmarks-solvers.md",
        [classic_problems, optimal_power_flow, power_flow_curves, adult_race, large],
    )
