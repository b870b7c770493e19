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
both_methods = pytest.mark.parametrize("method", [FLProximal, FLMomentum])


def normal(rng, *shape):
    return torch.from_numpy(rng.normal(size=shape))


def sqp_direction(x, loss, ineq, eq, rates, limit):
    """Solve the SQP subproblem at x with SciPy. `limit` bounds |x + d|, unless it is None."""
    gradient = torch.func.grad(loss)(x).numpy()

    def objective(direction):
        return gradient @ direction + 0.5 * direction @ (direction / rates)

    def linearized(function):
        values = function(x).numpy()
        jacobian = torch.func.jacrev(function)(x).numpy()
        # SciPy's inequalities are at least 0, where ours are at most 0.
        return lambda direction: -(values + jacobian @ direction)

    bounds = None
    if limit is not None:
        bounds = [(-limit - entry, limit - entry) for entry in x.tolist()]
    result = minimize(
        objective,
        np.zeros(len(x)),
        jac=lambda direction: gradient + direction / rates,
        method="SLSQP",
        bounds=bounds,
        constraints=[
            {"type": "ineq", "fun": linearized(ineq)},
            {"type": "eq", "fun": linearized(eq)},
        ],
        options={"ftol": 1e-13},
    )
    return result.x


@given(seeds, st.booleans())
def test_a_step_is_the_sqp_step(seed, boxed):
    rng = np.random.default_rng(seed)
    loss_matrix = normal(rng, 8, 8)
    ineq_matrix = normal(rng, 4, 8)
    eq_matrix = normal(rng, 2, 8)
    start = normal(rng, 8)
    feasible = start + 0.1 * normal(rng, 8)

    def loss(x):
        return (loss_matrix @ x).sin().sum()

    def ineq(x):
        return ineq_matrix @ (x - feasible) + 0.1 * (ineq_matrix @ x).cos() - 0.2

    def eq(x):
        return eq_matrix @ (x - feasible) + 0.01 * (x[:2] - feasible[:2]) ** 2

    halves = [variable(start[:4]), variable(start[4:])]
    groups = [{"params": halves[:1]}, {"params": halves[1:], "lr": 0.03}]
    rates = np.repeat([0.1, 0.03], 4)
    limit = float(start.abs().max()) + 0.3 if boxed else None
    optimizer = FLProximal(groups, lr=0.1, bounds=(-limit, limit) if boxed else None)

    for _ in range(2):  # the second step starts from multipliers that are not zero
        x = torch.cat(halves)
        expected = sqp_direction(x.detach(), loss, ineq, eq, rates, limit)
        optimizer.zero_grad()
        optimizer.backward(loss(x), ineq=ineq(x), eq=eq(x))
        optimizer.step()
        close(torch.cat(halves) - x, expected, 1e-6)  # SciPy's accuracy


@given(seeds, st.sampled_from([0.0, 0.8]))
def test_affine_constraints_give_projected_gradient_and_its_nesterov_form(seed, momentum):
    rng = np.random.default_rng(seed)
    matrix = normal(rng, 3, 7)
    offset = normal(rng, 3)
    hessian_root = normal(rng, 7, 7)
    x = variable(rng.normal(size=7))
    optimizer = FLMomentum([x], 0.02, momentum) if momentum else FLProximal([x], 0.02)

    previous = x.detach().clone()
    look_ahead = previous
    for _ in range(10):
        run(
            optimizer,
            lambda: 0.5 * (hessian_root @ x).square().sum(),
            eq=lambda: matrix @ x - offset,
        )
        descended = look_ahead - 0.02 * hessian_root.T @ hessian_root @ look_ahead
        projected = descended - torch.linalg.pinv(matrix) @ (matrix @ descended - offset)
        look_ahead = projected + momentum * (projected - previous)
        previous = projected
        close(x, look_ahead, 1e-12)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-13)])
def test_linear_violations_shrink_by_one_minus_the_gain(dtype, tolerance):
    matrix = torch.randn(4, 9, dtype=dtype)
    x = torch.randn(9, dtype=dtype, requires_grad=True)
    optimizer = FLProximal([x], lr=0.05, gain=0.3)
    gains = torch.tensor([0.5, 1.0], dtype=dtype)

    def eq():
        return {
            "default gain": matrix[:2] @ x - 1,
            "given gains": Constraint(matrix[2:] @ x - 1, gain=gains),
        }

    for _ in range(4):
        before = (matrix @ x - 1).detach()
        run(optimizer, lambda: x.cos().sum(), eq=eq)
        close(matrix @ x - 1, before * tensor([0.7, 0.7, 0.5, 0]), tolerance)


@pytest.mark.parametrize("plain_backward", [False, True])
def test_without_constraints_it_is_sgd(plain_backward):
    x = variable([1, -2, 3])
    optimizer = FLProximal([x], 0.1)
    backward = torch.Tensor.backward if plain_backward else optimizer.backward
    reference = variable([1, -2, 3])
    sgd = torch.optim.SGD([reference], 0.1)

    for _ in range(5):
        optimizer.zero_grad()
        backward(x.sin().prod())
        optimizer.step()

        sgd.zero_grad()
        reference.sin().prod().backward()
        sgd.step()
    assert torch.equal(x, reference)


