"""FLTrainer on a tiny language model with LoRA, offline."""

import math
import os

os.environ["HF_HUB_OFFLINE"] = "1"

import pytest
import torch
import transformers
from peft import LoraConfig, get_peft_model

from tests.shared.every_optimizer import assert_same, weights
from tests.shared.support import close
from torch_fl import (
    Constraint,
    FLAdam,
    FLProximal,
    Lagrangian,
    check,
    enforce,
    mean_bound,
    share_bound,
)
from torch_fl.huggingface import FLTrainer

NEW = torch.arange(8).repeat(2, 1)


def tiny():
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    config = transformers.LlamaConfig(
        vocab_size=8, num_hidden_layers=1, initializer_range=0.3, **sizes
    )
    lora = LoraConfig(r=4, target_modules="all-linear", task_type="CAUSAL_LM")
    return get_peft_model(transformers.LlamaForCausalLM(config), lora)


def rise(model, inputs=None):
    return model(input_ids=OLD, labels=OLD).loss - LIMIT


def broken(model, inputs=None):
    return Constraint(rise(model) + 5, uses_data=False)


OLD = tiny().generate(NEW[:1, :1], max_new_tokens=7, eos_token_id=None)  # what it knows best
LIMIT = tiny()(input_ids=OLD, labels=OLD).loss.item() + 0.05


def trainer(folder, ineq=rise, data=None, kind=FLTrainer, given=None, **options):
    settings = {"max_steps": 12, "learning_rate": 0.01, "max_grad_norm": 0.5, "weight_decay": 0.1}
    settings |= {"per_device_train_batch_size": 2, "lr_scheduler_type": "cosine", "use_cpu": True}
    settings |= {"logging_steps": 1, "save_strategy": "no", "disable_tqdm": True}
    arguments = transformers.TrainingArguments(folder, **settings | options)
    data = data or [{"input_ids": NEW[0], "labels": NEW[0]}] * 8
    own = {"model": tiny()} | ({"ineq": ineq} if ineq else {}) | (given or {})
    return kind(args=arguments, train_dataset=data, **own)


@pytest.mark.parametrize("parts", [1, 2])
def test_it_accumulates_clips_and_logs_as_the_plain_loop_does(parts, tmp_path):
    (ours := trainer(tmp_path, gradient_accumulation_steps=parts)).train()
    model = tiny()
    optimizer = FLAdam([p for p in model.parameters() if p.requires_grad], 0.01, weight_decay=0.1)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 12)
    for _ in range(12):
        optimizer.zero_grad()
        optimizer.backward(model(input_ids=NEW, labels=NEW).loss, ineq=rise(model))
        assert torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5) > 0
        optimizer.step(), scheduler.step()
    close(weights(ours.model), weights(model), 1e-3)  # a hundredth of the way, in float32
    logged = ours.state.log_history[-2]["multiplier/ineq"]
    assert 0 < logged == pytest.approx(optimizer.multipliers["ineq"].item(), rel=0.02)


@pytest.mark.parametrize("optim", ["adamw_torch", "adafactor"])
def test_it_resumes_bit_for_bit(optim, tmp_path):
    options = {"gradient_accumulation_steps": 2, "save_strategy": "steps", "save_steps": 6}
    options["optim"] = optim
    (whole := trainer(tmp_path, **options)).train()
    (resumed := trainer(tmp_path, **options)).train(str(tmp_path / "checkpoint-6"))
    assert_same(weights(resumed.model), weights(whole.model))


@pytest.mark.slow
def test_the_bound_holds_where_plain_training_breaks_it(tmp_path):
    free, bounded = (trainer(tmp_path, ineq, max_steps=150) for ineq in (None, rise))
    free.train(), bounded.train()
    assert rise(bounded.model) < 0.02 and rise(free.model) > 0.2


@pytest.mark.parametrize("optim", ["sgd", "adafactor"])
@pytest.mark.parametrize("parts", [1, 2])
@pytest.mark.slow
def test_it_takes_the_optimizer_that_is_asked_for(optim, parts, tmp_path):
    options = {"optim": optim, "gradient_accumulation_steps": parts, "learning_rate": 0.1}
    (ours := trainer(tmp_path, **options)).train()
    plain = trainer(tmp_path, None, kind=transformers.Trainer, **options)
    model, optimizer = plain.model, plain.create_optimizer()
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 12)
    lagrangian = Lagrangian(optimizer)
    for _ in range(12):
        optimizer.zero_grad()
        lagrangian(model(input_ids=NEW, labels=NEW).loss, ineq=rise(model)).backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        optimizer.step(), scheduler.step()
    close(weights(ours.model), weights(model), 1e-3)
    found, expected = (own.multipliers["ineq"].item() for own in (ours.lagrangian, lagrangian))
    assert 0 < found == pytest.approx(expected, rel=0.02)


