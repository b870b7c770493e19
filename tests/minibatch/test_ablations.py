"""Each part of the law has a family of plants on which the law does worse without it."""

from functools import cache

import numpy as np
import pytest
from robustness import ABLATIONS
from scipy.stats import wilcoxon

from tests.minibatch import families
from tests.shared.plants import DEFAULTS

PLANTS = 12
MORE_PLANTS = {"missed steps": 30}  # a small effect takes more to show
ROUNDING = 1e-9  # smaller errors count as equal
FAMILIES = {
    "proportional term": families.not_convex,
    "saturation": families.far_start,
    "multiplier's unit": families.mean_square,
    "coupling": families.alike_rows,
    "leak": families.out_of_reach,
    "unwinding": families.wound_up,
    "gradient floor": families.through_a_saddle,
    "stale scales": families.awakening,
    "gradient limit": families.noisy_under_sgd,
    "stability limit": families.exact_under_sgd,
    "loop rate": families.long_run,
    "reference": families.far_start,
    "signal share": families.noisy_equalities,
    "gain reduction": families.noise_that_follows_x,
    "lag": families.hidden_in_noise,
    "margin": families.noisy_inequalities,
    "missed steps": families.seldom_observed,
    "noise band": families.noisy_slack,
    "ceiling": families.impossible,
    "opening": families.violated_at_the_start,
    "second probe": families.zero_gradient,
    "forecast": families.accumulation,
}


@cache
def errors(family, tuning, seeds):
    """Return the error on each of a family's plants. A run that overflows has a huge one."""
    with np.errstate(all="ignore"):
        found = [family(np.random.default_rng(seed), tuning) for seed in seeds]
    return np.nan_to_num(found, nan=np.inf).clip(ROUNDING, 1e100)


@pytest.mark.parametrize("part", ABLATIONS)
@pytest.mark.long
def test_the_law_is_worse_without(part):
    """By more than chance explains, and by over a tenth on the median plant."""
    seeds = range(MORE_PLANTS.get(part, PLANTS))
    ablated, _ = ABLATIONS[part]
    ratios = errors(FAMILIES[part], ablated, seeds) / errors(FAMILIES[part], DEFAULTS, seeds)
    assert wilcoxon(np.log(ratios), alternative="greater").pvalue < 0.02
    assert np.median(ratios) > 1.1
