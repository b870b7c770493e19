"""The Hock-Schittkowski and BT problems of S2MPJ, and three solvers for them."""

import importlib
import importlib.util
import re
import sys
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

import torch_fl

_SOURCE = Path(importlib.util.find_spec("optiprofiler").origin).parent / "problem_libs/s2mpj/src"
sys.path.append(str(_SOURCE))

_NO_OBJECTIVE = {"HS1NE", "HS2NE", "HS25NE"}
_NO_REFERENCE = {"HS92", "HS99EXP", "HS105"}
NAMES = sorted(
    path.stem
    for path in (_SOURCE / "python_problems").glob("*.py")
    if re.match(r"(HS|BT)\d", path.stem) and path.stem not in _NO_OBJECTIVE | _NO_REFERENCE
)


class Classic:
    """lower ≤ x ≤ upper and low ≤ c(x) ≤ high. Counts the distinct points evaluated."""

    def __init__(self, name: str) -> None:
        self.raw = raw = getattr(importlib.import_module(f"python_problems.{name}"), name)()
        self.x0, self.m = raw.x0.ravel().astype(float), getattr(raw, "m", 0)
        sides = raw.xlower, raw.xupper, *((raw.clower, raw.cupper) if self.m else ([], []))
        self.lower, self.upper, self.low, self.high = (
            np.where(np.abs(side) >= 1e20, np.copysign(np.inf, side), side).ravel()
            for side in sides
        )
        self.evaluated: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        self.differentiated: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def values(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if x.tobytes() not in self.evaluated:
            c = self.raw.cx(x).ravel() if self.m else np.zeros(0)
            self.evaluated[x.tobytes()] = np.asarray(self.raw.fx(x), float).reshape(()), c
        return self.evaluated[x.tobytes()]

    def derivatives(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if x.tobytes() not in self.differentiated:
            rows = self.raw.cJx(x)[1].toarray() if self.m else np.zeros((0, len(x)))
            self.differentiated[x.tobytes()] = self.raw.fgx(x)[1].ravel(), rows
        return self.differentiated[x.tobytes()]

    def one_sided(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each kind, A and b such that the constraints are A c(x) − b = 0 or ≤ 0."""
        pick, equal = np.eye(self.m), self.low == self.high
        above, below = (self.high < np.inf) & ~equal, (self.low > -np.inf) & ~equal
        ineq = np.vstack([pick[above], -pick[below]]), np.r_[self.high[above], -self.low[below]]
        kinds = {"eq": (pick[equal], self.low[equal]), "ineq": ineq}
        return {kind: pair for kind, pair in kinds.items() if len(pair[1])}


class Result(NamedTuple):
    objective: float
    violation: float
    claimed: bool
    evaluations: int
    gradients: int


class _Wrapped(torch.autograd.Function):
    """The objective (part 0) or the constraints (part 1), computed in NumPy."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, problem: Classic, part: int) -> Tensor:
        ctx.arguments = x.detach().numpy().copy(), problem, part
        return torch.tensor(problem.values(ctx.arguments[0])[part])

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        x, problem, part = ctx.arguments
        return torch.tensor(np.dot(weights.numpy(), problem.derivatives(x)[part])), None, None


def ours(problem: Classic, rescaled: str = "") -> tuple[np.ndarray, bool]:
    """`rescaled` names what gets other units, each drawn from 1e-8 to 1e8."""
    rng = np.random.default_rng(zlib.crc32(problem.raw.name.encode()))

    def units(what: str, count: int) -> Tensor:
        return torch.tensor(10 ** (rng.uniform(-8, 8, count) * (rescaled in (what, "all"))))

    lengths, objective = units("variables", len(problem.x0)), units("objective", 1)[0]

    def constraints(a: np.ndarray, b: np.ndarray) -> Callable[[Tensor], Tensor]:
        sizes, matrix, limits = units("constraints", len(b)), torch.tensor(a), torch.tensor(b)
        return lambda x: sizes * (matrix @ _Wrapped.apply(x / lengths, problem, 1) - limits)

    result = torch_fl.minimize(
        lambda x: objective * _Wrapped.apply(x / lengths, problem, 0),
        torch.tensor(problem.x0) * lengths,
        bounds=tuple(torch.tensor(side) * lengths for side in (problem.lower, problem.upper)),
        **{kind: constraints(*pair) for kind, pair in problem.one_sided().items()},
    )
    return (result.x / lengths).numpy(), result.success


def slsqp(problem: Classic, ftol: float) -> tuple[np.ndarray, bool]:
    result = scipy.optimize.minimize(
        lambda x: float(problem.values(x)[0]),
        problem.x0,
        jac=lambda x: problem.derivatives(x)[0].copy(),
        method="SLSQP",
        bounds=scipy.optimize.Bounds(problem.lower, problem.upper),
        constraints=[
            {
                "type": kind,
                "fun": lambda x, a, b: b - a @ problem.values(x)[1],
                "jac": lambda x, a, b: -a @ problem.derivatives(x)[1],
                "args": pair,
            }
            for kind, pair in problem.one_sided().items()
        ],
        options={"maxiter": 1000, "ftol": ftol},
    )
    return result.x, result.success


def ipopt(problem: Classic) -> tuple[np.ndarray, bool]:
    """With exact Hessians, as is its default."""
    import casadi

    n, m, dense = len(problem.x0), problem.m, casadi.Sparsity.dense

    class Function(casadi.Callback):
        def __init__(self, name: str, ins: list[int], outs: list[Any], body: Callable) -> None:
            super().__init__()
            self.ins, self.outs, self.body = ins, outs, body
            self.construct(name)

        def get_n_in(self) -> int:
            return len(self.ins)

        def get_n_out(self) -> int:
            return len(self.outs)

        def get_sparsity_in(self, i: int) -> Any:
            return dense(self.ins[i], 1)

        def get_sparsity_out(self, i: int) -> Any:
            return self.outs[i]

        def eval(self, arguments: list[Any]) -> list[Any]:
            return list(self.body(*(np.array(argument).ravel() for argument in arguments)))

    def hessian(x: np.ndarray, _: Any, weight: np.ndarray, multipliers: np.ndarray) -> list[Any]:
        total = weight * problem.raw.fgHx(x)[2].toarray()
        for multiplier, part in zip(multipliers, problem.raw.cJHx(x)[2] if m else [], strict=True):
            total += multiplier * part.toarray()
        return [casadi.triu(casadi.DM(total))]

    def with_derivative(part: int) -> Callable:
        return lambda x, _: (problem.values(x)[part], problem.derivatives(x)[part])

    both = Function("both", [n], [dense(1, 1), dense(m, 1)], problem.values)
    options = {
        "grad_f": Function("gradient", [n, 0], [dense(1, 1), dense(n, 1)], with_derivative(0)),
        "jac_g": Function("jacobian", [n, 0], [dense(m, 1), dense(m, n)], with_derivative(1)),
        "hess_lag": Function("hessian", [n, 0, 1, m], [casadi.Sparsity.upper(n)], hessian),
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
        "show_eval_warnings": False,
        # By default it relaxes the constraints by more than this benchmark lets a solver.
        "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 1000, "bound_relax_factor": 0},
    }
    x = casadi.MX.sym("x", n)
    solver = casadi.nlpsol("ipopt", "ipopt", dict(zip("xfg", (x, *both(x)), strict=True)), options)
    limits = {"lbx": problem.lower, "ubx": problem.upper, "lbg": problem.low, "ubg": problem.high}
    return np.array(solver(x0=problem.x0, **limits)["x"]).ravel(), solver.stats()["success"]


def solve(name: str, solver: Callable[[Classic], tuple[np.ndarray, bool]]) -> Result:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # trial points overflow in the problems' own code
        problem = Classic(name)
        x, claimed = solver(problem)
        counts = len(problem.evaluated), len(problem.differentiated)
        objective, c = problem.values(x)
    excess = np.r_[problem.lower - x, x - problem.upper, problem.low - c, c - problem.high, 0]
    return Result(float(objective), float(excess.max()), bool(claimed), *counts)
