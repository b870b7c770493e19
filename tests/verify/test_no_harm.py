"""`enforce` ends near the least loss, keeps what training built, and says what it cost."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from problems.counts import COUNT_TASKS
from scipy.optimize import LinearConstraint, minimize
from torch import nn, optim
from torch.nn import functional as F
from torch.nn.utils import prune
from torch.utils.data import DataLoader, IterableDataset

from tests.shared.every_optimizer import weights
from tests.shared.support import close, tensor, variable
from torch_fl import PIPGD, Constraint, Lagrangian, check, enforce, fairness, mean_bound, prox
from torch_fl._verify.moving import descent, repair


def cross_entropy(model, batch):
    return F.binary_cross_entropy_with_logits(model(batch[0])[:, 0], batch[1])


def squared_error(model, batch):
    return (model(batch[0])[:, 0] - batch[1]).square().mean()


def people(count=2000):
    groups = torch.randint(2, (count,))
    x = torch.randn(count, 5)
    x[:, 0] += 2 * groups - 1
    x[:, 4] = groups + 0.5 * x[:, 4]
    return x, (x[:, 0] + 0.5 * x[:, 1] * x[:, 2] + 0.4 * torch.randn(count) > 0).float(), groups


def trained(data, bounds=None, steps=300, model=None):
    model = model or nn.Sequential(
        nn.Linear(5, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1)
    )
    lagrangian = Lagrangian(optimizer := optim.Adam(model.parameters(), 5e-3))
    scheduler = optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for rows in torch.randint(len(data[0]), (steps, 256)):
        batch = [column[rows] for column in data]
        optimizer.zero_grad()
        lagrangian(cross_entropy(model, batch), ineq=bounds and bounds(model, batch)).backward()
        optimizer.step()
        scheduler.step()
    return model, optimizer


@pytest.fixture(scope="module")
def free():
    torch.manual_seed(0)
    data = people()
    return data, trained(data)


def parity(model, batch, **options):
    return fairness.demographic_parity(model(batch[0]), batch[2], 0.02, num_groups=2, **options)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.floats(-3, 3), st.floats(-3, 3), st.booleans())
@pytest.mark.slow
def test_a_quadratic_program_ends_at_scipys_minimum_in_any_units(
    seed, power, loss_power, is_fitted
):
    rng = np.random.default_rng(seed)
    design, target, matrix = rng.normal(size=(20, 6)), rng.normal(size=20), rng.normal(size=(4, 6))
    design *= rng.lognormal(0, 0.7, 6)
    start = np.linalg.lstsq(design, target)[0] if is_fitted else rng.normal(size=6)
    limits = matrix @ start + [1, -1, *rng.normal(size=2)]
    constraints = [
        LinearConstraint(matrix[0], *limits[[0, 0]]),
        LinearConstraint(matrix[1:], ub=limits[1:]),
    ]
    error = lambda x: np.mean((design @ x - target) ** 2)
    least = minimize(error, start, constraints=constraints, tol=1e-12).fun

    values = lambda model: tensor(matrix) @ model[0] - tensor(limits)
    verdict = enforce(
        model := nn.ParameterList([variable(start)]),
        [0],
        loss=lambda m, _: 10**loss_power * (tensor(design) @ m[0] - tensor(target)).square().mean(),
        ineq=lambda m, _: 10**power * values(m)[1:],
        eq=lambda m, _: values(m)[0],
    )
    assert verdict.met and values(model)[1:].max() <= 0 and values(model)[0].abs() <= 1e-5
    assert error(model[0].detach().numpy()) == pytest.approx(least, rel=5e-3)


@pytest.mark.parametrize("options", [{}, {"optimizer": True}, {"memory_limit": 60_000}])
@pytest.mark.long
def test_a_freely_trained_network_ends_near_one_that_was_trained_under_the_bound(free, options):
    data, (model, optimizer) = copy.deepcopy(free)
    options = options | ({"optimizer": optimizer} if "optimizer" in options else {})
    before = cross_entropy(model, data).item()
    batches = list(zip(*(column.split(1200) for column in data), strict=True))
    verdict = enforce(model, batches, loss=cross_entropy, ineq=parity, **options)
    after = cross_entropy(model, data).item()
    assert verdict.met and check(model, [data], ineq=parity).met
    assert 2 * before < after < 1.15 * cross_entropy(trained(data, parity)[0], data)
    close([verdict.loss_before, verdict.loss_after], [before, after], 1e-5)
    assert f"from {verdict.loss_before:.4g} to {verdict.loss_after:.4g}" in str(verdict)


@pytest.mark.slow
def test_it_does_not_win_its_cost_back_by_memorizing():
    task = COUNT_TASKS["Adult, MLP, false positive rate of 0.005"]
    data, new_data = task.halves()
    model, optimizer = trained(data, model=task.network())
    bounded, _ = trained(data, task.bounds, model=task.network())
    assert enforce(model, [data], loss=task.loss, ineq=task.bounds, optimizer=optimizer).met
    assert task.loss(model, new_data) < 1.25 * task.loss(bounded, new_data)


def test_a_dear_result_at_which_the_steps_have_not_converged_is_not_kept(free, monkeypatch):
    data, (model, _) = copy.deepcopy(free)
    before = weights(model)
    monkeypatch.setattr(descent, "_STEPS", 1)
    with pytest.warns(RuntimeWarning, match="did not converge.*Train under the bounds"):
        verdict = enforce(model, [data], loss=cross_entropy, ineq=parity)
    assert not verdict.met and torch.equal(weights(model), before)
    assert verdict.loss_after == verdict.loss_before


def test_a_soft_bound_gives_way_before_the_model_is_ruined_and_a_cheap_one_is_met(free):
    data, (model, _) = copy.deepcopy(free)
    cap = lambda z, limit: fairness.rate_bound("positive_rate", z, None, at_most=limit, soft=True)
    before, rate = weights(model), (model(data[0]) > 0).float().mean().item()
    verdict = enforce(model, [data], loss=cross_entropy, ineq=lambda m, b: cap(m(b[0]), 0))
    assert not verdict.met and "gave way: ineq" in str(verdict)
    assert torch.equal(weights(model), before)

    both = lambda m, b: {"none": cap(m(b[0]), 0), "fewer": cap(m(b[0]), rate - 0.01)}
    verdict = enforce(model, [data], loss=cross_entropy, ineq=both)
    assert [row["status"] for row in verdict.rows()] == ["broken", "met"]
    assert verdict.loss_after <= 1.1 * verdict.loss_before


@pytest.mark.slow
def test_a_margin_on_memorized_rows_claims_nothing_of_others():
    x, y = torch.randn(400, 5), torch.randint(2, (400,)).float()
    model, optimizer = trained((x, y), steps=1500)
    error = lambda m, b: fairness.rate_bound("error", m(b[0]), b[1], at_most=0.05)
    verdict = enforce(model, [(x, y)], loss=cross_entropy, ineq=error, confidence=0.99)
    assert verdict.met and verdict.rows()[0]["high"] <= 0.05
    assert "confidence" not in str(verdict) and "new data" not in str(verdict)
    assert "says nothing of other samples" in str(verdict)
    assert not check(model, [(torch.randn(400, 5), y)], ineq=error, confidence=0.99).met


@pytest.mark.parametrize("sharpness", [1, 20])
@pytest.mark.long
def test_thresholds_for_a_precision_keep_most_of_the_recall_that_a_scan_finds(sharpness):
    scores = lambda model, batch: sharpness * (batch[0] - model[0])
    found = lambda said, batch: ((said * batch[1]).sum(0) / batch[1].sum(0)).mean()
    shares = []
    for _ in range(8):
        logits = 2 * torch.randn(2000, 3) - tensor([0.5, 1, 1.5]).float()
        labels = (torch.rand(2000, 3) < logits.sigmoid()).float()
        chances = (logits + 1).sigmoid()
        verdict = enforce(
            model := nn.ParameterList([torch.full((3,), 0.5)]),
            [batch := (chances, labels)],
            loss=lambda m, b: 1 - found(scores(m, b).sigmoid(), b),
            ineq=lambda m, b: fairness.rate_bound(
                "precision", scores(m, b), b[1], at_least=0.8, multilabel=True
            ),
        )
        hits = labels.gather(0, chances.argsort(0, descending=True)).cumsum(0)
        is_precise = hits / torch.arange(1, 2001)[:, None] >= 0.8
        scanned = ((hits * is_precise).amax(0) / labels.sum(0)).mean()
        assert verdict.met
        shares.append(found(scores(model, batch) > 0, batch) / scanned)
    assert np.mean(shares) > 0.93 and min(shares) > 0.8


def regression():
    x = torch.randn(400, 60)
    return x, x[:, :12] @ torch.linspace(-1, 1, 12) + 0.1 * torch.randn(400)


def lifted(model, batch):
    x = batch[0]
    return mean_bound(model(x)[:, 0] * x[:, 6:20].sum(1), at_least=4.5)


@pytest.mark.parametrize("operator", [prox.NonNegative(), prox.Box(-0.8, 0.8), prox.L1(0.1)])
def test_a_proxs_set_and_its_zeros_are_kept(operator):
    data, model = regression(), nn.Linear(60, 1)
    optimizer = PIPGD(model.parameters(), 0.5, 0.1, 1, 1, prox=operator)
    for _ in range(100):
        optimizer.zero_grad()
        optimizer.backward(squared_error(model, data))
        optimizer.step()
    before = weights(model)
    assert not check(model, [data], ineq=lifted).met
    assert enforce(model, [data], loss=squared_error, ineq=lifted, optimizer=optimizer).met
    after = weights(model)
    assert torch.equal(operator(after, 0), after) and not after[before == 0].any()
    assert (before == 0).sum() > 20 or isinstance(operator, prox.Box)


def test_pruned_weights_stay_zero():
    data, model = regression(), nn.Linear(60, 1)
    model.weight.data = torch.linalg.lstsq(*data).solution[None]
    prune.remove(prune.l1_unstructured(model, "weight", 48), "weight")
    is_pruned = model.weight == 0
    assert enforce(model, [data], loss=squared_error, ineq=lifted).met
    assert torch.equal(model.weight == 0, is_pruned) and is_pruned.sum() == 48


def test_a_failure_tells_that_zeros_were_held():
    model = nn.ParameterList([variable([0, 1])])
    with pytest.warns(RuntimeWarning, match="exactly 0 were held"):
        enforce(model, [0], loss=lambda m, _: m[0] @ m[0], ineq=lambda m, _: 1 - m[0][0])


def test_a_feature_that_never_drops_does_not_stand_in_the_way_of_another():
    x = torch.randn(500, 2)
    y = 3 * x[:, 0] + 0.5 * x[:, 1] + torch.sin(2 * x[:, 1])
    model = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))
    optimizer = optim.Adam(model.parameters(), 0.02)
    for _ in range(300):
        optimizer.zero_grad()
        squared_error(model, (x, y)).backward()
        optimizer.step()

    def drops(model, batch):
        points = batch[0].clone().requires_grad_()
        (slopes,) = torch.autograd.grad(model(points).sum(), points, create_graph=True)
        return mean_bound((-slopes).relu(), at_most=0.001)

    first, second = (row["value"] for row in check(model, [(x, y)], ineq=drops).rows())
    assert first == 0 and second > 0.05
    assert enforce(model, [(x, y)], loss=squared_error, ineq=drops, confidence=0.95).met


class Merging(nn.Module):
    """An adapter that `eval` folds into the frozen weight."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(tensor([2]), requires_grad=False)
        self.change = nn.Parameter(tensor([0]))
        self.is_merged = False

    def train(self, mode=True):
        if mode == self.is_merged:
            self.weight.data += -self.change.data if mode else self.change.data
            self.is_merged = not mode
        return super().train(mode)

    def forward(self, x):
        return x * (self.weight if self.is_merged else self.weight + self.change)


