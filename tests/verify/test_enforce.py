"""`enforce`, against SciPy's projections and counts that are made by hand."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize
from torch import nn, optim
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, TensorDataset

from tests.shared.every_optimizer import assert_same
from tests.shared.support import close, tensor, variable
from torch_fl import Constraint, FLAdam, Lagrangian, check, enforce, fairness, mean_bound
from torch_fl._verify.data import progress
from torch_fl._verify.moving import linearization


def nearest(model, batches, **options):
    """With a constant loss, the best weights are the nearest."""
    return enforce(model, batches, loss=lambda *_: torch.zeros(()), **options)


def cross_entropy(model, batch):
    return F.binary_cross_entropy_with_logits(model(batch[0])[:, 0], batch[1])


def holder(values):
    return nn.ParameterList([variable(values)])


def weights(model):
    return torch.cat([p.detach().flatten() for p in model.parameters()])


@pytest.fixture
def trained():
    """A classifier that favours some of its four groups, its optimizer, and its data."""
    torch.manual_seed(0)
    groups = torch.randint(4, (3000,))
    x = torch.cat([torch.randn(3000, 6) + 0.15 * groups[:, None], F.one_hot(groups)], 1)
    y = (x[:, 0] + x[:, 1] * x[:, 2] + 0.5 * torch.randn(3000) > 0.4).float()
    model = nn.Sequential(nn.Linear(10, 32), nn.ReLU(), nn.Dropout(0.1), nn.Linear(32, 1))
    optimizer = optim.Adam(model.parameters(), 0.02)
    for _ in range(60):
        optimizer.zero_grad()
        F.binary_cross_entropy_with_logits(model(x)[:, 0], y).backward()
        optimizer.step()
    return model, optimizer, list(zip(*(each.split(700) for each in (x, y, groups)), strict=True))


def parity(model, batch):
    return fairness.demographic_parity(model(batch[0]), batch[2], 0.02, num_groups=4)


def by_hand(model, batches):
    """The largest gap between a group's share of positives and everyone's, and the accuracy."""
    x, y, groups = map(torch.cat, zip(*batches, strict=True))
    said = (copy.deepcopy(model).eval()(x)[:, 0] > 0).double()
    gap = max(abs(said[groups == g].mean() - said.mean()) for g in range(4))
    return gap.item(), (said == y).double().mean().item()


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.floats(-3, 3))
def test_linear_constraints_give_scipys_projection_in_any_units(seed, power):
    rng = np.random.default_rng(seed)
    matrix, start = rng.normal(size=(4, 9)), rng.normal(size=9)
    limits = matrix @ start + [1, -1, *rng.normal(size=2)]
    closest = minimize(
        lambda x: np.sum((x - start) ** 2),
        start,
        constraints=[
            LinearConstraint(matrix[0], *limits[[0, 0]]),
            LinearConstraint(matrix[1:], ub=limits[1:]),
        ],
        tol=1e-12,
    ).x
    values = lambda model: tensor(matrix) @ model[0] - tensor(limits)
    ineq, eq = lambda m, _: 10**power * values(m)[1:], lambda m, _: values(m)[0]
    assert nearest(model := holder(start), [0], ineq=ineq, eq=eq).met
    assert values(model)[1:].max() <= 0 and values(model)[0].abs() <= 1e-5
    assert torch.dist(model[0], tensor(closest)) <= 0.2 * np.linalg.norm(closest - start)


@pytest.mark.parametrize("has_optimizer", [False, True])
@pytest.mark.slow
def test_hard_counts_come_inside_and_only_the_weights_change(trained, has_optimizer):
    model, optimizer, batches = trained
    others = lambda: [
        copy.deepcopy(optimizer.state_dict()),
        [p.grad.clone() for p in model.parameters()],
        torch.get_rng_state(),
        model.training,
    ]
    (gap, accuracy), before = by_hand(model, batches), others()
    verdict = enforce(
        model,
        batches,
        loss=cross_entropy,
        ineq=parity,
        optimizer=optimizer if has_optimizer else None,
    )
    assert_same(others(), before)
    assert verdict.met and verdict.rows() == check(model, batches, ineq=parity).rows()
    assert gap > 0.1 and 0.005 < by_hand(model, batches)[0] <= 0.02
    assert by_hand(model, batches)[1] > accuracy - 0.05 and "took the loss from" in str(verdict)

    inside = weights(model)
    assert enforce(model, batches, loss=cross_entropy, ineq=parity).met and torch.equal(
        weights(model), inside
    )


HARD = {
    "odds": lambda s, y, g: fairness.equalized_odds(s, y, g, 0.02, num_groups=4, pairwise=True),
    "ratio": lambda s, y, g: fairness.rate_ratio("positive_rate", s, y, g, 0.95, num_groups=4),
    "precision": lambda s, y, g: fairness.rate_bound(
        "precision", s, y, g, at_least=0.95, num_groups=4
    ),
    "band": lambda s, y, g: mean_bound(
        s.sigmoid(), g, measured=s > 0, at_least=0.3, at_most=0.31, num_groups=4
    ),
    "loss gap": lambda s, y, g: fairness.loss_gap((s.sigmoid() - y) ** 2, g, 1e-3, num_groups=4),
    "steep": lambda s, y, g: mean_bound(1e3 * s.sigmoid(), measured=s > 0, at_most=0.3),
    "shallow": lambda s, y, g: mean_bound(1e-3 * s.sigmoid(), measured=s > 0, at_most=0.3),
    "measured": lambda s, y, g: Constraint(
        s.sigmoid().mean(), measured=(s > 0).mean(0, dtype=float) - 0.3, samples=len(s)
    ),
}


@pytest.mark.parametrize("kind", HARD)
@pytest.mark.long
def test_each_kind_of_bound_on_a_shuffled_loader(trained, kind):
    model, optimizer, batches = trained
    loader = DataLoader(TensorDataset(*map(torch.cat, zip(*batches, strict=True))), 1100, True)
    bound = lambda model, batch: HARD[kind](model(batch[0])[:, 0], *batch[1:])
    assert not check(model, batches, ineq=bound).met
    assert enforce(model, loader, loss=cross_entropy, ineq=bound, optimizer=optimizer).met
    assert check(model, batches, ineq=bound).met and by_hand(model, batches)[1] > 0.7


def test_a_confidence_leaves_the_margin_that_check_asks_for(trained):
    model, _, batches = trained
    bound = lambda m, b: fairness.rate_bound("recall", m(b[0]), *b[1:], at_least=0.9, num_groups=4)
    rows = enforce(model, batches, loss=cross_entropy, ineq=bound, confidence=0.95).rows()
    assert 0.9 <= min(row["low"] for row in rows) < 0.92 < min(row["value"] for row in rows)


@pytest.mark.parametrize("memory_limit", [None, 400_000, 60_000])
def test_hundreds_of_entries_within_a_memory_limit(memory_limit, monkeypatch):
    torch.manual_seed(0)
    model, x = nn.Sequential(nn.Linear(20, 16), nn.Tanh(), nn.Linear(16, 300)), torch.randn(400, 20)
    summed, sizes = linearization.Linearization._summed, []

    def spy(*arguments):
        sizes.append((rows := summed(*arguments)).nbytes)
        return rows

    monkeypatch.setattr(linearization.Linearization, "_summed", spy)
    bound = lambda model, batch: mean_bound(model(batch), at_most=0.2)
    assert (model(x).mean(0) > 0.2).sum() > 20
    assert nearest(model, x.split(150), ineq=bound, memory_limit=memory_limit).met
    assert model(x).mean(0).max() <= 0.2 and max(sizes) <= (memory_limit or 2**32) / 2


@pytest.mark.parametrize("may_miss", [0, 0.05])
def test_a_bound_on_each_sample(may_miss):
    torch.manual_seed(0)
    model, x = nn.Linear(8, 1), torch.randn(400, 8)
    y = model(x)[:, 0].detach() + 0.1 * x[:, 0] + 0.2 * torch.rand(400)
    y[: int(300 * may_miss)] += 1
    errors = lambda ids: (model(x[ids])[:, 0] - y[ids]).abs() - 0.12
    each = lambda _, ids: Constraint(errors(ids), index=ids, size=400, may_miss=may_miss)
    assert nearest(model, torch.arange(400).split(128), ineq=each).met
    assert (errors(slice(None)) > 0).sum() <= 400 * may_miss


def test_curved_equalities_on_the_mean_of_uneven_batches():
    torch.manual_seed(0)
    model, x = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 2)), torch.randn(100, 3)
    moments = lambda model, x: [model(x).mean(0), model(x).square().mean(0) - 1]
    means = lambda model, x: Constraint(torch.cat(moments(model, x)), samples=len(x))
    assert nearest(model, x.split(64), eq=means).met
    close(torch.cat(moments(model, x)), [0] * 4, 2e-5)


class Adapted(nn.Module):
    """A frozen layer with a low-rank adapter, which starts at zero as LoRA's does."""

    def __init__(self, layer, dtype):
        super().__init__()
        self.layer = layer.requires_grad_(False)
        self.down = nn.Parameter(torch.randn(layer.in_features, 4, dtype=dtype) / 3)
        self.up = nn.Parameter(torch.zeros(4, layer.out_features, dtype=dtype))

    def forward(self, x):
        change = lambda x: (x.to(self.up) @ self.down @ self.up).float()
        return self.layer(x) + checkpoint(change, x, use_reentrant=False)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.long
