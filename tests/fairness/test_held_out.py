"""`fairness.HeldOut`: its margins against closed forms and fresh samples, and training by it."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from torch import nn

from tests.shared.support import close
from torch_fl import FLAdam, fairness

same = lambda logits: logits
parity = partial(fairness.demographic_parity, bound=0.1, num_groups=2)


def margins(bound, *data, **keywords):
    return fairness.HeldOut(bound, same, *data, confidence=0.9, **keywords).margins()


def test_the_margin_of_a_difference_is_the_textbooks():
    groups = torch.arange(40_000) % 4 == 0
    logits = (torch.rand(40_000) < 0.2 + 0.3 * groups).float() - 0.5
    error = (
        sum(float((logits[groups == g] + 0.5).var() / (groups == g).sum()) for g in (0, 1)) ** 0.5
    )
    pairs, to_overall = (
        margins(partial(parity, pairwise=True), logits, groups),
        margins(parity, logits, groups),
    )
    close(list(pairs.values()), [scipy.stats.norm.isf(0.1 / 2) * error] * 2, 1e-5)
    # A gap to the overall rate is that difference times the other group's share, which varies too.
    errors = np.hypot(
        error * np.array([0.25, 0.75, 0.25, 0.75]), 0.3 * (0.25 * 0.75 / 40_000) ** 0.5
    )
    close(list(to_overall.values()), scipy.stats.norm.isf(0.1 / 4) * errors, 5e-5)


@pytest.mark.parametrize(("hits", "count"), [(20, 20), (45, 50), (180, 200), (500, 1000)])
def test_the_margin_of_a_floor_is_near_clopper_and_pearsons(hits, count):
    floor = partial(fairness.rate_bound, "recall", at_least=0.5)
    (margin,) = margins(
        floor, (torch.arange(count) < hits).float() - 0.5, torch.ones(count)
    ).values()
    exact = hits / count - scipy.stats.beta.ppf(0.1, hits, count - hits + 1)
    assert margin == pytest.approx(exact, rel=0.12)


BOUNDS = {
    "precision": partial(fairness.rate_bound, "precision", at_least=0.7),
    "ratio": partial(fairness.rate_ratio, "recall", at_least=0.8),
    "odds": partial(fairness.equalized_odds, bound=0.1),
    "loss": lambda z, y, g, **more: fairness.loss_bound((z - 1 * y) ** 2, g, 1.0, **more),
    "loss gap": lambda z, y, g, **more: fairness.loss_gap((z - 1 * y) ** 2, g, 0.1, **more),
}


@pytest.mark.parametrize("kind", BOUNDS)
def test_margins_match_the_spread_over_fresh_samples_with_overlaps_and_weights(kind):
    def draw():
        logits, members = torch.randn(3000), torch.rand(3000, 2) < torch.tensor([0.3, 0.8])
        return (logits, logits + torch.randn(3000) > 0, members), {
            "sample_weight": 5 * torch.rand(3000),
            "group_names": ["few", "many"],
        }

    bounds = (BOUNDS[kind](*data, **keywords) for data, keywords in (draw() for _ in range(300)))
    values = torch.stack([b.value if b.measured is None else b.measured for b in bounds])
    data, keywords = draw()
    found = torch.tensor(list(margins(BOUNDS[kind], *data, **keywords).values()))
    close(found / values.std(0) / scipy.stats.norm.isf(0.1 / len(found)), 1 + 0 * found, 0.2)


def population(count, shift=1.5):
    groups = torch.randint(2, (count,))
    x = torch.randn(count, 3)
    x[:, 0] += shift * (groups - 0.5)
    return x, (x[:, 0] + x[:, 1] + 0.5 * torch.randn(count) > 0).float(), groups


def new_gap(wrap):
    (x, y, groups), model = population(2000, shift=0.8), nn.Linear(3, 1)
    optimizer, bound = FLAdam(model.parameters(), 0.01), wrap(model)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 600)
    for _ in range(600):
        optimizer.zero_grad()
        logits = model(x)[:, 0]
        loss = nn.functional.binary_cross_entropy_with_logits(logits, y)
        optimizer.backward(loss, ineq=bound(logits, groups))
        optimizer.step(), scheduler.step()
    x, _, groups = population(50_000)
    positive = (model(x)[:, 0] > 0).float()
    return abs(positive[groups == 1].mean() - positive.mean())


@pytest.mark.parametrize("batch_size", [None, 256])
def test_where_training_data_flatters_the_model_only_steering_meets_the_bound(batch_size):
    x, _, groups = population(4000)
    options = {"confidence": 0.99, "batch_size": batch_size}
    steered = new_gap(
        lambda model: fairness.HeldOut(parity, model, x, pd.Series(groups), **options)
    )
    assert 0.03 < steered < 0.1 < new_gap(lambda _: parity)


@pytest.mark.parametrize(
    ("size", "calls", "message"),
    [(0, 1, "no held-out sample"), (10, 1, "its 10 held-out samples"), (60, 201, "its 60 held")],
)
def test_a_group_that_is_too_small_is_named_once(size, calls, message):
    logits, groups = torch.randn(1000), np.where(np.arange(1000) < size, "few", "many")
    bound = partial(parity, group_names=["many", "few"])
    held_out = fairness.HeldOut(bound, same, logits, groups, confidence=0.9)
    for _ in range(calls - 1):
        held_out(logits[:2], ["few", "many"])
    with pytest.warns(RuntimeWarning, match=f"Group 'few' is too small.*{message}") as caught:
        for _ in range(60):
            steered = held_out(logits[:2], ["few", "many"])
    assert len(caught) == 1
    # What room there is goes to the margin, and no more: the two sides never contradict each other.
    assert steered.measured[1] + steered.measured[3] < 1e-6


def test_the_model_is_measured_in_evaluation_mode_and_left_as_it_was():
    model = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(), nn.Linear(3, 1).eval())
    x, groups = torch.randn(500, 3), torch.randint(2, (500,))
    steered = fairness.HeldOut(parity, model, x, groups)(torch.randn(500), groups)
    assert [part.training for part in model] == [True, True, False]
    assert model[0].num_batches_tracked == 0
    close(steered.measured, parity(model.eval()(x), groups).measured)


ROWS = 60
IDS, LABELS = torch.arange(ROWS) % 2, (torch.arange(ROWS) % 3 == 0).long()
TEXT = np.array(["a", "b"])[IDS]
ARGUMENTS = [
    (fairness.demographic_parity, [IDS, 0.05], {"num_groups": 2}),
    (fairness.demographic_parity, [IDS.tolist(), np.float32(0.05)], {"group_names": ("a", "b")}),
    (fairness.demographic_parity, [TEXT, torch.tensor(0.05)], {"num_groups": 2, "hard": False}),
    (fairness.demographic_parity, [], {"groups": tuple(TEXT), "bound": 0, "group_names": "ab"}),
    (fairness.demographic_parity, [pd.get_dummies(TEXT), 0.1], {"pairwise": True}),
    (fairness.demographic_parity, [range(ROWS), 0.1], {"group_names": np.arange(ROWS)}),
    (
        fairness.equalized_odds,
        [LABELS.numpy(), pd.Series(TEXT, range(7, 7 + ROWS), "category"), 0.1],
        {"threshold": 0.3, "process_group": False, "sample_weight": 1 + IDS},
    ),
    (
        partial(fairness.rate_bound, "recall"),
        [LABELS, IDS],
        {"at_least": [0.1, 0.2], "at_most": torch.tensor([0.8, 0.9]), "num_groups": 2},
    ),
    (partial(fairness.rate_ratio, "positive_rate"), [None, IDS, 0.8], {"num_groups": 2}),
    (fairness.loss_bound, [IDS, np.array([0.1, 0.2])], {"group_names": {"a": 0, "b": 1}.keys()}),
]


@pytest.mark.parametrize(("bound", "columns", "keywords"), ARGUMENTS)
@pytest.mark.filterwarnings("ignore:Group .* is too small")
def test_every_argument_with_and_without_a_batch_size(bound, columns, keywords, monkeypatch):
    logits = torch.randn(ROWS)
    direct = bound(logits, *columns, **keywords)
    expected = direct.value if direct.measured is None else direct.measured
    small = fairness.HeldOut(bound, same, logits, *columns, batch_size=1, **keywords)
    for _ in range(3):
        assert small(-logits, *columns, **keywords).measured.shape == expected.shape
    monkeypatch.setattr(torch, "randint", lambda count, _: torch.randperm(count))
    for size in (None, 7):
        held_out = fairness.HeldOut(bound, same, logits, *columns, batch_size=size, **keywords)
        for _ in range(3):
            close(held_out(-logits, *columns, **keywords).measured, expected, 1e-5)


@pytest.mark.parametrize(
    ("pack", "model"),
    [
        (lambda z: {"a": z, "b": 0 * z, "flag": True}, lambda d: {"out": d["a"] + d["b"]}),
        (lambda z: (z, 0 * z), lambda pair: {"out": sum(pair), "loss": None}),
        (lambda z: z.numpy(), lambda array: {"out": torch.tensor(array)}),
        (
            lambda z: [*map(str, z.tolist())],
            lambda texts: {"out": torch.tensor([*map(float, texts)])},
        ),
    ],
)
def test_inputs_and_outputs_that_are_no_tensors(pack, model):
    logits, bound = (
        torch.where(IDS > 0, 1.0, -1.0),
        lambda out, groups: parity(out["out"], groups, pairwise=True),
    )
    held_out = fairness.HeldOut(bound, model, pack(logits), IDS, batch_size=40)
    for _ in range(3):
        close(held_out({"out": -logits}, IDS).measured, [-1.1, 0.9], 1e-6)


class Noisy(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm = nn.BatchNorm1d(1)

    def forward(self, x):
        return nn.functional.dropout(self.norm(x), 0.5, self.training)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda model: lambda x: model(x)[:, 0],
        lambda model: lambda x: model.forward(x),
        lambda model: model.forward,
        lambda model: partial(lambda net, x: net.forward(x), model),
        lambda model: partial(lambda nets, x: nets["a"](x), {"a": model}),
        lambda model: torch.compile(lambda x: model(x), backend="eager", fullgraph=True),
    ],
)
def test_a_function_around_the_model_is_measured_in_evaluation_mode_too(wrap):
    model, x = Noisy(), torch.randn(ROWS, 1) + IDS[:, None]
    steered = fairness.HeldOut(parity, wrap(model), x, IDS)(x, IDS)
    assert model.training and model.norm.training and model.norm.num_batches_tracked == 0
    close(steered.measured, parity(x, IDS).measured)


@pytest.mark.parametrize("rate", ["positive_rate", "recall", "precision", "error"])
def test_independent_labels_are_as_many_binary_problems(rate):
    logits, labels = torch.randn(ROWS, 3) + IDS[:, None], torch.rand(ROWS, 3) < 0.5
    options = {"at_least": 0.5, "num_groups": 2, "threshold": 0.6}
    bound = partial(fairness.rate_bound, rate, groups=IDS, **options)
    each = [bound(logits[:, c], labels[:, c]) for c in range(3)]
    whole = bound(logits, labels, multilabel=True)
    close(whole.value, torch.cat([b.value for b in each]), 1e-6)
    held_out = fairness.HeldOut(bound, same, logits, labels, multilabel=True)
    steered = held_out(-logits, labels, multilabel=True)
    close(steered.measured, torch.cat([b.measured for b in each]), 1e-6)
    assert whole.names[2].startswith("label 1")
    with pytest.raises(ValueError, match="multilabel=True"):
        bound(logits, labels, threshold=0.5)


def test_a_gap_on_one_of_several_labels_is_seen():
    logits = torch.stack([torch.full((ROWS,), 9.0), IDS - 0.5], 1)
    assert fairness.rates("positive_rate", logits, None, IDS, multilabel=True)[1] == [1, 1]
    close(parity(logits, IDS, multilabel=True).measured.max(), 0.4, 1e-6)


def test_bad_input():
    logits, groups = torch.randn(8), torch.arange(8) % 2
    with pytest.raises(ValueError, match="confidence must"):
        fairness.HeldOut(parity, same, logits, groups, confidence=90)
    with pytest.raises(TypeError, match="a model and its inputs"):
        fairness.HeldOut(parity, logits)
    by_name = fairness.HeldOut(bound=parity, model=same, inputs=logits, groups=groups)
    close(by_name(-logits, groups).measured, parity(logits, groups).measured)
    with pytest.raises(TypeError, match="one bound of torch_fl.fairness"):
        fairness.HeldOut(torch.sum, same, logits)(logits)
    with pytest.raises(ValueError, match="groups differ"):
        fairness.HeldOut(parity, same, logits, [*"abababab"])(logits, [*"bcbcbcbc"])


@pytest.mark.parametrize("kind", ["precision", "ratio"])
def test_a_start_with_hardly_any_positives_is_no_small_group(kind):
    data = torch.arange(2000.0) - 1998, torch.ones(2000), torch.arange(2000) % 2
    held_out = fairness.HeldOut(partial(BOUNDS[kind], num_groups=2), same, *data, confidence=0.9)
    assert held_out(*data).measured.abs().max() < 0.01
