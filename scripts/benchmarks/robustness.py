"""FLAdam on generated problems, and what fails without each part of its law."""

import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from typing import Any
from unittest import mock

import numpy as np
import torch
from harness import common
from problems import generated
from problems.stress import CASES

from torch_fl._stochastic import forecast, gauge, law, load, opening, steering

FIRST_SEED = 1000  # the defaults were chosen on seeds below 320, and from 2,000 on
COUNTS = {"": 300} | dict.fromkeys(generated.TWISTS, 30)


def tuned_miss(seed: int, twist: str) -> float:
    return generated.tuned_miss(generated.generate(seed, twist))


def solve(seed: int, twist: str) -> generated.Result:
    return generated.fl_adam(generated.generate(seed, twist))


@cache
def solvable() -> dict[tuple, float]:
    """The first problems that some peer solves. REUSE_PEERS=1 keeps the peers' runs."""
    reuse = os.environ.get("REUSE_PEERS") == "1"
    tried = {t: [(FIRST_SEED + k, t) for k in range(3 * n // 2)] for t, n in COUNTS.items()}
    misses = common.run_all("generated_peers", tuned_miss, sum(tried.values(), []), lambda _: reuse)
    kept = ([job for job in own if misses[job] <= 1][: COUNTS[t]] for t, own in tried.items())
    return {job: misses[job] for job in sum(kept, [])}


def generated_problems() -> str:
    results = common.run_all("generated", solve, list(solvable()))
    plain = {job: generated.generate(*job) for job in solvable() if not job[1]}
    sets = {f: [job for job, p in plain.items() if p.family == f] for f in generated.FAMILIES}
    sets["without noise"] = [job for job, p in plain.items() if not p.noise]
    sets["with noise"] = [job for job, p in plain.items() if p.noise]
    sets["the peer within half the tolerance"] = [job for job in plain if solvable()[job] <= 0.5]
    sets["**all of these**"] = list(plain)
    sets |= {twist: [job for job in solvable() if job[1] == twist] for twist in generated.TWISTS}
    rows = []
    for name, members in sets.items():
        misses, diverged, warned = np.array([results[job] for job in members]).T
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
    original = law.Controller.gains
    return law.Controller, "gains", lambda *a: (own := original(*a))._replace(band=0 * own.band)


def _without_the_own_unit() -> Any:
    original = law.slope_and_limit
    return law, "slope_and_limit", lambda reach, unit, _, *rest: original(reach, unit, 0, *rest)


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
    "own unit": (_without_the_own_unit, "swing-up"),
    "coupling": (lambda: _conditions(coupling=1.0), "PINN, points"),
    "leak": (lambda: (load, "LEAK", 0.0), "class loss"),
    "release": (lambda: (law, "RELEASE", 0.0), "overshoot"),
    "load": (lambda: (load, "FOLLOW", 0.0), "three points"),
    "shrinkage": (lambda: (load.Load, "shrinkage", lambda *_: 1.0), "minority error under SGD"),
    "pace": (lambda: _conditions(pace=1.0), "PINN, mean square"),
    "reference": (lambda: _forgetful("reference"), "far start"),
    "clarity": (lambda: (law, "SIGNIFICANCE", 0.0), "noisy rows"),
    "settling": (lambda: (law, "SETTLING", 1), "unlearning"),
    "margin": (lambda: (steering, "MARGIN", 0.0), "pairwise"),
    "absence": (lambda: _forgetful("missed"), "seldom observed"),
    "noise band": (_without_the_band, "9,900 pairs"),
    "ceiling": (lambda: (steering, "CEILING", 1e300), "impossible"),
    "opening": (lambda: (opening, "STEPS", 0), "robust"),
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
