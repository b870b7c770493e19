"""`least_squares` on NIST's problems beside SciPy, and its errors against a simulation."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from harness import common
from problems import nist

import torch_fl

PAGE, SIMULATIONS = "benchmarks-solvers.md", 1000
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15, "max_nfev": 100_000}


class Fit(NamedTuple):
    x: np.ndarray
    errors: np.ndarray
    success: bool
    evaluations: int
    jacobians: int


def ours(residuals: Callable[[Any], Any], start: np.ndarray) -> Fit:
    fit = torch_fl.least_squares(residuals(torch), start)
    return Fit(fit.x.numpy(), fit.standard_errors.numpy(), fit.success, fit.nfev, fit.njev)


@np.errstate(all="ignore")
def scipys(residuals: Callable[[Any], Any], start: np.ndarray, **options: Any) -> Fit:
    """A complex step gives the exact Jacobian. The errors come from its scaled columns."""
    function = residuals(np)

    def exact(x: np.ndarray) -> np.ndarray:
        return np.array([function(x + 1e-100j * axis).imag for axis in np.eye(len(x))]).T / 1e-100

    fit = scipy.optimize.least_squares(function, start, exact if options else "2-point", **options)
    lengths = np.linalg.norm(fit.jac, axis=0).clip(1e-300)
    shape = np.linalg.norm(np.linalg.pinv(fit.jac / lengths), axis=1) / lengths
    errors = shape * (2 * fit.cost / (len(fit.fun) - len(start))) ** 0.5
    return Fit(fit.x, errors, fit.success, fit.nfev, fit.njev)


SOLVERS = {
    "`least_squares`": ours,
    "SciPy's `trf`, tight and exact": partial(scipys, **TIGHT),
    'the same with `x_scale="jac"`': partial(scipys, **TIGHT, x_scale="jac"),
    "`trf` at its defaults": scipys,
}


def certified(folder: Path) -> str:
    problems, rows = [nist.load(path) for path in sorted(folder.glob("*.dat"))], []
    ours(partial(problems[0].residuals, units=np.ones(1)), problems[0].starts[0])  # to warm up
    for is_rescaled, (name, solve) in product([False, True], SOLVERS.items()):
        rng, runs, began = np.random.default_rng(0), [], time.process_time()
        for problem, start in ((p, start) for p in problems for start in p.starts):
            units = 10 ** (is_rescaled * rng.uniform(-8, 8, len(start)))
            fit = solve(partial(problem.residuals, units=units), start / units)
            digits = nist.digits(fit.x * units, problem.certified)
            runs.append((digits, nist.digits(fit.errors * units, problem.errors), *fit[2:]))
        seconds = time.process_time() - began
        digits, errors, success, evaluations, jacobians = np.array(runs).T
        counts = (digits >= 6).sum(), (errors >= 4).sum(), (success * (digits < 2)).sum()
        counts += evaluations.sum(), jacobians.sum()
        cells = [f"{digits.min():.1f}", *(f"{count:,.0f}" for count in counts), f"{seconds:.1f}"]
        rows.append(["random" if is_rescaled else "NIST's", name, *cells])
    header = ["units", "solver", "fewest digits", "six digits", "errors to four digits"]
    return common.table([*header, "false successes", "evaluations", "Jacobians", "seconds"], rows)


def simulation() -> str:
    times, truth = torch.linspace(0, 3, 50).double(), torch.tensor([2, 1.3, 0.5]).double()
    cases: dict[str, dict[str, Any]] = {
        "no constraint": {},
        "a + c = 2.5": {"eq": lambda x: x[0] + x[2] - 2.5},
        "a k = 2.6": {"eq": lambda x: x[0] * x[1] - 2.6},
        "c ≤ 0.47, which binds": {"ineq": lambda x: x[2] - 0.47},
        "Huber's loss, with outliers": {"loss": "huber", "f_scale": 0.02},
    }

    def residuals(x: torch.Tensor, readings: Any) -> torch.Tensor:
        return x[0] * torch.exp(-x[1] * times) + x[2] - readings

    rows = []
    for name, options in cases.items():
        torch.manual_seed(0)
        noise = 0.02 * torch.randn(SIMULATIONS, len(times))
        noise *= 1 + 9 * (torch.rand(noise.shape) < 0.1 * ("loss" in options))
        fit = partial(torch_fl.least_squares, x0=truth, tol=1e-4, **options)
        fits = [fit(partial(residuals, readings=y)) for y in residuals(truth, 0) + noise]
        spread = torch.stack([each.x for each in fits]).std(0)
        claimed = torch.stack([each.standard_errors for each in fits]).square().mean(0).sqrt()
        rows.append([name, *(f"{a:.4f} / {b:.4f}" for a, b in zip(claimed, spread, strict=True))])
    return common.table(["fit", "a", "k", "c"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the 27 .dat files of NIST's StRD")
    folder = parser.parse_args().folder
    torch.set_num_threads(1)
    common.publish(PAGE, "certified", certified(folder))
    common.publish(PAGE, "simulation", simulation())
