"""FLGaussNewton's checkpoints and bad input. It takes residuals, so the shared checks omit it."""

import copy
import pickle
from pathlib import Path

import pytest
import torch

from tests.core.test_bad_input import BAD
from tests.core.test_checkpoints import through_a_file
from tests.shared.every_optimizer import assert_same, batch, drift, network, problem, weights
from tests.shared.support import close, variable
from torch_fl import FLGaussNewton

SAVED = Path(__file__).parents[1] / "checkpoints" / "format_5_gauss_newton.pt"


def cusp(out):
    """Its slope is infinite. The shared `kink` has a subgradient of 0, which a fit accepts."""
    return (out - out.detach()).sum().sqrt()


def fresh(dtype=torch.float64, **options):
    model = network(dtype)
    return model, FLGaussNewton(model.parameters(), **options)


def train(model, optimizer, steps=4, change=lambda residuals, constraints: residuals):
    x, y = batch(next(model.parameters()).dtype)

    def closure():
        optimizer.zero_grad()
        constraints = problem(model, x, y)[1]
        optimizer.backward(change(model(x) - y, constraints), **constraints)

    for _ in range(steps):
        optimizer.step(closure)
    return weights(model)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_reloaded_or_copied_run_continues_bit_for_bit(dtype):
    first, second = fresh(dtype), fresh(dtype)
    train(*first, 8)
    for part, other in zip(first, second, strict=True):
        other.load_state_dict(through_a_file(part.state_dict()))
    copies = [second, copy.deepcopy(first), pickle.loads(pickle.dumps(first))]
    expected = train(*first)
    for pair in copies:
        assert_same(train(*pair), expected)


def loaded(version):
    saved = torch.load(SAVED.with_name(f"format_{version}_gauss_newton.pt"))
    model, optimizer = fresh()
    model.load_state_dict(saved["model"])
    optimizer.load_state_dict(saved["optimizer"])
    assert_same(optimizer.multipliers, saved["multipliers"])
    return saved, model, optimizer


@pytest.mark.parametrize("version", [4, 5])
def test_a_saved_checkpoint_loads_whole(version):
    saved, model, optimizer = loaded(version)
    close(train(model, optimizer, 2), saved["two steps later"], drift("FLGaussNewton"))


def test_format_3_goes_on_from_its_state_in_the_parameters_own_units():
    saved, model, optimizer = loaded(3)
    assert {"damping", "stiffness"} <= optimizer._run.history.method.keys()
    train(model, optimizer, 1)
    start = optimizer.report().kkt_gap
    train(model, optimizer, 20)
    assert optimizer.report().kkt_gap < start / 20


def assert_refused_with_nothing_changed(change, message):
    model, optimizer = fresh()
    before, state = train(model, optimizer), copy.deepcopy(optimizer.state_dict())
    with pytest.raises((TypeError, ValueError), match=message):
        train(model, optimizer, 1, change)
    assert_same(weights(model), before)
    assert_same(optimizer.state_dict(), state)
    assert_same(train(model, optimizer), train(*fresh(), 8))


@pytest.mark.parametrize("case", BAD)
@pytest.mark.slow
def test_a_bad_constraint_is_named_and_changes_nothing(case):
    make, message = BAD[case]
    make = cusp if case == "NaN gradient" else make

    def change(residuals, constraints):
        constraints["ineq"] = {"bad": make(residuals)}
        return residuals

    assert_refused_with_nothing_changed(change, message)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda r: r.square().mean(), "looks like a loss"),
        (lambda r: [r, r], "torch.cat"),
        (lambda r: r[:0], "no residuals"),
        (lambda r: r * 1j, "view_as_real"),
        (lambda r: r.detach(), "no gradient|do not depend"),
        (lambda r: variable([1, 2]) * 2, "no gradient|do not depend"),
        (lambda r: r / 0, "NaN or inf"),
        (lambda r: r + cusp(r), "gradient of the residuals"),
    ],
)
def test_bad_residuals_are_named_and_change_nothing(make, message):
    assert_refused_with_nothing_changed(lambda residuals, _: make(residuals), message)


