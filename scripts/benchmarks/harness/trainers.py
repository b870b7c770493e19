"""One training step by each library, and the protocol that runs it on a workload."""

import math
import time
import warnings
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


class Run(NamedTuple):
    scores: list[float]  # every 100 steps; infinite once the run has diverged
    violations: list[float]
    seconds: float  # in steps alone


class Shipped(NamedTuple):
    score: float  # after `enforce`; infinite if that failed, or the run diverged
    violation: float  # before it


SCHEDULES: dict[str, Callable[[float], float]] = {
    "cosine": lambda done: (1 + math.cos(math.pi * done)) / 2,
    "warm-up": lambda done: min(done / 0.1, (1 - done) / 0.9),
    "plateau": lambda done: min(done / 0.05, 1, (1 - done) / 0.2),
    "constant": lambda done: 1.0,
}


def scheduled(optimizer: torch.optim.Optimizer, schedule: str, steps: int) -> Any:
    return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda t: SCHEDULES[schedule](t / steps))


def under_the_judges_noise(function: Callable[[], Any]) -> Any:
    with torch.no_grad(), torch.random.fork_rng(), warnings.catch_warnings(action="ignore"):
        torch.manual_seed(0)
        return function()


def judged(work: Workload) -> list[float]:
    return [v if math.isfinite(v) else math.inf for v in under_the_judges_noise(work.judge)]


def train(build: Callable[[], Workload], trainer: Trainer, seed: int) -> Run:
    torch.manual_seed(seed)
    work = build()
    optimizer, step = trainer(work)
    scheduler = scheduled(optimizer, work.schedule, work.steps)
    verdicts, seconds = [], 0.0
    for number in range(1, work.steps + 1):
        batch = work.draw()
        start = time.perf_counter()
        step(batch)
        seconds += time.perf_counter() - start
        scheduler.step()
        if number % 100 == 0 or number == work.steps:
            verdicts.append(judged(work))
    scores, violations = map(list, zip(*verdicts, strict=True))
    return Run(scores, violations, seconds)


def ship(build: Callable[[], Workload], trainer: Trainer, seed: int) -> Shipped:
    """Train, then `enforce`, so that no method gains by ending outside."""
    torch.manual_seed(seed)
    work = build()
    optimizer, step = trainer(work)
    scheduler = scheduled(optimizer, work.schedule, work.steps)
    try:
        for _ in range(work.steps):
            step(work.draw())
            scheduler.step()
    except (ValueError, RuntimeError):  # it has met a NaN
        return Shipped(math.inf, math.inf)
    return enforced(work, optimizer)


def enforced(work: Workload, optimizer: Any) -> Shipped:
    score, violation = judged(work)
    if math.inf in (score, violation):
        return Shipped(math.inf, math.inf)
    if work.kind == "eq" and work.tolerance is None:
        return Shipped(score, violation)
    model = torch.nn.ParameterList(p for group in work.groups for p in group["params"])
    bounds = {work.kind: lambda _, batch: (work.exact() if work.exact else work.evaluate(batch))[1]}
    options = {"optimizer": optimizer, "tolerance": work.tolerance, **bounds}
    # A constant loss asks for the nearest weights, so that no method gains further training.
    options["loss"] = lambda *_: torch.zeros(())
    verdict = under_the_judges_noise(partial(torch_fl.enforce, model, [work.everything], **options))
    return Shipped(judged(work)[0] if verdict.met else math.inf, violation)
