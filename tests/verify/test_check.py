"""`check` and `mean_bound`, against Fairlearn, NumPy and closed forms."""

import json
import pickle
import random
from functools import partial

import numpy as np
import pytest
import torch
from fairlearn import metrics
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import precision_score
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from tests.shared.support import close, tensor
from torch_fl import Constraint, check, fairness, mean_bound
from torch_fl._verify.data.passes import Passes
from torch_fl._verify.pooling.audit import Audit

NAMES = ["north", "south", "east"]
SAME = nn.Identity()


def people(count=600, seed=0):
    """Scores, labels, groups and weights, sorted so that most batches lack most groups."""
    generator = torch.Generator().manual_seed(seed)
    groups = torch.randint(3, (count,), generator=generator).sort().values
    scores = torch.randn(count, generator=generator) + 0.4 * groups
    labels = (scores + torch.randn(count, generator=generator) > 0.3).float()
    return scores, labels, groups, torch.rand(count, generator=generator) + 0.1


def cut(columns, places=(1, 8, 9, 200, 433)):
    return list(zip(*(column.tensor_split(list(places)) for column in columns), strict=True))


def column(verdict, key):
    return [row[key] for row in verdict.rows()]


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize(
    "rate, metric",
    [
        ("positive_rate", metrics.selection_rate),
        ("recall", metrics.true_positive_rate),
        ("false_positive_rate", metrics.false_positive_rate),
        ("precision", precision_score),
    ],
)
def test_rates_are_fairlearns_over_uneven_batches_that_lack_groups(rate, metric, is_weighted):
    data = scores, labels, groups, weights = people()
    frame = metrics.MetricFrame(
        metrics=metric,
        y_true=labels.numpy(),
        y_pred=(scores > 0).numpy() * 1.0,
        sensitive_features=groups.numpy(),
        sample_params={"sample_weight": weights.double().numpy()} if is_weighted else None,
    )

    def values(function, *arguments, **keywords):
        def bound(model, batch):
            options = {"group_names": NAMES, "sample_weight": batch[3] if is_weighted else None}
            return function(rate, model(batch[0]), *batch[1:3], *arguments, **options, **keywords)

        return np.array(column(check(SAME, cut(data), ineq=bound), "value"))

    close(values(fairness.rate_bound, at_least=0.5), frame.by_group.tolist())
    if rate != "precision":
        close(values(fairness.rate_gap, 0.1).max(), frame.difference(method="to_overall"))
        close(values(fairness.rate_gap, 0.1, pairwise=True).max(), frame.difference())
        close(values(fairness.rate_ratio, 0.8).min(), frame.ratio())


BOUNDS = {
    "odds": lambda s, y, g: fairness.equalized_odds(s, y, g, 0.05, num_groups=3),
    "pairs": lambda s, y, g: fairness.equalized_odds(s, y, g, 0.05, num_groups=3, pairwise=True),
    "soft": lambda s, y, g: fairness.demographic_parity(s, g, 0.05, num_groups=3, hard=False),
    "loss gap": lambda s, y, g: fairness.loss_gap((s - y) ** 2, g, 0.1, num_groups=3),
    "classes": lambda s, y, g: fairness.demographic_parity(
        torch.stack([s, -s, y], 1), g, 0.1, num_groups=3
    ),
    "overlapping": lambda s, y, g: fairness.demographic_parity(
        s, torch.stack([g > 0, g < 2, y > 0], 1), 0.05, group_names=NAMES
    ),
    "band": lambda s, y, g: mean_bound(
        torch.stack([s, y], 1), g, at_least=[0.1, 0.2, 0.3], at_most=0.6, num_groups=3
    ),
    "tensor": lambda s, y, g: Constraint(
        torch.stack([s.mean(), y.double().mean() - 1]), samples=len(s)
    ),
}


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sets(st.integers(1, 599), max_size=12), st.sampled_from(sorted(BOUNDS)))
def test_any_batches_give_the_entries_of_one_batch_with_all_the_data(places, kind):
    data = [people()[0].double(), *people()[1:3]]
    whole = BOUNDS[kind](*data)
    verdict = check(SAME, cut(data, sorted(places)), ineq=lambda _, batch: BOUNDS[kind](*batch))
    assert kind == "tensor" or column(verdict, "entry") == whole.names
    whole = whole.value if whole.measured is None else whole.measured
    gaps = [row["value"] - row["limit"] for row in verdict.rows()]
    close(np.abs(gaps), whole.abs())
    assert column(verdict, "status") == ["met" if h <= 0 else "broken" for h in whole]


