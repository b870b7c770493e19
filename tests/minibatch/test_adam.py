"""FLAdam on noisy problems."""

from dataclasses import replace

import pytest
import torch
from harness import trainers
from problems import hard_tasks, tasks, workloads

from tests.shared.every_optimizer import batch, fresh, network, problem, train, weights
from tests.shared.support import close, run, variable
from torch_fl import Constraint, FLAdam

TASKS = tasks.TASKS | workloads.WORKLOADS | hard_tasks.HARD


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weight_decay": 0.1},
        {"weight_decay": 0.1, "decoupled_weight_decay": False},
        {"amsgrad": True, "foreach": True},
        {"maximize": True, "fused": True},
    ],
)
@pytest.mark.parametrize("how", ["plain", "no constraints", "slack constraint"])
def test_unconstrained_it_is_adam_or_adamw(options, how):
    ours, theirs = network(), network()
    settings = {"lr": 0.01, "betas": (0.8, 0.99), **options}
    optimizer = FLAdam(ours.parameters(), **settings)
    reference = torch.optim.Adam(theirs.parameters(), **{"decoupled_weight_decay": True} | settings)
    for _ in range(30):
        optimizer.zero_grad(), reference.zero_grad()
        loss, _ = problem(ours, *batch())
        if how == "plain":
            loss.backward()
        else:
            optimizer.backward(loss, ineq=loss - 1e4 if how == "slack constraint" else None)
        problem(theirs, *batch())[0].backward()
        optimizer.step(), reference.step()
    close(weights(ours), weights(theirs), 1e-12 if how == "slack constraint" else 0)


@pytest.mark.parametrize(("loss_scale", "scale"), [(1, 1e-3), (1, 1e3), (256, 1)])
def test_the_units_of_the_loss_and_the_constraints_do_not_matter(loss_scale, scale):
    model, optimizer = fresh("FLAdam")
    for _ in range(100):
        optimizer.zero_grad()
        loss, c = problem(model, *batch())
        optimizer.backward(loss * loss_scale, ineq=c["ineq"]["limits"] * scale, eq=c["eq"])
        optimizer.step()
    close(weights(model), train(*fresh("FLAdam"), 100), 1e-5)


def test_an_impossible_constraint_is_reported_once():
    x = torch.ones(5, requires_grad=True)
    optimizer = FLAdam([x], 0.01)
    with pytest.warns(RuntimeWarning, match="Infeasible") as caught:
        run(optimizer, lambda: (x - 1).square().mean(), ineq=lambda: 0 * x[0] + 1, steps=600)
    assert len(caught) == 1 and optimizer.report().status == "infeasible"


def test_how_often_extra_passes_are_taken(monkeypatch):
    calls, grad = [], torch.autograd.grad
    monkeypatch.setattr(torch.autograd, "grad", lambda *a, **k: calls.append(1) or grad(*a, **k))
    train(*fresh("FLAdam"), 200)
    assert 8 <= len(calls) < 15


def test_a_higher_gain_removes_a_violation_sooner():
    left = []
    for gain in (0.002, 0.01, 0.1):
        x, path = variable([0.0]), []
        value = lambda x=x, path=path: path.append(abs(x.item() - 0.1)) or x - 0.1
        run(FLAdam([x], 0.01, gain=gain), lambda x=x: (x + 5).square().sum(), eq=value, steps=60)
        left.append(sum(path))
    assert left[0] > left[1] > left[2]


@pytest.mark.slow
def test_a_hard_rate_reaches_its_target_where_the_sigmoid_alone_misses_it():
    x, y, _ = tasks.census()
    rates = {}
    for measured in (True, False):
        torch.manual_seed(0)
        model = torch.nn.Linear(107, 1)
        optimizer = FLAdam(model.parameters(), 0.01)
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 1000)
        for rows in torch.randint(len(x), (1000, 256)):
            optimizer.zero_grad()
            logits = model(x[rows])[:, 0]
            hard = (logits > 0).float().mean() - 0.1 if measured else None
            loss = torch.nn.functional.binary_cross_entropy_with_logits(logits, y[rows])
            optimizer.backward(loss, eq=Constraint(logits.sigmoid().mean() - 0.1, measured=hard))
            optimizer.step(), scheduler.step()
        rates[measured] = (model(x) > 0).float().mean().item()
    assert abs(rates[True] - 0.1) < 0.003 and abs(rates[False] - 0.1) > 0.05


@pytest.mark.parametrize(
    ("name", "score", "violation"),
    [
        ("parity", 0.314, 0.1),
        ("class loss", 0.4, 0.06),
        ("weight norm", 0.393, 0.01),
        ("PINN, mean square", 0.2, 0.01),  # scores scatter from 0.01 to 0.13; see the next test
        ("swing-up", 6.8, 0.01),
        ("robust", 1.07, 0.05),
        ("tail risk", 0.55, 0.12),
        ("pairwise", 0.36, 0.1),
        ("unlearning", 4.0, 0.2),
    ],
)
@pytest.mark.long
def test_benchmark_tasks_end_near_the_tuned_peers_results(name, score, violation):
    result = trainers.train(TASKS[name], trainers.ours, seed=1)
    assert result.violations[-1] <= violation
    assert result.scores[-1] < score


@pytest.mark.long
def test_a_pinn_reaches_the_tuned_peers_residual():
    """The peer's median is 0.019. Single runs scatter widely, so this ends at the first near it."""
    task = TASKS["PINN, mean square"]
    scores = (trainers.train(task, trainers.ours, seed=seed).scores[-1] for seed in range(6))
    assert any(score < 0.03 for score in scores)


@pytest.mark.long
def test_a_covariance_whose_noise_grows_with_it_does_not_run_away():
    result = trainers.train(lambda: hard_tasks.whitening(64, 1e-3), trainers.ours, seed=1)
    assert max(result.violations) < 20 and result.violations[-1] < 1


@pytest.mark.slow
def test_a_long_step_on_an_unbounded_lagrangian_does_not_run_away():
    result = trainers.train(replace(tasks.TASKS["loss gap"], lr=1e-2), trainers.ours, seed=3)
    assert max(result.violations) < 3 and result.scores[-1] < 0.32


@pytest.mark.long
def test_a_warm_up_far_from_the_bounds_is_not_taken_for_a_short_run():
    task = replace(tasks.TASKS["class loss"], lr=1e-3, schedule="warm-up")
    assert trainers.train(task, trainers.ours, seed=0).scores[-1] < 0.47


@pytest.mark.slow
def test_a_small_learning_rate_does_not_wind_the_multipliers_up():
    task = replace(tasks.TASKS["parity"], batch_size=64, lr=1e-4, schedule="warm-up")
    result = trainers.train(task, trainers.ours, seed=0)
    assert result.violations[-1] <= 0.3 and result.scores[-1] < 0.4
