"""What the papers claim for their methods, as far as a run can show it."""

from dataclasses import replace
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


def last(problem, count, *arguments, **options):
    return next(islice(problem.steps(*arguments, **options), count - 1, None))


def ellipses(seed):
    """A tilted bowl outside three ellipsoids that all hold the origin."""
    rng = np.random.default_rng(seed)
    shapes, centres = tensor(rng.normal(size=(3, 4, 4))), tensor(rng.normal(size=(3, 4))) / 4
    target = 3 * tensor(rng.normal(size=4))
    ineq = lambda x: (shapes @ x - centres).square().sum(1) - centres.square().sum(1) - 1
    return Problem(lambda x: 0.5 * (x - target).square().sum(), tensor([0] * 4), ineq)


def slsqp(problem):
    constraint = {"type": "ineq", "fun": lambda x: -problem.ineq(tensor(x)).numpy()}
    loss, options = lambda x: float(problem.loss(tensor(x))), {"ftol": 1e-13, "maxiter": 500}
    return minimize(loss, problem.x0, jac="3-point", constraints=constraint, options=options).x


@settings(max_examples=10)
@given(seeds)
def test_at_small_steps_violations_decay_and_the_merit_never_rises(seed):
    problem = replace(ellipses(seed), x0=tensor([1, -1, 1, 1]))
    trace = [
        (x, o.multipliers["ineq"].max())
        for x, o in islice(problem.steps(FLProximal, 1e-3, 5e-3), 100)
    ]
    violations = torch.stack([problem.ineq(x).clamp(min=0) for x, _ in trace])
    assert (violations[-1] <= 1.02 * violations[0] * (1 - 5e-3) ** 99 + 1e-2).all()
    weight = 1.5 * max(largest for _, largest in trace)
    merit = torch.stack([problem.loss(x) for x, _ in trace]) + weight * violations.sum(1)
    assert (merit.diff() <= 1e-9).all()


def test_momentum_beats_proximal():
    problem = problems.client_losses()
    slow, fast = (len(problem.gaps(2000, m, 0.2, tol=1e-5)) for m in (FLProximal, FLMomentum))
    assert 2 * fast < slow < 2000


@pytest.mark.parametrize("seed", range(3))
def test_newton_on_problem_22(seed):
    problem = problems.client_losses(seed)
    assert problem.gaps(10, FLNewton, tol=1e-6)[-1] < 1e-6
    close(last(problem, 10, FLNewton)[0], slsqp(problem), 1e-4)
    assert problem.gaps(300, FLNewton, hessian="objective", tol=1e-6)[-1] < 1e-6


@pytest.mark.parametrize("search", [True, False])
@pytest.mark.parametrize(
    ("loss", "eq", "solution"),
    [
        (lambda x: x.sum(), lambda x: x.square().sum() - 2, [-1, -1]),  # no curvature at first
        (lambda x: x[0] ** 2 - 3 * x[1] ** 2, lambda x: x[1] - 1, [0, 1]),  # indefinite
        (lambda x: (x[0] - 2) ** 2, lambda x: x.sum(), [2, -2]),  # singular
        (lambda x: (x**2 - 1).square().sum(), lambda x: None, [-1, -1]),  # concave at the start
    ],
)
def test_newton_on_hessians_that_are_not_positive_definite(loss, eq, solution, search):
    x = variable([-0.3, -0.2])
    optimizer = FLNewton([x])
    for _ in range(30):
        if search:
            run(optimizer, lambda: loss(x), eq=lambda: eq(x))
        else:
            optimizer.zero_grad(), optimizer.backward(loss(x), eq=eq(x)), optimizer.step()
    close(x, solution, 1e-7)


def test_newton_refuses_a_large_model():
    with pytest.raises(ValueError, match="FLQuasiNewton"):
        FLNewton(torch.nn.Linear(300, 300).parameters())


def test_the_integral_makes_up_for_the_diagonal_inverse():
    problem = problems.random_qp(1)
    assert min(problem.gaps(1500, FLPI, 0.005, 0.1, 0.0)[-100:]) > 0.1
    assert problem.gaps(6000, FLPI, 0.005, 0.1, 0.01, tol=1e-6)[-1] < 1e-6


@pytest.mark.parametrize("inverse", ["diagonal", "cg", "exact"])
def test_fl_pi_finds_the_optimum_with_a_repeated_row(inverse):
    base = ellipses(0)
    problem = replace(base, ineq=lambda x: base.ineq(x)[[0, 1, 2, 2]])
    close(last(problem, 800, FLPI, 0.03, 0.2, 0.01, inverse)[0], slsqp(base), 1e-5)


@pytest.mark.parametrize("inverse", ["diagonal", "cg", "exact"])
def test_only_the_exact_inverse_builds_an_m_by_m_matrix(inverse):
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            self.size = max(self.size, result.numel() if torch.is_tensor(result) else 0)
            return result

    m, x = 1000, variable([1, 1, 1])
    a = torch.randn(m, 3, dtype=torch.float64)
    with Largest() as largest:
        run(FLPI([x], 0.1, 0.01, 0.001, inverse), lambda: x.square().sum(), ineq=lambda: a @ x - 1)
    assert (largest.size >= m * m) == (inverse == "exact")