def test_rows_are_plain_and_in_the_users_terms():
    def bounds(model, batch):
        scores, labels, groups = batch
        recall = fairness.rate_bound("recall", scores, labels, groups, at_least=0.6, num_groups=3)
        return {"recall": recall, "size": Constraint(scores.mean() - 1, samples=len(scores))}

    batches = [
        (tensor([1, 1, -1]), tensor([1, 1, 1]), torch.tensor([0, 0, 0])),
        (tensor([-1, 3, 1, 1]), tensor([1, 1, 0, 0]), torch.tensor([1, 1, 1, 2])),
    ]
    verdict = check(SAME, batches, ineq=bounds)
    rows = json.loads(json.dumps(verdict.rows(), allow_nan=False))
    assert rows[1] == {
        "constraint": "recall",
        "entry": "recall: floor for group 1",
        **{"value": 0.5, "limit": 0.6, "low": 0.5, "high": 0.5, "count": 2, "status": "broken"},
    }
    assert column(verdict, "status") == ["met", "broken", "unobserved", "met"]
    assert rows[2]["value"] is None and column(verdict, "count") == [3, 2, 0, 7]
    assert rows[3]["value"] == pytest.approx(5 / 7 - 1) and rows[3]["limit"] == 0
    assert not verdict.met and not verdict and verdict.score(0.1) == pytest.approx(1e19)
    assert str(verdict).splitlines() == [
        "constraint  entry                      value    limit   count  status",
        "recall      recall: floor for group 0  0.6667   >= 0.6  3      met",
        "recall      recall: floor for group 1  0.5      >= 0.6  2      broken",
        "recall      recall: floor for group 2  -        >= 0.6  0      unobserved",
        "size                                   -0.2857  <= 0    7      met",
        "NOT MET on these 7 samples: 1 broken, 1 unobserved, 2 met.",
    ]
    assert pickle.loads(pickle.dumps(verdict)).rows() == verdict.rows()


def test_scores_put_met_before_unobserved_before_broken():
    def score(value, groups, loss):
        bound = partial(mean_bound, groups=[0], at_most=1, num_groups=groups)
        return check(SAME, [tensor([value])], ineq=lambda _, batch: bound(batch)).score(loss)

    scores = [score(0, 1, 3), score(0, 1, torch.tensor(9e3)), score(0, 2, 1), score(0, 2, 2)]
    scores += [score(1.001, 1, 0), score(2, 1, 0), score(np.nan, 1, 0)]
    assert scores[:2] == [3, 9e3] and (np.diff(scores) > 0).all()


@pytest.mark.parametrize("limit", [0.1, torch.tensor(0.1), np.float32([0.1])])
@pytest.mark.parametrize("side", ["at_most", "at_least"])
def test_a_count_that_is_just_on_its_limit_is_met_and_one_case_more_is_not(side, limit):
    def status(hits):
        cases = (torch.arange(1000) < hits).split(37)
        return check(SAME, cases, ineq=lambda _, batch: mean_bound(batch, **{side: limit})).met

    assert [status(99), status(100), status(101)] == [side == "at_most", True, side == "at_least"]


def test_the_table_shows_the_side_of_a_near_miss_and_the_worst_of_many_entries():
    values = torch.linspace(0, 1.000002, 300, dtype=torch.float64)[None]
    lines = str(check(SAME, [values], ineq=lambda _, x: mean_bound(x, at_most=1))).splitlines()
    assert len(lines) == 43 and "column 299" in lines[1] and " 1.000002 " in lines[1]


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize(
    "bound",
    [
        lambda x: Constraint(x.mean(), samples=len(x)),
        partial(mean_bound, at_most=9),
        lambda x: mean_bound(x, at_most=1, measured=x > 0),
    ],
)
def test_a_value_that_is_not_finite_is_never_met(bound, bad):
    batches = [tensor([-1, -2]), tensor([-1, bad])]
    for confidence in (None, 0.9):
        verdict = check(SAME, batches, ineq=lambda _, x: bound(x), confidence=confidence)
        assert column(verdict, "status") == ["broken"] and verdict.score(0) == 1e38


def test_measured_and_observed_count_and_a_constraint_may_skip_batches():
    def bounds(_, x):
        measured = tensor([x.mean(), np.nan])
        both = Constraint(x[:2] + 9, measured=measured, observed=[True, False], samples=len(x))
        return {"both": both} | ({"rare": x.sum()} if len(x) == 2 else {})

    verdict = check(SAME, [tensor([1, 2]), tensor([-4, -4, -4])], ineq=bounds)
    assert column(verdict, "value") == [pytest.approx(-1.8), None, 3]
    assert column(verdict, "entry") == ["[0]", "[1]", ""] and column(verdict, "count") == [5, 0, 1]


def test_an_equality_has_a_tolerance():
    def statuses(**options):
        return column(check(SAME, [0], eq=lambda *_: tensor([5e-6, -1e-3]), **options), "status")

    assert statuses() == ["met", "broken"] and statuses(tolerance=0.01) == ["met", "met"]


def test_indexed_constraints_are_judged_one_by_one_or_by_the_share_that_may_miss():
    errors = torch.linspace(-1, 0.05, 100)

    def verdict(count=100, **options):
        def each(_, ids):
            return Constraint(errors[ids], index=ids, size=100, **options)

        return check(SAME, torch.randperm(count).split(32), ineq=each)

    assert column(verdict(), "status") == ["met"] * 95 + ["broken"] * 5
    assert column(verdict(90), "status") == ["met"] * 90 + ["unobserved"] * 10
    assert verdict(may_miss=0.05).met and not verdict(may_miss=0.04).met
    assert column(verdict(may_miss=0.05), "value") == [0.05]


