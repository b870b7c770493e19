"""On 100,000 parameters, each full-batch tool works or is refused before it allocates."""

import json
import os
import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
import torch

from torch_fl import FLGaussNewton, FLNewton, FLQuasiNewton, least_squares, minimize
from torch_fl._full_batch.minimize.step_size import _METHODS

SIZE = 100_000
ADDRESS_SPACE_CAP = 4 * 10**9  # bytes
MOST_LEFT = 1e-5  # the share of the objective that a working method may leave


def start(size=SIZE):
    return torch.ones(size, dtype=torch.float64)


def misfit(x):
    return x - torch.linspace(0, 1, len(x), dtype=x.dtype)


def ten_sums(x):
    return misfit(x).view(10, -1).sum(1)


def bowl(x):
    return 0.4 * misfit(x).square().sum()


def minimized(method, size=SIZE, **arguments):
    """Return the share of the objective that a few iterations of `minimize` leave."""
    arguments = {"ineq": lambda x: x[0] - 0.5, "bounds": (0, 2)} | arguments
    result = minimize(bowl, start(size), method=method, max_iter=8, **arguments)
    return result.fun / bowl(start(size)).item()


def stepped(method, function):
    """Return the share of the function's norm that a few steps of an optimizer leave."""
    x = start().requires_grad_()
    optimizer = method([x])

    def closure():
        optimizer.zero_grad()
        optimizer.backward(function(x))

    for _ in range(3):
        optimizer.step(closure)
    return (function(x).norm() / function(start()).norm()).item()


WORKING = {
    **{method: partial(minimized, method) for method in _METHODS if method != "fl-newton"},
    "FLQuasiNewton": partial(stepped, FLQuasiNewton, bowl),
    "FLGaussNewton": partial(stepped, FLGaussNewton, ten_sums),
}
OPTIONS = r'options=\{"memory_limit"'
# Each call, and the pattern of its message.
OVER_THE_LIMIT = {
    "few residuals": (
        lambda: least_squares(ten_sums, start()),
        f"covariance of 100,000 parameters.*call minimize.*{OPTIONS}",
    ),
    "as many residuals": (
        lambda: least_squares(misfit, start()),
        f"covariance of 100,000 parameters.*call minimize.*{OPTIONS}",
    ),
    "many readings": (
        lambda: least_squares(lambda x: misfit(x).repeat(100), start(2000)),
        f"200000 x 2000 Jacobian.*fewer readings.*{OPTIONS}",
    ),
    "fl-newton": (
        partial(minimized, "fl-newton"),
        f'Hessian of 100,000 parameters.*method="fl-quasi-newton".*{OPTIONS}',
    ),
    "a constraint on each": (
        partial(minimized, "fl-quasi-newton", ineq=misfit),
        f"100000 x 100000 Jacobian.*bounds=.*{OPTIONS}",
    ),
    "many constraints on few": (
        partial(minimized, "fl-quasi-newton", 10, ineq=lambda x: x.repeat(10_000)),
        f"100000 x 100000 Gram matrix.*merge constraints.*{OPTIONS}",
    ),
    "FLNewton": (
        partial(stepped, FLNewton, bowl),
        "Hessian of 100,000 parameters.*FLQuasiNewton.*memory_limit=",
    ),
    "FLGaussNewton": (
        partial(stepped, FLGaussNewton, misfit),
        "100000 x 100000 Jacobian.*fewer points.*memory_limit=",
    ),
}
# These are within `memory_limit`, but not within the cap. Each key is a part of the message.
OVER_THE_CAP = {
    "covariance": lambda: least_squares(ten_sums, start(7000)),
    "Hessian": partial(minimized, "fl-newton", 8000),
    "Jacobian": partial(minimized, "fl-quasi-newton", ineq=lambda x: x[:5000]),
    "Gram matrix": partial(minimized, "fl-quasi-newton", 10, ineq=lambda x: x.repeat(2000)),
    "1600 x 100000": partial(stepped, FLGaussNewton, lambda x: misfit(x)[:1600]),
    "100,000": lambda: least_squares(ten_sums, start(), options={"memory_limit": float("inf")}),
}


@pytest.mark.parametrize("name", WORKING)
def test_a_method_without_a_large_matrix_makes_progress(name):
    assert WORKING[name]() < MOST_LEFT


@pytest.mark.parametrize("name", OVER_THE_LIMIT)
def test_a_large_matrix_is_refused_with_the_cause_and_a_remedy(name):
    run, message = OVER_THE_LIMIT[name]
    with pytest.raises(ValueError, match=message) as refusal:
        run()
    unpickled = pickle.loads(pickle.dumps(refusal.value))
    assert str(unpickled) == str(refusal.value)


def test_least_squares_takes_its_limit_from_the_options():
    assert least_squares(misfit, start(10), options={"memory_limit": 8000}).success
    with pytest.raises(ValueError, match="needs 8,000 bytes, over the memory limit of 7,999"):
        least_squares(misfit, start(10), options={"memory_limit": 7999})
    with pytest.raises(ValueError, match="Invalid memory_limit"):
        least_squares(misfit, start(10), options={"memory_limit": "8 GB"})


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_under_a_cap_on_the_address_space():
    command = [sys.executable, "-m", "tests.full_batch.test_memory"]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    root = Path(__file__).parents[2]
    done = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    working, over_the_limit, over_the_cap = json.loads(done.stdout)
    assert all(working[name] < MOST_LEFT for name in WORKING)
    assert all("over the memory limit" in over_the_limit[name] for name in OVER_THE_LIMIT)
    for name in OVER_THE_CAP:
        assert name in over_the_cap[name]
        assert "more than the operating system gives" in over_the_cap[name]
        assert "memory_limit" not in over_the_cap[name]


def message_of(run):
    with pytest.raises(ValueError) as refusal:
        run()
    return str(refusal.value)


def run_under_the_cap():
    """Cap this process's address space, run every case, and print the results as JSON."""
    import resource

    # A build of torch for GPUs maps gigabytes of libraries, so the cap starts from what is in use.
    pages_in_use = int(Path("/proc/self/statm").read_text().split()[0])
    bytes_in_use = pages_in_use * resource.getpagesize()
    cap = max(ADDRESS_SPACE_CAP, bytes_in_use + ADDRESS_SPACE_CAP // 2)
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))

    results = [
        {name: run() for name, run in WORKING.items()},
        {name: message_of(run) for name, (run, _) in OVER_THE_LIMIT.items()},
        {name: message_of(run) for name, run in OVER_THE_CAP.items()},
    ]
    print(json.dumps(results))


if __name__ == "__main__":
    run_under_the_cap()
