"""FLAdam on generated problems, and what fails without each part of its law."""

import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from typing import Any
from unittest import mock

import common
import generated
import numpy as np
import torch
from stress import CASES

from torch_fl._stochastic import forecast, gauge, law, steering

FIRST_SEED, COUNT = 1000, 300  # the defaults were chosen on seeds below 320, and from 2,000 on


def tuned_miss(seed: int) -> float:
    return generated.tuned_miss(generated.generate(seed))


def solve(seed: int) -> generated.Result:
    return generated.fl_adam(generated.generate(seed))


@cache
def solvable() -> dict[int, float]:
    """The first seeds whose problem some peer solves. REUSE_PEERS=1 keeps the peers' runs."""
    reuse = os.environ.get("REUSE_PEERS") == "1"
    jobs = [(seed,) for seed in range(FIRST_SEED, FIRST_SEED + 3 * COUNT // 2)]
    misses = common.run_all("generated_peers", tuned_miss, jobs, keep=lambda job: reuse)
    return dict([(job[0], misses[job]) for job in jobs if misses[job] <= 1][:COUNT])


def generated_problems() -> str:
    results = common.run_all("generated", solve, [(seed,) for seed in solvable()])
    problems = [generated.generate(seed) for seed in solvable()]
    sets = {family: [p for p in problems if p.family == family] for family in generated.FAMILIES}
    sets["without noise"] = [p for p in problems if not p.noise]
    sets["with noise"] = [p for p in problems if p.noise]
    sets["the peer within half the tolerance"] = [p for p in problems if solvable()[p.seed] <= 0.5]
    sets["**all**"] = problems
    rows = []
    for name, members in sets.items():
        misses, diverged, warned = np.array([results[p.seed,] for p in members]).T
        solved = f"{(misses <= 1).sum()} ({(misses <= 1).mean():.0%})"
        rows.append(
            [
                name,
                len(members),
                solved,
                (misses <= 2).sum(),
                int(diverged.sum()),
                int(warned.sum()),
            ]
        )
    header = [
        "problems",
        "count",
        "solved",
        "within twice the tolerance",
        "diverged",
        '"infeasible"',
    ]
    return common.table(header, rows)


def _conditions(**fixed: float) -> Any:
    original = steering.Steering.conditions
    return steering.Steering, "conditions", lambda *a: original(*a)._replace(**fixed)


def _forgetful(field: str) -> Any:
    original = law.Controller.update

    def update(controller: law.Controller, *arguments: Any) -> np.ndarray:
        multipliers = original(controller, *arguments)
        getattr(controller, field)[:] = 0
        return multipliers

    return law.Controller, "update", update


def _without_the_band() -> Any:
    original = law.gains
    return law, "gains", lambda *a: (own := original(*a))._replace(band=0 * own.band)


def _trusting_the_first_gradient() -> Any:
    original = gauge.Gauge.blank

    def blank(size: int) -> gauge.Gauge:
        made = original(size)
        made.found += 1
        return made

    return gauge.Gauge, "blank", blank


# Each part, how to take it out, and the case of stress.py that needs it most.
ABLATIONS: dict[str, tuple[Callable[[], Any], str]] = {
    "proportional term": (
        lambda: (law.Gains, "weights", lambda g, *_: g.multipliers),
        "not convex",
    ),
    "limit": (lambda: (law, "PUSH", 1e9), "far start"),
    "escalation": (lambda: (law, "ESCALATION", 0.0), "mean square"),
    "coupling": (lambda: _conditions(coupling=1.0), "PINN, points"),
    "load": (lambda: (steering, "FOLLOW", 0.0), "three points"),
    "pace": (lambda: _conditions(pace=1.0), "PINN, mean square"),
    "reference": (lambda: _forgetful("reference"), "far start"),
    "clarity": (lambda: (law, "SIGNIFICANCE", 0.0), "noisy rows"),
    "catching up": (lambda: _forgetful("behind"), "sparse objective"),
    "absence": (lambda: _forgetful("missed"), "seldom observed"),
    "debt": (lambda: (law, "DEBT", 0.0), "rare spikes"),
    "noise band": (_without_the_band, "9,900 pairs"),
    "ceiling": (lambda: (law, "CEILING", 1e300), "impossible"),
    "release": (lambda: (law, "RELEASE", 1.0), "plateaus"),
    "second probe": (_trusting_the_first_gradient, "zero gradient"),
    "forecast": (
        lambda: (forecast.Forecast, "whole", lambda _, running, *__: running),
        "accumulation",
    ),
}


def measure(part: str, case: str, seed: int) -> float:
    torch.manual_seed(seed)
    with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        if part:
            stack.enter_context(mock.patch.object(*ABLATIONS[part][0]()))
        try:
            return float(CASES[case][0](seed))
        except ValueError:  # it overflowed
            return np.inf


def ablations() -> str:
    seeds = (10, 11, 12)
    pairs = {(which, case): None for part, (_, case) in ABLATIONS.items() for which in ("", part)}
    results = common.run_all(
        "ablations", measure, [(*pair, seed) for pair in pairs for seed in seeds]
    )
    rows = []
    for part, (_, case) in ABLATIONS.items():
        medians = (
            np.median([results[which, case, seed] for seed in seeds]) for which in ("", part)
        )
        rows.append([part, f"{case}: {CASES[case][1]}", *(f"{median:.3g}" for median in medians)])
    return common.table(["part", "measure", "with it", "without it"], rows)


if __name__ == "__main__":
    common.main("benchmarks.md", [generated_problems, ablations])