class Counter(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        self.calls += 1
        return x + 1e-3 * (torch.rand(()) + random.random() + np.random.rand())


@pytest.mark.parametrize("fails", [False, True])
def test_it_leaves_no_trace(fails):
    model = nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), Counter(), nn.Dropout().eval())
    generator = torch.Generator().manual_seed(0)
    loader = DataLoader(TensorDataset(torch.randn(20, 2)), 8, shuffle=True, generator=generator)

    def state():
        numbers = *model.state_dict().values(), torch.get_rng_state(), generator.get_state()
        modes = [part.training for part in model.modules()], [p.grad for p in model.parameters()]
        return [t.tolist() for t in numbers], modes, random.getstate(), str(np.random.get_state())

    def bound(model, batch):
        assert not torch.is_grad_enabled() and not any(m.training for m in model.modules())
        return mean_bound(model(batch[0]) * (1 / (not fails)), at_most=0)

    before = state()
    if fails:
        pytest.raises(ZeroDivisionError, check, model, loader, ineq=bound)
    else:
        check(model, loader, ineq=bound)
    assert state() == before


def test_a_constraint_may_take_derivatives_even_in_inference_mode():
    def slope(model, x):
        x = x.clone().requires_grad_()
        return mean_bound(torch.autograd.grad(model(x).sum(), x)[0], at_least=0)

    model, batches = nn.Linear(2, 1), torch.randn(9, 2).split(4)
    with torch.inference_mode():
        close(column(check(model, batches, ineq=slope), "value"), model.weight[0], 1e-6)


def test_what_it_keeps_does_not_grow_with_the_data():
    def kept(count):
        batches = (torch.randn(500, 2) for _ in range(count))
        bounds = lambda _, x: [mean_bound(x, at_most=1), Constraint(x.mean(0), samples=500)]
        return len(pickle.dumps(Passes(SAME, batches, bounds, None, None).audit(Audit(0.9))))

    assert kept(120) <= kept(2) + 8


def test_a_function_may_read_or_divide_a_bound():
    def bounds(_, x):
        bound = mean_bound(x, at_most=1)
        return [
            mean_bound(x, at_most=1) / 2,
            bound.value,
            Constraint(bound.value, observed=bound.observed),
        ]

    assert column(check(SAME, [tensor([2, 4])], ineq=bounds), "value") == [3, 2, 2]


def test_a_loader_may_reuse_its_memory():
    def batches(memory):
        return (memory.fill_(value) for value in (1, 2, 6))

    bounds = lambda _, x: [mean_bound(x, at_most=1), Constraint(x[0], samples=4)]
    assert column(check(SAME, batches(torch.zeros(4)), ineq=bounds), "value") == [3, 3]


@pytest.mark.parametrize(
    "batches, options, error, words",
    [
        ([], {"ineq": lambda _, x: x.sum()}, ValueError, "empty"),
        ([1], {}, ValueError, "Pass ineq=, eq= or both"),
        ([1], {"ineq": lambda *_: None}, ValueError, "must return"),
        ([1], {"ineq": torch.zeros(1)}, TypeError, "function of the model and a batch"),
        ([1], {"ineq": lambda *_: tensor(0), "confidence": 95}, ValueError, "such as 0.95"),
        ([1, 2], {"ineq": lambda _, n: torch.zeros(n)}, ValueError, "need mean_bound"),
        ([1, 2], {"ineq": lambda _, n: mean_bound(tensor([0]), at_most=n)}, ValueError, "limits"),
    ],
)
def test_bad_input_is_explained(batches, options, error, words):
    with pytest.raises(error, match=words):
        check(SAME, batches, **options)


@pytest.mark.parametrize(
    "values, options, words",
    [
        (torch.zeros(()), {"at_most": 1}, "one number for each sample"),
        (torch.zeros(2, 2, 2), {"at_most": 1}, "Reduce or flatten"),
        (torch.zeros(3), {}, "Pass at_least=, at_most= or both"),
        (torch.zeros(3), {"at_most": 1, "measured": 0.5}, "not their mean"),
        (torch.zeros(3), {"at_most": 1, "at_least": 2}, "at_least <= at_most"),
    ],
)
def test_mean_bound_explains_bad_input(values, options, words):
    with pytest.raises(ValueError, match=words):
        mean_bound(values, **options)


def test_mean_bound_takes_its_gradient_from_the_values_and_its_level_from_measured():
    x = tensor([1, 2, 3]).requires_grad_()
    bound = mean_bound(x, ["a", "a", "c"], at_least=0.9, measured=x > 1, group_names="abc")
    close(bound.measured[[0, 2]], [0.4, -0.1])
    assert bound.observed.tolist() == [True, False, True]
    close(torch.autograd.grad(bound.value[0], x)[0], [-0.5, -0.5, 0])
