"""Bounds that cannot all be met: soft ones give way, and the user learns of the others."""

import gc
import io
import re
from itertools import count

import pytest
import torch
from problems.tasks import mlp, small_digits
from torch import nn

from tests.shared.support import close, cosine, run, tensor, variable
from torch_fl import Constraint, FLAdam, FLProximal, Lagrangian, check, enforce, mean_bound
from torch_fl.fairness import demographic_parity


def pulled_three_ways(x, limit, **options):
    """The hard bound is x₀ ≥ 1, and the soft one x₀ + x₁² ≤ limit. x₂ has the loss alone."""

    def evaluate():
        soft = Constraint(x[0] + x[1] ** 2 - limit + 0.01 * torch.randn(()), soft=True)
        return (x - 2).square().sum(), {"ineq": {"hard": 1 - x[0], "soft": soft}}

    cosine(optimizer := FLAdam([x], 0.03, **options), 1200, evaluate)
    return optimizer


@pytest.mark.parametrize("probes", [True, False])
@pytest.mark.slow
def test_a_soft_bound_comes_as_close_as_the_hard_one_allows(probes):
    summary = pulled_three_ways(x := variable([0, 0, 0]), 0.5, probes=probes).summary()
    close(x[[0, 2]], [1, 2], 1e-4), close(x[1] ** 2, 0, 0.005)
    assert "gave way" in str(summary) and "broken" in str(summary)
    assert "may conflict" not in str(summary)
    assert not summary.met and summary.violation == 0 and 1e10 < summary.score() < 2e10


@pytest.mark.parametrize("probes", [True, False])
@pytest.mark.slow
def test_a_soft_bound_that_can_be_met_is(probes):
    pulled_three_ways(x := variable([0, 0, 0]), 1.25, probes=probes)
    close(x, [1, 0.5, 2], 0.005)


def test_a_checkpoint_knows_which_bounds_are_soft():
    optimizer, file = pulled_three_ways(x := variable([0, 0, 0]), 0.5), io.BytesIO()
    torch.save(optimizer.state_dict(), file), file.seek(0)
    (loaded := FLAdam([x])).load_state_dict(torch.load(file))
    assert str(loaded.summary()) == str(optimizer.summary())


def test_soft_bounds_for_each_sample_give_way_too():
    x, ids = variable([0.0]), torch.arange(2)
    bounds = lambda: [1 - x, Constraint(x - tensor([0, 5]), index=ids, size=2, soft=True)]
    cosine(FLAdam([x], 0.02), 1000, lambda: ((x - 2).square().sum(), {"ineq": bounds()}))
    close(x, [1], 1e-4)


def test_every_kind_of_bound_passes_soft_on():
    x, groups = torch.randn(4, requires_grad=True), torch.tensor([0, 1, 0, 1])
    each = [
        mean_bound(x, at_most=1, soft=True),
        demographic_parity(x, groups, 0.1, num_groups=2, soft=True),
        Constraint.linear(torch.eye(4), x, soft=True) / 2,
    ]
    assert all(own.soft for own in each) and not mean_bound(x, at_most=1).soft
    with pytest.raises(ValueError, match="'ineq' is soft, which only Lagrangian and FLAdam"):
        FLProximal([x], 0.1).backward(x.sum(), ineq=each[0])


def two_bounds(model, _, limit):
    w = model.weight[0]
    return {"hard": 1 - w[0], "soft": Constraint(w[0] - limit, soft=True)}


@pytest.mark.parametrize(("limit", "start"), [(0.5, 0.7), (1.5, 2.0)])
def test_enforce_meets_the_hard_bounds_and_the_soft_if_it_can(limit, start):
    nn.init.constant_((model := nn.Linear(1, 1)).weight, start)
    bounds = lambda *both: two_bounds(*both, limit)
    before = check(model, [torch.zeros(1)], ineq=bounds)
    verdict = enforce(model, [torch.zeros(1)], loss=lambda *_: torch.ones(()), ineq=bounds)
    assert [row["status"] for row in verdict.rows()] == ["met", "met" if limit > 1 else "broken"]
    assert verdict.score(0) < before.score(0) and verdict.score(0) < 2e10
    close(model.weight[0, 0], max(limit, 1), 0.05)


