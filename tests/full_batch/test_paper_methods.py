"""What the papers claim for their methods, as far as a run can show it."""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import paper_problems as problems
from problems.paper_problems import Problem
from scipy.optimize import minimize
from torch.utils._python_dispatch import TorchDispatchMode

from tests.shared.support import close, run, tensor, variable
from torch_fl import FLPI, PIPGD, AugPDG, FLMomentum, FLNewton, FLProximal, SafeGradientFlow, prox

seeds = st.integers(0, 10**6)
every_inverse = pytest.mark.parametrize("inverse", ["diagonal", "cg", "exact"])


def after_steps(count, problem, method, **options):
    """Return x and the optimizer after `count` steps."""
    return next(islice(problem.steps(method, **options), count - 1, None))


def ellipsoids(seed):
    """Return the problem of finding the point nearest to a target within three ellipsoids.

    It starts at the origin, which is inside them all.
    """
    rng = np.random.default_rng(seed)
    shapes = tensor(rng.normal(size=(3, 4, 4)))
    centres = tensor(rng.normal(size=(3, 4))) / 4
    target = 3 * tensor(rng.normal(size=4))

    def loss(x):
        return 0.5 * (x - target).square().sum()

    def ineq(x):
        return (shapes @ x - centres).square().sum(1) - centres.square().sum(1) - 1

    return Problem(loss, tensor([0] * 4), ineq)


def slsqp_solution(problem):
    """Return SciPy's solution, which can be off by several times 1e-7."""
    result = minimize(
        lambda x: float(problem.loss(tensor(x))),
        problem.x0,
        jac="3-point",
        constraints={"type": "ineq", "fun": lambda x: -problem.ineq(tensor(x)).numpy()},
        options={"ftol": 1e-13, "maxiter": 500},
    )
    return result.x


# Feedback linearization: FLProximal, FLMomentum, FLNewton and FLPI


@settings(max_examples=10)
@given(seeds)
@pytest.mark.slow
def test_at_small_steps_violations_decay_and_the_merit_never_rises(seed):
    problem = replace(ellipsoids(seed), x0=tensor([1, -1, 1, 1]))
    gain = 5e-3
    path = []
    largest_multiplier = 0.0
    for x, optimizer in islice(problem.steps(FLProximal, lr=1e-3, gain=gain), 100):
        path.append(x)
        largest_multiplier = max(largest_multiplier, optimizer.multipliers["ineq"].max().item())

    violations = torch.stack([problem.ineq(x).clamp(min=0) for x in path])
    predicted = violations[0] * (1 - gain) ** 99
    assert (violations[-1] - 1.02 * predicted).max().item() <= 1e-2

    losses = torch.stack([problem.loss(x) for x in path])
    merits = losses + 1.5 * largest_multiplier * violations.sum(1)
    assert merits.diff().max().item() <= 1e-12


@pytest.mark.slow
def test_momentum_beats_proximal():
    problem = problems.client_losses()
    proximal_steps = len(problem.gaps(2000, FLProximal, lr=0.2, tol=1e-5))
    momentum_steps = len(problem.gaps(2000, FLMomentum, lr=0.2, tol=1e-5))
    assert proximal_steps < 650
    assert 3 * momentum_steps < proximal_steps


@pytest.mark.parametrize("seed", range(3))
def test_newton_on_problem_22(seed):
    problem = problems.client_losses(seed)
    x, _ = after_steps(10, problem, FLNewton)
    close(x, slsqp_solution(problem), 1e-5)
    assert problem.gaps(10, FLNewton, tol=1e-6)[-1] < 1e-6
    assert problem.gaps(300, FLNewton, hessian="objective", tol=1e-6)[-1] < 1e-6


# The loss, the equality and the solution.
NOT_POSITIVE_DEFINITE = {
    "zero at first": (lambda x: x.sum(), lambda x: x.square().sum() - 2, [-1, -1]),
    "indefinite": (lambda x: x[0] ** 2 - 3 * x[1] ** 2, lambda x: x[1] - 1, [0, 1]),
    "singular": (lambda x: (x[0] - 2) ** 2, lambda x: x.sum(), [2, -2]),
    "concave at first": (lambda x: (x**2 - 1).square().sum(), lambda x: None, [-1, -1]),
}


