"""Every optimizer inside the loops that people write."""

import gc
import weakref
from itertools import islice

import pytest
import torch
from torch.optim import lr_scheduler

from tests.shared.every_optimizer import (
    TABLE,
    assert_same,
    batch,
    drift,
    enough,
    every,
    fresh,
    network,
    problem,
    train,
    weights,
)
from tests.shared.support import close, run, tensor, variable
from torch_fl import Constraint

SCHEDULES = {
    "step": lambda o: lr_scheduler.StepLR(o, 2, 0.5),
    "cosine": lambda o: lr_scheduler.CosineAnnealingLR(o, 5),
    "warm-up": lambda o: lr_scheduler.LambdaLR(o, lambda t: min(t / 4, 1)),
    "one cycle": lambda o: lr_scheduler.OneCycleLR(
        o,
        o.defaults["lr"],
        total_steps=10,
        cycle_momentum=bool({"betas", "momentum"} & set(o.defaults)),
    ),
}


@every
@pytest.mark.slow
def test_it_converges_to_a_kkt_point(name):
    x = variable([3, 0, 2])
    optimizer = TABLE[name]([x], **({"prox": None} if name == "PIPGD" else {}))
    ineq = lambda: {"ball": x.square().sum() - 3, "far": x[0] - 50}
    loss = lambda: 0.5 * (x - tensor([2, 2, 0])).square().sum()
    run(optimizer, loss, ineq=ineq, eq=lambda: x[2] - 1, steps=enough(name, 1500))
    tol = 1e-6 if name == "FLAdam" else 1e-4
    close(x, [1, 1, 1], tol)
    close(
        torch.stack([optimizer.multipliers[k] for k in ("ball", "far", "eq")]),
        [0.5, 0, -2],
        10 * tol,
    )
    assert optimizer.report().kkt_gap < 10 * tol


@every
@pytest.mark.long
def test_an_impossible_problem_is_reported_once_and_stays_finite(name):
    x = variable([3, 1])
    optimizer = TABLE[name]([x])
    with pytest.warns(RuntimeWarning, match="Infeasible") as caught:
        ineq = lambda: torch.stack([x[0], 1 - x[0]])
        run(optimizer, lambda: x.square().sum(), ineq=ineq, steps=enough(name, 1200))
    assert len(caught) == 1 and optimizer.report().status == "infeasible"
    assert -0.01 < x[0] < 1.01 and optimizer.multipliers["ineq"].abs().max() < 1e4


@every
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.slow
def test_a_scheduler_equals_setting_the_rates_by_hand(name, schedule):
    model, optimizer = fresh(name)
    scheduler, seen = SCHEDULES[schedule](optimizer), []

    def note():
        seen.append({k: v for k, v in optimizer.param_groups[0].items() if k != "params"})

    note()
    scheduled = train(model, optimizer, after=lambda: (scheduler.step(), note()))
    model, optimizer = fresh(name)
    for settings in seen[:-1]:
        optimizer.param_groups[0].update(settings)
        by_hand = train(model, optimizer, 1)
    assert_same(scheduled, by_hand)
    assert not torch.equal(scheduled, train(*fresh(name)))


@every
def test_nothing_moves_at_a_learning_rate_of_zero(name):
    model, optimizer = fresh(name)
    before = train(model, optimizer, 3)
    optimizer.param_groups[0]["lr"] = 0.0
    assert_same(train(model, optimizer, 3), before)
    assert optimizer.report().status == "ok"


@every
def test_gradient_accumulation(name):
    if name == "AugPDG":
        with pytest.raises(ValueError, match="cannot accumulate"):
            train(*fresh(name), parts=4)
    else:  # FLAdam has to weigh the first parts before it has seen the last; it moves by 0.12
        tolerance = 0.01 if name == "FLAdam" else drift(name)
        close(train(*fresh(name), 12, parts=4), train(*fresh(name), 12), tolerance)


