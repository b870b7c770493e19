"""FLGRPOTrainer on a tiny policy, beside TRL's own trainer."""

import os

os.environ["HF_HUB_OFFLINE"] = "1"

import shutil
from functools import partial
from pathlib import Path

import datasets
import numpy as np
import pytest
import torch
import trl
from hypothesis import given
from hypothesis import strategies as st
from peft import LoraConfig
from problems import policies
from problems.policies import PROMPTS, TASKS, Task, cs, price, starts_with_a

from tests.shared.every_optimizer import assert_same, weights
from torch_fl._core.saving import packing
from torch_fl._integrations.grpo.advantages import advantages_of, unlikelihood
from torch_fl.trl import FLGRPOTrainer

SAMPLE = Path(__file__).parents[1] / "checkpoints" / "format_5_grpo.pt"
SLACK = Task(cs, 4, 4, {"length": 99, "kl": 99, price: 1e9}, {"entropy": -1, starts_with_a: -1})
TIGHT = Task(cs, 4, 4, {"length": 2.5, "kl": 0.01, price: 1e3}, {starts_with_a: 0.5})


def made(folder, task, kind=FLGRPOTrainer, given=None, **options):
    limits = {"at_most": task.at_most, "at_least": task.at_least} if kind is FLGRPOTrainer else {}
    settings = {"max_steps": 4, "per_device_train_batch_size": 16, "num_generations": 4}
    settings |= {"logging_steps": 1, "learning_rate": 0.01}
    return policies.trainer(kind, task, Path(folder), limits | (given or {}), **settings | options)


def trained(*arguments, **options):
    (trainer := made(*arguments, **options)).train()
    return trainer


def logged(trainer, key):
    return [row[key] for row in trainer.state.log_history if key in row]


@pytest.mark.parametrize(
    "options",
    [
        {"gradient_accumulation_steps": 2, "beta": 0.1, "entropy_coef": 0.01},
        {"loss_type": "grpo", "num_iterations": 2, "scale_rewards": "batch", "max_steps": 8},
        {"loss_type": "dr_grpo", "scale_rewards": "none", "gradient_checkpointing": True},
    ],
)
@pytest.mark.slow
def test_while_no_limit_binds_it_takes_trls_own_steps(options, tmp_path):
    task = SLACK if "beta" in options else SLACK._replace(at_most={"length": 99})
    ours, theirs = (trained(tmp_path, task, k, **options) for k in (FLGRPOTrainer, trl.GRPOTrainer))
    assert_same(weights(ours.model), weights(theirs.model))
    assert logged(ours, "limit/length") == logged(theirs, "completions/mean_length")
    # TRL weighs micro-batches alike, and we weigh tokens alike.
    assert logged(ours, "limit/entropy") == pytest.approx(logged(theirs, "entropy"), rel=1e-3)
    assert ours.summary().met


def test_a_limit_on_the_kl_needs_no_beta_and_leaves_the_configuration_alone(tmp_path):
    theirs = trained(tmp_path, SLACK, trl.GRPOTrainer)
    start = type(theirs.model).from_pretrained(tmp_path / "start")
    arguments = start, cs, theirs.args, theirs.train_dataset, None, theirs.processing_class
    (ours := FLGRPOTrainer(*arguments, at_most={"kl": 99})).train()
    assert torch.allclose(weights(ours.model), weights(theirs.model), atol=1e-4)
    assert theirs.args.beta == 0 and logged(ours, "limit/kl")[-1] > 0


@pytest.mark.parametrize("name", ["price", "KL", "entropy"])
@pytest.mark.slow
def test_it_ends_at_the_limit_with_nearly_the_best_reward(name, tmp_path):
    task, options = TASKS[name], {"per_device_train_batch_size": 64, "learning_rate": 0.005}
    means = policies.measured(trained(tmp_path, task, max_steps=120, **options).model, task, 42)
    for key, limit in (task.at_most | task.at_least).items():
        assert means[key] == pytest.approx(limit, rel=0.2)
    assert means[task.reward] > 0.75 * task.best


LOSSES = ["grpo", "bnpo", "dr_grpo", "dapo", "luspo", "cispo", "sapo", "vespo"]


