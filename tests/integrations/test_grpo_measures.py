"""FLGRPOTrainer's measures are means over the completions, whatever TRL logs of them."""

import os

os.environ["HF_HUB_OFFLINE"] = "1"

import datasets
import numpy as np
import pytest
import torch
import trl
from problems import policies
from problems.policies import Task, cs

from tests.integrations.test_grpo import logged, made, trained
from tests.shared.every_optimizer import assert_same, weights
from torch_fl import mean_bound
from torch_fl._integrations.grpo.limits import Limits
from torch_fl._integrations.grpo.mixer import Mixer
from torch_fl.huggingface import FLTrainer
from torch_fl.trl import FLGRPOTrainer

CHOOSING = {"eval_strategy": "steps", "eval_steps": 1, "save_strategy": "steps", "save_steps": 1}
CHOOSING |= {"load_best_model_at_end": True, "per_device_eval_batch_size": 8}
END, A, C = 1, 2, 4  # tokens


def prompts_with(*offsets):
    return datasets.Dataset.from_dict({"prompt": ["a b"] * len(offsets), "offset": offsets})


def step(prompts, trainer_state, **_):
    return [float(trainer_state.global_step)] * len(prompts)


def shifted(prompts, trainer_state, offset=None, **_):
    offsets = offset or [-9] * len(prompts)  # training has none
    return [None if own is None else own + trainer_state.global_step for own in offsets]


def scripted(*completions, env_masks=None):
    """Return the arguments with which a trainer gives these completions in turn."""

    def rollout(prompts, _):
        turns = [at % len(completions) for at in range(len(prompts))]
        batch = {"prompt_ids": [[A, A]] * len(prompts), "logprobs": None}
        batch["completion_ids"] = [completions[turn] for turn in turns]
        return batch | ({"env_mask": [env_masks[turn] for turn in turns]} if env_masks else {})

    return {"rollout_func": rollout}


@pytest.fixture(autouse=True)
def _rollouts_are_no_news(monkeypatch):
    monkeypatch.setenv("TRL_EXPERIMENTAL_SILENCE", "1")


@pytest.mark.parametrize("order", [1, -1])
def test_every_set_of_a_dict_counts_and_one_may_leave_a_limit_to_the_others(order, tmp_path):
    sets = [("easy", prompts_with(-9)), ("hard", prompts_with(0)), ("other", prompts_with(None))]
    options = CHOOSING | {"metric_for_best_model": "easy_limit/shifted", "eval_on_start": True}
    options["given"] = {"eval_dataset": dict(sets[::order])}
    trainer = made(tmp_path, Task(step, 1, 0, {shifted: 2.5}), **options)
    trainer.train()
    assert trainer.state.best_global_step == 2
    assert logged(trainer, "eval_hard_limit/shifted") == [0, 1, 2, 3, 4]


def test_a_measure_with_no_value_is_not_inside(tmp_path):
    options = CHOOSING | {"metric_for_best_model": "reward", "max_steps": 2}
    options["given"] = {"eval_dataset": prompts_with(None)}
    with (
        pytest.warns(RuntimeWarning, match="No evaluation sample bears on the limit on 'shifted'"),
        pytest.warns(RuntimeWarning, match="No checkpoint met the bounds.*lacked a value"),
    ):
        trainer = trained(tmp_path, Task(step, 1, 0, {shifted: 2.5}), **options)
    assert trainer.state.best_global_step == 2
    assert logged(trainer, "eval_limit/shifted") == [None, None]


def test_an_evaluation_weighs_every_completion_alike(tmp_path):
    options = {"per_device_eval_batch_size": 12, "dataloader_drop_last": True}
    trainer = made(tmp_path, Task(step, 1, 0, {shifted: 9}), **options)
    assert trainer.evaluate(prompts_with(None, 0, None, 1, 8))["eval_limit/shifted"] == 3


def test_a_mean_at_its_limit_is_inside_though_trl_rounds_it():
    limits = Limits({"length": 0.1}, {})
    assert limits.violation(np.array([np.float32(0.1)], float)) == 0
    assert limits.violation(np.array([0.15])) == pytest.approx(0.5)


