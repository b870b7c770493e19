"""One training step by each library, and the protocol that runs it on a workload."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cooper
import torch
from humancompatible.train.dual_optim import ALM, PBM, MoreauEnvelope
from problems.tasks import Batch, Workload
from torch import Tensor

import torch_fl

Evaluate = Callable[[Batch], tuple[Tensor, Any]]
Step = Callable[[Batch], object]
Started = tuple[torch.optim.Optimizer, Step]
Trainer = Callable[[Workload], Started]


def ours(work: Workload, method: str = "FLAdam", **options: Any) -> Started:
    optimizer = getattr(torch_fl, method)(work.groups, work.groups[0]["lr"], **options)

    def step(batch: Batch) -> None:
        optimizer.zero_grad()
        loss, values = (work.for_torch_fl or work.evaluate)(batch)
        optimizer.backward(loss, **{work.kind: values})
        optimizer.step()

    return optimizer, step


def with_lagrangian(
    work: Workload, make: Callable[..., Any] = torch.optim.Adam, **options: Any
) -> Started:
    lagrangian = torch_fl.Lagrangian(optimizer := make(work.groups), **options)

    def step(batch: Batch) -> None:
        optimizer.zero_grad()
        loss, values = work.evaluate(batch)
        lagrangian(loss, **{work.kind: values}).backward()
        optimizer.step()

    return optimizer, step


def adam_on(
    work: Workload, merit: Callable[[Tensor, Tensor], Tensor], moreau: bool = False
) -> Started:
    """Adam on some function of the loss and the constraints."""
    optimizer = torch.optim.Adam(work.groups)
    stepper = MoreauEnvelope(optimizer) if moreau else optimizer

    def step(batch: Batch) -> None:
        optimizer.zero_grad()
        merit(*work.evaluate(batch)).backward()
        stepper.step()

    return optimizer, step


def plain_adam(work: Workload) -> Started:
    return adam_on(work, lambda loss, _: loss)


def with_penalty(work: Workload, weight: float) -> Started:
    violations = torch.relu if work.kind == "ineq" else torch.clone
    return adam_on(work, lambda loss, h: loss + weight / 2 * violations(h).square().sum())


def with_alm(work: Workload, dual_lr: float, penalty: float) -> Started:
    is_ineq = work.kind == "ineq"
    limits = (0 if is_ineq else -math.inf, math.inf)
    dual = ALM(_count(work), dual_lr, penalty=penalty, is_ineq=is_ineq, dual_range=limits)
    return adam_on(work, dual.forward_update)


def with_pbm(work: Workload, gamma: float, penalty_mult: float, moreau: bool) -> Started:
    """PBM takes inequalities alone, so an equality becomes two."""
    signs = (1,) if work.kind == "ineq" else (1, -1)
    dual = PBM(len(signs) * _count(work), penalty_mult, gamma, init_duals=0.01, epoch_length=100)

    def merit(loss: Tensor, values: Tensor) -> Tensor:
        return dual.forward_update(loss, torch.cat([sign * values for sign in signs]))

    return adam_on(work, merit, moreau)


class CooperProblem(cooper.ConstrainedMinimizationProblem):
    def __init__(
        self, evaluate: Evaluate, m: int, dtype: torch.dtype = torch.float32, kind: str = "ineq"
    ) -> None:
        super().__init__()
        self.evaluate = evaluate
        self.multiplier = cooper.multipliers.DenseMultiplier(m, dtype=dtype)
        kinds = {"ineq": cooper.ConstraintType.INEQUALITY, "eq": cooper.ConstraintType.EQUALITY}
        self.limit = cooper.Constraint(kinds[kind], multiplier=self.multiplier)

    def compute_cmp_state(self, batch: Batch) -> cooper.CMPState:
        loss, values = self.evaluate(batch)
        return cooper.CMPState(loss, {self.limit: cooper.ConstraintState(violation=values)})


def cooper_step(problem: CooperProblem, primal: Any, dual_lr: float, nupi: bool) -> Step:
    law = partial(cooper.optim.nuPI, Kp=30, ema_nu=0.9) if nupi else torch.optim.SGD
    dual = law(problem.dual_parameters(), lr=dual_lr, maximize=True)
    both = cooper.optim.AlternatingDualPrimalOptimizer(problem, primal, dual)
    return lambda batch: both.roll({"batch": batch})


def with_cooper(work: Workload, dual_lr: float, nupi: bool = False) -> Started:
    primal = torch.optim.Adam(work.groups)
    problem = CooperProblem(work.evaluate, _count(work), kind=work.kind)
    return primal, cooper_step(problem, primal, dual_lr, nupi)


def _count(work: Workload) -> int:
    with torch.random.fork_rng():  # so that every trainer gets the same batches
        return len(work.evaluate(work.draw())[1])


_RATES = [1e-4, 1e-3, 1e-2, 0.1, 1, 10, 100]
PEERS: dict[str, Trainer] = {
    **{f"Cooper SGD {r:g}": partial(with_cooper, dual_lr=r) for r in _RATES},
    **{f"Cooper nuPI {r:g}": partial(with_cooper, dual_lr=r, nupi=True) for r in _RATES[:6]},
    **{
        f"ALM {rate:g}, {penalty}": partial(with_alm, dual_lr=rate, penalty=penalty)
        for rate, penalty in ((1e-3, 1), (1e-2, 1), (0.1, 1), (1, 1), (0.1, 10), (1, 100))
    },
    **{
        f"PBM {gamma}, {mult}" + " Moreau" * moreau: partial(
            with_pbm, gamma=gamma, penalty_mult=mult, moreau=moreau
        )
        for gamma, mult in ((0.1, 0.1), (0.9, 0.9), (0.99, 0.9))
        for moreau in (False, True)
    },
    **{f"penalty {weight:g}": partial(with_penalty, weight=weight) for weight in (1, 100, 1e4)},
}


class Run(NamedTuple):
    scores: list[float]  # every 100 steps; infinite once the run has diverged
    violations: list[float]
    seconds: float  # in steps alone


def scheduled(optimizer: torch.optim.Optimizer, schedule: str, steps: int) -> Any:
    shares: dict[str, Callable[[float], float]] = {
        "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
        "warm-up": lambda done: min(done / 0.1, (1 - done) / 0.9),
        "constant": lambda done: 1.0,
    }
    return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda t: shares[schedule](t / steps))


def train(
    build: Callable[[], Workload], trainer: Trainer, seed: int, schedule: str = "cosine"
) -> Run:
    torch.manual_seed(seed)
    work = build()
    optimizer, step = trainer(work)
    scheduler = scheduled(optimizer, schedule, work.steps)
    verdicts, seconds = [], 0.0
    for number in range(1, work.steps + 1):
        batch = work.draw()
        start = time.perf_counter()
        step(batch)
        seconds += time.perf_counter() - start
        scheduler.step()
        if number % 100 == 0 or number == work.steps:
            with torch.no_grad(), torch.random.fork_rng():
                torch.manual_seed(0)
                verdicts.append([v if math.isfinite(v) else math.inf for v in work.judge()])
    scores, violations = map(list, zip(*verdicts, strict=True))
    return Run(scores, violations, seconds)