def test_only_an_adapter_moves(trained, dtype):
    model, _, batches = trained
    frozen, before = nn.ModuleList([model[0], model[3]]), weights(model)
    model[0], model[3] = Adapted(model[0], dtype), Adapted(model[3], dtype)
    assert (
        enforce(model, batches, loss=cross_entropy, ineq=parity).met
        and by_hand(model, batches)[0] <= 0.02
    )
    assert torch.equal(weights(frozen), before)


class Reader(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.memory = nn.Embedding(30, 4, sparse=True), nn.LSTM(4, 4, batch_first=True)
        self.head = nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 1))

    def forward(self, words):
        return self.head(self.memory(self.words(words))[0][:, -1])


@pytest.mark.parametrize("is_compiled", [False, True])
def test_sparse_recurrent_and_compiled_models_in_inference_mode(is_compiled):
    words = torch.randint(30, (200, 5))
    model = torch.compile(mlp := nn.Linear(5, 1), backend="aot_eager") if is_compiled else Reader()
    inputs = words / 30 if is_compiled else words
    model(inputs).sum().backward()
    bound = lambda model, x: mean_bound(model(x), x[:, 0] > x[:, 1], at_least=1.5, num_groups=2)
    with torch.inference_mode():
        assert nearest(model, inputs.split(64), ineq=bound).met
    assert (mlp if is_compiled else model).eval()(inputs).mean() >= 1.5


