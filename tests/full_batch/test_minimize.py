"""`minimize` and the line search, against SciPy, closed forms and classic problems."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import classic_problems

import power_flow
from tests.shared.support import close, tensor, variable
from torch_fl import FLQuasiNewton, SafeGradientFlow, minimize, prox
from torch_fl._full_batch.minimize.step_size import _METHODS

searching = pytest.mark.parametrize("method", ["fl-quasi-newton", "fl-newton"])


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


@pytest.mark.parametrize("method", _METHODS)
@pytest.mark.slow
def test_every_method_with_no_step_size_and_bounds_that_always_hold(method):
    seen, lower, upper = [], tensor([-np.inf, 0, -1]), tensor([np.inf, 0.5, 3])

    def loss(x):
        seen.append(x.detach().clone())
        return 2 * (x - 2).square().sum()

    x0 = tensor([0, 7, 0])
    result = minimize(
        loss,
        x0,
        eq=lambda x: x[0] - x[2],
        ineq=lambda x: {"ball": x.square().sum() - 2.25},
        bounds=(lower, upper),
        method=method,
        max_iter=5000,
    )
    assert result.success and result.status == "ok" and result.kkt_gap <= 1e-6
    close(result.x, [1, 0.5, 1], 1e-5), close(result.multipliers["ball"], 2, 1e-4)
    close(result.fun, loss(result.x)), close(x0, [0, 7, 0])
    assert all(((lower <= x) & (x <= upper)).all() for x in seen) and result.nfev == len(seen) - 1


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([{}, {"history": 5}]), st.booleans())
@pytest.mark.slow
def test_random_convex_problems_agree_with_slsqp(seed, options, boxed):
    rng = np.random.default_rng(seed)
    a, b, c, d = (tensor(rng.normal(size=size)) for size in ((12, 8), 12, (3, 8), (2, 8)))
    loss = lambda x: (a @ x - 3 * b).exp().add(1).log().sum() + x.square().sum()
    ineq = lambda x: (c @ x).square() + c @ x - 0.1
    x0, bounds = rng.normal(size=8), (-0.3, 0.4) if boxed else None
    result = minimize(loss, x0, ineq=ineq, eq=lambda x: d @ x, bounds=bounds, options=options)
    expected = scipy.optimize.minimize(
        lambda x: float(loss(tensor(x))),
        0 * x0,
        jac="3-point",
        bounds=bounds and [bounds] * 8,
        constraints=[
            {"type": "ineq", "fun": lambda x: -ineq(tensor(x)).numpy()},
            {"type": "eq", "fun": lambda x: d.numpy() @ x},
        ],
        options={"ftol": 1e-12},
    )
    assert result.success
    close(result.x, expected.x, 1e-4)


@pytest.mark.parametrize(
    "name", ["BT7", "BT11", "HS6", "HS15", "HS33", "HS61", "HS71", "HS106", "HS116"]
)
@pytest.mark.slow
def test_classic_problems_through_numpy_functions(name):
    ours, ipopt = (
        classic_problems.solve(name, s) for s in (classic_problems.ours, classic_problems.ipopt)
    )
    assert ours.claimed and ours.violation <= 1e-6
    assert ours.objective <= ipopt.objective + 1e-4 * max(1, abs(ipopt.objective))


@searching
@pytest.mark.parametrize("case", ["case9", "case39"])
@pytest.mark.slow
def test_power_flow_agrees_with_runopf(method, case):
    result = power_flow.PowerFlow(case).solve(method)
    assert result.success and result.violation < 1e-6
    assert result.fun * power_flow.COST_UNIT == pytest.approx(power_flow.reference_cost(case), 1e-5)


@pytest.mark.parametrize("bounds", [None, (0, 0.6)])
@pytest.mark.slow
def test_many_variables_need_no_square_matrix(bounds):
    target = torch.rand(10, 20_000, dtype=torch.float64)
    scale = 1 + torch.rand_like(target)
    result = minimize(
        lambda x: (scale * (x - target).square()).sum() / 2,
        0 * target,
        eq=lambda x: x.mean(1) - 0.3,
        bounds=bounds,
    )
    shift = result.multipliers["eq"][:, None] / 20_000 / scale
    assert result.success
    close(result.x, (target - shift).clamp(*bounds or (-9, 9)), 1e-6)


@searching
def test_a_nan_at_a_trial_point_shortens_the_step(method):
    values = []
    result = minimize(lambda x: values.append(10 * x - x.log()) or values[-1], [3.0], method=method)
    assert result.success and any(value.isnan() for value in values)
    close(result.x, [0.1], 1e-6)


@searching
def test_the_second_order_correction_keeps_full_steps_on_a_circle(method):
    """The example of the Maratos effect, in which a full step raises the merit function."""
    loss = lambda x: 2 * (x.square().sum() - 1) - x[0]
    start = [np.cos(0.3), np.sin(0.3)]
    result = minimize(loss, start, eq=lambda x: x.square().sum() - 1, method=method, tol=1e-7)
    assert result.success and result.nit <= 7


INFEASIBLE = {
    "linear": {"ineq": lambda x: torch.stack([x[0], 1 - x[0]])},
    "square": {"eq": lambda x: x.square().sum() + 1},
    "discs": {"ineq": lambda x: (x[0] - tensor([-2, 2])).square() + x[1] ** 2 - 1},
    "box": {"eq": lambda x: x.sum() - 5, "bounds": (-1, 1)},
    "disc and line": {"ineq": lambda x: x.square().sum() - 1, "eq": lambda x: x.sum() - 4},
}


@searching
@pytest.mark.parametrize("case", INFEASIBLE)
@pytest.mark.slow
def test_infeasible(method, case):
    result = minimize(
        lambda x: (x - 1).square().sum(), [0.3, 0.8], method=method, **INFEASIBLE[case]
    )
    assert (result.success, result.status) == (False, "infeasible") and result.x.norm() < 3


@searching
def test_a_start_where_the_constraint_has_no_gradient(method):
    result = minimize(
        lambda x: x.square() @ tensor([1, 2]), [0, 0], eq=lambda x: x @ x - 1, method=method
    )
    assert result.success
    close(result.x.abs(), [1, 0], 1e-5)


@searching
@pytest.mark.parametrize(
    "loss", [lambda x: -x.sum(), lambda x: -(x[0] ** 2), lambda x: -x[0].exp()]
)
@pytest.mark.parametrize(
    "constraints", [{}, {"eq": lambda x: x[0] - 2 * x[1]}, {"ineq": lambda x: x[1] - 3}]
)
@pytest.mark.slow
def test_unbounded(method, loss, constraints):
    assert minimize(loss, [1, 1], method=method, **constraints).status == "unbounded"


def test_the_other_endings_have_their_own_status_and_message():
    def stop(x):
        raise StopIteration

    kinked = lambda x: (x - 0.3).abs().sum() + (x - 0.3).sum() / 2
    results = {
        "ok": minimize(rosenbrock, [-1.2, 1]),
        "max_iter": minimize(rosenbrock, [-1.2, 1], max_iter=3),
        "stalled": minimize(kinked, [1, 2]),
        "stopped": minimize(rosenbrock, [-1.2, 1], callback=stop),
    }
    assert all(r.status == key and r.success == (key == "ok") for key, r in results.items())
    assert len({result.message for result in results.values()}) == 4
    assert results["max_iter"].nit == 3
    close(results["stopped"].fun, rosenbrock(results["stopped"].x))


def test_a_step_that_bounces_across_a_parabola_is_shortened():
    result = minimize(lambda x: (x[0] - 3) ** 2, [1], method="fl-proximal")
    assert result.success
    close(result.x, [3], 1e-5)


def test_options_reach_the_optimizer():
    result = minimize(
        lambda x: (x - tensor([3, 0.2])).square().sum() / 2,
        [1, 1],
        method="pi-pgd",
        options={"prox": prox.L1(1)},
    )
    close(result.x, [2, 0], 1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "slsqp"}, "Unknown method"),
        ({"x0": [np.nan]}, "x0 must be finite"),
        ({"bounds": (1, 0)}, "lower <= upper"),
        ({"options": {"bounds": (0, 1)}}, "argument of their own: bounds="),
        ({"options": {"bounds": (0, 1)}, "bounds": (0, 2)}, "argument of their own: bounds="),
        ({"tol": 0}, "tol > 0"),
        ({"ineq": torch.zeros(1)}, "ineq must be a function"),
        ({"fun": lambda x: x.log().sum(), "x0": [-1.0]}, "NaN or inf in the value of the loss"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(**{"fun": rosenbrock, "x0": [0, 0]} | arguments)


def test_a_closure_may_call_plain_backward():
    x = variable([-1.2, 1])
    optimizer = FLQuasiNewton([x])

    def closure():
        optimizer.zero_grad()
        (loss := rosenbrock(x)).backward()
        return loss

    for _ in range(80):
        optimizer.step(closure)
    close(x, [1, 1], 1e-6)


@pytest.mark.parametrize("make", [FLQuasiNewton, lambda p: SafeGradientFlow(p, 0.1, 1)])
def test_an_error_at_a_trial_point_undoes_the_move(make):
    x = variable([1, 2])
    optimizer = make([x])

    def closure():
        if x[0] != 1:
            raise KeyboardInterrupt
        optimizer.backward(x.square().sum(), ineq=x - 5)

    with pytest.raises(KeyboardInterrupt):
        optimizer.step(closure)
    close(x, [1, 2], 0)
    assert optimizer.report().status == "not_started"