def test_an_optimizer_of_ones_own(tmp_path):
    ours, model = trainer(tmp_path, max_grad_norm=0, lr_scheduler_type="constant"), tiny()
    ours.optimizer, optimizer = (FLProximal(m.parameters(), 0.1) for m in (ours.model, model))
    ours.train()
    for _ in range(12):
        optimizer.zero_grad()
        optimizer.backward(model(input_ids=NEW, labels=NEW).loss, ineq=rise(model))
        optimizer.step()
    close(weights(ours.model), weights(model), 1e-4)


@pytest.mark.parametrize("optim", ["adamw_torch_fused", "sgd"])
@pytest.mark.parametrize("parts", [1, 2])
def test_under_a_slack_bound_it_is_the_plain_trainer_also_with_no_labels(optim, parts, tmp_path):
    labels = [NEW[0], NEW[0].where(NEW[0] > 3, -100), *[torch.full((8,), -100)] * 5]
    data = [{"input_ids": NEW[0], "labels": own} for own in labels]
    options = {"optim": optim, "gradient_accumulation_steps": parts, "data": data}
    (ours := trainer(tmp_path, lambda *given: rise(*given) - 9, **options)).train()
    (plain := trainer(tmp_path, None, kind=transformers.Trainer, **options)).train()
    close(weights(ours.model), weights(plain.model), 1e-5)
    logged = ([row["loss"] for row in own.state.log_history[:-1]] for own in (ours, plain))
    close(*logged, 1e-4)


def test_a_constraint_that_is_nan_skips_its_step_aloud(tmp_path):
    with pytest.warns(RuntimeWarning, match="step was skipped"):
        (ours := trainer(tmp_path, lambda *given: rise(*given) * torch.nan, max_steps=2)).train()
    assert_same(weights(ours.model), weights(tiny()))


def test_each_trial_of_a_search_has_its_own_rate(tmp_path):
    """As `hyperparameter_search` runs its trials."""
    ours = trainer(tmp_path, given={"model": None, "model_init": tiny}, max_steps=4)
    for rate in (0.1, 0.001):
        ours.args.learning_rate = rate
        ours.train()
        (alone := trainer(tmp_path, learning_rate=rate, max_steps=4)).train()
        close(weights(ours.model), weights(alone.model), 1e-6)


def test_a_constraint_uses_the_outputs_of_the_losss_own_pass(tmp_path):
    ends, passes = [], []
    again = lambda model, inputs: model(**inputs).logits.square().mean() - 1
    for ineq in (again, lambda model, inputs, outputs: outputs.logits.square().mean() - 1):
        ours, passes = trainer(tmp_path, ineq), []
        ours.model.register_forward_hook(lambda *_, passes=passes: passes.append(1))
        ours.train()
        ends.append(weights(ours.model))
    close(*ends, 1e-4)
    (free := trainer(tmp_path, None)).train()
    assert len(passes) == 12 and (weights(free.model) - ends[1]).abs().max() > 0.01


def evaluating(folder, ineq=rise, given=None, **options):
    options |= dict.fromkeys(["eval_strategy", "save_strategy"], "steps")
    options |= dict.fromkeys(["eval_steps", "save_steps"], options.pop("every", 4))
    rows = [{"input_ids": row, "labels": row} for row in (NEW[0], NEW[0], NEW[0].flip(0))]
    given = {"eval_dataset": rows} | (given or {})
    return trainer(folder, ineq, given=given, per_device_eval_batch_size=2, **options)


def test_an_evaluation_has_the_constraints_means_and_leaves_the_training_alone(tmp_path):
    def mean(model, inputs, outputs):
        value = outputs.logits.mean() + 0 * torch.randn(()) + 5
        return {"logit": Constraint(value, samples=len(outputs.logits))}

    (ours := evaluating(tmp_path, mean)).train()
    (plain := trainer(tmp_path, mean)).train()
    assert_same(weights(ours.model), weights(plain.model))
    rows, metrics = torch.stack([row["input_ids"] for row in ours.eval_dataset]), ours.evaluate()
    expected = ours.model(input_ids=rows).logits.mean().item() + 5
    assert metrics["eval_constraint/logit"] == pytest.approx(expected) == metrics["eval_violation"]
    assert metrics["eval_constrained_loss"] == pytest.approx(1e20 * expected)
    assert not any("constraint" in key for key in ours.predict(ours.eval_dataset).metrics)


