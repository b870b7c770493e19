"""Large input costs what the job needs, and input past the limits is refused before it costs."""

import subprocess
import sys
import tracemalloc

import pytest
import torch
from torch import nn

from torch_fl import Constraint, check, enforce, fairness, mean_bound
from torch_fl._verify.moving import linearization

TOO_LARGE = """
import itertools, resource, torch
from torch_fl import Constraint, FLAdam, check, fairness, mean_bound

x, ids = torch.randn(4, requires_grad=True), torch.arange(4)
bounds = [
    lambda: mean_bound(x, ids, at_most=0, num_groups=10**9),
    lambda: mean_bound(x, ids, at_most=0, num_groups=10**7),
    lambda: mean_bound(x, ids, at_most=0, group_names=range(10**9)),
    lambda: mean_bound(x, ids, at_most=0, group_names=itertools.count()),
    lambda: mean_bound(x, ids, at_most=0, num_groups=10**4, strata=ids, strata_names=range(10**4)),
    lambda: fairness.demographic_parity(x, ids, 0.1, num_groups=10**4, pairwise=True),
    lambda: fairness.rate_ratio("positive_rate", x, None, ids, 0.8, num_groups=10**4),
    lambda: Constraint(x, index=ids, size=10**9),
]
optimizer = FLAdam([x])
if CAPPED:
    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9, 4 * 10**9))
for bound in bounds:
    for use in (lambda: check(None, [0], ineq=lambda *_: bound()),
                lambda: optimizer.backward(x @ x, ineq=bound())):
        try:
            use()
        except ValueError as error:
            assert "the most is" in str(error), error
        else:
            raise AssertionError("not refused")
"""


def test_sizes_past_the_limits_are_refused():
    exec(TOO_LARGE, {"CAPPED": False})


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_they_are_refused_under_a_cap_on_memory_too():
    command = [sys.executable, "-c", f"CAPPED = True\n{TOO_LARGE}"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.fixture
def rows_taken(monkeypatch):
    """The number of Jacobian rows in each backward pass."""
    counts, gradients = [], linearization.Linearization._gradients

    def spy(self, source, seeds):
        counts.append(seeds.shape[0])
        return gradients(self, source, seeds)

    monkeypatch.setattr(linearization.Linearization, "_gradients", spy)
    return counts


@pytest.mark.parametrize(
    "bound",
    [
        lambda z, groups, k: mean_bound(z, groups, at_most=0.5, num_groups=k),
        lambda z, groups, k: fairness.demographic_parity(z, groups, 0.4, num_groups=k, hard=False),
        lambda z, groups, k: fairness.loss_gap(z, groups, 0.5, num_groups=k),
    ],
)
@pytest.mark.slow
def test_ten_thousand_groups_take_no_square_table_and_no_row_for_each(bound, rows_taken):
    k = 10_000
    model, groups = nn.Embedding(k, 1), torch.arange(k)
    ineq = lambda model, groups: bound(model(groups)[:, 0], groups, k)
    tracemalloc.start()
    verdict = enforce(model, [groups], loss=lambda *_: torch.zeros(()), ineq=ineq, memory_limit=1e8)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert verdict.met and peak < 8 * k * k / 4 and max(rows_taken) <= 128
    assert sum(rows_taken) < k / 2


@pytest.mark.slow
def test_a_thousand_named_bounds_take_the_steps_of_one_vector(rows_taken):
    start = torch.randn(1000, dtype=torch.float64) - 0.4
    ends = []
    for form in (lambda h: h, list):
        rows_taken.clear()
        model = nn.ParameterList([start.clone()])
        loss = lambda model, _: (model[0] - start).square().mean()
        assert enforce(model, [0], loss=loss, ineq=lambda m, _, form=form: form(m[0] - 0.1)).met
        ends.append((loss(model, 0).item(), len(rows_taken)))
    least = (start - 0.1).relu().square().mean().item()
    assert [end[0] for end in ends] == [pytest.approx(least, rel=0.02)] * 2
    assert ends[1][1] <= 2 * ends[0][1]


def test_a_table_of_a_million_entries_shows_the_worst():
    each = lambda _, ids: Constraint(ids - 1.5, index=ids, size=10**6)
    lines = str(check(None, [torch.arange(3)], ineq=each)).splitlines()
    assert "[2]" in lines[1] and lines[-1].endswith("1 broken, 999,997 unobserved, 2 met.")
