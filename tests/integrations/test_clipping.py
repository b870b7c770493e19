"""The policy gradient of clipped actions, against a closed form."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from torch.distributions import Beta, Independent, Normal

from tests.shared.bandit import Bandit
from tests.shared.support import close
from torch_fl._integrations.rl.clipping import clipped_log_prob, sides_reached

# Evenly spaced quantiles, so that a mean over them is an integral with no noise.
NOISE = torch.from_numpy(norm.ppf((torch.arange(20_000).double() + 0.5) / 20_000))


def gradient_samples(mean, deviation, is_clipped):
    """Each draw's estimate of the slopes of the mean clipped action, in the mean and deviation."""
    actions = mean + deviation * NOISE
    parameters = torch.tensor([[mean], [deviation]], dtype=torch.float64).repeat(1, len(NOISE))
    policy = Normal(*parameters.requires_grad_())
    clipped, sides = sides_reached(actions, (-1, 1))
    log_probs = clipped_log_prob(policy, clipped, sides) if is_clipped else policy.log_prob(actions)
    return torch.autograd.grad(log_probs.sum(), parameters)[0] * clipped


@given(st.floats(-2, 2), st.floats(0.5, 2))
def test_the_gradient_keeps_its_mean_and_loses_noise(mean, deviation):
    low, high = (-1 - mean) / deviation, (1 - mean) / deviation
    exact = torch.tensor([norm.cdf(high) - norm.cdf(low), norm.pdf(low) - norm.pdf(high)])
    samples = gradient_samples(mean, deviation, is_clipped=True)
    close(samples.mean(1), exact, 2e-3)
    assert (samples.var(1) < gradient_samples(mean, deviation, is_clipped=False).var(1)).all()


def test_a_draw_far_in_the_tail_has_a_finite_gradient():
    mean = torch.zeros(2, requires_grad=True)
    policy = Independent(Normal(mean, 0.01), 1)
    clipped_log_prob(policy, *sides_reached(torch.tensor([-1.0, 1.0]), (-1, 1))).sum().backward()
    assert mean.grad.isfinite().all()


def test_bounds_that_no_action_reaches_change_nothing():
    plain, bounded = Bandit(), Bandit()
    rollout = plain.rollout()
    plain.optimizer.step(**rollout)
    rollout["policy"] = lambda: Normal(bounded.mean.expand(500, 2), 1.0)
    bounded.optimizer.step(**rollout, clipped_to=([-torch.inf, -50], [50, torch.inf]))
    close(bounded.mean, plain.mean, 1e-6)


def test_a_policy_without_a_cdf_is_refused():
    with pytest.raises(TypeError, match="Beta has none"):
        clipped_log_prob(Beta(2.0, 2.0), *sides_reached(torch.tensor(0.5), (0, 1)))