def test_an_adapter_that_eval_merges_still_moves():
    model, cap = Merging(), lambda model, x: mean_bound(model(x), at_most=1)
    loss = lambda model, x: (model(x) - 2).square().mean()
    assert enforce(model, [tensor([1, 1])], loss=loss, ineq=cap).met
    close(weights(model), [2, -1], 2e-3)


def test_a_frozen_model_that_passes_gets_its_verdict():
    model, cap = Merging().requires_grad_(False), lambda model, x: mean_bound(model(x), at_most=3)
    assert enforce(model, [tensor([1])], loss=lambda m, x: m(x).sum(), ineq=cap).loss_after == 2


def test_a_dear_result_that_no_multiplier_explains_is_kept_only_at_its_bound(monkeypatch):
    monkeypatch.setattr(repair, "_NOT_CONVEX", 0)

    def verdict():
        model = nn.ParameterList([variable([1])])
        return enforce(model, [0], loss=lambda m, _: m[0] @ m[0], ineq=lambda m, _: 3 - m[0])

    assert verdict().loss_after == pytest.approx(9, rel=1e-3)
    monkeypatch.setattr(repair, "_AT_A_BOUND", -1)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        assert not verdict().met


class Once(IterableDataset):
    def __init__(self):
        self.rows = iter(torch.ones(8, 2))

    def __iter__(self):
        return self.rows


def test_a_loader_that_can_be_read_only_once_is_named_as_the_cause():
    model = nn.Linear(2, 1)
    before = weights(model)
    cap = lambda model, x: mean_bound(model(x), at_most=-9)
    with pytest.raises(ValueError, match="read them many times"):
        enforce(model, DataLoader(Once(), 4), loss=lambda m, x: m(x).square().mean(), ineq=cap)
    assert torch.equal(weights(model), before)


def test_a_loss_that_draws_random_numbers_leaves_the_constraints_draws_as_in_check():
    model, batches = nn.ParameterList([variable([3.0])]), torch.zeros(6).split(2)
    noisy = lambda model, x: Constraint(model[0] + torch.rand(()), samples=2)
    loss = lambda model, _: (model[0] - torch.rand(())).square().sum()
    verdict = enforce(model, batches, loss=loss, ineq=noisy)
    assert verdict.met and verdict.rows() == check(model, batches, ineq=noisy).rows()
