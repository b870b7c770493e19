"""FLAdam on generated problems, and what fails without each part of its law."""

import warnings
from functools import cache
from typing import Any

import numpy as np
import torch
from harness import common
from problems import generated
from problems.stress import CASES

from torch_fl._minibatch.driver.driver import Driver
from torch_fl._minibatch.law.tuning import Tuning

FIRST_SEED = 1000  # the defaults were chosen on seeds below 320, and from 2,000 on
COUNTS = {"": 300} | dict.fromkeys(generated.TWISTS, 30)


def tuned_miss(seed: int, twist: str) -> float:
    return generated.tuned_miss(generated.generate(seed, twist))


def solve(seed: int, twist: str) -> generated.Result:
    return generated.fl_adam(generated.generate(seed, twist))


@cache
def solvable() -> dict[tuple, float]:
    """The first problems that some peer solves."""
    tried = {t: [(FIRST_SEED + k, t) for k in range(3 * n // 2)] for t, n in COUNTS.items()}
    misses = common.run_once("generated_peers", tuned_miss, sum(tried.values(), []))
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


NEVER = 1e300
# Each part, the constants that take it out, and the case of stress.py that needs it most.
ABLATIONS: dict[str, tuple[dict[str, Any], str]] = {
    "proportional term": ({"proportional": 0}, "not convex"),
    "saturation": ({"saturation": 1e9}, "far start"),
    "own unit": ({"own": 0}, "swing-up"),
    "coupling": ({"coupled": 0}, "PINN, points"),
    "leak": ({"leak": 0}, "class loss"),
    "release": ({"release": 0}, "overshoot"),
    "load": ({"follow": 0}, "three points"),
    "surprise": ({"surprise": NEVER}, "awakening"),
    "shrinkage": (dict.fromkeys(("longest_step", "long_move"), NEVER), "loosened"),
    "stability limit": ({"stiffest": np.inf}, "exact under SGD"),
    "pace": ({"slowest": 1, "fastest": (1, 1, 1)}, "PINN, mean square"),
    "reference": ({"lead": -NEVER}, "far start"),
    "clarity": ({"significance": 0}, "noisy rows"),
    "calm": ({"calm": 1}, "radio"),
    "margin": ({"margin": 0}, "pairwise"),
    "absence": ({"presence_memory": 1}, "seldom observed"),
    "noise band": ({"noise_band": 0}, "9,900 pairs"),
    "ceiling": ({"ceiling": NEVER}, "impossible"),
    "opening": ({"near": NEVER}, "robust"),
    "second probe": ({"sightings": 1}, "zero gradient"),
    "forecast": ({"foresight": 0}, "accumulation"),
}


def measure(part: str, case: str, seed: int) -> float:
    torch.manual_seed(seed)
    Driver.tuning = Tuning(**ABLATIONS[part][0] if part else {})
    with warnings.catch_warnings(action="ignore"):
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