@torch.no_grad()
def token_means(model, reference, completions, masks):
    entropies = []
    kls = []
    for completion, mask in zip(completions, masks, strict=True):
        ids = torch.tensor([[A, A, *completion]])
        ours, theirs = (own(ids).logits[0, 1:-1].log_softmax(1) for own in (model, reference))
        log_ratio = (theirs - ours)[range(len(completion)), completion]
        is_counted = torch.tensor(mask).bool()
        entropies += (-(ours.exp() * ours).sum(1))[is_counted].tolist()
        kls += (log_ratio.exp() - log_ratio - 1)[is_counted].tolist()
    return {"entropy": np.mean(entropies), "kl": np.mean(kls)}


def test_the_kl_and_the_entropy_are_means_over_the_tokens_that_the_loss_takes(tmp_path):
    """TRL sorts by length, so the truncated completions fill two micro-batches of four."""
    completions = [[C] * 4, [END], [A] * 4, [C, A, C, END]]
    env_masks = [[1] * 4, [1], [1] * 4, [1, 0, 1, 1]]
    options = {"mask_truncated_completions": True, "gradient_accumulation_steps": 4}
    options |= {"per_device_train_batch_size": 4, "max_steps": 3, "learning_rate": 1e-12}
    task = Task(cs, 4, 0, {"kl": 99, "length": 99}, {"entropy": 0.01})
    trainer = made(tmp_path, task, given=scripted(*completions, env_masks=env_masks), **options)
    trainer.model.lm_head.weight.data *= 20  # so that tokens differ
    expected = token_means(trainer.model, policies.policy(42), completions[1::2], env_masks[1::2])
    trainer.train()
    metrics = trainer.evaluate(prompts_with(0, 0, 0))
    for key, sign, limit in (("kl", 1, 99), ("entropy", -1, 0.01)):
        assert logged(trainer, f"limit/{key}") == pytest.approx([expected[key]] * 3, rel=1e-3)
        assert metrics[f"eval_limit/{key}"] == pytest.approx(expected[key], rel=1e-3)
        steered_by = limit + sign * trainer.summary()[key].mean.item()
        assert steered_by == pytest.approx(expected[key], rel=1e-3)
    assert logged(trainer, "limit/length") == logged(trainer, "completions/mean_length") == [3] * 3


@pytest.mark.parametrize("corrects_bias", [False, True])
def test_the_kl_is_trls_estimate_also_on_reused_completions(corrects_bias, tmp_path):
    options = {"num_iterations": 2, "use_bias_correction_kl": corrects_bias}
    trainer = trained(tmp_path, Task(cs, 4, 0, {"kl": 99}), **options)
    assert logged(trainer, "limit/kl") == pytest.approx(logged(trainer, "kl"), rel=1e-3, abs=1e-6)


def test_a_checkpoint_with_no_counts_of_tokens_takes_further_micro_batches():
    mixer = Mixer(Limits({"kl": 1}, {}))
    saved = mixer.saved()
    saved["mixer"]["unread"] = {"kl": [2.0]}
    mixer.resume(saved)
    mixer.note("kl", 12.0, 3)
    assert mixer._mean("kl", {}) == 3


def test_completions_that_are_all_truncated_say_nothing_of_the_entropy(tmp_path):
    options = {"given": scripted([C, C]), "mask_truncated_completions": True, "max_steps": 3}
    trainer = trained(tmp_path, Task(cs, 2, 0, {"entropy": 1}), **options)
    assert logged(trainer, "limit/entropy") == [None] * 3
    assert trainer.evaluate(prompts_with(0))["eval_limit/entropy"] is None
    assert not trainer.summary().met


def test_the_length_leaves_out_the_environments_tokens(tmp_path):
    given = scripted([C, *[A] * 6, END], env_masks=[[1, *[0] * 6, 1]])
    trainer = trained(tmp_path, Task(cs, 8, 0, {"length": 3}), given=given, max_steps=2)
    assert logged(trainer, "limit/length") == [2, 2]
    assert logged(trainer, "multiplier/length") == [0, 0]


