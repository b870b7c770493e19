"""Runs in which the scales that the law has measured stop being true. The answers are known."""

import pytest
import torch
from torch import nn, optim

from tests.shared.support import close, tensor, variable
from torch_fl import Lagrangian, fairness


def train(optimizer, steps, evaluate, after_backward=lambda: None):
    """`evaluate(step)` gives a loss and the keywords of the call."""
    lagrangian = Lagrangian(optimizer)
    for step in range(steps):
        optimizer.zero_grad()
        loss, constraints = evaluate(step)
        lagrangian(loss, **constraints).backward()
        after_backward()
        optimizer.step()
    return lagrangian


@pytest.mark.parametrize(
    "options",
    [
        {"lr": 0.02, "momentum": 0.5},
        {"lr": 0.02},
        {"lr": 0.98},
        {"lr": 0.7, "momentum": 0.5, "nesterov": True},
        {"lr": 2.8, "momentum": 0.5, "dampening": 0.5},
    ],
)
@pytest.mark.long
def test_the_first_example_settles_and_stays(options):
    """The last three rates are nearly the highest at which plain SGD is stable."""
    x, errors = variable([0, 0, 0]), []

    def evaluate(_):
        errors.append((x.detach() - tensor([0.5, 0.5, -1])).abs().max())
        return (x - 1).square().sum(), {"ineq": x[:2] - 0.5, "eq": x[2] + 1}

    train(optim.SGD([x], **options), 1500, evaluate)
    assert max(errors[750:]) < 0.05 and max(errors[1200:]) < max(errors[750] / 3, 1e-9)


@pytest.mark.parametrize("size", [1, 70_000])
@pytest.mark.slow
def test_a_gradient_that_wakes_up(size):
    w = torch.zeros(size, requires_grad=True)
    rate = lambda: torch.sigmoid(10 * (w.mean() - 3))
    train(optim.Adam([w], 0.02), 800, lambda _: ((w - 6).square().mean(), {"ineq": rate() - 0.3}))
    close(rate(), 0.3, 1e-4)


@pytest.mark.parametrize("where", [0, 1])
@pytest.mark.parametrize("at", [63, 64, 100])
@pytest.mark.long
def test_a_spike_in_the_loss_or_the_constraint(where, at):
    w = variable([0] * 4)

    def evaluate(step):
        both = [(w - 1 + 0.1 * torch.randn(4)).square().sum(), w.mean() - 0.5]
        both[where] = both[where] * (1e4 if step == at else 1)
        return both[0], {"ineq": both[1] + 0.02 * torch.randn(())}

    train(optim.Adam([w], 0.02), 600, evaluate)
    close(w.mean(), 0.5, 0.02)


@pytest.mark.slow
def test_sparse_adam_whose_rows_move_on_few_steps():
    table = nn.Embedding.from_pretrained(torch.zeros(1000, 1), freeze=False, sparse=True)

    def evaluate(_):
        rows = table(torch.randint(1000, (64,)))
        return (rows - 1).square().mean(), {"ineq": rows.mean() - 0.5}

    train(optim.SparseAdam(table.parameters(), 0.1), 1500, evaluate)
    close((table.weight - 1).square().mean(), 0.25, 0.02)


@pytest.mark.filterwarnings("ignore:Infeasible")
@pytest.mark.parametrize("clip", [1e9, 1])
@pytest.mark.long
def test_a_bound_that_was_impossible_and_is_loosened(clip):
    w = variable([0] * 4)
    evaluate = lambda k: ((w - 1).square().sum(), {"ineq": w @ w - (-0.1 if k < 1000 else 1)})
    train(optim.Adam([w], 0.02), 2000, evaluate, lambda: nn.utils.clip_grad_norm_([w], clip))
    close(w, [0.5] * 4, 0.005)


@pytest.mark.parametrize(
    "make",
    [
        lambda w: optim.SGD([w], 0.5, weight_decay=0.1),
        lambda w: optim.SGD([w], 0.05, 0.9, weight_decay=0.1),
        lambda w: optim.SGD([w], 0.5, weight_decay=0.1, maximize=True),
        lambda w: optim.Adam([w], 0.02, weight_decay=0.1),
    ],
)
@pytest.mark.long
def test_weight_decay_counts_in_full_beside_a_weak_loss(make):
    optimizer = make(w := variable([0, 0]))
    sign = -1 if optimizer.defaults["maximize"] else 1
    loss = lambda: sign * 0.01 * (w - tensor([1, -1])).square().sum()
    train(optimizer, 1500, lambda _: (loss(), {"ineq": 2 - w.mean()}))
    close(w, [13 / 6, 11 / 6], 1e-3)


def test_a_loss_that_is_added_later_counts_in_full():
    lagrangian = Lagrangian(optimizer := optim.SGD([w := variable([0, 0])], 0.5))
    for _ in range(1000):
        optimizer.zero_grad()
        own = lagrangian(0.01 * (w - tensor([1, -1])).square().sum(), ineq=2 - w.mean())
        (own + 0.05 * w @ w).backward()
        optimizer.step()
    close(w, [13 / 6, 11 / 6], 1e-8)


@pytest.mark.parametrize("form", [list, torch.clone])
def test_sixty_bounds_in_a_list_or_in_one_tensor(form):
    w = torch.zeros(70_020, requires_grad=True)
    excess = lambda: w.view(60, -1).mean(1) - 0.5
    train(optim.Adam([w], 0.02), 110, lambda _: ((w - 1).square().mean(), {"ineq": form(excess())}))
    close(excess(), [0] * 60, 0.02)


def test_many_names_in_units_of_their_own():
    w, units = torch.zeros(70_000, requires_grad=True), torch.logspace(-4, 4, 10)
    excess = lambda: w.view(10, 2, -1).mean(2) - 0.5
    bounds = lambda: {"ineq": list(units[:, None] * excess())}
    train(optim.Adam([w], 0.02), 250, lambda _: ((w - 1).square().mean(), bounds()))
    close(excess(), torch.zeros(10, 2), 1e-3)


@pytest.mark.long
def test_a_rate_of_margins_in_any_unit():
    """The narrowest band about 0 that holds nine normal numbers in ten."""
    noise = torch.randn(20_000, dtype=torch.float64).abs()
    for unit in (1, 1e3, 1e6):
        half = variable([1.0])

        def evaluate(_, half=half, unit=unit):
            room = unit * (half - noise[torch.randint(20_000, (256,))])
            return half.sum(), {
                "ineq": fairness.rate_bound("positive_rate", room, None, at_least=0.9)
            }

        lagrangian = train(optim.Adam([half], 0.005), 700, evaluate)
        close(half, [noise.quantile(0.9)], 0.05)
        assert lagrangian.multipliers["ineq"] < 10
