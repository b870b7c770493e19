"""`certify`, against populations whose truth is known."""

import copy
import gc
import re
import warnings

import numpy as np
import pytest
import torch
from problems.uses import TUNED_ON
from scipy import stats
from torch import nn, optim
from torch.nn import functional as F
from torch.utils.data import DataLoader, Subset, TensorDataset

from tests.shared.every_optimizer import assert_same, weights
from tests.shared.support import tensor, variable
from torch_fl import Constraint, Lagrangian, certify, check, fairness, mean_bound, share_bound
from torch_fl._verify.certifying import path, path_builder
from torch_fl._verify.data import progress


def threshold(start=0.0):
    return nn.ParameterList([variable([start])])


def normal(count):
    return torch.randn(count, dtype=torch.float64)


def height(model, _):
    return model[0].sum()


def few_over(model, values):
    return share_bound(values - model[0], at_most=0.1)


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return certify(*arguments, **options)


@pytest.mark.slow
def test_a_threshold_is_wrong_no_more_often_than_promised_and_is_near_the_conformal_one():
    ends = []
    for _ in range(60):
        model = threshold(1.0)
        options = {"loss": height, "ineq": few_over, "confidence": 0.8}
        if quietly(model, [normal(500)], [normal(1000)], **options):
            ends.append(model[0].item())
    truth = stats.norm.sf(ends)
    assert len(ends) >= 57 and stats.binomtest(sum(truth > 0.1), 60, 0.2, "greater").pvalue > 0.01
    # An exact test on 700 rows leaves 0.84 of their standard error, or 0.0095.
    assert 0.083 < truth.mean() < 0.095


@pytest.mark.slow
def test_a_model_that_memorizes_coin_flips_is_certified_no_more_often_than_promised():
    def flips():
        return torch.randn(100, 100), torch.randint(2, (100,)).float()

    error = lambda m, b: fairness.rate_bound("error", m(b[0]), b[1], at_most=0.49)
    loss = lambda m, b: F.binary_cross_entropy_with_logits(m(b[0])[:, 0], b[1])
    claims = 0
    for _ in range(60):
        (x, y), model = flips(), nn.Linear(100, 1, bias=False)
        model.weight.data = torch.linalg.solve(x, 4 * y - 2)[None]
        assert check(model, [(x, y)], ineq=error).rows()[0]["value"] == 0
        claims += quietly(model, [(x, y)], [flips()], loss=loss, ineq=error, confidence=0.9).met
    assert stats.binomtest(claims, 60, 0.1, "greater").pvalue > 0.01


def test_the_rows_that_test_the_path_have_no_part_in_it(monkeypatch):
    paths, stops = [], path.Path.stops

    def spy(self):
        paths.append([knot.position.item() for knot in self.knots])
        return stops(self)

    monkeypatch.setattr(path.Path, "stops", spy)
    training, values, seen = [normal(300)], normal(600), []

    def bound(model, rows):
        seen.append(rows)
        return few_over(model, training[0][rows - 600] if rows[0] >= 600 else values[rows])

    arguments = [torch.arange(600, 900)], [torch.arange(600)]
    quietly(threshold(), *arguments, loss=height, ineq=bound)
    values[seen[-1]] += 1
    quietly(threshold(), *arguments, loss=height, ineq=bound)
    assert len(seen[-1]) > 380 and len(paths[0]) > 2 and paths[0] == paths[1]


def trained(use, data):
    model = use.network()
    lagrangian = Lagrangian(optimizer := optim.Adam(model.parameters(), use.lr))
    scheduler = optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    for rows in torch.randint(len(data[0]), (300, 256)):
        batch = [column[rows] for column in data]
        optimizer.zero_grad()
        with warnings.catch_warnings(action="ignore"):
            lagrangian(use.loss(model, batch), ineq=use.bounds(model, batch)).backward()
            optimizer.step()
        scheduler.step()
    return model, optimizer


@pytest.mark.parametrize("name", ["alarms", "coverage", "negative flips"])
@pytest.mark.long
def test_a_network_holds_its_bound_on_the_population_at_little_cost(name):
    use = TUNED_ON[name]
    data, held_out = use.drawn()
    model, optimizer = trained(use, data)
    population = use.population()
    before, state = use.loss(model, population), copy.deepcopy(optimizer.state_dict())
    loaders = (DataLoader(TensorDataset(*rows), 1000, shuffle=True) for rows in (data, held_out))
    options = {"optimizer": optimizer, "confidence": 0.99}
    verdict = certify(model, *loaders, loss=use.loss, ineq=use.bounds, **options)
    assert verdict.met and "Met with 99% confidence, for new data" in str(verdict)
    assert check(model, [population], ineq=use.bounds).met
    assert use.loss(model, population) < (4 if name == "alarms" else 1.4) * before
    assert_same(optimizer.state_dict(), state)


