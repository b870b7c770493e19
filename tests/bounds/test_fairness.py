"""`torch_fl.fairness`, against Fairlearn's and scikit-learn's metrics."""

from functools import partial
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
import torch
from fairlearn import metrics
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import metrics as sk

from tests.shared.support import close, run, variable
from torch_fl import Constraint, FLAdam, FLProximal, fairness

RATES = {
    fairness.demographic_parity: [metrics.selection_rate],
    fairness.equal_opportunity: [metrics.true_positive_rate],
    fairness.equalized_odds: [metrics.true_positive_rate, metrics.false_positive_rate],
}


def sample(seed=0, size=300, k=3):
    rng = np.random.default_rng(seed)
    return (
        variable(rng.normal(size=size)),
        torch.tensor(rng.integers(2, size=size)),
        torch.tensor(rng.integers(k, size=size)),
    )


def call(function, logits, labels, groups, **options):
    data = (
        (logits, labels)
        if len(RATES.get(function, [])) and "parity" not in function.__name__
        else (logits,)
    )
    return function(*data, groups, 0.05, **options)


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.booleans())
@pytest.mark.parametrize("function", RATES)
def test_hard_rates_are_fairlearns(function, seed, pairwise):
    logits, labels, groups = sample(seed)
    expected, predicted = [], (logits > 0).long().numpy()
    for rate in RATES[function]:
        frame = metrics.MetricFrame(
            metrics=rate, y_true=labels.numpy(), y_pred=predicted, sensitive_features=groups.numpy()
        )
        gaps = frame.by_group.to_numpy() - frame.overall
        expected += [a - b for a, b in permutations(gaps, 2)] if pairwise else [*gaps, *-gaps]
    options = {"num_groups": 3, "pairwise": pairwise}
    close(call(function, logits, labels, groups, **options).measured + 0.05, expected)
    # A steep sigmoid makes the soft rates the same numbers.
    soft = call(function, logits * 1e9, labels, groups, hard=False, **options)
    close(soft.value + 0.05, expected)
    assert soft.measured is None


def test_the_loss_gap_is_to_the_mean_of_the_groups_that_are_present():
    losses, groups = variable([1, 3, 8]), torch.tensor([0, 0, 2])
    gap = fairness.loss_gap(losses, groups, 0.5, num_groups=3)
    assert gap.observed.tolist() == [True, False, True]
    close(gap.value[gap.observed], [-3.5, 2.5])
    pairs = fairness.loss_gap(losses, groups, 0.5, num_groups=3, pairwise=True)
    close(pairs.value[pairs.observed], [-6.5, 5.5])


@pytest.mark.parametrize("function", [*RATES, fairness.loss_gap])
@pytest.mark.parametrize("pairwise", [False, True])
def test_a_missing_group_changes_nothing_for_the_others(function, pairwise):
    ends = []
    for k in (3, 5):
        logits, labels, groups = sample()
        ineq = lambda: call(function, logits, labels, groups, num_groups=k, pairwise=pairwise)  # noqa: B023
        run(FLProximal([logits], 1.0), lambda: (logits * groups).mean() * 100, ineq=ineq, steps=3)  # noqa: B023
        ends.append(logits)
    close(*ends, 1e-7)


def test_pairwise_bounds_cost_one_row_a_group():
    logits, labels, groups = sample(k=12)
    pairs = lambda: call(
        fairness.demographic_parity, logits, labels, groups, num_groups=12, pairwise=True
    )
    optimizer = FLProximal([logits], 0.1, memory_limit=132 * 132 * 8)  # half of 132 rows
    run(optimizer, logits.sum, ineq=pairs)
    assert optimizer.multipliers["ineq"].shape == (132,)
    with pytest.raises(ValueError, match="132 x 300 Jacobian"):
        run(optimizer, logits.sum, ineq=lambda: Constraint(pairs().value))


