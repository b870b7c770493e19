"""What people meet who start from a trained model, or train inside a framework."""

import copy
import logging
import statistics

import pytest
import torch
from lightning.pytorch.callbacks import StochasticWeightAveraging
from problems.tasks import census, mlp
from torch import nn
from torch.nn import functional as F

from tests.integrations.test_frameworks import Listening, fit
from tests.minibatch.test_lagrangian import ADAM, loop, start
from tests.minibatch.test_one_pass import TWICE
from tests.shared.every_optimizer import batch, network, problem, weights
from tests.shared.support import close
from torch_fl import FLAdam, Lagrangian, fairness


def people(count):
    """Return features, labels and two groups, whose rates differ by far."""
    groups = torch.randint(2, (count,))
    x = torch.randn(count, 6) + 0.8 * groups[:, None]
    y = x[:, :3].sum(1) + torch.randn(count) > 1
    return x, y.float(), groups


def under_parity(model, data, bound, steps, batch_size, lr, probes="auto", hard=True):
    """Train with cosine decay, and return the loss and the gap. A group of −1 is not known."""

    def evaluate(rows):
        x, y, groups = (column[rows] for column in data)
        logits = model(x)[:, 0]
        return (
            F.binary_cross_entropy_with_logits(logits, y),
            logits[groups >= 0],
            groups[groups >= 0],
        )

    optimizer = torch.optim.Adam(model.parameters(), lr)
    lagrangian = Lagrangian(optimizer, probes=probes)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    options = {"num_groups": 2, "pairwise": True, "probabilities": False, "hard": hard}
    for rows in torch.randint(len(data[0]), (steps, batch_size)):
        optimizer.zero_grad()
        loss, logits, groups = evaluate(rows)
        parity = fairness.demographic_parity(logits, groups, bound, **options)
        lagrangian(loss, ineq=parity).backward()
        optimizer.step()
        schedule.step()

    loss, logits, groups = evaluate(slice(None))
    decisions = (logits > 0).float() if hard else logits.sigmoid()
    rates = [decisions[groups == group].mean() for group in (0, 1)]
    return loss.item(), abs(rates[1] - rates[0]).item()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:lr is nearly 0")
def test_a_trained_model_gets_as_low_a_loss_without_probes():
    ratios = []
    for seed in range(4):
        torch.manual_seed(seed)
        data = people(2000)
        trained = nn.Linear(6, 1)
        under_parity(trained, data, 1, 150, 2000, 0.1)
        losses = []
        for probes in (False, True):
            torch.manual_seed(seed)
            loss, gap = under_parity(copy.deepcopy(trained), data, 0.1, 300, 256, 0.01, probes)
            assert gap < 0.13
            losses.append(loss)
        ratios.append(losses[0] / losses[1])
    assert statistics.median(ratios) < 1.07
    assert max(ratios) < 1.25


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:lr is nearly 0")
def test_a_trait_that_is_known_for_one_row_in_20():
    """A run sees so few known rows that its gap scatters by 0.02, so this judges the mean."""
    x, y, groups = census()
    gaps = []
    for seed in range(3):
        torch.manual_seed(seed)
        sexes = torch.where(torch.rand(len(x)) < 0.05, groups // 2, -1)
        _, gap = under_parity(mlp(107, 16, 1), (x, y, sexes), 0.05, 1500, 64, 0.003, hard=False)
        gaps.append(gap)
    assert statistics.mean(gaps) < 0.07


def drift_limited(dropout, limit, in_eval_mode=False):
    """Fine-tune toward other outputs, under a limit on the distance from the first ones."""
    model = nn.Sequential(nn.Linear(4, 16), nn.Dropout(dropout), nn.Linear(16, 1))
    x = torch.randn(64, 4)
    first = model.eval()(x).detach()
    optimizer = ADAM(model.parameters())
    lagrangian = Lagrangian(optimizer)
    for _ in range(60):
        optimizer.zero_grad()
        loss = F.mse_loss(model.train()(x), first + 1)
        distance = F.mse_loss(model.train(not in_eval_mode)(x), first)
        lagrangian(loss, ineq={"drift": distance - limit}).backward()
        optimizer.step()


def test_a_limit_that_dropout_uses_up_is_named_once(caplog):
    with caplog.at_level(logging.WARNING, "torch_fl"):
        drift_limited(0.1, 0.05)
    assert caplog.text.count("'drift' binds, and is computed under dropout") == 1


@pytest.mark.parametrize("case", [(0.0, 0.05), (0.1, 100.0), (0.1, 0.05, True)])
def test_dropout_that_costs_nothing_is_not_named(case, caplog):
    with caplog.at_level(logging.WARNING, "torch_fl"):
        drift_limited(*case)
    assert "dropout" not in caplog.text


def test_a_sparse_embedding_takes_the_dense_ones_steps():
    def trained(sparse):
        torch.manual_seed(0)
        embedding = nn.Embedding(200, 4, sparse=sparse).double()
        optimizer = FLAdam(embedding.parameters(), 0.01)
        for _ in range(30):
            optimizer.zero_grad()
            vectors = embedding(torch.randint(200, (16,)))
            optimizer.backward(vectors.square().mean(), ineq=0.5 - vectors.mean(0))
            optimizer.step()
        return weights(embedding)

    close(trained(sparse=True), trained(sparse=False), 1e-9)


def test_copies_of_the_weights_behind_a_custom_function_are_held_to_the_bounds():
    """The function hides that no probe can reach the optimizer's tensors, until the first step."""
    model = TWICE["straight through"]()
    masters = network()
    optimizer = ADAM(masters.parameters())
    lagrangian = Lagrangian(optimizer)
    for _ in range(12):
        loss, constraints = problem(model, *batch())
        lagrangian(loss, **constraints).backward()
        for parameter, master in zip(model.parameters(), masters.parameters(), strict=True):
            master.grad = parameter.grad
            parameter.grad = None
        optimizer.step()
        model.load_state_dict(masters.state_dict())
    expected = loop(*start(ADAM, TWICE["straight through"](), probes=False))
    assert any(multiplier.any() for multiplier in lagrangian.multipliers.values())
    close(weights(model), expected, 1e-7)


@pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")
def test_lightnings_weight_averaging_ends_with_an_epoch_that_skips_backward():
    module = Listening()
    module.model.append(nn.BatchNorm1d(2, affine=False, dtype=torch.float64))
    trainer = fit(module, [batch()] * 2, callbacks=[StochasticWeightAveraging(0.01, 3)])
    assert trainer.state.finished
    assert trainer.current_epoch == 7  # the added one, which updates the batch norm alone
    assert module.lagrangian.multipliers["eq"].any()