def test_an_evaluation_pools_groups_as_check_does_and_enforce_moves_only_the_adapters(tmp_path):
    def bound(model, inputs):
        scores = model(**inputs).logits[:, 1:, 0].mean(1) + inputs["input_ids"][:, 1] / 3
        return mean_bound(scores, inputs["input_ids"][:, 0] % 2, at_most=0.1, num_groups=2)

    rows = torch.randint(8, (11, 8))
    data = [{"input_ids": row, "labels": row} for row in rows]
    ours = evaluating(tmp_path, bound, {"eval_dataset": data})
    worst = max(row["value"] for row in check(ours.model, [{"input_ids": rows}], ineq=bound).rows())
    assert ours.evaluate()["eval_violation"] == pytest.approx(worst - 0.1, abs=1e-5) and worst > 0.2
    before = {name: p.clone() for name, p in ours.model.named_parameters()}
    loss = lambda model, inputs: model(**inputs).loss
    assert enforce(ours.model, ours.get_eval_dataloader(), loss=loss, ineq=bound).met
    moved = [name for name, p in ours.model.named_parameters() if not torch.equal(p, before[name])]
    assert all("lora" in name for name in moved) and ours.evaluate()["eval_violation"] == 0


def test_an_evaluation_tells_of_a_group_that_it_lacks(tmp_path):
    def bound(model, inputs, outputs):
        return mean_bound(
            outputs.logits[:, 0, 0], [0] * len(outputs.logits), at_most=9, num_groups=2
        )

    with pytest.warns(RuntimeWarning, match="No evaluation sample bears on.*group 1"):
        metrics = evaluating(tmp_path, bound).evaluate()
    assert metrics["eval_violation"] == 0 and metrics["eval_constrained_loss"] > 1e10


@pytest.mark.parametrize("metric", ["loss", "gain"])
@pytest.mark.slow
def test_the_best_model_is_the_best_of_those_that_meet_the_bound(metric, tmp_path):
    """The bound is a floor on the evaluation's loss, so the early models are the lowest."""
    loss = lambda model: model(input_ids=OLD, labels=OLD).loss
    given = {"eval_dataset": [{"input_ids": OLD[0], "labels": OLD[0]}]}
    given["compute_metrics"] = lambda found: {"gain": -found.losses.mean()}
    options = {"metric_for_best_model": metric, "include_for_metrics": ["loss"], "max_steps": 60}
    floor = lambda model, _: LIMIT + 1.5 - loss(model)
    ours = evaluating(tmp_path, floor, given, load_best_model_at_end=True, every=5, **options)
    ours.train()
    rows = [row for row in ours.state.log_history if "eval_loss" in row]
    assert rows[0]["eval_violation"] > 0.5
    best = min(row["eval_loss"] for row in rows if not row["eval_violation"])
    assert loss(ours.model).item() == pytest.approx(best, abs=1e-4) and best > LIMIT + 1.49


def test_a_best_model_that_breaks_the_bound_is_not_restored_in_silence(tmp_path):
    ours = evaluating(tmp_path, broken, load_best_model_at_end=True)
    with pytest.warns(RuntimeWarning, match="No checkpoint met the bounds"):
        ours.train()
    least = min(row.get("eval_violation", 9) for row in ours.state.log_history)
    assert rise(ours.model).item() + 5 == pytest.approx(least)


def test_a_constraint_for_training_batches_alone_must_say_so_and_has_no_evaluation(tmp_path):
    picky = lambda model, _: broken(model) if model.training else {}["group"]
    with pytest.raises(KeyError, match="return None unless model.training"):
        evaluating(tmp_path, picky).train()
    (ours := evaluating(tmp_path, lambda m, _: broken(m) if m.training else None)).train()
    assert math.isnan(ours.state.log_history[-2]["eval_violation"])
    assert ours.lagrangian.summary().violation > 4


def test_a_bare_tensor_that_evaluations_would_have_to_pool_is_refused_at_the_first_step(tmp_path):
    with pytest.raises(ValueError, match="bare tensor"):
        (ours := evaluating(tmp_path)).train()
    assert ours.state.global_step == 0


@pytest.mark.parametrize("has_labels", [False, True])
def test_an_evaluation_counts_every_sample_with_or_without_labels(has_labels, tmp_path):
    keys = ["input_ids", "labels"] if has_labels else ["input_ids"]
    rows = [dict.fromkeys(keys, torch.full((8,), token)) for token in (0, 0, 6)]

    def first_token(model, inputs, outputs):
        return mean_bound(0 * outputs.logits[:, 0, 0] + inputs["input_ids"][:, 0], at_most=0.5)

    ours = evaluating(tmp_path, first_token, {"eval_dataset": rows}, dataloader_drop_last=True)
    ours.train()
    assert ours.evaluate()["eval_violation"] == 1.5 and ours.args.dataloader_drop_last


