"""`FLTrustRegion`, against a linear program, SciPy and closed forms."""

import copy
import io
import itertools
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize
from torch import nn
from torch.distributions import Categorical, Independent, Normal

from tests.shared.bandit import Bandit
from tests.shared.every_optimizer import assert_same
from tests.shared.support import close
from torch_fl._integrations.rl import fisher, law
from torch_fl.rl import FLTrustRegion

SAVED = Path(__file__).parents[1] / "checkpoints" / "format_5_rl.pt"
PICKLED = SAVED.with_suffix(".pickle")
STATES, ACTIONS, DISCOUNT, LENGTH = 5, 3, 0.8, 5
RNG = np.random.default_rng(1)
MOVES = torch.tensor(RNG.dirichlet(np.ones(STATES) / 2, (STATES, ACTIONS)))
REWARD = torch.tensor(RNG.random((STATES, ACTIONS, 1)))
SIGNALS = torch.cat([REWARD, 0.5 * REWARD + torch.tensor(RNG.random((STATES, ACTIONS, 3)))], 2)


def exact(policy):
    """The expected visits of each state and action in an episode, and their advantages."""
    moves = torch.einsum("sa,sat->st", policy, MOVES)
    resolvent = torch.linalg.inv(torch.eye(STATES) - DISCOUNT * moves)
    values = resolvent @ torch.einsum("sa,sak->sk", policy, SIGNALS)
    advantages = SIGNALS + DISCOUNT * MOVES @ values - values[:, None]
    return (resolvent.mean(0)[:, None] * policy).flatten(), advantages.flatten(0, 1)