def test_the_step_follows_adams_scales_and_each_groups_rate_even_after_a_decay():
    model = nn.ParameterList([variable([0, 0]), variable([0]), variable([0])])
    optimizer = optim.Adam([{"params": [model[0]]}, {"params": [model[1]], "lr": 3e-3}])
    optim.lr_scheduler.LambdaLR(optimizer, lambda _: 0)
    model[0].grad, model[1].grad = tensor([1, 4]), tensor([2])
    optimizer.step()
    total = lambda model, _: 1 - sum(p.sum() for p in model)
    assert nearest(model, [0], eq=total, optimizer=Lagrangian(optimizer)).met
    close(weights(model), np.array([1, 1 / 4, 3 / 2, 0]) / 2.75, 1e-5)


def test_the_optimizers_bounds_hold():
    model = holder([0, 0, 0])
    optimizer = FLAdam(model.parameters(), bounds=(None, tensor([0.1, 9, 9])))
    assert nearest(model, [0], eq=lambda m, _: m[0].sum() - 3, optimizer=optimizer).met
    close(model[0], [0.1, 1.45, 1.45], 1e-4)


@pytest.mark.parametrize(
    "bound, words",
    [
        (lambda x: torch.stack([x[0] - 0.2, 0.4 - x[0]]), "may contradict each other"),
        (lambda x: x @ x + 1, "beyond this model's reach"),
        (lambda x: Constraint(0 * x[0], measured=1.0), "has no gradient"),
        (lambda x: (x[0] - 1).sqrt() + 1, "gradient is NaN or inf"),
        (lambda x: x.sum() * np.nan, "is NaN or inf"),
        (lambda x: mean_bound(x, [0, 0], at_most=0, num_groups=2), "no sample bears on.*group 1"),
    ],
)
def test_a_failure_restores_the_weights_and_says_why(bound, words):
    with pytest.warns(RuntimeWarning, match=words):
        verdict = nearest(model := holder([1, 2]), [0], ineq=lambda m, _: bound(m[0]))
    assert model[0].tolist() == [1, 2] and not verdict.met and "as they were" in str(verdict)
    assert verdict.rows() == check(model, [0], ineq=lambda m, _: bound(m[0])).rows()


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_interrupt_restores_the_weights(trained, error):
    model, _, batches = trained
    before = weights(model)

    def bound(model, batch):
        if not torch.equal(weights(model), before):
            raise error
        return parity(model, batch)

    pytest.raises(error, enforce, model, batches, loss=cross_entropy, ineq=bound)
    assert torch.equal(weights(model), before) and model.training


def test_a_step_that_leaves_the_constraints_domain_is_shortened():
    model = holder([9])
    assert nearest(model, [0], ineq=lambda m, _: m[0].log()).met
    assert 0.5 < model[0].item() <= 1


@pytest.mark.slow
def test_only_slow_work_shows_a_bar(trained, capsys, monkeypatch):
    model, _, batches = trained
    monkeypatch.setattr(progress, "_QUIET_FOR", np.inf)
    enforce(copy.deepcopy(model), batches, loss=cross_entropy, ineq=parity)
    assert not capsys.readouterr().err
    monkeypatch.setattr(progress, "_QUIET_FOR", 0)
    enforce(model, batches, loss=cross_entropy, ineq=parity)
    assert "enforce, measuring: batch 1 of 5 [####" in capsys.readouterr().err


def test_bad_input_is_explained(trained):
    model, optimizer, batches = trained
    with pytest.raises(TypeError, match="many times"):
        enforce(model, iter(batches), loss=cross_entropy, ineq=parity)
    with pytest.raises(ValueError, match="leave out optimizer="):
        enforce(copy.deepcopy(model), batches, loss=cross_entropy, ineq=parity, optimizer=optimizer)
    with pytest.raises(ValueError, match="measured=hard_value"):
        enforce(
            model, batches, loss=cross_entropy, ineq=lambda m, b: mean_bound(m(b[0]) > 0, at_most=0)
        )
    with pytest.raises(TypeError, match="needs loss="):
        enforce(model, batches, ineq=parity)
    with pytest.raises(ValueError, match="Return the batch's mean"):
        enforce(model, batches, loss=lambda m, batch: m(batch[0]), ineq=parity)
    with pytest.raises(ValueError, match="The loss is nan"):
        enforce(model, batches, loss=lambda *_: tensor(np.nan), ineq=parity)
