"""Bad input gets an error that names its cause, and changes nothing."""

import copy
import math

import pytest
import torch

import torch_fl
from tests.shared.every_optimizer import (
    TABLE,
    assert_same,
    batch,
    every,
    fresh,
    problem,
    train,
    weights,
)
from tests.shared.support import close, run, variable
from torch_fl import Constraint


def kink(out):
    return (out - out.detach()).square().sum().sqrt()


BAD = {
    "empty group": (lambda out: out[:0].mean(), "NaN or inf in the value of constraint 'bad'"),
    "infinite": (lambda out: out.sum() / 0, "NaN or inf in the value of constraint 'bad'"),
    "NaN measured": (lambda out: Constraint(out.sum(), measured=math.nan), "constraint 'bad'"),
    "NaN gradient": (kink, "NaN or inf in the gradient of .*'bad'"),
    "threshold": (lambda out: (out > 0).double().mean(), "'bad' has no gradient.*measured="),
    "other graph": (lambda out: variable(1.0) * 2, "'bad' has no gradient.*measured="),
    "float": (lambda out: out.sum().item(), "'bad' is a float"),
    "gain": (lambda out: Constraint(out.sum(), gain=-1), "gain of constraint 'bad'"),
    "measured shape": (lambda out: Constraint(out[0], measured=1.0), "'bad' has shape"),
    "observed shape": (lambda out: Constraint(out[0], observed=torch.ones(3)), "'bad' has shape"),
    "twice": (lambda out: {"eq": out.sum()}, "'eq' is used twice"),
    "reshaped": (lambda out: {"limits": out[:3, 0]}, "'limits' changed shape"),
}


@every
@pytest.mark.parametrize("case", BAD)
@pytest.mark.slow
def test_a_bad_constraint_is_named_and_changes_nothing(name, case):
    model, optimizer = fresh(name)
    before, state = train(model, optimizer, 3), copy.deepcopy(optimizer.state_dict())
    make, message = BAD[case]

    def closure():
        optimizer.zero_grad()
        loss, constraints = problem(model, *batch())
        optimizer.backward(loss, ineq={"bad": make(model(batch()[0]))}, eq=constraints["eq"])

    with pytest.raises((TypeError, ValueError), match=message):
        optimizer.step(closure)
    assert_same(weights(model), before)
    assert_same(optimizer.state_dict(), state)
    assert_same(train(model, optimizer, 3), train(*fresh(name), 6))


def test_only_the_constraint_with_the_bad_gradient_is_named():
    x = variable([1, 2])
    with pytest.raises(ValueError, match="gradient of constraint 'bad'\\."):
        torch_fl.FLProximal([x], 0.1).backward(x.sum(), ineq={"good": x - 3, "bad": kink(x)})
    assert x.grad is None


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda x: x, "must be a scalar"),
        (lambda x: 1.0, "loss is a float"),
        (lambda x: x.sum().detach(), "loss has no gradient"),
        (lambda x: x.sum() * math.nan, "value of the loss"),
        (kink, "gradient of the loss"),
    ],
)
def test_a_bad_loss(loss, message):
    x = variable([1, 2])
    with pytest.raises((TypeError, ValueError), match=message):
        run(torch_fl.FLProximal([x], 0.1), lambda: loss(x), ineq=lambda: x - 1)
    close(x, [1, 2], 0)


@every
@pytest.mark.parametrize("make", [lambda out: out[:0].mean(), kink])
def test_nonfinite_steps_can_be_skipped(name, make):
    model, optimizer = fresh(name, nonfinite="skip")
    train(model, optimizer, 3)
    run(optimizer, lambda: problem(model, *batch())[0], ineq=lambda: make(model(batch()[0])))
    assert optimizer.report().status == "skipped"
    assert_same(train(model, optimizer, 3), train(*fresh(name), 6))


@pytest.mark.parametrize(
    ("name", "setting"),
    [(name, {"lr": -1}) for name in TABLE]
    + [
        ("FLProximal", {"lr": math.nan}),
        ("FLProximal", {"gain": 0}),
        ("FLProximal", {"gain": 2}),
        ("FLProximal", {"nonfinite": "ignore"}),
        ("FLProximal", {"memory_limit": 0}),
        ("FLProximal", {"bounds": (1, 0)}),
        ("FLProximal", {"bounds": (torch.zeros(7), None)}),
        ("FLProximal", {"process_group": "world"}),
        ("FLMomentum", {"momentum": 1}),
        ("FLAdam", {"betas": (0.9, 1.0)}),
        ("FLAdam", {"refresh_every": 5}),
        ("FLAdam", {"capturable": True}),
        ("FLAdam", {"differentiable": True}),
        ("FLAdam", {"bounds": (1, 0)}),
        ("FLNewton", {"hessian": "exact"}),
        ("FLPI", {"inverse": "lu"}),
        ("AugPDG", {"rho": 0.001}),
        ("PIPGD", {"prox": 0.5}),
    ],
)
def test_an_invalid_setting_is_named(name, setting):
    with pytest.raises((TypeError, ValueError), match=next(iter(setting))):
        fresh(name, **setting)


def test_a_refused_group_is_not_added():
    _, optimizer = fresh("FLProximal")
    with pytest.raises(ValueError, match="same in all parameter groups"):
        optimizer.add_param_group({"params": [variable(1.0)], "gain": 0.9})
    assert len(optimizer.param_groups) == 1


@pytest.mark.parametrize("name", ["FLProximal", "FLPI"])
def test_a_jacobian_over_the_limit_is_refused_before_it_is_allocated(name):
    x = torch.zeros(10**7, requires_grad=True)  # with 20,000 rows: 800 GB
    with pytest.raises(ValueError, match="20000 x 10000000 Jacobian.*AugPDG.*memory_limit"):
        TABLE[name]([x]).backward(x.sum(), ineq=x[:20000])
    with pytest.raises(ValueError, match="memory limit of 500"):
        train(*fresh(name, memory_limit=500))
