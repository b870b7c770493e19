"""FLAdam with many constraints: indexed ones, what it stores, and what it reads from the device."""

import copy
import pickle

import pytest
import torch
from scipy.optimize import minimize

from tests.shared.every_optimizer import TABLE, assert_same, drift, fresh, weights
from tests.shared.support import close, cosine, run, variable
from torch_fl import Constraint, FLAdam


def separable(size=200):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(size, 5, generator=generator, dtype=torch.float64)
    return x + (0.5 * x[:, :1].sign()) * torch.eye(5)[0], x[:, 0].sign()


def widest_margin(x, y, epochs=150, **options):
    """Shuffled batches, of which the last is shorter."""
    w = variable([0.0] * 5)
    batches = [rows for _ in range(epochs) for rows in torch.randperm(len(x)).split(32)]
    optimizer, queue = FLAdam([w], 0.03), iter(batches)

    def evaluate():
        rows = next(queue)
        margins = Constraint(1 - y[rows] * (x[rows] @ w), index=rows, size=len(x), **options)
        return w @ w, {"ineq": {"margins": margins}}

    cosine(optimizer, len(batches), evaluate)
    return w.detach(), optimizer.multipliers["margins"]


def test_a_bound_for_each_sample_agrees_with_slsqp():
    x, y = separable()
    w, multipliers = widest_margin(x, y)
    rows = (y[:, None] * x).numpy()
    margins = {"type": "ineq", "fun": lambda w: rows @ w - 1}
    best = minimize(lambda w: w @ w, [1, 0, 0, 0, 0], constraints=margins)
    close(w, best.x, 0.06)
    assert multipliers.shape == (200,) and not multipliers[rows @ best.x > 1.5].any()


def test_mislabelled_samples_give_way_and_have_the_largest_multipliers():
    x, y = separable()
    y[:6] *= -1
    w, multipliers = widest_margin(x, y, may_miss=0.05)
    assert ((y * (x @ w)) < 0.9).sum() <= 0.08 * len(x) and w[0] > 1
    assert set(range(6)) <= set(multipliers.topk(10).indices.tolist())


def samples_step(model, optimizer, rows, parts=1, size=50):
    x = torch.arange(200.0, dtype=torch.float64).view(50, 4).sin()
    optimizer.zero_grad()
    for part in rows.chunk(parts):
        out = model(x[part])
        floor = Constraint(0.5 - out[:, 0], index=part, size=size)
        optimizer.backward(out.square().mean() / parts, ineq=floor / parts, eq=out[0, 1] * 0)
    optimizer.step()


def test_accumulation_with_repeated_indices_equals_the_whole_batch():
    ends, batches = [], torch.randint(50, (30, 24))
    for parts in (1, 4):
        model, optimizer = fresh("FLAdam")
        for rows in batches:
            samples_step(model, optimizer, rows, parts)
        ends.append(torch.cat([weights(model), optimizer.multipliers["ineq"] / parts]))
    close(*ends, drift("FLAdam"))
    assert ends[0][-50:].any()


@pytest.mark.parametrize("pickled", [False, True])
def test_an_indexed_run_resumes_bit_for_bit(pickled, tmp_path):
    (model, optimizer), batches = fresh("FLAdam"), torch.randint(50, (2, 12, 8))
    for rows in batches[0]:
        samples_step(model, optimizer, rows)
    torch.save(optimizer.state_dict(), tmp_path / "saved.pt")
    other = fresh("FLAdam", copy.deepcopy(model))
    other[1].load_state_dict(torch.load(tmp_path / "saved.pt", weights_only=True))
    other = pickle.loads(pickle.dumps((model, optimizer))) if pickled else other
    for rows in batches[1]:
        samples_step(model, optimizer, rows), samples_step(*other, rows)
    assert_same(other[1].state_dict(), optimizer.state_dict())
    assert_same(weights(other[0]), weights(model))


def test_unobserved_samples_may_be_padding():
    x = variable([0, 0])
    optimizer, observed = FLAdam([x], 0.01), torch.tensor([True, False])
    floor = lambda: Constraint(1 - x, index=[3, -100], size=5, observed=observed)
    run(optimizer, lambda: (x + 1).square().sum(), ineq=floor, steps=20)
    assert optimizer.multipliers["ineq"].nonzero().tolist() == [[3]]
    assert optimizer.report().violation == pytest.approx(1 - x[0].item(), abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"index": [0, 50], "size": 50}, "'ineq' has the index 50, out of range"),
        ({"index": [-1, 0], "size": 50}, "'ineq' has the index -1"),
        ({"index": [0.0, 1.0], "size": 50}, "'ineq' must hold integers"),
        ({"index": [0], "size": 50}, "'ineq' has shape"),
        ({"index": [0, 1]}, "'ineq' has an index, so it needs size="),
        ({"index": [0, 1], "size": 60}, "'ineq' changed shape"),
        ({"index": [0, 1], "size": 50, "measured": [0, torch.nan]}, "value of constraint 'ineq'"),
        ({"index": [0, 1], "size": 50, "may_miss": 1}, "may_miss"),
        ({"size": 50}, "pass index="),
    ],
)
def test_a_bad_index_is_named_and_changes_nothing(options, message):
    model, optimizer = fresh("FLAdam")
    samples_step(model, optimizer, torch.arange(8))
    before, out = copy.deepcopy(optimizer.state_dict()), model(torch.ones(4).double())
    with pytest.raises((TypeError, ValueError), match=message):
        run(optimizer, out.sum, ineq=lambda: Constraint(out, **options))
    assert_same(optimizer.state_dict(), before)


@pytest.mark.parametrize("name", [name for name in TABLE if name != "FLAdam"])
def test_other_optimizers_refuse_an_index_by_name(name):
    with pytest.raises(ValueError, match="'ineq' has an index, which only FLAdam takes"):
        samples_step(*fresh(name), torch.arange(8))


def bytes_in(state):
    if isinstance(state, (dict, list, tuple)):
        return sum(map(bytes_in, state.values() if isinstance(state, dict) else state))
    return state.nbytes if torch.is_tensor(state) else len(str(state))


def test_the_state_holds_no_rows():
    x = torch.zeros(100_000, requires_grad=True)
    optimizer = FLAdam([x], memory_limit=1e6)
    run(optimizer, lambda: (x + 1).square().sum(), ineq=lambda: 0.01 - x[:2000], steps=200)
    assert bytes_in(optimizer.state_dict()) < 2 * x.nbytes + 26 * 8 * 2000
    assert (x[:2000] - 0.01).abs().max() < 5e-4


def test_a_nan_found_after_the_pass_leaves_no_gradient():
    x = variable([1, 2])
    with pytest.raises(ValueError, match="value of constraint 'ineq'"):
        FLAdam([x]).backward(x.sum(), ineq=(-x).sqrt())
    assert x.grad is None


def test_a_gradient_spoilt_after_backward_is_still_caught():
    x = variable([1, 2])
    optimizer = FLAdam([x])
    optimizer.backward(x.sum(), ineq=x - 1)
    x.grad.mul_(torch.nan)
    with pytest.raises(ValueError, match="gradient of the loss"):
        optimizer.step()
    close(x, [1, 2], 0)