def test_a_method_that_is_both_reward_and_measure_runs_once(tmp_path):
    class Scorer:
        calls = 0

        def score(self, completions, **_):
            self.calls += 1
            return cs(completions)

    scorer = Scorer()
    task = Task(scorer.score, 2, 0, {scorer.score: 9}, {scorer.score: -1})
    trainer = trained(tmp_path, task, max_steps=2)
    assert scorer.calls == 2
    assert logged(trainer, "limit/score") == logged(trainer, "reward")


@pytest.mark.parametrize("other", [trl.GRPOTrainer, FLGRPOTrainer])
def test_mixed_with_fltrainer_every_bound_is_judged_on_every_prompt(other, tmp_path):
    sizes = []

    def early(model, inputs):
        if not model.training:
            sizes.append(len(inputs["advantages"]))
        value = 0 * model.lm_head.weight.sum() + trainer.state.global_step
        return mean_bound(value.expand(len(inputs["advantages"])), at_most=3.5)

    limits = {"at_most": {shifted: 2.5}} if other is FLGRPOTrainer else {}
    options = CHOOSING | {"metric_for_best_model": "reward", "dataloader_drop_last": True}
    options["given"] = {"eval_dataset": prompts_with(0, 0, 0), "ineq": early} | limits
    bases = (FLTrainer, other) if limits else (other, FLTrainer)
    trainer = made(tmp_path, Task(step, 1, 0), type("Mixed", bases, {}), **options)
    trainer.train()
    assert trainer.state.best_global_step == (2 if limits else 3)
    assert sizes == [8, 4] * 4


@pytest.mark.parametrize(("mask", "length"), [(None, 2), ([1, 0], 1)])
def test_the_length_is_that_of_the_completions_that_a_subclass_hands_on(mask, length, tmp_path):
    class Cutting(FLGRPOTrainer):
        def _generate(self, prompts):
            prompt_ids, completion_ids, _, *others = super()._generate(prompts)
            masks = mask and [mask] * len(prompts)
            return prompt_ids, [ids[:2] for ids in completion_ids], masks, *others

    given = scripted([C, C, C, END]) | {"at_most": {"length": 3}}
    trainer = made(tmp_path, Task(cs, 4, 0), Cutting, given)
    assert trainer.evaluate(prompts_with(0))["eval_limit/length"] == length


def test_a_subclass_may_score_another_model_in_its_loss(tmp_path):
    class Distilling(FLGRPOTrainer):
        def _compute_loss(self, model, inputs):
            loss = super()._compute_loss(model, inputs)
            ids = torch.cat([inputs["prompt_ids"], inputs["completion_ids"]], dim=1)
            length = inputs["completion_ids"].shape[1]
            self._get_per_token_logps_and_entropies(teacher, ids, torch.ones_like(ids), length)
            return loss

    task = Task(cs, 4, 0, {"kl": 9})
    trainer = made(tmp_path, task, Distilling, {"at_most": task.at_most})
    teacher = trainer.ref_model
    teacher.lm_head.weight.data *= 20  # so that the KL is not 0
    metrics = trainer.evaluate(prompts_with(0))
    assert metrics["eval_limit/kl"] == pytest.approx(metrics["eval_kl"], rel=1e-4)
    assert metrics["eval_kl"] > 0.01


def test_under_slack_limits_it_evaluates_and_chooses_as_trl_does(tmp_path):
    options = CHOOSING | {"metric_for_best_model": "reward", "num_generations_eval": 2}
    options |= {"max_steps": 3, "given": {"eval_dataset": prompts_with(0, 0, 0, 0, 0)}}
    task = Task(cs, 4, 0, {"length": 99, shifted: 99}, {"entropy": -1})
    ours = trained(tmp_path / "ours", task, **options)
    theirs = trained(tmp_path / "theirs", task, trl.GRPOTrainer, **options)
    assert logged(ours, "eval_reward") == logged(theirs, "eval_reward")
    assert ours.state.best_global_step == theirs.state.best_global_step
    assert_same(weights(ours.model), weights(theirs.model))