def test_a_closure_that_does_not_repeat_itself_is_refused():
    own = torch.Generator().manual_seed(0)
    with pytest.raises(ValueError, match="outside the closure"):
        train(*fresh(), 1, lambda r, _: r + torch.randn(r.shape, generator=own))
    sizes = iter(range(9, 0, -1))
    with pytest.raises(ValueError, match="outside the closure"):
        train(*fresh(), 1, lambda r, _: r[: next(sizes)])


def test_it_needs_a_closure_and_its_own_backward():
    x = variable([1, 2])
    optimizer = FLGaussNewton([x])
    optimizer.backward(x - 3)
    with pytest.raises(ValueError, match=r"step\(closure\)"):
        optimizer.step()

    def closure():
        optimizer.zero_grad()
        (loss := x.square().sum()).backward()
        return loss

    with pytest.raises(ValueError, match="in place of loss.backward"):
        optimizer.step(closure)
    close(x, [1, 2], 0)


@pytest.mark.parametrize("mistake", ["penalty after", "penalty before", "clipping", "no zero_grad"])
def test_a_gradient_that_bypasses_the_residuals_is_refused_with_nothing_changed(mistake):
    x = variable([1, 2])
    optimizer = FLGaussNewton([x])

    def closure(mistake=None):
        if mistake != "no zero_grad":
            optimizer.zero_grad()
        if mistake == "penalty before":
            x.square().sum().backward()
        optimizer.backward(x.exp() - 3)
        if mistake == "penalty after":
            x.square().sum().backward()
        if mistake == "clipping":
            torch.nn.utils.clip_grad_norm_([x], 1e-3)

    optimizer.step(closure)
    before = copy.deepcopy((x.detach(), optimizer.state_dict()))
    with pytest.raises(ValueError, match="more residuals"):
        optimizer.step(lambda: closure(mistake))
    assert_same((x.detach(), optimizer.state_dict()), before)
    for _ in range(10):
        optimizer.step(closure)
    close(x.exp(), [3, 3])


def test_a_gradient_that_underflows_is_not_taken_for_a_penalty():
    x = torch.ones(2, dtype=torch.float16, requires_grad=True)
    optimizer = FLGaussNewton([x])

    def closure():
        optimizer.zero_grad()
        optimizer.backward(1e-4 * (x.float() - 2))

    optimizer.step(closure)
    assert not x.grad.any() and (x > 1.5).all()


def test_a_nonfinite_step_can_be_skipped():
    model, optimizer = fresh(nonfinite="skip")
    train(model, optimizer)
    train(model, optimizer, 1, lambda residuals, _: residuals / 0)
    assert optimizer.report().status == "skipped"
    assert_same(train(model, optimizer), train(*fresh(), 8))


def test_a_group_with_no_rate_stays_where_it_is():
    model = network()
    groups = [{"params": model[0].parameters(), "lr": 0}, {"params": model[2].parameters()}]
    moved = train(model, FLGaussNewton(groups)) != weights(network())
    assert not moved[:25].any() and moved[25:].all()


def test_a_jacobian_over_the_limit_is_refused_before_it_is_allocated():
    x = torch.zeros(10**7, requires_grad=True)  # with 20,000 rows: 800 GB
    with pytest.raises(ValueError, match="20000 x 10000000 Jacobian.*fewer points.*memory_limit"):
        FLGaussNewton([x]).backward(x[:20000])


if __name__ == "__main__":  # writes the checkpoint of a new format version
    model, optimizer = fresh()
    train(model, optimizer)
    state = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
    contents = copy.deepcopy(state) | {"multipliers": optimizer.multipliers}
    with SAVED.open("xb") as file:
        torch.save(contents | {"two steps later": train(model, optimizer, 2)}, file)
