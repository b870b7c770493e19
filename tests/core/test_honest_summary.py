"""`summary()` calls nothing met that training has not shown to be."""

import copy
import warnings

import pytest
import torch
from problems.tasks import TASKS
from torch import nn, optim
from torch.nn import functional as F

from helpers import adult
from tests.shared.support import close, cosine, run, tensor, variable
from torch_fl import Constraint, FLAdam, FLGaussNewton, Lagrangian, check, enforce, fairness


@pytest.mark.long
def test_at_a_constant_rate_the_best_score_is_inside_and_the_error_covers_the_truth():
    train, test = adult.load()
    sex = train.group % 2
    model = nn.Sequential(nn.Linear(107, 64), nn.ReLU(), nn.Linear(64, 1), nn.Flatten(0))
    lagrangian = Lagrangian(optimizer := optim.Adam(model.parameters(), 5e-3))
    gap = lambda s, g: fairness.demographic_parity(s, g, 0.02, num_groups=2, pairwise=True)
    epochs, covered = [], []
    for _ in range(15):
        for rows in torch.randperm(len(sex)).split(256):
            optimizer.zero_grad()
            loss = F.binary_cross_entropy_with_logits(logits := model(train.x[rows]), train.y[rows])
            lagrangian(loss, ineq=gap(logits, sex[rows])).backward()
            optimizer.step()
        summary, truth = lagrangian.summary(), gap(model(train.x), sex).measured
        loss = F.binary_cross_entropy_with_logits(model(test.x), test.y)
        epochs.append((summary.score(loss), truth.max(), summary.met))
        covered.append(((truth - summary["ineq"].mean).abs() <= 3 * summary["ineq"].error).all())
    assert min(epochs)[1] <= 0 and sum(covered) >= 14
    assert not any(met for _, excess, met in epochs if excess > 0)


@pytest.mark.parametrize("task", ["loss gap", "class loss"])
@pytest.mark.long
def test_at_a_constant_rate_a_benchmark_task_is_never_met_while_it_is_outside(task):
    work = TASKS[task]()
    optimizer, outside = FLAdam(work.groups), 0
    for step in range(1, 1001):
        optimizer.zero_grad()
        loss, values = work.evaluate(work.draw())
        optimizer.backward(loss, ineq=values)
        optimizer.step()
        if step % 50 == 0 and work.evaluate(work.everything)[1].max() > 0:
            outside += 1
            assert not optimizer.summary().met and optimizer.summary().score(0) >= 1e10
    assert outside >= 5


@pytest.mark.parametrize("is_decaying", [False, True])
def test_samples_that_were_last_seen_outside_are_not_met(is_decaying):
    x, model = torch.randn(640, 5), nn.Linear(5, 1)
    y, optimizer = x.sum(1) + 0.5 * torch.randn(640), FLAdam(model.parameters(), 0.1)
    schedule = optim.lr_scheduler.CosineAnnealingLR(optimizer, 60, 0 if is_decaying else 0.1)
    for ids in torch.cat([torch.randperm(640) for _ in range(3)]).split(32):
        optimizer.zero_grad()
        errors = (model(x[ids])[:, 0] - y[ids]).abs()
        optimizer.backward(errors.mean(), ineq=Constraint(errors - 0.5, index=ids, size=640))
        optimizer.step(), schedule.step()
    assert ((model(x)[:, 0] - y).abs() > 0.5).sum() > 100 and not optimizer.summary().met


def test_a_seldom_bound_stays_in_the_summary_and_a_dropped_one_goes():
    optimizer = FLAdam([x := variable([0.0])], 1e-4)
    for step in range(450):
        given = {"seldom": 4 - x} if step % 150 == 0 else {}
        run(optimizer, lambda: x @ x, ineq=lambda: given | ({"early": x - 9} if step < 50 else {}))  # noqa: B023
        assert not optimizer.summary().met
    assert list(optimizer.summary()) == ["seldom"] and optimizer.summary().violation > 3.9