def test_report_and_multipliers_match_a_closed_form():
    x = variable([3, 0])
    optimizer = FLProximal([x], lr=0.5)
    run(
        optimizer,
        lambda: 0.5 * (x - 2).square().sum(),
        ineq=lambda: {"cap": (x[0] - 1).view(1, 1)},
    )

    close(optimizer.multipliers["cap"], [[3]], 1e-13)
    report = optimizer.report()
    assert report.status == "ok"
    assert report.objective == 2.5
    assert report.violation == 2
    close(report.stationarity, 20**0.5, 1e-13)
    close(report.complementarity, 6, 1e-13)
    close(report.kkt_gap, 6, 1e-13)


DEGENERATE_ROWS = {
    "repeated": lambda x: torch.stack([x.sum() - 1] * 3),
    "opposite": lambda x: torch.stack([x.sum() - 1, 1 - x.sum()]),
    "zero": lambda x: torch.stack([x.sum() - 1, 0 * x[0], 0 * x[1] - 1]),
    "many": lambda x: torch.cat([(x.sum() - 1)[None], torch.linspace(1, 2, 40) * x[0] - 5]),
    "scaled": lambda x: torch.stack([1e9 * (x[0] - 0.5), 1e-9 * (x[1] - 0.5)]),
}


@both_methods
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-6), (torch.float64, 1e-14)])
@pytest.mark.parametrize("name", DEGENERATE_ROWS)
@pytest.mark.slow
def test_degenerate_rows_lead_to_the_solution(method, name, dtype, tolerance):
    x = torch.tensor([3.0, -1.0], dtype=dtype, requires_grad=True)
    optimizer = method([x], lr=0.2)
    ineq = DEGENERATE_ROWS[name]
    run(optimizer, lambda: (x - 2).square().sum(), ineq=lambda: ineq(x), steps=200)

    close(x, [0.5, 0.5], tolerance)
    assert optimizer.report().status == "ok"


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-5), (torch.float64, 1e-12)])
def test_equalities_that_are_dependent_up_to_rounding_are_no_contradiction(dtype, tolerance):
    matrix = torch.randn(5, 8, dtype=dtype)
    x = (0.1 * torch.randn(8, dtype=dtype)).requires_grad_()
    optimizer = FLProximal([x], lr=0.1)

    def centred():
        values = (matrix @ x).tanh() + 3
        return values - values.mean()

    run(optimizer, lambda: (x - 0.1).square().sum(), eq=centred, steps=300)
    assert optimizer.report().kkt_gap < tolerance


@both_methods
@pytest.mark.slow
def test_contradictory_constraints_give_the_least_violation_and_one_warning(method):
    x = variable([5, 5])
    optimizer = method([x], lr=0.1)

    def ineq():
        return {"low": x[0], "high": 1 - x[0], "fine": x[1] - 9}

    with pytest.warns(RuntimeWarning, match="'low', 'high' cannot be met") as caught:
        run(optimizer, lambda: (x - 2).square().sum(), ineq=ineq, steps=300)

    assert len(caught) == 1
    assert optimizer.report().status == "infeasible"
    close(x, [0.5, 2], 1e-10)
    assert all(multiplier.abs() < 10 for multiplier in optimizer.multipliers.values())


# Each is violated least at the origin.
CURVED_CONTRADICTIONS = {
    "negative square": lambda x: x.square().sum() + 1,
    "two discs": lambda x: (x[0] - tensor([-2, 2])).square() + x[1].square() - 1,
}


@both_methods
@pytest.mark.parametrize("gain", [1.0, 0.2])
@pytest.mark.parametrize("name", CURVED_CONTRADICTIONS)
@pytest.mark.long
def test_curved_contradictions_settle_near_the_least_violation(method, name, gain):
    x = variable([0.7, 1.3])
    optimizer = method([x], lr=0.01, gain=gain)
    ineq = CURVED_CONTRADICTIONS[name]
    with pytest.warns(RuntimeWarning, match="Infeasible"):
        run(optimizer, lambda: (x - 1).square().sum(), ineq=lambda: ineq(x), steps=600)

    assert optimizer.report().status == "infeasible"
    assert x.norm().item() < 0.06


@pytest.mark.parametrize("size", [2, 2000])
def test_a_box_that_excludes_the_constraint_holds(size):
    x = variable([0.5] * size)
    optimizer = FLProximal([x], lr=0.1, bounds=(0, 1))
    with pytest.warns(RuntimeWarning, match="Infeasible"):
        run(optimizer, lambda: x.square().sum(), eq=lambda: x.sum() - 1.5 * size, steps=5)

    close(x, [1] * size, 1e-13)
    assert optimizer.multipliers["eq"].abs().item() < 1000


@given(seeds)
def test_shared_rows_give_the_same_steps_as_the_full_jacobian(seed):
    rng = np.random.default_rng(seed)
    mix = normal(rng, 9, 3)
    matrix = normal(rng, 3, 5)
    observed = torch.tensor(rng.random(9) < 0.8)

    def after_five_steps(constraint_of):
        x = variable([0.1] * 5)

        def ineq():
            terms = (matrix @ x).tanh()
            return [x[0] - 0.3, constraint_of(terms)]

        run(FLProximal([x], 0.02), lambda: (x - 1).square().sum(), ineq=ineq, steps=5)
        return x

    shared = after_five_steps(lambda terms: Constraint.linear(mix, terms, 0.1, observed=observed))
    full = after_five_steps(lambda terms: Constraint(mix @ terms - 0.1, observed=observed))
    close(shared, full, 1e-12)
