"""The example's policy update on a small constrained MDP, against its linear program."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import safe_ppo

STATES, ACTIONS, DISCOUNT, LENGTH = 5, 3, 0.8, 5.0
RNG = np.random.default_rng(1)
MOVES = torch.tensor(RNG.dirichlet(np.ones(STATES) / 2, (STATES, ACTIONS)))
REWARD = torch.tensor(RNG.random((STATES, ACTIONS, 1)))
SIGNALS = torch.cat([REWARD, 0.5 * REWARD + torch.tensor(RNG.random((STATES, ACTIONS, 3)))], 2)


def exact(policy):
    """The expected visits of each state and action in an episode, and their advantages."""
    resolvent = torch.linalg.inv(
        torch.eye(STATES) - DISCOUNT * torch.einsum("sa,sat->st", policy, MOVES)
    )
    values = resolvent @ torch.einsum("sa,sak->sk", policy, SIGNALS)
    return resolvent.mean(0)[:, None] * policy, SIGNALS + DISCOUNT * MOVES @ values - values[
        :, None
    ]


def test_safe_rl_matches_the_linear_program():
    signals = SIGNALS.flatten(0, 1)
    limits = (
        exact(torch.full((STATES, ACTIONS), 1 / ACTIONS).double())[0].flatten() @ signals[:, 1:]
    )
    flow = np.repeat(np.eye(STATES), ACTIONS, 1) - DISCOUNT * MOVES.flatten(0, 1).T.numpy()
    best = linprog(-signals[:, 0], signals[:, 1:].T, limits, flow, np.full(STATES, 1 / STATES))
    assert (best.ineqlin.marginals < -1e-3).sum() >= 2  # several costs bind

    policy = torch.nn.Embedding.from_pretrained(torch.zeros(STATES, ACTIONS).double(), freeze=False)
    update = safe_ppo.SafeUpdate(policy, limits, lr=0.03)
    schedule = torch.optim.lr_scheduler.LinearLR(update.optimizer, 1.0, 0.0, 200)
    for _ in range(200):
        old = policy.weight.detach().softmax(1)
        visits, advantages = exact(old)
        samples = torch.multinomial(visits.flatten(), 4096, replacement=True)
        rollout = SimpleNamespace(
            episode_length=LENGTH, episode_costs=LENGTH * signals[samples, 1:].mean(0)
        )
        for rows in samples.repeat(2).split(1024):
            ratio = (policy.weight.softmax(1) / old).flatten()[rows]
            update(ratio, advantages.flatten(0, 1)[rows], rollout)
        schedule.step()
    reward, *costs = exact(policy.weight.detach().softmax(1))[0].flatten() @ signals
    assert reward == pytest.approx(-best.fun, rel=0.01)
    assert (torch.stack(costs) <= 1.01 * limits).all()


def test_safe_rl_example_runs(example):
    pytest.importorskip("mujoco", reason="needs scripts/test.sh --full")
    lines = example("safe_ppo.py", "--steps", "17000").splitlines()
    returns, costs = ([float(line.split()[at]) for line in lines] for at in (3, 5))
    assert len(lines) == 4 and returns[-1] > returns[0] and max(costs) < 50