def test_newton_accumulates_with_no_closure():
    ends = []
    for parts in (1, 4):
        model, optimizer = fresh("FLNewton")
        for chunk in zip(*(t.chunk(parts) for t in batch()), strict=True):
            loss, constraints = problem(model, *chunk, share=1 / parts)
            optimizer.backward(loss, **constraints)
        optimizer.step()
        ends.append(weights(model))
    close(*ends, drift("FLNewton"))


@every
def test_calls_with_different_constraints_add_up(name):
    model, optimizer = fresh(name)

    def closure():
        optimizer.zero_grad()
        for kind in ("ineq", "eq"):
            loss, constraints = problem(model, *batch())
            optimizer.backward(loss / 2, **{kind: constraints[kind]})

    for _ in range(12):
        optimizer.step(closure)
    close(weights(model), train(*fresh(name), 12), drift(name))


@every
def test_grad_holds_the_lagrangians_gradient_and_clipping_sees_it(name):
    model, optimizer = fresh(name)
    clip = lambda limit: torch.nn.utils.clip_grad_norm_(model.parameters(), limit)
    close(train(model, optimizer, between=lambda: clip(1e9)), train(*fresh(name)))
    if name == "FLAdam":  # from here on it aims at 0
        optimizer.param_groups[0]["gain"] = 1.0
        train(model, optimizer, 20)
    loss, constraints = problem(model, *batch())
    values = constraints["ineq"] | {"eq": constraints["eq"]}
    multipliers = optimizer.multipliers
    if name == "AugPDG":
        multipliers = {key: multipliers[key] + values[key].detach() for key in values}
        multipliers["limits"].clamp_(min=0)
    if name == "FLAdam":  # its proportional term is 0 where the values are
        zeros = {key: Constraint(h, measured=0 * h) for key, h in values.items()}
        constraints = {"eq": zeros.pop("eq"), "ineq": zeros}
        assert multipliers["eq"] != 0
    lagrangian = loss + sum((multipliers[key] * values[key]).sum() for key in values)
    expected = torch.autograd.grad(lagrangian, list(model.parameters()), retain_graph=True)
    optimizer.zero_grad()
    optimizer.backward(loss, **constraints)
    for p, gradient in zip(model.parameters(), expected, strict=True):
        close(p.grad, gradient)
    model, optimizer = fresh(name)
    assert not torch.allclose(
        train(model, optimizer, between=lambda: clip(0.01)), train(*fresh(name))
    )


@every
@pytest.mark.parametrize("set_to_none", [True, False])
def test_model_zero_grad_forgets_a_step_that_was_skipped(name, set_to_none):
    model, optimizer = fresh(name)

    def abandon():
        model.zero_grad(set_to_none)
        loss, constraints = problem(model, *batch(size=5))
        optimizer.backward(loss, **constraints)

    ended = train(model, optimizer, zero=lambda: model.zero_grad(set_to_none), after=abandon)
    assert_same(ended, train(*fresh(name)))


@pytest.mark.parametrize("set_to_none", [True, False])
def test_a_plain_backward_after_a_skipped_step_is_unconstrained(set_to_none):
    layer = torch.nn.ParameterList([variable([1, 1])])
    optimizer = TABLE["FLProximal"](layer.parameters())
    optimizer.backward(layer[0].sum(), eq=layer[0] - 9)
    layer.zero_grad(set_to_none)
    layer[0].sum().backward()
    optimizer.step()
    close(layer[0], [0.95, 0.95])


@every
def test_a_group_added_later_equals_one_thawed_later(name):
    ends = []
    for add in (True, False):
        model = network()
        model[2].requires_grad_(False)
        groups = [{"params": list(layer.parameters())} for layer in (model[0], model[2])]
        optimizer, frozen = TABLE[name](groups[:1] if add else groups), weights(model[2])
        train(model, optimizer, 3)
        assert_same(weights(model[2]), frozen)
        model[2].requires_grad_(True)
        if add:
            optimizer.add_param_group(groups[1])
        ends.append(train(model, optimizer, 3))
        assert not torch.equal(weights(model[2]), frozen)
    assert_same(*ends)