@pytest.mark.parametrize("loss_type", LOSSES)
@pytest.mark.slow
def test_a_limit_turns_each_loss_against_the_reward(loss_type, tmp_path):
    options = {"loss_type": loss_type, "max_steps": 16, "per_device_train_batch_size": 64}
    options |= {"num_iterations": 1 + (loss_type == "dapo"), "learning_rate": 0.02}
    options |= {"importance_sampling_level": "sequence" if loss_type == "luspo" else "token"}
    options["max_steps"] *= options["num_iterations"]
    task = Task(lambda completions, **_: [0.0] * len(completions), 2, 0, {cs: 0.02})
    assert policies.measured(trained(tmp_path, task, **options).model, task, 42, 1000)[cs] < 0.15


def test_units_do_not_matter(tmp_path):
    def run(unit):
        cost = lambda **row: [unit * own for own in cs(**row)]
        return weights(trained(tmp_path, Task(cs, 3, 0, {cost: 0.1 * unit}), max_steps=8).model)

    assert_same(run(2**-20), run(2**20))


@pytest.mark.parametrize("with_lora", [False, True])
@pytest.mark.slow
def test_it_resumes_bit_for_bit(with_lora, tmp_path):
    options = {"max_steps": 8, "save_strategy": "steps", "save_steps": 5}
    options |= {"gradient_accumulation_steps": 2, "lr_scheduler_type": "cosine"}
    if with_lora:
        options["given"] = {"peft_config": LoraConfig(r=2, target_modules="all-linear")}
    whole = trained(tmp_path, TIGHT, **options)
    (resumed := made(tmp_path, TIGHT, **options)).train(str(tmp_path / "checkpoint-5"))
    assert_same(weights(resumed.model), weights(whole.model))
    assert logged(whole, "multiplier/length")[-1] > 0
    assert str(resumed.summary()) == str(whole.summary())
    with pytest.raises(ValueError, match="has limits on .'length', 'kl'.*delete torch_fl_limits"):
        made(tmp_path, SLACK, **options).train(str(tmp_path / "checkpoint-5"))


def _checkpoint(folder):
    trainer = trained(folder, TIGHT, max_steps=6, save_strategy="steps", save_steps=5)
    return trainer, Path(folder) / "checkpoint-5" / "torch_fl_limits.pt"


def contents(path):
    return packing.unpack(torch.load(path)["torch_fl"], torch.device("cpu"))


@pytest.mark.parametrize("version", [4, 5])
def test_a_saved_checkpoint_loads_whole(version, tmp_path):
    trainer, path = _checkpoint(tmp_path)
    shutil.copy(SAMPLE.with_name(f"format_{version}_grpo.pt"), path)
    trainer._load_optimizer_and_scheduler(str(path.parent))
    trainer._save_optimizer_and_scheduler(str(tmp_path))
    saved_again = contents(tmp_path / path.name)
    if version == 4:
        for controller in saved_again["method"]["steering"]["controllers"].values():
            assert not controller.pop("lag").any()
    np.testing.assert_equal(saved_again, contents(path))
    resumed = made(tmp_path, TIGHT, max_steps=6)
    resumed.train(str(path.parent))
    assert logged(resumed, "multiplier/kl")[-1] > 0


def test_functions_as_trl_takes_them_and_their_logs(tmp_path):
    calls = []

    def reward(completions, **_):
        calls.append(1)
        return cs(completions)

    async def late(prompts, trainer_state, **_):
        return [float(trainer_state.global_step)] * len(prompts)

    def constant(prompts, value, **_):
        return [value] * len(prompts)

    never, one = partial(constant, value=None), partial(constant, value=1.0)
    task = Task(reward, 2, 0, {reward: 9, late: 9, never: 0, one: 2}, {one: 0})
    data = datasets.Dataset.from_dict({"prompt": PROMPTS * 2})
    trainer = trained(tmp_path, task, given={"eval_dataset": data}, max_steps=3)
    assert len(calls) == 3 and logged(trainer, "limit/late") == [0, 1, 2]
    assert logged(trainer, "limit/reward") == pytest.approx(logged(trainer, "reward"))
    assert logged(trainer, "limit/constant") == [None] * 3
    assert logged(trainer, "multiplier/constant_2") == [0] * 3
    summary = trainer.summary()
    assert summary["constant_2"].mean.tolist() == [-1, -1] and not summary.met
    trainer.evaluate()
    assert logged(trainer, "eval_limit/late") == [3] and str(trainer.summary()) == str(summary)


@pytest.mark.slow
def test_a_policy_that_rushes_to_one_answer_is_brought_back(tmp_path):
    task, options = Task(cs, 2, 1.8, {cs: 1.8}), {"learning_rate": 0.03, "num_generations": 8}
    trainer = trained(tmp_path, task, max_steps=100, **options)
    assert max(logged(trainer, "limit/cs")) == 2
    assert 1.6 < policies.measured(trainer.model, task, 42)[cs] < 1.93


