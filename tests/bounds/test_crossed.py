"""Crossed groups and strata, against Fairlearn's `MetricFrame`."""

import numpy as np
import pandas as pd
import pytest
import torch
from fairlearn.metrics import MetricFrame, selection_rate, true_positive_rate

from tests.shared.support import close
from torch_fl import check, fairness

RNG = np.random.default_rng(0)
TRAITS = pd.DataFrame({"sex": RNG.integers(2, size=400), "old": RNG.random(400) < 0.3})
REGION = pd.Series(RNG.choice(["north", "south", "west"], 400), dtype="category")
LOGITS, LABELS = torch.tensor(RNG.normal(size=400) + TRAITS.sex.values), RNG.integers(2, size=400)


def frame(metric, **options):
    decisions = (LOGITS > 0).long().numpy()
    return MetricFrame(metrics=metric, y_true=LABELS, y_pred=decisions, **options)


@pytest.mark.parametrize(
    "table",
    [TRAITS, TRAITS.to_dict("list"), TRAITS.to_numpy(int), torch.tensor(TRAITS.to_numpy(int))],
)
def test_crossed_groups_are_fairlearns(table):
    groups, names = fairness.crossed(table)
    ours = fairness.rates("positive_rate", LOGITS, None, groups, group_names=names)
    close(
        [ours[name] for name in names], [*frame(selection_rate, sensitive_features=TRAITS).by_group]
    )


def test_the_names_are_of_the_combinations_that_occur():
    groups, names = fairness.crossed({"sex": ["m", "f", "m"], "age": [30, 30, 7]})
    assert names == ["sex=f, age=30", "sex=m, age=7", "sex=m, age=30"]
    assert groups.tolist() == [2, 0, 1]
    for missing in (None, np.nan, pd.NA):
        with pytest.raises(ValueError, match="'age' has missing values"):
            fairness.crossed({"age": [1, missing]})


@pytest.mark.parametrize(
    "table", [TRAITS, TRAITS > 0, TRAITS.to_numpy(int), torch.tensor(TRAITS.to_numpy(int))]
)
def test_a_table_of_traits_is_refused_unless_its_columns_are_named_as_groups(table):
    with pytest.raises(ValueError, match="coded 0 would have no bound.*crossed"):
        fairness.demographic_parity(LOGITS, table, 0.03)
    assert len(fairness.demographic_parity(LOGITS, table, 0.03, group_names=["a", "b"]).names) == 4


@pytest.mark.parametrize("table", [TRAITS + 1, TRAITS.astype(str)])
def test_other_tables_are_refused_with_the_remedy(table):
    with pytest.raises((TypeError, ValueError), match="crossed"):
        fairness.demographic_parity(LOGITS, table, 0.03)


@pytest.mark.parametrize(("pairwise", "method"), [(True, "between_groups"), (False, "to_overall")])
def test_strata_are_fairlearns_control_features(pairwise, method):
    def bound(_, rows):
        data = LOGITS[rows], LABELS[rows], TRAITS.sex[rows], 0.0
        options = {"num_groups": 2, "strata": REGION[rows], "pairwise": pairwise}
        return fairness.equal_opportunity(*data, **options)

    theirs = frame(true_positive_rate, sensitive_features=TRAITS.sex, control_features=REGION)
    expected = theirs.difference(method=method).tolist()
    close(bound(None, np.arange(400)).measured.view(3, -1).amax(1), expected)
    rows = pd.DataFrame(check(None, np.split(np.arange(400), 40), ineq=bound).rows())
    close(rows.value.values.reshape(3, -1).max(1), expected)
    assert rows.entry[0].startswith("recall within north:")
    assert rows["count"][0] <= (LABELS * (REGION == "north") * (TRAITS.sex == 0)).sum()


def test_strata_must_be_named():
    codes = REGION.cat.codes.values
    with pytest.raises(ValueError, match="strata_names"):
        fairness.demographic_parity(LOGITS, TRAITS.sex, 0.1, num_groups=2, strata=codes)