def test_dividing_a_constraint_accumulates_it():
    ends = []
    for parts in (1, 4):
        logits, labels, groups = sample()
        optimizer = FLProximal([logits], 0.1)
        for _ in range(parts):
            odds = call(fairness.equalized_odds, logits, labels, groups, num_groups=3)
            optimizer.backward(logits.mean() / parts, ineq=odds / parts)
        optimizer.step()
        ends.append(logits)
    close(*ends)
    assert optimizer.multipliers["ineq"].any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda z, y, g: (z, y, g + 1), "must lie in 0 to 2"),
        (lambda z, y, g: (z, y, g.float()), "must be integers"),
        (lambda z, y, g: (z, 2 * y - 1, g), "labels must be 0 or 1"),
        (lambda z, y, g: (z, y + 0.5, g), "labels must be 0 or 1"),
        (lambda z, y, g: (z.view(-1, 1, 1), y, g), "one number or one row for each"),
        (lambda z, y, g: (z, y[1:], g), "labels must hold one number for each"),
        (lambda z, y, g: (z, y, g[1:]), "groups must hold one group for each"),
        (lambda z, y, g: (z, y, 2 * torch.eye(3)[g]), "groups with several columns"),
        (lambda z, y, g: (z, y, torch.eye(4)[g]), "a column for each"),
        (lambda z, y, g: (z, y, [["a", "b"]] * 300), "Join the columns"),
        (lambda z, y, g: (z, y, ["a", "b"] * 150), "groups holds .* group_names="),
        (lambda z, y, g: (z, y, ["a", "b", None] * 100), "groups .* missing values"),
        (lambda z, y, g: (z, ["yes"] * 300, g), "labels must be numbers"),
        (lambda z, y, g: (z.detach().numpy(), y, g), "logits must be the model's tensor"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(fairness.equalized_odds, *change(*sample()), num_groups=3)


@pytest.mark.parametrize(
    ("rate", "options", "message"),
    [
        ("accuracy", {"at_least": 0.5}, "Unknown rate"),
        ("recall", {}, "at_least=, at_most= or both"),
        ("recall", {"at_least": 80}, "must lie in 0 to 1"),
        ("recall", {"at_least": 0.8, "at_most": 0.7}, "at_least <= at_most"),
        ("recall", {"at_least": [0.8, 0.7]}, "shape"),
        ("recall", {"at_least": 0.8, "threshold": 0}, "threshold"),
        ("recall", {"at_least": 0.8, "probabilities": True}, "numbers from 0 to 1"),
        ("recall", {"at_least": 0.8, "sample_weight": -np.ones(300)}, "sample_weight"),
        ("recall", {"at_least": 0.8, "num_groups": None}, "say which there are"),
        ("recall", {"at_least": 0.8, "group_names": "aab"}, "each of the groups once"),
        ("recall", {"at_least": 0.8, "group_names": [0, 1, 7]}, "groups holds 2"),
        ("recall", {"at_least": 0.8, "weights": None}, "unexpected keyword"),
    ],
)
def test_bad_options(rate, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fairness.rate_bound(rate, *sample(), **{"num_groups": 3} | options)


ALL_RATES = {
    "positive_rate": metrics.selection_rate,
    "recall": sk.recall_score,
    "false_positive_rate": metrics.false_positive_rate,
    "precision": sk.precision_score,
    "error": sk.zero_one_loss,
}


def reference(rate, labels, predicted, members, weights):
    labels, predicted = np.asarray(labels, int), np.asarray(predicted, int)
    rate = ALL_RATES[rate]
    return np.array([rate(labels[m], predicted[m], sample_weight=weights[m]) for m in members.T])


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.floats(0.2, 0.8), st.booleans())
@pytest.mark.parametrize("rate", ALL_RATES)
def test_every_rate_with_overlaps_weights_and_a_threshold(rate, seed, threshold, probabilities):
    (logits, labels, _), rng = sample(seed), np.random.default_rng(seed)
    members, weights = rng.random((300, 3)) < 0.5, rng.exponential(size=300)
    predicted = logits.sigmoid() > threshold
    *each, overall = reference(rate, labels, predicted, np.c_[members, [True] * 300], weights)
    data = rate, logits.sigmoid() if probabilities else logits, labels, members
    options = {"threshold": threshold, "probabilities": probabilities, "sample_weight": weights}
    options["group_names"] = range(3)
    close(list(fairness.rates(*data, **options).values()), [*each, overall])
    # At each group's own rate, a floor and a ceiling are both just met.
    close(fairness.rate_bound(*data, at_least=each, at_most=each, **options).measured, [0] * 6)
    between = fairness.rate_bound(*data, at_least=0.45, at_most=0.55, **options).measured
    assert (between > 0).tolist() == [r < 0.45 for r in each] + [r > 0.55 for r in each]
    close(fairness.rate_bound(*data[:3], at_most=overall, **options).measured, [0])
    if rate == "precision":
        with pytest.raises(ValueError, match="no linear form"):
            fairness.rate_gap(*data, 0.1, **options)
        return
    gaps = each - overall
    close(fairness.rate_gap(*data, 0.1, **options).measured + 0.1, [*gaps, *-gaps])
    ratios = fairness.rate_ratio(*data, 0.8, **options).measured
    close(ratios, [0.8 * a - b for a, b in permutations(each, 2)])


def test_the_four_fifths_rule_is_fairlearns_ratio():
    logits, labels, groups = sample()
    ratio = metrics.demographic_parity_ratio(labels, logits > 0, sensitive_features=groups)
    rule = fairness.rate_ratio("positive_rate", logits, None, groups, ratio, num_groups=3)
    close(rule.measured.max(), 0)


@pytest.mark.parametrize("rate", ALL_RATES)
@pytest.mark.parametrize("probabilities", [False, True])
def test_several_classes(rate, probabilities):
    logits, labels, groups = variable(np.zeros((300, 4))), torch.randint(4, (300,)), sample()[2]
    logits = logits + torch.randn(300, 4)
    members, won = np.c_[np.eye(3, dtype=bool)[groups], [True] * 300], logits.argmax(1)
    sides = [(labels, won)] if rate == "error" else [(labels == c, won == c) for c in range(4)]
    expected = np.array([reference(rate, *side, members, np.ones(300)) for side in sides])
    scores = logits.softmax(1) if probabilities else logits
    found = fairness.rates(rate, scores, labels, groups, probabilities=probabilities)
    close(np.array(list(found.values())).reshape(4, -1).T, expected)
    if rate == "positive_rate":
        parity = fairness.demographic_parity(logits, groups, 0, num_groups=3)
        gaps = expected[:, :3] - expected[:, 3:]
        close(parity.measured, np.c_[gaps, -gaps].ravel())
        assert parity.names[10] == "class 1 positive rate: overall - group 1 <= 0"


def test_a_bound_on_each_groups_loss():
    losses, groups = variable([1, 3, 8]), ["a", "a", "c"]
    bound = fairness.loss_bound(losses, groups, [2.5, 1, 7], group_names="abc")
    close(bound.value[bound.observed], [-0.5, 1])
    assert bound.names == [f"loss: ceiling for {name}" for name in "abc"]
    weighted = fairness.loss_bound(losses, groups, 2.5, num_groups=2, sample_weight=[1, 3, 0])
    assert weighted.value[0] == 0 and weighted.observed.tolist() == [True, False]


@pytest.mark.parametrize("rate", ["precision", "recall"])
def test_batches_of_two_are_unbiased(rate):
    logits, labels, weights = (
        variable([2, 1, -1, 3, -2]),
        torch.tensor([1, 0, 1, 1, 0]),
        torch.rand(5),
    )
    floor = lambda at: fairness.rate_bound(
        rate, logits[at], labels[at], at_least=0.9, sample_weight=weights[at]
    )
    batches = [floor(list(pair)) for pair in product(range(5), repeat=2)]
    mean = torch.cat([each.measured[each.observed] for each in batches]).mean()
    close(mean, floor(slice(None)).measured[0])


NAMES = np.array(["a", "b", "c"])
FORMS = {
    "list": lambda g: (g.tolist(), {"num_groups": 3}),
    "array": lambda g: (g[::-1].copy()[::-1], {"num_groups": 3}),
    "series": lambda g: (pd.Series(g, index=np.arange(300)[::-1]), {"num_groups": 3}),
    "named numbers": lambda g: (torch.tensor(g), {"group_names": NAMES}),
    "other numbers": lambda g: (torch.tensor(5 - g), {"group_names": [5, 4, 3]}),
    "strings": lambda g: (NAMES[g].tolist(), {"num_groups": 3}),
    "named strings": lambda g: (pd.Series(NAMES[g]), {"group_names": NAMES}),
    "named frame": lambda g: (pd.DataFrame({"column": NAMES[g]}), {"group_names": NAMES}),
    "categorical": lambda g: (pd.Series(NAMES[g], dtype="category"), {}),
    "numbered categorical": lambda g: (pd.Categorical(g + 1), {}),
    "named dummies": lambda g: (pd.get_dummies(NAMES[g]), {}),
    "matrix": lambda g: (torch.eye(3)[g], {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_groups(form):
    logits, labels, ids = sample()
    groups, options = FORMS[form](ids.numpy())
    odds = fairness.equalized_odds(logits, pd.Series(labels), groups, 0.05, **options)
    close(odds.value, fairness.equalized_odds(logits, labels, ids, 0.05, num_groups=3).value)
    if form.startswith(("named", "strings", "categorical")):
        assert odds.names[7] == "false positive rate: b - overall <= 0.05"
        assert list(fairness.rates("error", logits, labels, groups, **options)) == [
            *"abc",
            "overall",
        ]


def test_a_batch_that_lacks_a_named_group_keeps_its_place():
    groups = pd.Series(["c", "a", "b", "c"], dtype="category")[:2]
    floor = fairness.rate_bound("recall", variable([1, -1]), [1, 1], groups, at_least=0.5)
    assert floor.observed.tolist() == [True, False, True]
    close(floor.measured[floor.observed], [0.5, -0.5])


@pytest.mark.parametrize(
    "squash",
    [
        torch.sigmoid,
        lambda z: z[:, None].sigmoid().squeeze(1).float(),
        lambda z: z.view(-1, 2).softmax(1),
    ],
)
def test_probabilities_in_place_of_logits_are_refused(squash):
    scores = squash(sample()[0])
    groups = torch.arange(len(scores)) % 3
    with pytest.raises(ValueError, match="probabilities=True"):
        fairness.demographic_parity(scores, groups, 0.05, num_groups=3)
    with pytest.raises(ValueError, match="probabilities=True"):
        fairness.rates("positive_rate", scores.detach().numpy(), None, groups, hard=False)


@pytest.mark.parametrize(
    ("rate", "at_least", "at_most"),
    [("precision", 0.9, None), ("recall", 0.9, None), ("false_positive_rate", None, 0.05)],
)
@pytest.mark.long
def test_training_on_small_batches_ends_at_the_bound(rate, at_least, at_most):
    groups = torch.randint(2, (8000,))
    x = torch.cat([torch.randn(8000, 2), groups[:, None]], 1)
    labels = (x[:, 0] + 0.3 * groups + 0.8 * torch.randn(8000) > 0).float()
    model = torch.nn.Sequential(torch.nn.Linear(3, 1), torch.nn.Sigmoid())
    optimizer = FLAdam(model.parameters(), 0.03)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 1500)
    options = {"at_least": at_least, "at_most": at_most, "num_groups": 2, "probabilities": True}
    bound = partial(fairness.rate_bound, rate, **options)
    for rows in torch.randint(8000, (1500, 64)):
        optimizer.zero_grad()
        chances = model(x[rows])[:, 0]
        loss = torch.nn.functional.binary_cross_entropy(chances, labels[rows])
        optimizer.backward(loss, ineq=bound(chances, labels[rows], groups[rows]))
        optimizer.step(), scheduler.step()
    members = np.eye(2, dtype=bool)[groups]
    reached = reference(rate, labels, model(x)[:, 0] > 0.5, members, np.ones(8000))
    close(reached, [at_least or at_most] * 2, 0.025)


@pytest.mark.parametrize("rate", ["positive_rate", "recall", "precision", "error"])
def test_independent_labels_are_as_many_binary_problems(rate):
    groups = torch.arange(200) % 2
    logits = torch.randn(200, 3) + groups[:, None]
    labels = torch.rand(200, 3) < 0.5
    options = {"at_least": 0.5, "num_groups": 2, "threshold": 0.6}
    bound = partial(fairness.rate_bound, rate, groups=groups, **options)
    each = [bound(logits[:, c], labels[:, c]) for c in range(3)]
    whole = bound(logits, labels, multilabel=True)
    close(whole.value, torch.cat([b.value for b in each]), 1e-6)
    close(whole.measured, torch.cat([b.measured for b in each]), 1e-6)
    assert whole.names[2].startswith("label 1")
    with pytest.raises(ValueError, match="multilabel=True"):
        bound(logits, labels, threshold=0.5)


def test_a_gap_on_one_of_several_labels_is_seen():
    groups = torch.arange(200) % 2
    logits = torch.stack([torch.full((200,), 9.0), groups - 0.5], 1)
    assert fairness.rates("positive_rate", logits, None, groups, multilabel=True)[1] == [1, 1]
    parity = fairness.demographic_parity(logits, groups, 0.1, num_groups=2, multilabel=True)
    close(parity.measured.max(), 0.4, 1e-6)