@given(st.floats(-5, 1))
def test_the_unlikelihoods_gradient(power):
    log_probs = torch.tensor([[-0.25, -0.75, -9]], requires_grad=True)
    scaled, mask = log_probs * 10**power, torch.tensor([[1, 1, 0]])
    ours, exact = unlikelihood(scaled, mask, 2), -(-scaled[0, :2].sum().expm1()).log()
    slopes = [torch.autograd.grad(own, log_probs, retain_graph=True)[0] for own in (ours, exact)]
    assert torch.allclose(*slopes, rtol=1e-2)


def test_the_best_checkpoint_is_one_inside_the_limits(tmp_path):
    def step(prompts, trainer_state, **_):
        return [float(trainer_state.global_step)] * len(prompts)

    options = {"eval_strategy": "steps", "eval_steps": 1, "save_strategy": "steps", "save_steps": 1}
    options |= {"load_best_model_at_end": True, "metric_for_best_model": "reward"}
    options["given"] = {"eval_dataset": datasets.Dataset.from_dict({"prompt": PROMPTS * 2})}
    best = trained(tmp_path, Task(step, 1, 0, {step: 2.5}), **options).state.best_model_checkpoint
    assert best.endswith("checkpoint-2")
    with pytest.warns(RuntimeWarning, match="No checkpoint met"):
        state = trained(tmp_path / "tight", Task(step, 1, 0, {step: 0.5}), **options).state
    assert state.best_model_checkpoint.endswith("checkpoint-1")


def test_a_collapse_is_told(tmp_path):
    task = Task(cs, 1, 0, at_least={(lambda prompts, **_: [0.0] * len(prompts)): 0.5})
    with pytest.warns(RuntimeWarning, match="collapsed: 'lambda' is outside its limit"):
        assert not trained(tmp_path, task, max_steps=10).summary().met


@pytest.mark.parametrize(
    ("limits", "error", "words"),
    [
        ({"at_most": {"tokens": 5}}, ValueError, "has the key 'tokens'"),
        ({"at_most": {torch.nn.Identity(): 5}}, ValueError, "Use a function"),
        ({"at_most": [("length", 5)]}, TypeError, "must be a dict"),
        ({"at_least": {cs: float("nan")}}, ValueError, "limit on 'cs' is nan"),
        ({"at_most": {cs: 1}, "at_least": {cs: 2}}, ValueError, "Swap them"),
        ({"at_least": {"entropy": 1}}, ValueError, "use_adaptive_entropy"),
        ({"at_most": {(lambda prompts, **_: [np.inf] * len(prompts)): 1}}, ValueError, "infinite"),
    ],
)
def test_refusals(limits, error, words, tmp_path):
    with pytest.raises(error, match=words):
        trained(tmp_path, Task(cs, 1, 0), given=limits, use_adaptive_entropy=True)


def test_a_trl_that_has_moved_what_we_use(tmp_path, monkeypatch):
    generate = trl.GRPOTrainer._generate_and_score_completions
    by_token = lambda self, inputs: generate(self, inputs) | {"advantages": torch.zeros(16, 1)}
    monkeypatch.setattr(trl.GRPOTrainer, "_generate_and_score_completions", by_token)
    with pytest.raises(RuntimeError, match="relies on the rewards and advantages.*Install trl"):
        trained(tmp_path, SLACK)
    monkeypatch.delattr(trl.GRPOTrainer, "_calculate_rewards")
    with pytest.raises(RuntimeError, match="relies on _calculate_rewards"):
        made(tmp_path, SLACK)


@given(st.integers(0, 10_000))
def test_advantages_point_along_the_gradient_of_the_mean_of_the_known_costs(seed):
    """One group holds each of five answers once, as a uniform policy's would on average."""
    costs = np.random.default_rng(seed).normal(size=5)
    costs[seed % 5] = np.nan
    known, logits = torch.tensor(~np.isnan(costs)), torch.zeros(5).double().requires_grad_()
    (logits[known].softmax(0) @ torch.tensor(costs)[known]).backward()
    exact = logits.grad.numpy()
    assert advantages_of(costs, 5) == pytest.approx(exact / np.sqrt(np.mean(exact**2)), abs=1e-9)
    assert not advantages_of(np.repeat(costs, 3), 3).any()


if __name__ == "__main__":
    import tempfile

    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(_checkpoint(folder)[1], SAMPLE)
