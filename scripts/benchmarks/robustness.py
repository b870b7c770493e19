"""FLAdam on generated problems, and what fails without each part of its law."""

import warnings
from functools import cache

import numpy as np
import torch
from harness import common
from problems import generated
from problems.stress import CASES

from torch_fl._minibatch.driver.driver import Driver
from torch_fl._minibatch.law.anti_windup import AntiWindupTuning
from torch_fl._minibatch.law.forecast import ForecastTuning
from torch_fl._minibatch.law.gradient_limit import GradientLimitTuning
from torch_fl._minibatch.law.lag import LagTuning
from torch_fl._minibatch.law.loop_rate import LoopRateTuning
from torch_fl._minibatch.law.missed_steps import MissedStepsTuning
from torch_fl._minibatch.law.noise import NoiseTuning
from torch_fl._minibatch.law.opening import OpeningTuning
from torch_fl._minibatch.law.probe_scales import ProbeScalesTuning
from torch_fl._minibatch.law.proportional import ProportionalTuning
from torch_fl._minibatch.law.reference import ReferenceTuning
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
# Each part, a tuning that takes it out, and the case of stress.py that needs it most.
ABLATIONS: dict[str, tuple[Tuning, str]] = {
    "proportional term": (Tuning(proportional=ProportionalTuning(is_on=False)), "not convex"),
    "saturation": (Tuning(proportional=ProportionalTuning(saturation=1e9)), "far start"),
    "multiplier's unit": (
        Tuning(proportional=ProportionalTuning(uses_multiplier_unit=False)),
        "swing-up",
    ),
    "coupling": (Tuning(proportional=ProportionalTuning(uses_coupling=False)), "PINN, points"),
    "leak": (Tuning(anti_windup=AntiWindupTuning(leak=0)), "class loss"),
    "unwinding": (Tuning(anti_windup=AntiWindupTuning(unwind_share=0)), "overshoot"),
    "gradient floor": (
        Tuning(proportional=ProportionalTuning(min_gradient_share=0)),
        "three points",
    ),
    "stale scales": (Tuning(probe_scales=ProbeScalesTuning(stale_jump=NEVER)), "awakening"),
    "gradient limit": (
        Tuning(gradient_limit=GradientLimitTuning(max_growth=NEVER, long_step=NEVER)),
        "loosened",
    ),
    "stability limit": (
        Tuning(gradient_limit=GradientLimitTuning(sgd_curvature_share=np.inf)),
        "exact under SGD",
    ),
    "loop rate": (
        Tuning(loop_rate=LoopRateTuning(min_rate=1, max_in_warm_up=1, max_in_decay=1)),
        "PINN, mean square",
    ),
    "reference": (Tuning(reference=ReferenceTuning(max_lag_deviations=-NEVER)), "far start"),
    "signal share": (Tuning(noise=NoiseTuning(significance=0)), "noisy rows"),
    "gain reduction": (Tuning(noise=NoiseTuning(min_gain_share=1)), "radio"),
    "lag": (Tuning(lag=LagTuning(max_factor=0)), "forgetting"),
    "margin": (Tuning(noise=NoiseTuning(margin=0)), "pairwise"),
    "missed steps": (Tuning(missed_steps=MissedStepsTuning(memory=1)), "seldom observed"),
    "noise band": (Tuning(noise=NoiseTuning(band_deviations=0)), "9,900 pairs"),
    "ceiling": (Tuning(anti_windup=AntiWindupTuning(max_force=NEVER)), "impossible"),
    "opening": (Tuning(opening=OpeningTuning(step_length=NEVER)), "robust"),
    "second probe": (Tuning(probe_scales=ProbeScalesTuning(min_measurements=1)), "zero gradient"),
    "forecast": (Tuning(forecast=ForecastTuning(is_on=False)), "accumulation"),
}


def measure(part: str, case: str, seed: int) -> float:
    torch.manual_seed(seed)
    Driver.tuning = ABLATIONS[part][0] if part else Tuning()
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