@pytest.mark.parametrize("outlier, age", [(100, 300), (100, 3), (-100, 3), (-100, 60)])
@pytest.mark.parametrize("lr", [1e-3, 1e-12])
@pytest.mark.slow
def test_an_outlier_excuses_nothing(outlier, age, lr):
    optimizer = FLAdam([x := variable([0.0])], lr)
    for step in range(400, 0, -1):
        value = tensor([outlier if step == age else 0.3]) + 0.03 * torch.randn(1)
        with warnings.catch_warnings(action="ignore"):
            run(optimizer, lambda: x @ x, ineq=lambda: Constraint(x, measured=value))  # noqa: B023
    assert not optimizer.summary().met


@pytest.mark.parametrize("start", [90.0, 9000.0])
def test_a_start_far_outside_excuses_nothing(start):
    optimizer = FLGaussNewton([x := torch.tensor([start], requires_grad=True)])

    def closure():
        optimizer.zero_grad()
        return optimizer.backward(x - 1, ineq=x @ x + 4.48 - 2)

    with warnings.catch_warnings(action="ignore"):
        for _ in range(40):
            optimizer.step(closure)
    assert x.abs() < 0.5 and not optimizer.summary().met


def test_rounding_in_large_units_is_no_violation():
    optimizer = FLGaussNewton([x := torch.tensor([3.0, 1.0], requires_grad=True)])

    def closure():
        optimizer.zero_grad()
        return optimizer.backward(x - 2, eq=1e6 * x @ x - 1.1e6)

    for _ in range(20):
        optimizer.step(closure)
    assert optimizer.summary().violation == 0 and "healthy" in str(optimizer.summary())


@pytest.mark.slow
def test_check_shows_what_dropout_hides_from_training_and_enforce_mends_it():
    x = torch.randn(4000, 8)
    model = nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Dropout(0.5), nn.Linear(16, 1))
    optimizer = FLAdam(model.parameters(), 0.003)
    cap = lambda logits: fairness.rate_bound("positive_rate", logits, None, at_most=0.25)

    def evaluate():
        logits = model(batch := x[torch.randint(4000, (512,))])[:, 0]
        loss = F.binary_cross_entropy_with_logits(
            logits, (batch[:, 0] + torch.randn(512) > 0) * 1.0
        )
        return loss, {"ineq": cap(logits)}

    cosine(optimizer, 600, evaluate)
    close((model(x.repeat(5, 1)) > 0).double().mean(), 0.25, 0.015)
    shipped = (copy.deepcopy(model).eval()(x) > 0).double().mean().item()
    bound = lambda model, batch: cap(model(batch))
    (row,) = check(model, x.split(999), ineq=bound).rows()
    assert row["value"] == pytest.approx(shipped, abs=1e-3) and row["status"] == "broken"
    loss = lambda model, x: F.binary_cross_entropy_with_logits(model(x)[:, 0], x[:, 0].sigmoid())
    assert shipped > 0.26 and enforce(model, x.split(999), loss=loss, ineq=bound).met


def test_rows_have_the_entries_names_and_a_group_without_positives_is_told_of():
    optimizer = FLAdam([x := variable([2.0, 2.0])], 1e-3)
    floor = lambda: fairness.rate_bound(
        "recall", x, [1, 0], ["old", "young"], at_least=0.5, group_names=["old", "young"]
    )
    run(optimizer, lambda: x @ x, ineq=lambda: {"floor": floor()}, steps=20)
    resumed = FLAdam([x])
    resumed.load_state_dict(optimizer.state_dict())
    for summary in (optimizer.summary(), resumed.summary()):
        _, young, old, last = str(summary).splitlines()
        assert "recall: floor for young" in young and young.endswith("unobserved")
        assert "recall: floor for old" in old and old.endswith("met")
        assert last == "On the recent training batches: 1 unobserved, 1 met." and not summary.met
        assert 1e10 < summary.score(1) < summary.score(2) < 2e10