@every
def test_unused_parameters_and_empty_constraints_change_nothing(name):
    x, y, unused = variable([2, 1]), variable([2, 1]), variable([0, 0])
    run(TABLE[name]([x]), lambda: x.square().sum(), eq=lambda: x.sum() - 1, steps=2)
    more = {"eq": lambda: y.sum() - 1, "ineq": lambda: [y[:0], torch.zeros(0, 3)]}
    optimizer = TABLE[name]([y, unused])
    run(optimizer, lambda: y.square().sum(), **more, steps=2)
    close(x, y), close(unused, [0, 0], 0)
    assert optimizer.multipliers["ineq[1]"].shape == (0, 3)


@every
def test_an_empty_first_group(name):
    model = network()
    optimizer = TABLE[name]([{"params": []}, {"params": list(model.parameters())}])
    assert_same(train(model, optimizer), train(*fresh(name)))
    optimizer.load_state_dict(optimizer.state_dict())
    assert set(optimizer.multipliers) == {"limits", "eq"}


@every
@pytest.mark.slow
def test_constraints_appear_and_vanish(name):
    x = variable([2, 2])
    optimizer = TABLE[name]([x])
    for names in ("", "a", "ab", "b", "", "ba"):
        eq = lambda names=names: {key: x["ab".index(key)] - 1 for key in names}
        run(optimizer, lambda: x.square().sum(), eq=eq, steps=2)
        assert list(optimizer.multipliers) == list(names)
    run(optimizer, lambda: x.square().sum(), eq=eq, steps=enough(name, 600))
    close(x, [1, 1], 2e-4)


@every
def test_an_unobserved_multiplier_holds(name):
    x = variable([2, 2])
    optimizer = TABLE[name]([x])
    run(optimizer, lambda: (x - 3).square().sum(), ineq=lambda: x - 1, steps=5)
    held = optimizer.multipliers["ineq"][1]
    values = lambda: torch.stack([x[0] - 1, x[:0].mean()])
    partly = lambda: Constraint(values(), observed=torch.tensor([True, False]))
    run(optimizer, lambda: (x - 3).square().sum(), ineq=partly, steps=5)
    assert optimizer.multipliers["ineq"][1] == held > 0


@every
def test_step_hooks_fire_once(name):
    model, optimizer = fresh(name)
    calls = []
    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(lambda *_: calls.append("after"))
    assert_same(train(model, optimizer, 2), train(*fresh(name), 2))
    assert calls == ["before", "after"] * 2


@every
def test_no_graph_outlives_its_step(name):
    class Saved:
        def __init__(self, tensor):
            self.tensor = tensor.detach()
            alive.add(self)

    alive = weakref.WeakSet()
    model, optimizer = fresh(name)
    gc.disable()
    try:
        with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
            train(model, optimizer, 2, between=lambda: None)
            assert not alive
            kept = model(batch()[0])
            assert alive and kept.requires_grad
    finally:
        gc.enable()


def reachable(root):
    """How many objects, and how many bytes of arrays, hang on `root`."""
    seen, stack, size = {}, [root], 0
    while stack:
        item = stack.pop()
        if id(item) in seen or isinstance(item, type) or callable(item):
            continue
        seen[id(item)] = item
        size += getattr(item, "nbytes", 0)
        stack.extend(gc.get_referents(item))
    return len(seen), size


@every
@pytest.mark.slow
def test_memory_stays_flat(name):
    """An object kept once in 20 steps, or a number once in 32, would show."""
    x, targets = variable([2, 1]), iter(torch.rand(1000, 2, dtype=torch.float64) + 1)
    optimizer, sizes = TABLE[name]([x]), []
    for steps in (100, 900):
        for target in islice(targets, steps):
            run(optimizer, lambda t=target: (x - t).square().sum(), eq=lambda: x.sum() - 1)
        sizes.append(reachable([vars(optimizer), x._backward_hooks]))
    assert sizes[1][0] <= sizes[0][0] + 40 and sizes[1][1] <= sizes[0][1] + 200