def test_an_interrupt_of_the_last_pass_with_soft_bounds_restores_the_weights():
    def run_until(last):
        nn.init.constant_(model.weight, 0.7)
        calls = count(1)

        def bounds(*both):
            if next(calls) == last:
                raise KeyboardInterrupt
            return two_bounds(*both, 0.5)

        enforce(model, [torch.zeros(1)], loss=lambda *_: torch.ones(()), ineq=bounds)
        return next(calls) - 1

    model = nn.Linear(1, 1)
    pytest.raises(KeyboardInterrupt, run_until, run_until(None))
    assert torch.equal(model.weight, torch.full((1, 1), 0.7))


def test_an_exact_method_is_not_told_to_soften_a_bound(caplog):
    optimizer = FLProximal([x := variable([0])], 0.01, gain=0.001)
    run(optimizer, lambda: x.square().sum(), ineq=lambda: 1 - x, steps=25)
    del optimizer
    gc.collect()
    assert "loosen each" in caplog.text and "soft" not in caplog.text


def autoencoder(soft, decays):
    """Its error at the centre cannot be 0.01. The decoder's weights hardly stand in the way."""
    images, encoder, decoder = small_digits()[0], mlp(196, 32, 8), mlp(8, 32, 196)

    def evaluate(x):
        decoded = decoder(code := encoder(x))
        shaken = decoder(code + 0.2 * torch.randn_like(code))
        return (decoded - x).square().mean(), {
            "size": Constraint(code.abs().mean() - 0.5),
            "weights": Constraint(decoder[2].weight.square().sum() - 30),
            "noise": Constraint((shaken - decoded).square().mean() - 0.002),
            "centre": Constraint((decoded - x)[:, 70:126].square().mean() - 0.01, soft=soft),
        }

    optimizer = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 1000, 3e-3 * (not decays))
    lagrangian = Lagrangian(optimizer)
    for rows in torch.randint(len(images), (1000, 128)):
        optimizer.zero_grad()
        loss, bounds = evaluate(images[rows])
        lagrangian(loss, ineq=bounds).backward()
        optimizer.step(), schedule.step()
    loss, bounds = evaluate(images)
    return loss.item(), {name: own.value.item() for name, own in bounds.items()}, lagrangian


@pytest.mark.long
def test_a_guess_that_is_too_tight_is_named_with_its_rivals_or_gives_way():
    with pytest.warns(RuntimeWarning) as caught:
        wrecked, values, lagrangian = autoencoder(soft=False, decays=True)
    for text in (str(caught[0].message), str(lagrangian.summary())):
        told = float(re.search(r"centre is outside by ([\d.]+\d)", text)[1])
        assert told == pytest.approx(values["centre"], rel=0.05)
        assert re.search("noise (pulls|is outside)", text) and "weights pulls" not in text
    loss, gentle, _ = autoencoder(soft=True, decays=True)
    assert gentle["size"] < 0.01 and gentle["weights"] < 0.3 and gentle["noise"] < 1e-4
    assert gentle["centre"] < 1.3 * values["centre"] and loss < 0.9 * wrecked


def test_at_a_constant_rate_a_conflict_is_told_within_a_thousand_steps():
    x = variable([0, 0])
    bounds = lambda: {
        "low": 1 - x[0],
        "high": 0.1 * x[0] + 0.01 * torch.randn(()),
        "other": x[1] - 1,
    }
    with pytest.warns(RuntimeWarning, match="Infeasible") as caught:
        run(FLAdam([x], 0.01), lambda: (x - 2).square().sum(), ineq=bounds, steps=1000)
    text = str(caught[0].message)
    assert "'low'" in text and "'high'" in text and "other" not in text and "outside by" in text