@pytest.mark.parametrize("line_search", [True, False])
@pytest.mark.parametrize("name", NOT_POSITIVE_DEFINITE)
def test_newton_on_hessians_that_are_not_positive_definite(name, line_search):
    loss, eq, solution = NOT_POSITIVE_DEFINITE[name]
    x = variable([-0.3, -0.2])
    optimizer = FLNewton([x])
    for _ in range(30):
        if line_search:
            run(optimizer, lambda: loss(x), eq=lambda: eq(x))
        else:
            optimizer.zero_grad()
            optimizer.backward(loss(x), eq=eq(x))
            optimizer.step()

    is_least_accurate = name == "indefinite" and not line_search
    close(x, solution, 1e-7 if is_least_accurate else 1e-12)


def test_newton_refuses_a_large_model():
    with pytest.raises(ValueError, match="FLQuasiNewton"):
        FLNewton(torch.nn.Linear(300, 300).parameters())


@pytest.mark.long
def test_the_integral_makes_up_for_the_diagonal_inverse():
    problem = problems.random_qp(1)
    without_integral = problem.gaps(1500, FLPI, lr=0.005, gain=0.1, integral_gain=0.0)
    with_integral = problem.gaps(6000, FLPI, lr=0.005, gain=0.1, integral_gain=0.01, tol=1e-6)
    least_late_gap = min(without_integral[-100:])
    assert least_late_gap > 0.5
    assert with_integral[-1] < 1e-6


@every_inverse
@pytest.mark.long
def test_fl_pi_finds_the_optimum_with_a_repeated_row(inverse):
    problem = ellipsoids(0)
    repeated = replace(problem, ineq=lambda x: problem.ineq(x)[[0, 1, 2, 2]])
    x, optimizer = after_steps(
        800, repeated, FLPI, lr=0.03, gain=0.2, integral_gain=0.01, inverse=inverse
    )
    close(x, slsqp_solution(problem), 1e-6)
    assert optimizer.report().kkt_gap < 1e-12


class LargestTensor(TorchDispatchMode):
    """Records the number of elements in the largest tensor that any operation returns."""

    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if torch.is_tensor(result):
            self.size = max(self.size, result.numel())
        return result


@every_inverse
def test_only_the_exact_inverse_builds_the_gram_matrix(inverse):
    constraint_count = 1000
    matrix = torch.randn(constraint_count, 3, dtype=torch.float64)
    x = variable([1, 1, 1])
    with LargestTensor() as largest:
        optimizer = FLPI([x], lr=0.1, gain=0.01, integral_gain=0.001, inverse=inverse)
        run(optimizer, lambda: x.square().sum(), ineq=lambda: matrix @ x - 1)

    has_gram_matrix = largest.size >= constraint_count**2
    assert has_gram_matrix == (inverse == "exact")


# The safe gradient flow


@settings(max_examples=8)
@given(seeds, st.sampled_from([0.05, 2.0]), st.sampled_from([1, 50]))
@pytest.mark.long
def test_the_safe_flow_stays_feasible_descends_and_converges(seed, lr, alpha):
    problem = ellipsoids(seed)
    steps = problem.steps(SafeGradientFlow, lr=lr, alpha=alpha)
    path = [problem.x0]
    for x, optimizer in islice(steps, 400):
        path.append(x)
        if optimizer.report().kkt_gap < 1e-6:
            break
    # Further steps must not leave the solution.
    path += [x for x, _ in islice(steps, 20)]

    losses = torch.stack([problem.loss(x) for x in path])
    assert all((problem.ineq(x) <= 0).all() for x in path)
    assert (losses.diff() <= 0).all()
    close(path[-1], slsqp_solution(problem), 1e-5)


def test_the_safe_flow_shortens_a_step_that_would_land_as_high_on_the_other_side():
    bowl = Problem(lambda x: 0.5 * x.square().sum(), tensor([1, -2]), lambda x: x.sum() - 9)
    x, _ = after_steps(5, bowl, SafeGradientFlow, lr=2.0, alpha=1)
    close(x, [0, 0], 1e-14)


def test_the_safe_flow_reaches_the_feasible_set_and_stays():
    problem = replace(ellipsoids(3), x0=tensor([5, 5, -5, 5]))
    path = problem.path(150, SafeGradientFlow, lr=0.1, alpha=5)
    is_feasible = [bool((problem.ineq(x) <= 0).all()) for x in path]
    arrival = is_feasible.index(True)
    assert arrival > 0
    assert all(is_feasible[arrival:])


def test_the_safe_flows_example():
    x, optimizer = after_steps(300, problems.wedge(), SafeGradientFlow, lr=0.2, alpha=1)
    # The objective's rounding hides the last decrease, which leaves the root of its precision.
    close(x, [0.25, 0.25], 1e-7)
    close(optimizer.multipliers["ineq"], [0, 0.375], 1e-7)


# Aug-PDG and PI-PGD


