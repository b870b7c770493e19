"""One training step by each library, and the protocol that runs it on a task."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cooper
import torch
from humancompatible.train.dual_optim import ALM
from tasks import Batch, Task
from torch import Tensor, nn

import torch_fl

Evaluate = Callable[[Batch], tuple[Tensor, Any]]
Step = Callable[[Batch], object]
Trainer = Callable[[nn.Module, Evaluate, int, float], tuple[torch.optim.Optimizer, Step]]


def plain_adam(
    model: nn.Module, evaluate: Evaluate, m: int, lr: float
) -> tuple[torch.optim.Optimizer, Step]:
    optimizer = torch.optim.Adam(model.parameters(), lr)

    def step(batch: Batch) -> None:
        optimizer.zero_grad()
        evaluate(batch)[0].backward()
        optimizer.step()

    return optimizer, step


def ours(
    model: nn.Module, evaluate: Evaluate, m: int, lr: float, method: str = "FLAdam", **options: Any
) -> tuple[torch.optim.Optimizer, Step]:
    optimizer = getattr(torch_fl, method)(model.parameters(), lr, **options)

    def step(batch: Batch) -> None:
        optimizer.zero_grad()
        loss, ineq = evaluate(batch)
        optimizer.backward(loss, ineq=ineq)
        optimizer.step()

    return optimizer, step


class CooperProblem(cooper.ConstrainedMinimizationProblem):
    def __init__(self, evaluate: Evaluate, m: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.evaluate = evaluate
        self.multiplier = cooper.multipliers.DenseMultiplier(m, dtype=dtype)
        self.limit = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=self.multiplier)

    def compute_cmp_state(self, batch: Batch) -> cooper.CMPState:
        loss, ineq = self.evaluate(batch)
        return cooper.CMPState(loss, {self.limit: cooper.ConstraintState(violation=ineq)})


def cooper_step(problem: CooperProblem, primal: Any, dual_lr: float, nupi: bool) -> Step:
    law = partial(cooper.optim.nuPI, Kp=30, ema_nu=0.9) if nupi else torch.optim.SGD
    dual = law(problem.dual_parameters(), lr=dual_lr, maximize=True)
    both = cooper.optim.AlternatingDualPrimalOptimizer(problem, primal, dual)
    return lambda batch: both.roll({"batch": batch})


def with_cooper(
    model: nn.Module, evaluate: Evaluate, m: int, lr: float, dual_lr: float, nupi: bool = False
) -> tuple[torch.optim.Optimizer, Step]:
    primal = torch.optim.Adam(model.parameters(), lr)
    return primal, cooper_step(CooperProblem(evaluate, m, torch.float32), primal, dual_lr, nupi)


def with_alm(
    model: nn.Module, evaluate: Evaluate, m: int, lr: float, dual_lr: float
) -> tuple[torch.optim.Optimizer, Step]:
    primal = torch.optim.Adam(model.parameters(), lr)
    dual = ALM(m=m, lr=dual_lr, penalty=1, is_ineq=True, dual_range=(0, float("inf")))

    def step(batch: Batch) -> None:
        primal.zero_grad()
        dual.forward_update(*evaluate(batch)).backward()
        primal.step()

    return primal, step


_RATES = [1e-4, 1e-3, 1e-2, 0.1, 1, 10, 100]
PEERS: dict[str, Trainer] = {
    **{f"Cooper SGD {r:g}": partial(with_cooper, dual_lr=r) for r in _RATES},
    **{f"Cooper nuPI {r:g}": partial(with_cooper, dual_lr=r, nupi=True) for r in _RATES[:6]},
    **{f"humancompatible ALM {r:g}": partial(with_alm, dual_lr=r) for r in _RATES[1:5]},
}


def prepare(
    task: Task, trainer: Trainer, model: nn.Module, lr: float
) -> tuple[torch.optim.Optimizer, Step]:
    sample = tuple(column[: task.batch_size] for column in task.data())
    m = len(task.evaluate(model, sample)[1])
    evaluate = task.for_torch_fl if trainer is ours and task.for_torch_fl else task.evaluate
    return trainer(model, partial(evaluate, model), m, lr)


class Run(NamedTuple):
    objectives: list[float]  # on the whole training set, every 100 steps
    violations: list[float]  # the largest constraint value, over the task's bound
    seconds: float  # in steps alone


def train(
    task: Task, trainer: Trainer, seed: int, lr: float = 3e-3, schedule: str = "cosine"
) -> Run:
    steps, data = 1500, task.data()
    torch.manual_seed(seed)
    model = task.network()
    evaluate = partial(task.evaluate, model)
    optimizer, step = prepare(task, trainer, model, lr)
    schedulers = torch.optim.lr_scheduler
    scheduler: Any
    if schedule == "cosine":
        scheduler = schedulers.CosineAnnealingLR(optimizer, steps)
    elif schedule == "warm-up":
        scheduler = schedulers.LambdaLR(optimizer, lambda t: min(t / 150, (steps - t) / 1350))
    else:
        scheduler = schedulers.ConstantLR(optimizer, 1.0)
    objectives, violations, seconds = [], [], 0.0
    for number, rows in enumerate(torch.randint(len(data[0]), (steps, task.batch_size)), 1):
        batch = tuple(column.index_select(0, rows) for column in data)
        start = time.perf_counter()
        step(batch)
        seconds += time.perf_counter() - start
        scheduler.step()
        if number % 100 == 0:
            with torch.no_grad():
                loss, ineq = evaluate(data)
            objectives.append(float(loss))
            violations.append(float(ineq.max()) / task.bound)
    return Run(objectives, violations, seconds)