def test_a_gap_whose_path_crosses_to_its_other_side_is_certified():
    def draw():
        groups = torch.randint(2, (4000,))
        return normal(4000) + 0.3 * groups, groups

    def gap(model, batch):
        scores = batch[0] - model[0] * batch[1]
        return fairness.demographic_parity(scores, batch[1], 0.06, num_groups=2, pairwise=True)

    for _ in range(5):
        model = threshold(0.05)
        assert certify(model, [draw()], [draw()], loss=height, ineq=gap, confidence=0.9).met
        assert abs(stats.norm.cdf(0.3 - model[0].item()) - 0.5) < 0.07


def test_a_baseline_is_the_way_back_where_the_training_rows_show_none():
    """The training rows are all far under, as memorized ones are, whatever the weight."""

    def bound(model, batch):
        values, is_new = batch
        return share_bound(values - is_new * model[0] - 9 * (1 - is_new), at_most=0.1)

    data = [
        [(normal(count), torch.full((count,), is_new))] for count, is_new in ((500, 0), (2000, 1))
    ]
    options = {"loss": height, "ineq": bound}
    assert not quietly(model := threshold(0.5), *data, **options).met
    assert certify(model, *data, baseline=threshold(3.0), **options).met
    assert 1.25 < model[0].item() < 1.6
    with pytest.raises(ValueError, match="number, order or shape"):
        certify(model, *data, baseline=nn.Linear(2, 2), **options)


def test_a_model_that_is_well_inside_stays_bit_for_bit():
    verdict = certify(
        model := threshold(3.1), [normal(99)], [normal(999)], loss=height, ineq=few_over
    )
    assert verdict.met and model[0].item() == 3.1 and "no need" in str(verdict)


def test_too_few_rows_restore_the_weights_and_the_advised_number_does():
    rare = lambda model, values: {"rare": share_bound(values - model[0], at_most=0.01)}
    model = threshold(2.0)
    with pytest.warns(RuntimeWarning, match="as they were: constraint 'rare'.*rows would do"):
        verdict = certify(model, [normal(2000)], [normal(150)], loss=height, ineq=rare)
    assert not verdict.met and model[0].item() == 2 and verdict.score(0) > 1e10
    advised = int(re.search(r"About ([\d,]+) rows", str(verdict))[1].replace(",", ""))
    assert 400 < advised < 10_000
    assert certify(model, [normal(2000)], [normal(4 * advised)], loss=height, ineq=rare).met


def test_a_bound_out_of_reach_is_named_and_nothing_beside_it_is_called_met():
    def bounds(model, values):
        return {
            "easy": few_over(model, values - 9),
            "hard": share_bound(values + 0 * model[0], at_most=0.1),
        }

    with pytest.warns(RuntimeWarning, match="'hard'.*No number of held-out rows"):
        verdict = certify(threshold(), [normal(300)], [normal(300)], loss=height, ineq=bounds)
    assert [row["status"] for row in verdict.rows()] == ["unsure", "broken"]


def test_a_group_that_the_held_out_rows_lack_is_named():
    bound = lambda model, x: share_bound(x - model[0], (x > 50) * 1, at_most=0.1, num_groups=2)
    with pytest.warns(RuntimeWarning, match="no tested sample bears on.*group 1"):
        assert not certify(threshold(), [normal(300)], [normal(300)], loss=height, ineq=bound)


def test_a_budget_on_the_weights_holds_beside_it_and_soft_and_indexed_bounds_are_left_out():
    def bounds(model, values):
        return {
            "over": share_bound(values - model[0].sum(), at_most=0.1),
            "budget": Constraint(model[0][0].square() - 0.25, uses_data=False),
            "wish": mean_bound(values + model[0][0], at_most=-9, soft=True),
            "each": Constraint(model[0][:1], index=[0], size=1),
        }

    model = nn.ParameterList([variable([0.5, 0.5])])
    verdict = certify(model, [normal(999)], [normal(999)], loss=height, ineq=bounds)
    assert verdict.met and model[0][0] <= 0.5 and model[0].sum() > 1.2
    assert len(verdict.rows()) == 2 and "Left out, as soft or indexed: wish, each" in str(verdict)


def test_held_out_rows_that_trained_the_model_are_refused():
    values = normal(400)
    everything = TensorDataset(values)
    loader = lambda rows: DataLoader(Subset(everything, rows), 64, collate_fn=tensor)
    same = [values]
    for batches, held_out in [
        (same, same),
        ([values], values.clone().flip(0).split(7)),
        ([values], [values[:100]]),
        ([values.round()], [values.round()]),
        (loader(range(210)), loader(range(200, 400))),
    ]:
        with pytest.raises(ValueError, match="cannot vouch"):
            certify(threshold(), batches, held_out, loss=height, ineq=few_over)