def test_aug_pdg_converges_linearly():
    errors = np.array(problems.inverter_errors(seed=0, distance=0.1, lr=0.1, count=400))
    change_in_40_steps = np.diff(np.log(errors[::40]))
    assert errors[-1] < 1e-9
    assert change_in_40_steps.max() < -2


def test_aug_pdg_reports_a_divergence():
    with pytest.raises(ValueError, match="diverged.*lower lr"):
        problems.inverter_errors(seed=0, distance=5, lr=0.1, count=400)


@pytest.mark.parametrize(
    ("method", "passes"),
    [
        pytest.param(partial(AugPDG, lr=0.1, rho=1), 1, id="AugPDG"),
        pytest.param(partial(PIPGD, lr=0.1, gamma=0.1, kp=1, ki=1), 2, id="PIPGD"),
    ],
)
def test_backward_passes_do_not_grow_with_the_constraints(method, passes):
    x = variable([1] * 300)
    optimizer = method([x])
    grads = []
    shared = x * 2
    shared.register_hook(lambda grad: grads.append(grad))
    optimizer.backward(shared.sum(), eq=shared.sin())
    optimizer.step()

    assert len(grads) == passes
    assert all(grad.shape == x.shape for grad in grads)  # so no pass was a batch of passes


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.long
def test_lasso_agrees_with_cvxpy_and_has_exact_zeros(seed):
    problem, solution = problems.lasso(seed)
    x, _ = after_steps(2000, problem, PIPGD, lr=0.1, gamma=0.2, kp=1, ki=1, prox=prox.L1(1))

    close(x, solution, 1e-9)
    should_be_zero = np.abs(solution) < 1e-7
    assert should_be_zero.any()
    assert (x == 0).tolist() == should_be_zero.tolist()


def test_the_nonlinear_lasso():
    x, optimizer = after_steps(
        600, problems.NONLINEAR_LASSO, PIPGD, lr=0.1, gamma=0.5, kp=10, ki=15, prox=prox.L1(0.5)
    )
    # The references have eight decimals.
    close(x, problems.NONLINEAR_OPTIMUM, 1e-8)
    close(optimizer.multipliers["eq"], [2.13274723, -0.88172301], 1e-8)


def test_pi_pgd_with_inequalities_and_a_prox_for_each_group():
    sparse = variable([1, 1])
    capped = variable([1, 1])
    groups = [
        {"params": [sparse], "prox": prox.L1(1)},
        {"params": [capped], "prox": lambda values, step: values.clamp(max=0.5)},
    ]
    optimizer = PIPGD(groups, lr=0.3, gamma=0.5, kp=1, ki=1)

    def loss():
        return 0.5 * (torch.cat([sparse, capped]) - tensor([4, 0.5, 2, -1])).square().sum()

    run(optimizer, loss, ineq=lambda: torch.stack([sparse[0] - 2, capped[1] - 5]), steps=400)
    close(sparse, [2, 0], 1e-13)
    close(capped, [0.5, -1], 1e-13)
    close(optimizer.multipliers["ineq"], [1, 0], 1e-13)


@pytest.mark.slow
def test_entropic_transport_agrees_with_sinkhorn():
    cost = torch.rand(12, 12, dtype=torch.float64)
    plan, sinkhorn_plan = problems.transport(cost, epsilon=0.06, steps=1200)
    close(plan, sinkhorn_plan, 1e-9)


# Each operator, and its term g in CVXPY.
PROXIMAL_TERMS = {
    "L1": (prox.L1(0.7), lambda cp, x: 0.7 * cp.sum(cp.abs(x))),
    "rows": (prox.GroupLasso(3.0, dim=1), lambda cp, x: 3 * cp.sum(cp.norm(x, axis=1))),
    "one group": (prox.GroupLasso(0.7), lambda cp, x: 0.7 * cp.norm(x, "fro")),
    "Box": (prox.Box(-0.2, 0.5), lambda cp, x: cp.transforms.indicator([x >= -0.2, x <= 0.5])),
    "NonNegative": (prox.NonNegative(), lambda cp, x: cp.transforms.indicator([x >= 0])),
}


@pytest.mark.parametrize("name", PROXIMAL_TERMS)
def test_a_prox_solves_its_defining_problem(name):
    import cvxpy as cp

    operator, term = PROXIMAL_TERMS[name]
    step = 0.5
    values = torch.randn(4, 3, dtype=torch.float64)
    x = cp.Variable((4, 3))
    objective = step * term(cp, x) + 0.5 * cp.sum_squares(x - values.numpy())
    cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    close(operator(values, step), x.value, 1e-5)  # CVXPY's accuracy
