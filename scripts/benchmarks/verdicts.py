"""How often `enforce` succeeds and at what cost, and how honest and quick `check` is."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from harness import common
from harness.trainers import ours, scheduled, under_the_judges_noise
from problems.counts import COUNT_TASKS, CountTask
from problems.tasks import Batch, census, digits, mlp, small_cnn
from scipy import stats
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset
from training import EVERY, SEEDS

import torch_fl

STEPS = 1000  # of the tasks with counts
SCHEDULES = ("cosine", "constant")
LAWS = {
    "a rate of 0.1": stats.bernoulli(0.1),
    "normal": stats.norm(),
    "exponential": stats.expon(),
    "log-normal, σ = 1": stats.lognorm(1),
    "Pareto, index 3": stats.pareto(3),
    "log-normal, σ = 1.5": stats.lognorm(1.5),
    "log-normal, σ = 2": stats.lognorm(2),
}
COUNTS, EXPERIMENTS = (20, 100, 1000, 10_000), 4000


def enforced(task: str, schedule: str, seed: int) -> dict[str, Any]:
    torch.manual_seed(seed)
    work = EVERY[task]()
    optimizer, step = ours(work)
    scheduler = scheduled(optimizer, schedule, work.steps)
    for _ in range(work.steps):
        step(work.draw())
        scheduler.step()
    summary, calls = optimizer.summary(), []

    def bounds(_: nn.Module, batch: Batch) -> Any:
        calls.append(torch.is_grad_enabled())
        return (work.exact() if work.exact else (work.for_torch_fl or work.evaluate)(batch))[1]

    def loss(_: nn.Module, batch: Batch) -> torch.Tensor:
        return (work.exact() if work.exact else work.evaluate(batch))[0]

    model = nn.ParameterList(p for group in work.groups for p in group["params"])
    before = under_the_judges_noise(work.judge)
    truth = under_the_judges_noise(work.exact or (lambda: work.evaluate(work.everything)))[1]
    own = summary["ineq"]
    is_covered = ((truth - own.mean).abs() <= 3 * own.error)[own.multiplier > 0]
    batches = [work.everything]
    checked = under_the_judges_noise(lambda: torch_fl.check(model, batches, ineq=bounds))
    calls.clear()
    verdict = under_the_judges_noise(
        lambda: torch_fl.enforce(model, batches, loss=loss, ineq=bounds, optimizer=optimizer)
    )
    after = under_the_judges_noise(work.judge)
    return {
        "before": before[1],
        "after": after[1],
        "cost": (after[0] - before[0]) / abs(before[0]),
        "steps": sum(calls),
        "passes": len(calls),
        "met": summary.met,
        "checked": checked.met,
        "enforced": verdict.met,
        "covered": is_covered.tolist(),
    }


def _runs(is_fresh: bool) -> dict[str, list[dict[str, Any]]]:
    tasks = [task for task, build in EVERY.items() if build().kind == "ineq"]
    jobs = [(task, schedule, seed) for schedule in SCHEDULES for task in tasks for seed in SEEDS]
    found = common.run_all("verdicts", enforced, jobs, lambda _: not is_fresh)
    return {s: [found[job] | {"task": job[0]} for job in jobs if job[1] == s] for s in SCHEDULES}


def enforcement() -> str:
    rows = []
    for schedule, runs in _runs(is_fresh=True).items():
        moved = [run for run in runs if run["before"] > 0]
        worst = max(moved, key=lambda run: run["cost"])
        inside = (sum(run[when] <= 0 for run in runs) for when in ("before", "after"))
        cost, steps, passes = ([run[key] for run in moved] for key in ("cost", "steps", "passes"))
        rows.append(
            [
                schedule,
                *(f"{count} of {len(runs)}" for count in inside),
                f"{np.median(cost):+.2%}",
                f"{np.quantile(cost, 0.9):+.1%}",
                f"{worst['cost']:+.1%} ({worst['task']})",
                *(f"{np.median(each):g}, {max(each)}" for each in (steps, passes)),
            ]
        )
    header = ["rate", "inside before", "inside after", "median cost", "nine in ten", "worst"]
    return common.table([*header, "steps: median, most", "passes"], rows)


def summaries() -> str:
    """From the runs of `enforcement`."""
    rows = []
    for schedule, runs in _runs(is_fresh=False).items():
        outside = [run for run in runs if run["before"] > 0]
        still_outside = [run for run in runs if run["after"] > 0]
        wrong = [
            sum(run["met"] for run in outside),
            sum(run["checked"] for run in outside),
            sum(run["enforced"] for run in still_outside),
        ]
        met = sum(run["met"] for run in runs)
        covered = np.mean(sum((run["covered"] for run in runs), []))
        rows.append(
            [
                schedule,
                len(outside),
                ", ".join(map(str, wrong)),
                f"{met} of {len(runs)}",
                f"{covered:.1%}",
            ]
        )
    header = [
        "rate",
        "outside",
        "wrongly met by `summary()`, `check`, `enforce`",
        "`summary().met`",
    ]
    return common.table([*header, "active entries within 3 errors"], rows)


def _trained(
    task: CountTask, seed: int, is_bounded: bool
) -> tuple[nn.Module, torch.optim.Optimizer]:
    torch.manual_seed(seed)
    data, _ = task.halves()
    model = task.network()
    optimizer = torch.optim.Adam(model.parameters(), 5e-3)
    lagrangian = torch_fl.Lagrangian(optimizer)
    scheduler = scheduled(optimizer, "cosine", STEPS)
    for rows in torch.randint(len(data[0]), (STEPS, 512)):
        batch = tuple(column[rows] for column in data)
        optimizer.zero_grad()
        bounds = task.bounds(model, batch) if is_bounded else None
        lagrangian(task.loss(model, batch), ineq=bounds).backward()
        optimizer.step()
        scheduler.step()
    return model, optimizer


def from_afar(name: str, seed: int) -> list[float]:
    """The free and the bounded model's loss, and `enforce`'s over that on old and on new rows."""
    task = COUNT_TASKS[name]
    data, new_data = task.halves()
    with warnings.catch_warnings(action="ignore"):
        bounded, _ = _trained(task, seed, is_bounded=True)
        model, optimizer = _trained(task, seed, is_bounded=False)
        verdict = torch_fl.enforce(
            model, [data], loss=task.loss, ineq=task.bounds, optimizer=optimizer
        )
    ratios = [
        (task.loss(model, rows) / task.loss(bounded, rows)).item() for rows in (data, new_data)
    ]
    losses = [verdict.loss_before, task.loss(bounded, data).item()]
    return losses + (ratios if verdict.met else [np.nan, np.nan])


def freely_trained() -> str:
    found = common.run_all(
        "free", from_afar, [(name, seed) for name in COUNT_TASKS for seed in SEEDS]
    )
    rows = []
    for name in COUNT_TASKS:
        runs = np.array([found[name, seed] for seed in SEEDS])
        losses = [f"{loss:.3f}" for loss in np.median(runs[:, :2], 0)]
        ratios = [", ".join(f"{ratio:.2f}" for ratio in column) for column in runs[:, 2:].T]
        rows.append([name, *losses, *(text.replace("nan", "restored") for text in ratios)])
    header = ["model and bound", "free loss", "trained under the bound"]
    return common.table(
        [*header, "`enforce` over that, on each seed", "the same on new rows"], rows
    )


def coverage() -> str:
    """Each experiment is an entry of its own call, as entries of one call share their risk."""
    rows = []
    for name, law in LAWS.items():
        cells = []
        for count in COUNTS:
            samples = (law.rvs(count, random_state=count + seed) for seed in range(EXPERIMENTS))
            highs = np.array([_highest(values, law.mean()) for values in samples])
            room = (np.quantile(highs, 0.8) - law.mean()) / law.std() * count**0.5
            cells.append(f"{np.mean(highs < law.mean()):.1%} / {room:.1f}")
        rows.append([name, *cells])
    return common.table(["values", *(f"{count:,} samples" for count in COUNTS)], rows)


def _highest(values: np.ndarray, limit: float) -> float:
    def bound(_: None, batch: torch.Tensor) -> torch_fl.Constraint:
        return torch_fl.mean_bound(batch, at_most=limit)

    verdict = torch_fl.check(
        None,
        [torch.tensor(values > 0 if values.dtype == int else values)],
        ineq=bound,
        confidence=0.95,
    )
    return verdict.rows()[0]["high"]


def _parity(model: nn.Module, batch: Batch) -> torch_fl.Constraint:
    return torch_fl.fairness.demographic_parity(
        model(batch[0]), batch[2], 0.05, num_groups=4, probabilities=False
    )


def _class_losses(model: nn.Module, batch: Batch) -> torch_fl.Constraint:
    losses = F.cross_entropy(model(batch[0]), batch[1], reduction="none")
    return torch_fl.mean_bound(losses, batch[1], at_most=0.3, num_groups=10)


def _mean_loss(model: nn.Module, batch: Batch) -> torch_fl.Constraint:
    loss = F.cross_entropy(model(batch[0]), batch[1])
    return torch_fl.Constraint(loss - 0.3, samples=len(batch[0]))


def check_time() -> str:
    torch.set_num_threads(1)
    adult_mlp = mlp(107, 64, 32, 1)
    cases = {
        "Adult, MLP, parity, a `DataLoader`": (adult_mlp, _parity, census(), 256, True),
        "the same from a list": (adult_mlp, _parity, census(), 256, False),
        "Adult, linear, parity, a list": (mlp(107, 1), _parity, census(), 256, False),
        "digits, CNN, each class's loss, a list": (
            small_cnn(),
            _class_losses,
            digits(),
            100,
            False,
        ),
        "digits, CNN, a mean with `samples=`, a list": (
            small_cnn(),
            _mean_loss,
            digits(),
            100,
            False,
        ),
    }
    rows = []
    for name, (model, bound, data, size, is_loaded) in cases.items():
        loader = DataLoader(TensorDataset(*data), size)
        times = _times(model, bound, loader if is_loaded else list(loader))
        rows.append([name, f"{1e3 * times[0]:.0f}", *(f"{t / times[0]:.2f}" for t in times[1:])])
    return common.table(["case", "bare, ms", "`check`", "with `confidence`"], rows)


def _times(model: nn.Module, bound: Callable[..., Any], batches: Any) -> np.ndarray:
    @torch.no_grad()
    def bare() -> None:
        for batch in batches:
            bound(model, batch)

    def seconds(function: Callable[[], Any]) -> float:
        start = time.perf_counter()
        function()
        return time.perf_counter() - start

    checks = [
        lambda c=c: torch_fl.check(model, batches, ineq=bound, confidence=c) for c in (None, 0.95)
    ]
    return np.median([[seconds(each) for each in (bare, *checks)] for _ in range(21)], 0)


if __name__ == "__main__":
    common.main(
        "benchmarks-guarantees.md", [enforcement, summaries, freely_trained, coverage, check_time]
    )