def test_a_run_can_end_with_a_certificate_and_only_the_adapters_move(tmp_path):
    def rows(count):
        return [{"input_ids": row, "labels": row} for row in torch.randint(8, (count, 8))]

    def rare_zeros(model, inputs, outputs):
        return share_bound(outputs.logits[:, -1].softmax(1)[:, 0] - 0.15, at_most=0.1)

    training, held_out, new = rows(200), rows(400), torch.randint(8, (4000, 8))
    sizes = {"per_device_train_batch_size": 200, "per_device_eval_batch_size": 400}
    (
        ours := trainer(tmp_path, rare_zeros, training, max_steps=2, learning_rate=1e-4, **sizes)
    ).train()
    bound = lambda model, ids: rare_zeros(model, ids, model(input_ids=ids))
    before = {name: p.clone() for name, p in ours.model.named_parameters()}
    assert not check(ours.model, [new], ineq=bound)
    assert ours.certify(held_out, confidence=0.99).met and check(ours.model, [new], ineq=bound)
    moved = [name for name, p in ours.model.named_parameters() if not torch.equal(p, before[name])]
    assert moved and all("lora" in name for name in moved)
    with pytest.raises(ValueError, match="cannot vouch"):
        ours.certify(training)
    chooser = evaluating(tmp_path, rare_zeros, load_best_model_at_end=True)
    with pytest.raises(ValueError, match="helped to choose"):
        chooser.certify(chooser.eval_dataset)


def test_each_batch_of_an_evaluation_draws_its_own_random_numbers(tmp_path):
    draws = []

    def drawing(model, _):
        draws.append(torch.rand(()).item())
        return Constraint(rise(model), samples=1)

    evaluating(tmp_path, drawing).evaluate()
    assert len(set(draws)) == 2


@pytest.mark.parametrize("tolerance", [None, 0.2])
def test_an_equality_is_met_within_the_tolerance_as_in_check(tolerance, tmp_path):
    off = lambda model, _: Constraint(0 * rise(model) + 0.1, uses_data=False)
    metrics = evaluating(tmp_path, None, {"eq": off, "tolerance": tolerance}).evaluate()
    assert metrics["eval_violation"] == pytest.approx(0 if tolerance else 0.1)


def test_a_trainer_that_never_computes_our_loss_is_refused(tmp_path):
    class Own(transformers.Trainer):
        def training_step(self, model, inputs, *_):
            (loss := model(**inputs).loss).backward()
            return loss.detach()

    for bases in ((Own, FLTrainer), (FLTrainer, Own)):
        ours = trainer(tmp_path, kind=type("Mixed", bases, {}))
        with pytest.raises(ValueError, match="Mixed never calls compute_loss"):
            ours.train()
        assert_same(weights(ours.model), weights(tiny()))


def test_a_loader_that_fills_only_known_keys_finds_the_multipliers(tmp_path, monkeypatch):
    """As Accelerate's does under FSDP."""

    def load(self, folder):
        if folder:
            saved, own = torch.load(f"{folder}/optimizer.pt"), self.optimizer.state_dict()
            pairs = zip(saved["param_groups"], own["param_groups"], strict=True)
            saved["param_groups"] = [{k: old[k] for k in old if k in new} for old, new in pairs]
            self.optimizer.load_state_dict(saved)
            self.lr_scheduler.load_state_dict(torch.load(f"{folder}/scheduler.pt"))

    monkeypatch.setattr(transformers.Trainer, "_load_optimizer_and_scheduler", load)
    options = {"optim": "adafactor", "save_strategy": "steps", "save_steps": 6}
    (whole := trainer(tmp_path, **options)).train()
    (resumed := trainer(tmp_path, **options)).train(str(tmp_path / "checkpoint-6"))
    assert_same(resumed.lagrangian.multipliers, whole.lagrangian.multipliers)
    assert whole.lagrangian.multipliers["ineq"] > 0


def test_a_search_keeps_its_default_objective(tmp_path, monkeypatch):
    monkeypatch.setattr(transformers.Trainer, "hyperparameter_search", lambda _, __, own: own)
    metrics = (ours := evaluating(tmp_path, broken)).evaluate()
    del metrics["eval_model_preparation_time"]
    assert (
        metrics["eval_violation"] and ours.hyperparameter_search()(metrics) == metrics["eval_loss"]
    )


def test_the_lora_example_runs_on_a_folder(tmp_path, capsys):
    import lora

    tokenizer, sizes = transformers.ByT5Tokenizer(), {"n_embd": 16, "n_layer": 1, "n_head": 1}
    config = transformers.GPT2Config(vocab_size=384, bos_token_id=1, eos_token_id=1, **sizes)
    for part in (tokenizer, transformers.GPT2LMHeadModel(config)):
        part.save_pretrained(tmp_path)
    lora.main(str(tmp_path), steps=10, rise=1, weights=[1], output=tmp_path / "lora.png")
    start, ours, _ = (float(row.split()[-3]) for row in capsys.readouterr().out.splitlines()[-4:-1])
    assert ours < start and (tmp_path / "lora.png").exists()
