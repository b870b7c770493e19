"""FLProximal and FLMomentum, against SciPy and closed forms."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from tests.shared.support import close, run, tensor, variable
from torch_fl import Constraint, FLMomentum, FLProximal

seeds = st.integers(0, 10**6)
both = pytest.mark.parametrize("method", [FLProximal, FLMomentum])


def normal(rng, *shape):
    return torch.from_numpy(rng.normal(size=shape))


@given(seeds, st.booleans())
def test_a_step_is_the_sqp_step(seed, boxed):
    rng = np.random.default_rng(seed)
    a, b, c = normal(rng, 8, 8), normal(rng, 4, 8), normal(rng, 2, 8)
    x = variable(rng.normal(size=8))
    inside, rates = x.detach() + 0.1 * normal(rng, 8), np.repeat([0.1, 0.03], 4)
    first, second = variable(x[:4].tolist()), variable(x[4:].tolist())

    def f(x):
        return (a @ x).sin().sum()

    def g(x):
        return b @ x + 0.1 * (b @ x).cos() - b @ inside - 0.2

    def h(x):
        return c @ (x - inside) + 0.01 * (x[:2] - inside[:2]) ** 2

    limit = float(x.detach().abs().max()) + 0.3
    groups = [{"params": [first]}, {"params": [second], "lr": 0.03}]
    optimizer = FLProximal(groups, lr=0.1, bounds=(-limit, limit) if boxed else None)
    for _ in range(2):  # the second step starts from multipliers that are not zero
        x = torch.cat([first, second]).detach()
        df, dg, dh = (torch.func.jacrev(fun)(x).numpy() for fun in (f, g, h))
        expected = minimize(
            lambda d, df=df: (df @ d + 0.5 * d @ (d / rates), df + d / rates),
            np.zeros(8),
            jac=True,
            method="SLSQP",
            bounds=[(-limit - v, limit - v) for v in x.tolist()] if boxed else None,
            constraints=[
                {"type": "ineq", "fun": lambda d, v, j: -v - j @ d, "args": (g(x).numpy(), dg)},
                {"type": "eq", "fun": lambda d, v, j: v + j @ d, "args": (h(x).numpy(), dh)},
            ],
            options={"ftol": 1e-13},
        )
        optimizer.zero_grad()
        joined = torch.cat([first, second])
        optimizer.backward(f(joined), ineq=g(joined), eq=h(joined))
        optimizer.step()
        close(torch.cat([first, second]) - x, expected.x, 1e-5)


@given(seeds, st.sampled_from([0.0, 0.8]))
def test_affine_constraints_give_projected_gradient_and_its_nesterov_form(seed, momentum):
    rng = np.random.default_rng(seed)
    a, b, q = normal(rng, 3, 7), normal(rng, 3), normal(rng, 7, 7)
    x = variable(rng.normal(size=7))
    w = previous = x.detach().clone()
    optimizer = FLMomentum([x], 0.02, momentum) if momentum else FLProximal([x], 0.02)
    for _ in range(10):
        run(optimizer, lambda: 0.5 * (q @ x).square().sum(), eq=lambda: a @ x - b)
        free = w - 0.02 * q.T @ q @ w
        projected = free - torch.linalg.pinv(a) @ (a @ free - b)
        w, previous = projected + momentum * (projected - previous), projected
        close(x, w, 1e-9)


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-5), (torch.float64, 1e-12)])
def test_linear_violations_shrink_by_one_minus_the_gain(dtype, tol):
    a, x = torch.randn(4, 9, dtype=dtype), torch.randn(9, dtype=dtype, requires_grad=True)
    optimizer, own = FLProximal([x], lr=0.05, gain=0.3), torch.tensor([0.5, 1.0], dtype=dtype)
    for _ in range(4):
        before = (a @ x - 1).detach()
        run(
            optimizer,
            lambda: x.cos().sum(),
            eq=lambda: {"plain": a[:2] @ x - 1, "own": Constraint(a[2:] @ x - 1, gain=own)},
        )
        close(a @ x - 1, before * tensor([0.7, 0.7, 0.5, 0]), tol)


@pytest.mark.parametrize("plain_backward", [False, True])
def test_without_constraints_it_is_sgd(plain_backward):
    ours, theirs = variable([1, -2, 3]), variable([1, -2, 3])
    optimizer, sgd = FLProximal([ours], 0.1), torch.optim.SGD([theirs], 0.1)
    for _ in range(5):
        optimizer.zero_grad(), sgd.zero_grad()
        (torch.Tensor.backward if plain_backward else optimizer.backward)(ours.sin().prod())
        theirs.sin().prod().backward()
        optimizer.step(), sgd.step()
    assert torch.equal(ours, theirs)


def test_report_and_multipliers_match_a_closed_form():
    x = variable([3, 0])
    optimizer = FLProximal([x], lr=0.5)
    run(
        optimizer, lambda: 0.5 * (x - 2).square().sum(), ineq=lambda: {"cap": (x[0] - 1).view(1, 1)}
    )
    report = optimizer.report()
    close(optimizer.multipliers["cap"], [[3]])
    assert (report.status, report.objective, report.violation) == ("ok", 2.5, 2)
    close(tensor([report.stationarity, report.complementarity, report.kkt_gap]), [20**0.5, 6, 6])


AWKWARD = {
    "repeated": lambda x: torch.stack([x.sum() - 1] * 3),
    "opposite": lambda x: torch.stack([x.sum() - 1, 1 - x.sum()]),
    "zero": lambda x: torch.stack([x.sum() - 1, 0 * x[0], 0 * x[1] - 1]),
    "many": lambda x: torch.cat([(x.sum() - 1)[None], torch.linspace(1, 2, 40) * x[0] - 5]),
    "scaled": lambda x: torch.stack([1e9 * (x[0] - 0.5), 1e-9 * (x[1] - 0.5)]),
}


@both
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rows", AWKWARD)
def test_awkward_rows(method, rows, dtype):
    x = torch.tensor([3.0, -1.0], dtype=dtype, requires_grad=True)
    optimizer = method([x], lr=0.2)
    run(optimizer, lambda: (x - 2).square().sum(), ineq=lambda: AWKWARD[rows](x), steps=200)
    close(x, [0.5, 0.5], 1e-5)
    assert optimizer.report().status == "ok"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_equalities_that_are_dependent_up_to_rounding_are_no_contradiction(dtype):
    a, x = torch.randn(5, 8, dtype=dtype), torch.randn(8, dtype=dtype, requires_grad=True)
    optimizer = FLProximal([x], lr=0.1)

    def centred():
        values = (a @ x).tanh() + 3
        return values - values.mean()

    x.data *= 0.1
    run(optimizer, lambda: (x - 0.1).square().sum(), eq=centred, steps=300)
    assert optimizer.report().kkt_gap < 1e-4


@both
def test_contradictory_constraints_give_the_least_violation_and_one_warning(method):
    x = variable([5, 5])
    optimizer = method([x], lr=0.1)
    with pytest.warns(RuntimeWarning, match="'low', 'high' cannot be met") as caught:
        ineq = lambda: {"low": x[0], "high": 1 - x[0], "fine": x[1] - 9}
        run(optimizer, lambda: (x - 2).square().sum(), ineq=ineq, steps=300)
    assert len(caught) == 1 and optimizer.report().status == "infeasible"
    close(x, [0.5, 2], 1e-6)
    assert all(value.abs() < 10 for value in optimizer.multipliers.values())


CURVED = {
    "negative square": lambda x: x.square().sum() + 1,
    "two discs": lambda x: (x[0] - tensor([-2, 2])).square() + x[1].square() - 1,
}


@both
@pytest.mark.parametrize("gain", [1.0, 0.2])
@pytest.mark.parametrize("name", CURVED)
def test_curved_contradictions_settle_near_the_least_violation(method, name, gain):
    x = variable([0.7, 1.3])
    optimizer = method([x], lr=0.01, gain=gain)
    with pytest.warns(RuntimeWarning, match="Infeasible"):
        run(optimizer, lambda: (x - 1).square().sum(), ineq=lambda: CURVED[name](x), steps=600)
    assert optimizer.report().status == "infeasible"
    assert x.norm() < 0.5


@pytest.mark.parametrize("n", [2, 2000])
def test_a_box_that_excludes_the_constraint_holds(n):
    x = variable([0.5] * n)
    optimizer = FLProximal([x], lr=0.1, bounds=(0, 1))
    with pytest.warns(RuntimeWarning, match="Infeasible"):
        run(optimizer, lambda: x.square().sum(), eq=lambda: x.sum() - 1.5 * n, steps=5)
    close(x, [1] * n)
    assert optimizer.multipliers["eq"].abs() < 1000


@given(seeds)
def test_shared_rows_give_the_same_steps_as_the_full_jacobian(seed):
    rng = np.random.default_rng(seed)
    matrix, a, observed = normal(rng, 9, 3), normal(rng, 3, 5), torch.tensor(rng.random(9) < 0.8)
    forms = (
        lambda terms: Constraint.linear(matrix, terms, 0.1, observed=observed),
        lambda terms: Constraint(matrix @ terms - 0.1, observed=observed),
    )
    ends = []
    for form in forms:
        x = variable([0.1] * 5)
        ineq = lambda x=x, form=form: [x[0] - 0.3, form((a @ x).tanh())]
        run(FLProximal([x], 0.02), lambda x=x: (x - 1).square().sum(), ineq=ineq, steps=5)
        ends.append(x)
    close(*ends, 1e-8)