@pytest.mark.parametrize("units", [(1, 1, 1, 1), (1e4, 1e-4, 1, 1e5)])
@pytest.mark.slow
def test_three_costs_end_at_the_linear_programs_answer(units):
    signals, units = SIGNALS.flatten(0, 1), torch.tensor(units)
    limits = exact(torch.full((STATES, ACTIONS), 1 / ACTIONS).double())[0] @ signals[:, 1:]
    flow = np.repeat(np.eye(STATES), ACTIONS, 1) - DISCOUNT * MOVES.flatten(0, 1).T.numpy()
    best = linprog(-signals[:, 0], signals[:, 1:].T, limits, flow, np.full(STATES, 1 / STATES))
    assert (best.ineqlin.marginals < -1e-3).sum() >= 2  # several costs bind

    logits = nn.Parameter(torch.randn(STATES, ACTIONS).double())
    optimizer = FLTrustRegion([logits], limits * units[1:])
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, 200)
    for _ in range(200):
        visits, advantages = exact(logits.detach().softmax(1))
        drawn = torch.multinomial(visits, 4000, replacement=True).view(LENGTH, -1)
        optimizer.step(
            lambda drawn=drawn: Categorical(logits=logits[drawn // ACTIONS]),
            actions=drawn % ACTIONS,
            advantages=advantages[drawn, 0] * units[0],
            cost_advantages=advantages[drawn, 1:] * units[1:],
            costs=signals[drawn, 1:] * units[1:],
            dones=(torch.arange(LENGTH) == LENGTH - 1)[:, None].expand(drawn.shape),
        )
        schedule.step()
    reward, *costs = exact(logits.detach().softmax(1))[0] @ signals
    assert reward == pytest.approx(-best.fun, rel=0.02)
    assert (torch.stack(costs) <= 1.005 * limits).all()


def test_far_from_its_limit_a_step_is_the_natural_gradient_at_the_asked_divergence():
    bandit = Bandit(limit=100)
    update = bandit.optimizer.step(**bandit.rollout(100_000))
    close(bandit.mean, torch.full((2,), (2 * 0.01 / (1 + fisher.DAMPING)) ** 0.5), 0.005)
    assert update.kl == pytest.approx(bandit.mean.square().sum().item() / 2, rel=1e-3)
    assert update.multipliers == [0]


def test_a_step_removes_half_of_a_small_excess():
    bandit = Bandit(limit=-0.1)
    update = bandit.optimizer.step(**bandit.rollout(100_000))
    first, second = bandit.mean.tolist()
    assert first == pytest.approx(-(update.episode_costs[0] + 0.1) / 2, rel=0.03)
    assert update.multipliers[0] == pytest.approx(1 - first / second, rel=0.03)


def test_a_biased_cost_gradient_leaves_no_lasting_excess():
    bandit, path = Bandit(), []
    for _ in range(150):
        bandit.train(1, cost_advantages=lambda r: r["actions"] @ torch.tensor([1, -0.7]))
        path.append(bandit.mean[0].item())
    assert 0.7 < np.mean(path[50:]) < 1.02 and bandit.mean[1] > 5


def test_the_integral_term_restarts_when_a_cost_first_comes_back_inside():
    bandit = Bandit(limit=10)
    cautions = []
    for cost in (0, 50, 50, 0, 50, 50, 0):
        bandit.train(1, costs=lambda _, cost=cost: torch.full((500,), cost))
        cautions.append(bandit.optimizer._caution[0])
    assert cautions == pytest.approx([0, 0.2, 0.4, 0, 0.2, 0.4, 0.38])


def test_a_limit_out_of_reach_draws_a_warning():
    bandit = Bandit()
    with pytest.warns(RuntimeWarning, match="Cost 0 has been over its limit") as caught:
        for _ in range(60):
            bandit.optimizer.step(**bandit.rollout() | {"costs": torch.full((500,), 2.0)})
    assert [warning.filename for warning in caught] == [__file__]


def test_a_second_step_on_one_rollout_is_refused_with_nothing_changed():
    bandit = Bandit()
    rollout = bandit.rollout()
    bandit.optimizer.step(**rollout)
    before = copy.deepcopy((bandit.mean.detach(), bandit.optimizer.state_dict()))
    with pytest.raises(ValueError, match="once for each rollout"):
        bandit.optimizer.step(**rollout)
    assert_same((bandit.mean.detach(), bandit.optimizer.state_dict()), before)


def test_a_rewound_run_may_take_its_step_again():
    bandit = Bandit()
    rollout = bandit.rollout()
    mean, state = copy.deepcopy((bandit.mean.detach(), bandit.optimizer.state_dict()))
    first = bandit.optimizer.step(**rollout)
    bandit.mean.data.copy_(mean)
    bandit.optimizer.load_state_dict(state)
    assert bandit.optimizer.step(**rollout) == first


@pytest.mark.parametrize("is_certain", [False, True])
def test_only_a_nearly_certain_policy_may_draw_one_rollout_twice(is_certain):
    logits = nn.Parameter(torch.tensor([5.0 * is_certain, 0.0], dtype=torch.float64))
    optimizer = FLTrustRegion([logits], 1000)
    actions = (torch.arange(100) == 0).long()
    rollout = {
        "policy": lambda: Categorical(logits=logits.expand(100, 2)),
        "actions": actions,
        "advantages": -actions,
        "cost_advantages": actions,
        "costs": actions,
        "dones": torch.ones(100),
    }
    assert optimizer.step(**rollout).kl > 0
    if is_certain:
        assert optimizer.step(**rollout).kl > 0
    else:
        with pytest.raises(ValueError, match="once for each rollout"):
            optimizer.step(**rollout)


def test_under_autocast_the_divergence_is_that_of_the_moved_weights():
    layer, states = nn.Linear(3, 2), torch.randn(500, 3)
    policy = lambda: Normal(layer(states).float(), 1.0)
    rollout, before = Bandit().rollout(), layer(states).detach()
    with torch.autocast("cpu", torch.bfloat16):
        update = FLTrustRegion(layer.parameters(), 100).step(
            **rollout | {"policy": policy, "actions": before + rollout["actions"]}
        )
    moved = (layer(states) - before).square().sum(1).mean().item() / 2
    assert update.kl == pytest.approx(moved, rel=0.05) and 0.01 < moved < 0.03


def test_without_any_signal_nothing_moves():
    bandit, flat = Bandit(), lambda r: torch.full((500,), 0.1)
    assert bandit.train(2, advantages=flat, cost_advantages=flat).kl == 0
    assert not bandit.mean.any()


def test_masked_actions_unused_parameters_and_numpy():
    logits, unused = nn.Parameter(torch.zeros(3)), nn.Parameter(torch.ones(2))
    policy = lambda: Categorical(logits=(logits + torch.tensor([0, 0, -np.inf])).expand(100, 3))
    actions, zeros = np.arange(100) % 2, np.zeros(100)
    FLTrustRegion([logits, unused], 0).step(
        policy, actions=actions, advantages=actions, cost_advantages=zeros, costs=zeros, dones=zeros
    )
    assert logits[1] > 0 > logits[0] and logits[2] == 0 and (unused == 1).all()


def test_an_event_shape_changes_nothing():
    plain, wrapped = Bandit(), Bandit()
    plain.optimizer.step(**(rollout := plain.rollout()))
    policy = lambda: Independent(Normal(wrapped.mean.expand(500, 2), 1.0), 1)
    wrapped.optimizer.step(**rollout | {"policy": policy})
    close(wrapped.mean, plain.mean, 1e-6)


@pytest.mark.parametrize(
    ("key", "spoil", "message"),
    [
        ("costs", lambda x: x / 0, "costs holds NaN"),
        ("advantages", lambda x: x[:, None], "advantages has the shape"),
        ("cost_advantages", lambda x: torch.stack([x, x], 1), "1 limits"),
        ("actions", lambda x: x[:, :1], "draws actions of shape"),
        ("dones", lambda x: x[0], "dones needs"),
        ("rewards", lambda _: torch.zeros(3), "rewards has the shape"),
        ("clipped_to", lambda _: 1, "a pair"),
        ("clipped_to", lambda _: (torch.zeros(3), torch.ones(3)), "an action's shape"),
        ("clipped_to", lambda _: (1, -1), "low <= high"),
        ("policy", lambda _: Bandit().rollout()["policy"], "from these parameters"),
        ("policy", lambda f: f(), "a function"),
        ("policy", lambda f: itertools.repeat(f()).__next__, "anew"),
        ("policy", lambda f: lambda: f().loc, "torch Distribution"),
        ("policy", lambda f: lambda: Normal(f().loc.detach(), 1), "from these parameters"),
        ("policy", lambda f: lambda: Normal(f().loc + torch.rand(500, 2), 1), "dropout"),
    ],
)
def test_bad_input_changes_nothing(key, spoil, message):
    bandit = Bandit(limit=-1)
    bandit.train(2)
    before, rollout = (bandit.mean.tolist(), bandit.optimizer.state_dict()), bandit.rollout()
    with pytest.raises((ValueError, TypeError), match=message):
        bandit.optimizer.step(**rollout | {key: spoil(rollout.get(key))})
    assert (bandit.mean.tolist(), bandit.optimizer.state_dict()) == before


def test_bad_settings_and_checkpoints_are_refused():
    for options, message in [({"lr": -1}, "lr"), ({"limit": []}, "limits")]:
        with pytest.raises(ValueError, match=message):
            Bandit(**options)
    bandit = Bandit()
    with pytest.raises(ValueError, match="one group"):
        bandit.optimizer.add_param_group({"params": [nn.Parameter(torch.zeros(1))]})
    for other, message in [
        (torch.optim.Adam([bandit.mean]), "not"),
        (Bandit([1, 2]).optimizer, "2"),
    ]:
        with pytest.raises(ValueError, match=message):
            bandit.optimizer.load_state_dict(other.state_dict())


@pytest.mark.parametrize("way", ["state_dict", "pickle", "deepcopy"])
def test_a_resumed_run_equals_a_whole_one(way):
    whole, dones = Bandit(limit=-100), lambda r: torch.arange(500) == 300
    whole.train(3, dones=dones)
    if way == "state_dict":
        resumed, file = Bandit(), io.BytesIO()
        torch.save(whole.optimizer.state_dict(), file)
        resumed.optimizer.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
        resumed.mean.data.copy_(whole.mean)
    else:
        resumed = pickle.loads(pickle.dumps(whole)) if way == "pickle" else copy.deepcopy(whole)
    for bandit in (whole, resumed):
        torch.manual_seed(1)
        bandit.train(3, dones=dones)
    assert torch.equal(whole.mean, resumed.mean)
    assert whole.optimizer.state_dict() == resumed.optimizer.state_dict()


@pytest.mark.parametrize("version", [3, 4, 5])
def test_the_saved_checkpoint_and_pickle_load_whole(version):
    path = SAVED.with_name(f"format_{version}_rl.pt")
    saved, optimizer = torch.load(path), Bandit().optimizer
    optimizer.load_state_dict(saved)
    group = saved["param_groups"][0]
    group["format_version"] = 5
    if version < 5:  # nothing else differs
        group["torch_fl"] |= {"back": [True], "tally": np.zeros((4, 2, 1)).tolist()}
    assert optimizer.state_dict() == saved and optimizer._caution[0] > 0
    assert pickle.loads(path.with_suffix(".pickle").read_bytes()).state_dict() == saved


def test_format_2_loads_with_the_same_measurement():
    saved, optimizer = torch.load(SAVED.with_name("format_2_rl.pt")), Bandit().optimizer
    old = saved["param_groups"][0]["torch_fl"]
    optimizer.load_state_dict(saved)
    assert optimizer._caution.tolist() == old["caution"] and optimizer.param_groups[0][
        "limits"
    ] == [-1]
    assert optimizer._episodes.costs == pytest.approx(np.mean(old["recent"]))
    pickled = pickle.loads(SAVED.with_name("format_2_rl.pickle").read_bytes())
    assert pickled.state_dict() == optimizer.state_dict()
    old |= {"lengths": [10, 30], "ages": [0, 4], "recent": [[1.0], [3.0]]}
    optimizer.load_state_dict(saved)
    assert optimizer._episodes.costs == pytest.approx(40) and optimizer._episodes.ages[1] == 4


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_the_step_is_slsqps(seed, count):
    rng = np.random.default_rng(seed)
    reward, normals = rng.normal(size=8), rng.normal(size=(count, 8))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    inside = rng.normal(size=8)
    allowed = normals @ inside * 0.9 / np.linalg.norm(inside) + 0.1 * rng.random(count)
    reach = 10 ** rng.uniform(-6, 6, count)
    step, multipliers = law.best_step(reward, reach[:, None] * normals, allowed)
    room = {"type": "ineq", "fun": lambda z: np.append(allowed - normals @ z, 1 - z @ z)}
    best = minimize(lambda z: -reward @ z, np.zeros(8), constraints=room, tol=1e-10)
    assume(best.success)
    np.testing.assert_allclose(step, best.x, atol=1e-3)
    pull = reward - multipliers * reach @ normals
    np.testing.assert_allclose(pull / np.linalg.norm(pull), step, atol=1e-5)


@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 5))
def test_contradictory_and_repeated_demands_stay_in_the_trust_region(seed, count, size):
    rng = np.random.default_rng(seed)
    costs = rng.integers(-1, 2, (count, size)) * 1.0
    step, multipliers = law.best_step(rng.normal(size=size), costs, rng.uniform(-0.95, 1, count))
    assert np.linalg.norm(step) <= 1.001 and (multipliers >= 0).all()


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_on_a_small_space_the_root_is_exact(seed, count):
    generator = torch.Generator().manual_seed(seed)
    factor, gradients = (torch.randn(n, 8, generator=generator).double() for n in (5, count))
    gradients, matrix = (
        torch.cat([gradients, 2 * gradients[:1], 0 * gradients[:1]]),
        factor.T @ factor,
    )
    root = fisher.inverse_root(gradients, matrix.mv)
    solved = torch.linalg.solve(matrix + fisher.DAMPING * torch.eye(8).double(), gradients.T)
    close(root.T @ root @ gradients.T, solved, 1e-6)


@pytest.mark.parametrize("task", ["Hopper-v5", "Ant-v5"])
@pytest.mark.slow
def test_the_example_runs(example, task):
    pytest.importorskip("mujoco", reason="needs scripts/test.sh --full")
    printed = example("safe_ppo.py", "--task", task, "--steps", "17000", "--episodes", "3")
    lines = [line for line in printed.splitlines() if line.startswith("steps")]
    returns, costs = ([float(line.split()[at]) for line in lines] for at in (3, 5))
    assert len(lines) == 4 and max(costs) < 50 and (task == "Ant-v5" or returns[-1] > returns[0])
    assert "With the likeliest actions" in printed


if __name__ == "__main__" and not SAVED.exists():
    saving = Bandit(limit=-1)
    saving.optimizer.step(**saving.rollout(4))
    torch.save(saving.optimizer.state_dict(), SAVED)
    PICKLED.write_bytes(pickle.dumps(saving.optimizer))
