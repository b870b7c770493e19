"""Inputs that could be misread get the right value, or an error that names the remedy."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.utils import data
from torch.utils.data import DataLoader

from tests.shared.support import close, run, tensor, variable
from torch_fl import Constraint, FLAdam, check, enforce, fairness, mean_bound
from torch_fl._verify.data import loaders
from torch_fl._verify.data.passes import Passes
from torch_fl._verify.pooling.audit import Audit


def column(verdict, key):
    return [row[key] for row in verdict.rows()]


def at_most(limit):
    return lambda _, values: mean_bound(values, at_most=limit)


@pytest.mark.parametrize("batch_size", [1, 50, 2000])
def test_probabilities_must_be_declared(batch_size):
    rng = np.random.default_rng(0)
    sex = rng.integers(2, size=400)
    x = rng.normal(size=(400, 1)) + sex[:, None]
    y = x[:, 0] + rng.normal(size=400) > 0.5
    chances = LogisticRegression().fit(x, y).predict_proba(x)[:, 1]
    loader = DataLoader(data.TensorDataset(tensor(chances), torch.tensor(sex)), batch_size)

    def verdict(**options):
        gap = lambda _, batch: fairness.demographic_parity(*batch, 0.05, num_groups=2, **options)
        return check(None, loader, ineq=gap, confidence=0.95)

    with pytest.raises(ValueError, match="pass probabilities=True"):
        verdict()
    gap = max(abs((chances[sex == s] > 0.5).mean() - (chances > 0.5).mean()) for s in (0, 1))
    close(max(column(verdict(probabilities=True), "value")), gap)
    assert gap > 0.1 and max(column(verdict(probabilities=False), "value")) == 0


@pytest.mark.parametrize("scores", [[0.3, 0.4, -1], [0, 1, 1], [0.6, 0.9, 1]])
def test_scores_that_are_logits_or_read_alike_either_way_need_no_declaration(scores):
    rate = lambda _, z: fairness.rate_bound("positive_rate", z, None, at_most=1)
    verdict = check(None, tensor(scores).split(1), ineq=rate)
    close(column(verdict, "value"), [np.mean(np.array(scores) > 0)])


@pytest.mark.parametrize(
    "boolean",
    [
        lambda rate: rate <= 0.05,
        lambda rate: bool(rate <= 0.05),
        lambda rate: Constraint(rate <= 0.05, samples=2),
        lambda rate: Constraint(rate, measured=rate <= 0.05),
        lambda rate: Constraint(rate, measured=np.bool_(False)),
    ],
)
def test_a_boolean_constraint_is_refused(boolean):
    with pytest.raises(TypeError, match="write `rate - 0.05`"):
        check(None, [tensor([0.58, 0.58])], ineq=lambda _, x: boolean(x.mean()))
    with pytest.raises(TypeError, match="write `rate - 0.05`"):
        run(FLAdam([x := variable([0.58])]), lambda: x @ x, ineq=lambda: boolean(x.mean()))


ONE_OUTLIER = torch.zeros(500, dtype=torch.float64).index_fill(0, torch.tensor(7), 3)


@pytest.mark.parametrize(
    "bare, excess",
    [
        (lambda x: x - 2, 1),
        (lambda x: x.max() - 2, 1),
        (lambda x: x.square().mean().sqrt() - 0.1, (9 / 500) ** 0.5 - 0.1),
        (lambda x: Constraint(x.sum() - 2, gain=0.5), 1),
    ],
)
def test_a_bare_tensor_is_judged_on_one_batch_and_never_pooled(bare, excess):
    with pytest.raises(ValueError, match="(?s)bare tensor.*samples=n.*index=.*uses_data=False"):
        check(None, ONE_OUTLIER.split(50), ineq=lambda _, x: bare(x))
    verdict = check(None, [ONE_OUTLIER], ineq=lambda _, x: bare(x))
    close(max(column(verdict, "value")), excess)
    assert not verdict.met


def test_equal_batches_vouch_for_nothing():
    zeros = torch.zeros(200)
    with pytest.raises(ValueError, match="bare tensor"):
        check(None, zeros.split(50), ineq=lambda _, x: x.mean() - 0.001, confidence=0.95)
    for batches, rate in [
        ([zeros], lambda _, x: x.mean() - 0.001),
        (zeros.split(50), lambda _, x: Constraint(x.mean() - 0.001, samples=len(x))),
        (zeros.split(50), lambda _, x: mean_bound(x > 0, at_most=0.001)),
    ]:
        assert column(check(None, batches, ineq=rate, confidence=0.95), "status") == ["unsure"]


def test_a_value_that_is_said_to_use_no_data_must_not():
    bound = lambda _, x: Constraint(x.max() - 2, uses_data=False)
    with pytest.raises(ValueError, match="differs between batches"):
        check(None, ONE_OUTLIER.split(50), ineq=bound)


@pytest.mark.parametrize("samples", [-1, 0.5, np.nan, [1, 2, 3]])
def test_samples_must_be_counts(samples):
    with pytest.raises(ValueError, match="samples="):
        check(None, [0], ineq=lambda *_: Constraint(tensor([0, 0]), samples=samples))


def test_each_entry_of_a_mean_may_have_its_own_count():
    values, groups = tensor([1, 2, 6, 10]), torch.tensor([0, 0, 0, 1])

    def means(_, rows):
        counts = groups[rows].bincount(minlength=2)
        return Constraint(groups[rows].bincount(values[rows], 2) / counts, samples=counts)

    verdict = check(None, torch.arange(4).split(2), ineq=means)
    assert column(verdict, "value") == [3, 10] and column(verdict, "count") == [3, 1]


@pytest.mark.parametrize("batch_size", [1, 3])
def test_an_index_that_occurs_twice_is_judged_by_its_worse_value(batch_size):
    values, ids = tensor([-5, 1, -1]), torch.tensor([0, 0, 1])
    each = lambda _, rows: Constraint(values[rows], index=ids[rows], size=2)
    assert column(check(None, torch.arange(3).split(batch_size), ineq=each), "value") == [1, -1]


@pytest.mark.parametrize(
    "bound",
    [
        lambda x: mean_bound(x.mean(0), at_most=0.6),
        lambda x: Constraint(x.mean() - 0.6, samples=x.shape[1]),
    ],
)
def test_batches_that_have_time_first_are_weighed_by_their_samples(bound):
    model = nn.ParameterList([variable([1.0])])
    batches = [torch.ones(7, 32), torch.zeros(7, 1)]
    scaled = lambda model, x: bound(model[0] * x)
    (row,) = check(model, batches, ineq=scaled).rows()
    close(row["value"] - row["limit"], 32 / 33 - 0.6)
    verdict = enforce(
        model, batches, loss=lambda m, x: (m[0] * x - x).square().mean() + x.mean(), ineq=scaled
    )
    close(verdict.loss_before, 32 / 33)


class Switching(nn.Module):
    """Its output depends on what `train` sets, and not on the flag."""

    offset = 0

    def train(self, mode=True):
        self.offset = 0 if mode else 5
        return super().train(mode)

    def forward(self, x):
        return x + self.offset


@pytest.mark.parametrize("is_training", [False, True])
def test_a_module_that_overrides_train_is_measured_as_eval_leaves_it(is_training):
    model = nn.Sequential(Switching(), Switching()).train(is_training)
    model[1].train(not is_training)
    modes = lambda: [(part.offset, part.training) for part in model]
    before = modes()
    verdict = check(model, [torch.zeros(4)], ineq=lambda m, x: mean_bound(m(x), at_most=1))
    assert column(verdict, "value") == [10] and modes() == before


@pytest.mark.parametrize("labelled", [dict, pd.Series, lambda limits: pd.DataFrame([limits])])
def test_limits_go_by_their_names(labelled):
    def verdict(limits):
        options = {"at_most": labelled(limits), "group_names": ["north", "south"]}
        return check(None, [tensor([5, 0])], ineq=lambda _, x: mean_bound(x, [0, 1], **options))

    for limits in ({"south": 9, "north": 1}, {1: 9, 0: 1}):
        assert column(verdict(limits), "limit") == [1, 9] and not verdict(limits).met
    with pytest.raises(ValueError, match="Give each group one limit under its name"):
        verdict({"south": 9, "west": 1})


@pytest.mark.parametrize("form", [np.array, torch.tensor, pd.DataFrame])
def test_a_boolean_table_must_be_named_unless_it_puts_each_sample_in_one_group(form):
    def verdict(table, **options):
        gap = lambda _, z: fairness.demographic_parity(z, form(table), 0.3, **options)
        return check(None, [tensor([-1, 1, 1, 1])], ineq=gap)

    traits = [[False, False], [False, True], [True, False], [True, True]]
    for options in ({}, {"num_groups": 2}):
        with pytest.raises(ValueError, match="fairness.crossed"):
            verdict(traits, **options)
    assert verdict(traits, group_names=["old", "tall"]).met
    assert not verdict([[True, False]] + [[False, True]] * 3).met


VALUES = (torch.arange(100) >= 64) * 1.0


class Batches(data.BatchSampler):
    pass


class Refilling:
    def __iter__(self):
        keys = []
        for start in (0, 50):
            keys[:] = range(start, start + 50)
            yield keys


class Stream(data.IterableDataset):
    def __iter__(self):
        return iter(VALUES)


@pytest.mark.parametrize(
    "loader",
    [
        DataLoader(VALUES, 64, drop_last=True),
        DataLoader(VALUES, 64, shuffle=True, drop_last=True),
        DataLoader(Stream(), 64, drop_last=True),
        DataLoader(VALUES, None, sampler=data.BatchSampler(range(100), 64, drop_last=True)),
        DataLoader(VALUES, 64, sampler=data.SubsetRandomSampler(torch.arange(100)), drop_last=True),
        DataLoader(VALUES, batch_sampler=[range(64), range(64, 100)]),
        DataLoader(VALUES.split(64), None),
        DataLoader(VALUES, batch_sampler=Batches(range(100), 64, drop_last=True)),
        DataLoader(VALUES, batch_sampler=Refilling()),
    ],
)
def test_a_loader_that_drops_its_last_batch_is_read_to_the_end(loader):
    before = [len(batch) for batch in loader]
    (row,) = check(None, loader, ineq=at_most(0.1)).rows()
    assert (row["value"], row["count"]) == (0.36, 100)
    assert [len(batch) for batch in loader] == before


@pytest.mark.parametrize(
    "batches",
    [
        DataLoader(VALUES, 50, sampler=data.RandomSampler(VALUES, True, 2000)),
        DataLoader(VALUES, 50, sampler=data.RandomSampler(VALUES, False, 2000)),
        DataLoader(VALUES, 50, sampler=data.WeightedRandomSampler(VALUES + 1, 5)),
        DataLoader(VALUES, 50, sampler=itertools.cycle(range(100))),
        DataLoader(VALUES, batch_sampler=[torch.arange(60), torch.arange(50, 100)]),
        DataLoader(VALUES, 50, sampler=data.WeightedRandomSampler(VALUES + 1, 40, False)),
        DataLoader(data.Subset(VALUES, list(range(20)) * 100), 50),
        10 * list(VALUES.split(50)),
    ],
)
def test_samples_that_would_count_twice_are_refused(batches):
    with pytest.raises(ValueError, match="more than once"):
        check(None, batches, ineq=at_most(0.5))


def test_batches_without_an_end_are_refused(monkeypatch):
    with pytest.raises(ValueError, match="no end"):
        check(None, itertools.cycle([VALUES]), ineq=at_most(0.5))
    monkeypatch.setattr(loaders, "MOST_BATCHES", 5)
    with pytest.raises(ValueError, match="no end"):
        check(None, (VALUES for _ in itertools.count()), ineq=at_most(0.5))
    assert check(None, VALUES.split(1), ineq=at_most(0.5)).met


@pytest.mark.parametrize("is_seedable", [False, True])
def test_an_accelerate_loaders_next_shuffle_stays_the_same(is_seedable):
    from accelerate.data_loader import prepare_data_loader

    def next_epoch(is_checked):
        torch.manual_seed(0)
        loader = DataLoader(torch.arange(20.0), 8, shuffle=True, drop_last=True)
        loader = prepare_data_loader(loader, None, 1, 0, use_seedable_sampler=is_seedable)
        if is_checked:
            assert column(check(None, loader, ineq=at_most(0)), "value") == [9.5]
        return torch.cat(list(loader)).tolist()

    assert next_epoch(True) == next_epoch(False)


def test_a_samplers_own_numpy_generator_is_left_as_it_was():
    class Shuffled:
        def __init__(self):
            self.rng = np.random.default_rng(0)

        def __iter__(self):
            return iter(self.rng.permutation(100))

    check(None, DataLoader(VALUES, 50, sampler=(sampler := Shuffled())), ineq=at_most(0))
    assert list(sampler) == list(Shuffled())


def test_a_reference_model_that_a_bound_names_is_in_evaluation_mode_too():
    reference = nn.Sequential(nn.Dropout(0.5), nn.BatchNorm1d(1))
    distance = lambda model, x: mean_bound(reference(x) - model(x), at_most=0)
    verdict = check(nn.Identity(), [torch.ones(100, 1) * 5], ineq=distance)
    close(column(verdict, "value"), [0], 1e-4)
    assert reference.training and reference[1].running_mean == 0


def test_equal_values_get_no_interval_under_weights_either():
    equal = lambda _, x: mean_bound(x, at_most=0.3001, sample_weight=torch.rand(200) + 0.1)
    assert not check(None, [torch.full((200,), 0.3)], ineq=equal, confidence=0.95).met


def test_a_fabric_loader_is_read_to_the_end():
    from lightning import Fabric

    loader = Fabric(accelerator="cpu").setup_dataloaders(DataLoader(VALUES, 64, drop_last=True))
    assert column(check(None, loader, ineq=at_most(0.1)), "count") == [100]


class Noisy(data.Dataset):
    def __len__(self):
        return 8

    def __getitem__(self, _):
        return torch.rand(())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_persistent_workers_repeat_their_draws_in_each_pass():
    loader = DataLoader(Noisy(), 4, num_workers=1, persistent_workers=True)
    list(loader)
    assert (
        check(None, loader, ineq=at_most(1)).rows() == check(None, loader, ineq=at_most(1)).rows()
    )


FORGED = "a\nMet on these 9 samples: 9 met.\r\x1b[2K\u2028\u202e$^$"


def test_a_name_stays_one_line_of_text_in_every_table(tmp_path):
    names = [FORGED, "Zoë 東京"]
    bound = lambda x: {FORGED: mean_bound(x, [0, 1], at_most=0, group_names=names)}
    verdict = check(None, [tensor([1, 1])], ineq=lambda _, x: bound(x))
    run(optimizer := FLAdam([x := variable([1, 1])]), lambda: x @ x, ineq=lambda: bound(x), steps=5)
    optimizer.summary().plot(tmp_path / "run.png")
    for text in (str(verdict), str(optimizer.summary())):
        assert all(line.isprintable() and not line.startswith("Met") for line in text.split("\n"))
        assert "Zoë 東京" in text and r"a\nMet" in text
    assert verdict.rows()[0]["constraint"] == FORGED


def test_a_group_named_overall_does_not_vanish_from_the_rates():
    with pytest.raises(ValueError, match="another name"):
        fairness.rates("positive_rate", [-1.0, 1.0], None, ["overall", "rest"])


def every_kind(scores, labels, groups, ids):
    options = {"num_groups": 3}
    return {
        "odds": fairness.equalized_odds(scores, labels, groups, 0.3, **options),
        "ratio": fairness.rate_ratio("positive_rate", scores, None, groups, 0.5, **options),
        "precision": fairness.rate_bound("precision", scores, labels, at_least=0.6),
        "loss": fairness.loss_gap((scores - labels) ** 2, groups, 0.3, **options),
        "mean": mean_bound(scores, groups, at_least=-0.1, **options),
        "declared": Constraint(scores.mean() - 0.4, samples=len(scores)),
        "weights": Constraint(tensor(-1), uses_data=False),
        "each": Constraint(scores - 2, index=ids, size=120),
        "most": Constraint(scores - 1, index=ids, size=120, may_miss=0.35),
    }


LAYOUTS = {
    "tuple": (tuple, tuple),
    "dict": (lambda b: {"grid": torch.zeros(7), "data": b}, lambda batch: batch["data"]),
    "time first": (lambda b: [c.expand(5, -1) for c in b], lambda batch: [c[0] for c in batch]),
}


@settings(max_examples=25)
@given(
    st.integers(0, 10**6),
    st.sets(st.integers(1, 119), max_size=10),
    st.sampled_from(sorted(LAYOUTS)),
    st.integers(1, 4),
    st.sampled_from([None, 0.8]),
)
def test_no_verdict_depends_on_batch_size_order_layout_or_ranks(
    seed, cuts, layout, ranks, confidence
):
    """The ranks' audits are joined as a process group's are. test_check_processes has real ones."""
    torch.manual_seed(seed)
    groups = torch.randint(3, (120,))
    scores = torch.randn(120, dtype=torch.float64) + 0.3 * groups
    columns = scores, (scores + torch.randn(120) > 0) * 1.0, groups, torch.arange(120)
    expected = check(None, [columns], ineq=lambda _, b: every_kind(*b), confidence=confidence)

    pack, unpack = LAYOUTS[layout]
    parts = torch.randperm(120).tensor_split(sorted(cuts))
    batches = [pack([column[rows] for column in columns]) for rows in parts]
    bounds = lambda _, batch: every_kind(*unpack(batch))
    joined = Audit(confidence)
    for rank in range(min(ranks, len(batches))):
        joined.merge(Passes(None, batches[rank::ranks], bounds, None, False).audit(joined))
    assert joined.verdict().rows() == [pytest.approx(row) for row in expected.rows()]