@settings(max_examples=8)
@given(seeds, st.sampled_from([0.05, 2.0]), st.sampled_from([1, 50]))
def test_the_safe_flow_stays_feasible_descends_and_converges(seed, lr, alpha):
    problem = ellipses(seed)
    path, steps = [problem.x0], problem.steps(SafeGradientFlow, lr, alpha)
    for x, optimizer in islice(steps, 400):
        path.append(x)
        if optimizer.report().kkt_gap < 1e-6:
            break
    path += [x for x, _ in islice(steps, 20)]  # and it stays there
    assert all((problem.ineq(x) <= 0).all() for x in path)
    assert (torch.stack([problem.loss(x) for x in path]).diff() <= 0).all()
    close(path[-1], slsqp(problem), 1e-4)


def test_the_safe_flow_shortens_a_step_that_would_land_as_high_on_the_other_side():
    bowl = Problem(lambda x: 0.5 * x.square().sum(), tensor([1, -2]), lambda x: x.sum() - 9)
    close(last(bowl, 5, SafeGradientFlow, 2.0, 1)[0], [0, 0])


def test_the_safe_flow_reaches_the_feasible_set_and_stays():
    problem = replace(ellipses(3), x0=tensor([5, 5, -5, 5]))
    inside = [
        bool((problem.ineq(x) <= 0).all()) for x in problem.path(150, SafeGradientFlow, 0.1, 5)
    ]
    assert not inside[0] and all(inside[inside.index(True) :])


def test_the_safe_flows_example():
    x, optimizer = last(problems.wedge(), 300, SafeGradientFlow, 0.2, 1)
    close(x, [0.25, 0.25], 1e-6), close(optimizer.multipliers["ineq"], [0, 0.375], 1e-6)


def test_aug_pdg_converges_linearly():
    errors = np.array(problems.inverter_errors(0, 0.1, 0.1, 400))
    rates = np.log(errors[40::40] / errors[:-40:40])
    assert errors[-1] < 1e-9 and rates.max() < -2


def test_aug_pdg_reports_a_divergence():
    with pytest.raises(ValueError, match="diverged.*lower lr"):
        problems.inverter_errors(0, 5, 0.1, 400)


@pytest.mark.parametrize(
    ("method", "passes"), [((AugPDG, 0.1, 1), 1), ((PIPGD, 0.1, 0.1, 1, 1), 2)]
)
def test_backward_passes_do_not_grow_with_the_constraints(method, passes):
    x, calls = variable([1] * 300), []
    optimizer = method[0]([x], *method[1:])
    shared = x * 2
    shared.register_hook(lambda grad: calls.append(grad))
    optimizer.backward(shared.sum(), eq=shared.sin())
    optimizer.step()
    assert len(calls) == passes and all(grad.shape == x.shape for grad in calls)


@pytest.mark.parametrize("seed", range(2))
def test_lasso_agrees_with_cvxpy_and_has_exact_zeros(seed):
    problem, solution = problems.lasso(seed)
    x, _ = last(problem, 2000, PIPGD, 0.1, 0.2, 1, 1, prox.L1(1))
    close(x, solution, 1e-5)
    assert (x == 0).any() and (x == 0).tolist() == (np.abs(solution) < 1e-7).tolist()


def test_the_nonlinear_lasso():
    x, optimizer = last(problems.NONLINEAR_LASSO, 600, PIPGD, 0.1, 0.5, 10, 15, prox.L1(0.5))
    close(x, problems.NONLINEAR_OPTIMUM, 1e-7)
    close(optimizer.multipliers["eq"], [2.13274723, -0.88172301], 1e-7)


def test_pi_pgd_with_inequalities_and_a_prox_for_each_group():
    x, y = variable([1, 1]), variable([1, 1])
    groups = [
        {"params": [x], "prox": prox.L1(1)},
        {"params": [y], "prox": lambda v, _: v.clamp(max=0.5)},
    ]
    loss = lambda: 0.5 * (torch.cat([x, y]) - tensor([4, 0.5, 2, -1])).square().sum()
    optimizer = PIPGD(groups, 0.3, 0.5, 1, 1)
    run(optimizer, loss, ineq=lambda: torch.stack([x[0] - 2, y[1] - 5]), steps=400)
    close(torch.cat([x, y]), [2, 0, 0.5, -1], 1e-7)
    close(optimizer.multipliers["ineq"], [1, 0], 1e-7)


def test_entropic_transport_agrees_with_sinkhorn():
    close(*problems.transport(torch.rand(12, 12, dtype=torch.float64), 0.06, 1200), 1e-6)


@pytest.mark.parametrize(
    ("operator", "term"),
    [
        (prox.L1(0.7), lambda cp, x: 0.7 * cp.sum(cp.abs(x))),
        (prox.GroupLasso(3.0, dim=1), lambda cp, x: 3 * cp.sum(cp.norm(x, axis=1))),
        (prox.GroupLasso(0.7), lambda cp, x: 0.7 * cp.norm(x, "fro")),
        (prox.Box(-0.2, 0.5), lambda cp, x: cp.transforms.indicator([x >= -0.2, x <= 0.5])),
        (prox.NonNegative(), lambda cp, x: cp.transforms.indicator([x >= 0])),
    ],
)
def test_a_prox_solves_its_defining_problem(operator, term):
    import cvxpy as cp

    v, x = torch.randn(4, 3, dtype=torch.float64), cp.Variable((4, 3))
    cp.Problem(cp.Minimize(0.5 * term(cp, x) + 0.5 * cp.sum_squares(x - v.numpy()))).solve(
        "CLARABEL"
    )
    close(operator(v, 0.5), x.value, 1e-4)