def test_data_with_few_distinct_rows_is_not_taken_for_the_training_data():
    draw = lambda: [normal(2000).round()]
    assert certify(threshold(1.5), draw(), draw(), loss=height, ineq=few_over).met


@pytest.mark.parametrize(
    "draw, bound, error, words",
    [
        (lambda: iter([normal(99)]), few_over, TypeError, "many times"),
        (lambda: [normal(99)], lambda m, x: (x - m[0]).mean(), ValueError, "hides its samples"),
        (lambda: [(normal(99), normal(7))], lambda m, b: few_over(m, b[0]), ValueError, "rows"),
        (lambda: [torch.randn(20, 99)], lambda m, x: few_over(m, x.mean(0)), ValueError, "rows"),
    ],
)
def test_bad_input_is_explained(draw, bound, error, words):
    with pytest.raises(error, match=words):
        certify(threshold(), draw(), draw(), loss=height, ineq=bound)


def test_an_interrupt_restores_the_weights():
    def bound(model, values):
        if model[0].item() > 1:
            raise KeyboardInterrupt
        return few_over(model, values)

    with pytest.raises(KeyboardInterrupt):
        certify(model := threshold(), [normal(300)], [normal(300)], loss=height, ineq=bound)
    assert model[0].item() == 0


def test_a_long_path_holds_few_copies_and_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(path_builder, "_DEPTH_PER_STEP", 0.25)
    monkeypatch.setattr(path_builder, "_PROGRESS", 0)
    monkeypatch.setattr(progress, "_QUIET_FOR", 0)
    copies, add = [], path.Path.add

    def spy(self, knot):
        add(self, knot)
        gc.collect()
        copies.append(sum(type(each) is path.Knot for each in gc.get_objects()))

    monkeypatch.setattr(path.Path, "add", spy)
    model = threshold(-1.0)
    assert certify(model, [normal(4000)], [normal(8000)], loss=height, ineq=few_over).met
    assert len(copies) > 20 and max(copies) <= 2 * 7 and 1.25 < weights(model) < 1.42
    assert "certify, measuring" in capsys.readouterr().err


@pytest.mark.parametrize("count", [3, 200])
def test_the_interval_of_an_f1_score_is_that_of_its_true_positives_share(count):
    logits, labels = normal(count), torch.randint(2, (count,))
    logits[0], labels[0] = 2, 1
    f1 = lambda _, batch: fairness.rate_bound("f1", *batch, at_least=0.5)
    (row,) = check(None, [(logits, labels)], ineq=f1, confidence=0.95).rows()
    said, is_positive = logits > 0, labels == 1
    shares = stats.binomtest(int((said & is_positive).sum()), int((said | is_positive).sum()))
    ends = np.array(shares.proportion_ci(0.9))
    assert [row["low"], row["high"]] == pytest.approx(2 * ends / (1 + ends))


def test_a_model_that_has_memorized_its_rows_is_moved_by_its_bias():
    """There are more weights than rows. On new ones the recall is about 0.65."""

    def draw(count):
        x = torch.randn(count, 200)
        return x, (x[:, :2].sum(1) + torch.randn(count) / 2 > 0).float()

    def loss(model, batch):
        return F.binary_cross_entropy_with_logits(model(batch[0])[:, 0], batch[1])

    def floor(model, batch):
        return fairness.rate_bound("recall", model(batch[0]), batch[1], at_least=0.9)

    data = draw(150)
    model = nn.Linear(200, 1)
    with torch.no_grad():
        model.weight.copy_(8 * torch.linalg.pinv(data[0]) @ (2 * data[1] - 1))
    assert certify(model, [data], [draw(1500)], loss=loss, ineq=floor, confidence=0.99).met
    assert 0.9 < check(model, [draw(10_000)], ineq=floor).rows()[0]["value"] < 0.97


def classified(count):
    x = torch.randn(count, 3)
    return x, torch.where(0.7 * x[:, 0] + torch.randn(count) > 0, 1.0, -1.0)


def logistic(model, batch):
    return F.softplus(-batch[1] * model(batch[0])[:, 0]).mean()


def test_weights_of_zero_at_which_every_score_ties_are_no_way_out():
    """No model errs on under 30%."""

    def errors(model, batch):
        return share_bound(-batch[1] * model(batch[0])[:, 0], at_most=0.1)

    model = nn.Linear(3, 1)
    nn.init.constant_(model.weight, 0.4)
    assert not quietly(model, [classified(1000)], [classified(1500)], loss=logistic, ineq=errors)


def test_held_out_rows_that_shuffle_themselves_are_refused():
    class Shuffled:
        values = normal(500)
        generator = np.random.default_rng(0)

        def __iter__(self):
            yield self.values[self.generator.permutation(500)]

    with pytest.raises(ValueError, match="another order.*list"):
        certify(threshold(), [normal(500)], Shuffled(), loss=height, ineq=few_over)
