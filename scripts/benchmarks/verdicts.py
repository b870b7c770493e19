"""How often `enforce` succeeds and at what cost, and how honest and quick `check` is."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from harness import common
from harness.trainers import ours, scheduled, under_the_judges_noise
from problems.tasks import Batch, census, digits, mlp, small_cnn
from scipy import stats
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset
from training import EVERY, SEEDS

import torch_fl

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
        return work.exact() if work.exact else (work.for_torch_fl or work.evaluate)(batch)[1]

    model = nn.ParameterList(p for group in work.groups for p in group["params"])
    before = under_the_judges_noise(work.judge)
    truth = under_the_judges_noise(work.exact or (lambda: work.evaluate(work.everything)[1]))
    own = summary["ineq"]
    is_covered = ((truth - own.mean).abs() <= 3 * own.error)[own.multiplier > 0]
    under_the_judges_noise(
        lambda: torch_fl.enforce(model, [work.everything], ineq=bounds, optimizer=optimizer)
    )
    after = under_the_judges_noise(work.judge)
    return {
        "before": before[1],
        "after": after[1],
        "cost": (after[0] - before[0]) / abs(before[0]),
        "steps": sum(calls),
        "passes": len(calls),
        "met": summary.met,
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
                f"{np.median(cost):.2%}",
                f"{np.quantile(cost, 0.9):.1%}",
                f"{worst['cost']:.1%} ({worst['task']})",
                *(f"{np.median(each):g}, {max(each)}" for each in (steps, passes)),
            ]
        )
    header = ["rate", "inside before", "inside after", "median cost", "nine in ten", "worst"]
    return common.table([*header, "steps: median, most", "passes"], rows)


def summaries() -> str:
    """From the runs of `enforcement`."""
    rows = []
    for schedule, runs in _runs(is_fresh=False).items():
        met = [run["before"] for run in runs if run["met"]]
        outside = [violation for violation in met if violation > 0]
        covered = np.mean(sum((run["covered"] for run in runs), []))
        wrong = f"{len(outside)}, by up to {max(outside):.2g}" if outside else 0
        rows.append([schedule, f"{len(met)} of {len(runs)}", wrong, f"{covered:.1%}"])
    header = ["rate", "`met`", "of those, outside", "active entries within 3 errors"]
    return common.table(header, rows)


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

    verdict = torch_fl.check(None, [torch.tensor(values)], ineq=bound, confidence=0.95)
    return verdict.rows()[0]["high"]


def _parity(model: nn.Module, batch: Batch) -> torch_fl.Constraint:
    return torch_fl.fairness.demographic_parity(model(batch[0]), batch[2], 0.05, num_groups=4)


def _class_losses(model: nn.Module, batch: Batch) -> torch_fl.Constraint:
    losses = F.cross_entropy(model(batch[0]), batch[1], reduction="none")
    return torch_fl.mean_bound(losses, batch[1], at_most=0.3, num_groups=10)


def _mean_loss(model: nn.Module, batch: Batch) -> torch.Tensor:
    return F.cross_entropy(model(batch[0]), batch[1]) - 0.3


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
        "digits, CNN, a tensor, a list": (small_cnn(), _mean_loss, digits(), 100, False),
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
    common.main("check.md", [enforcement, summaries, coverage, check_time])