def test_an_entry_at_its_bound_is_unsure_and_the_table_calls_that_healthy():
    optimizer = FLAdam([x := variable([0.0, 0.0])], 0.03)
    values = lambda: Constraint(x - tensor([1, 9]) + 0.3 * torch.randn(2), samples=32)
    statuses = lambda: [line.split()[-1] for line in str(optimizer.summary()).split("\n")[1:3]]
    run(optimizer, lambda: (x - 2).square().sum(), ineq=values, steps=400)
    assert statuses() == ["unsure", "met"] and not optimizer.summary().met
    assert "A healthy run moves about" in str(optimizer.summary())
    cosine(optimizer, 400, lambda: ((x - 2).square().sum(), {"ineq": values()}))
    assert statuses() == ["unsure", "met"] and not optimizer.summary().met
    assert "as a healthy run does" in str(optimizer.summary())
    assert "torch_fl.enforce" in str(optimizer.summary())


@pytest.mark.parametrize("kind", [FLAdam, FLGaussNewton])
def test_a_bound_with_room_to_spare_is_met_and_scores_the_loss(kind):
    optimizer = kind([x := variable([0.0])])
    loss = lambda: x - 1 if kind is FLGaussNewton else (x - 1).square().sum()
    run(optimizer, loss, ineq=lambda: x - 5, steps=20)
    assert optimizer.summary().met and optimizer.summary().score(3) == 3


def test_noise_from_dropout_that_fills_a_floor_is_not_called_met():
    x, model = torch.randn(512, 8), nn.Sequential(nn.Dropout(0.5), nn.Linear(8, 1))
    optimizer = FLAdam(model.parameters(), 0.03)

    def evaluate():
        energy = model(x).square().mean()
        return energy, {"ineq": Constraint(6 - energy, samples=len(x))}

    cosine(optimizer, 600, evaluate)
    assert model.eval()(x).square().mean() < 4 and not optimizer.summary().met


@pytest.mark.parametrize("is_declared", [False, True])
def test_a_bare_vector_of_samples_is_not_averaged_by_position(is_declared):
    values, x = torch.randn(256, dtype=torch.float64) - 1, variable([0.0])
    optimizer = FLAdam([x], 1e-9)
    draw = lambda: x + values[torch.randperm(256)[:32]]
    ineq = lambda: Constraint(draw(), samples=1) if is_declared else draw()
    run(optimizer, lambda: x @ x, ineq=ineq, steps=300)
    assert (values > 0).sum() > 20 and optimizer.summary().met == is_declared
    assert ("pass index=" in str(optimizer.summary())) != is_declared


def test_training_on_probabilities_that_hide_their_sigmoid_is_never_met_and_then_refused():
    optimizer = FLAdam([x := variable([-2.0, 2.0])])
    gap = lambda: fairness.demographic_parity(1 / (1 + (-x).exp()), [0, 1], 0.05, num_groups=2)
    run(optimizer, lambda: x @ x, ineq=gap, steps=299)
    assert not optimizer.summary().met
    before = x.tolist()
    with pytest.raises(ValueError, match="may be probabilities.*probabilities=False"):
        run(optimizer, lambda: x @ x, ineq=gap)
    assert x.tolist() == before


def test_an_entry_that_recent_batches_have_not_shown_is_not_met():
    optimizer = FLAdam([x := variable([0.0, 0.0])], 0.01, nonfinite="skip")
    cap = lambda seen: lambda: Constraint(x - tensor([2, 50]), observed=seen, samples=1)
    loss = lambda: (x - 6).square().sum()
    run(optimizer, loss, ineq=cap([True, True]), steps=20)
    assert optimizer.summary().met
    run(optimizer, loss, ineq=lambda: Constraint(x + torch.inf, samples=1))
    assert not optimizer.summary().met
    run(optimizer, loss, ineq=cap([False, True]), steps=380)
    assert x[0] > 2 and not optimizer.summary().met


def test_a_floor_on_precision_is_not_met_by_flagging_nobody():
    optimizer = FLAdam([x := variable([-5.0, -5.0])])
    floor = lambda: fairness.rate_bound("precision", x, [0, 1], at_least=0.9)
    run(optimizer, lambda: x @ x, ineq=floor, steps=20)
    assert not optimizer.summary().met


def test_the_table_of_many_names_is_short():
    optimizer = FLAdam([x := variable([0.0] * 200)])
    run(optimizer, lambda: x @ x, ineq=lambda: list(1 - x), steps=3)
    assert len(str(optimizer.summary())) < 4000 and "200 broken" in str(optimizer.summary())
