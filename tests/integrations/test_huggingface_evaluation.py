"""FLTrainer judges a checkpoint by its evaluation, and by nothing else."""

import math
import os
import warnings

os.environ["HF_HUB_OFFLINE"] = "1"

import pytest
import torch
import transformers

from torch_fl import Constraint, check, mean_bound
from torch_fl.huggingface import FLTrainer


class Clock(torch.nn.Module):
    """Its weight counts the steps of SGD, so that each checkpoint can be told by it."""

    def __init__(self):
        super().__init__()
        self.time = torch.nn.Parameter(torch.zeros(()))

    def forward(self, x, labels, ids):
        return {"loss": 9 - self.time, "logits": x + self.time}


def rows(*values):
    return [{"x": float(x), "labels": 0.0, "ids": at} for at, x in enumerate(values)]


def made(folder, ineq, evaluated, kind=FLTrainer, given=None, **options):
    settings = {"max_steps": 4, "optim": "sgd", "learning_rate": 1, "max_grad_norm": 0}
    settings |= {"lr_scheduler_type": "constant", "use_cpu": True, "disable_tqdm": True}
    settings |= {"eval_strategy": "steps", "eval_steps": 1, "save_steps": 1}
    settings |= {"per_device_train_batch_size": 2, "per_device_eval_batch_size": 2}
    settings |= {"load_best_model_at_end": True}
    arguments = transformers.TrainingArguments(folder, **settings | options)
    data = {"train_dataset": rows(-50, -50, -50), "eval_dataset": evaluated}
    return kind(Clock(), arguments, ineq=ineq, probes=False, **data | (given or {}))


def chosen_step(trainer, *checkpoint):
    trainer.train(*checkpoint)
    return round(trainer.model.time.item())


def mean(model, inputs):
    """Training's samples are far inside, so the bound does not slow the clock."""
    return {"mean": mean_bound(inputs["x"] + model.time, at_most=0)}


def each(model, inputs):
    return {"each": Constraint(inputs["x"] + model.time, index=inputs["ids"], size=3)}


def in_training_alone(model, inputs):
    return mean(model, inputs) if model.training else None


def test_a_bound_on_each_sample_is_judged_on_those_of_the_evaluation(tmp_path):
    trainer = made(tmp_path, each, rows(-9, -9, -2.5))
    assert chosen_step(trainer) == 2
    logged = [row["eval_violation"] for row in trainer.state.log_history if "eval_loss" in row]
    assert logged == [0, 0, 0.5, 1.5]


@pytest.mark.parametrize("may_miss", [0.2, 0.4])
def test_a_share_that_may_miss_is_judged_as_check_does(may_miss, tmp_path):
    def most(model, inputs):
        return Constraint(inputs["x"] + model.time, index=inputs["ids"], size=9, may_miss=may_miss)

    trainer = made(tmp_path, most, rows(-1, -1, 5))
    verdict = check(trainer.model, trainer.get_eval_dataloader(), ineq=most)
    assert trainer.evaluate()["eval_constrained_loss"] == verdict.score(9)
    assert verdict.met == (may_miss > 1 / 3)


def test_an_index_that_the_evaluation_lacks_is_not_met(tmp_path):
    with pytest.warns(RuntimeWarning, match=r"entry '\[2\]' of constraint 'each'.*size="):
        metrics = made(tmp_path, each, rows(-1, -2)).evaluate()
    assert metrics["eval_constraint/each"] == -1
    assert metrics["eval_constrained_loss"] > 1e10


@pytest.mark.parametrize("metric", ["loss", "constrained_loss", "nearness"])
def test_a_constraint_that_is_not_evaluated_is_not_met_and_the_metric_chooses(metric, tmp_path):
    given = {"compute_metrics": lambda found: {"nearness": -abs(found.predictions.mean() - 2)}}
    options = {"given": given, "metric_for_best_model": metric}
    trainer = made(tmp_path, in_training_alone, rows(0), **options)
    with (
        pytest.warns(RuntimeWarning, match="No evaluation sample bears on constraint 'mean'"),
        pytest.warns(RuntimeWarning, match="No checkpoint met the bounds.*lacked a value"),
    ):
        assert chosen_step(trainer) == (2 if metric == "nearness" else 4)


def test_what_is_not_evaluated_has_no_value_before_or_after_training(tmp_path):
    def partly(model, inputs):
        extra = {"extra": Constraint(model.time - 99, uses_data=False)} if model.training else {}
        return mean(model, inputs) | extra

    untrained = made(tmp_path, in_training_alone, rows(0), load_best_model_at_end=False)
    trained = made(tmp_path, partly, rows(-9), load_best_model_at_end=False)
    trained.train()
    for trainer, name in ((untrained, "ineq"), (trained, "extra")):
        metrics = trainer.evaluate()
        assert math.isnan(metrics[f"eval_constraint/{name}"])
        assert math.isnan(metrics["eval_violation"])
        assert metrics["eval_constrained_loss"] > 1e10


def test_an_evaluation_at_the_start_does_not_count_against_the_first_checkpoint(tmp_path):
    def after_a_step(model, inputs):
        return mean_bound(inputs["x"] - model.time, at_most=0)

    trainer = made(tmp_path, after_a_step, rows(0.2), eval_on_start=True, max_steps=1)
    trainer.train()
    assert trainer.state.log_history[0]["eval_violation"] == pytest.approx(0.2)
    assert trainer.state.best_metric == 8


@pytest.mark.parametrize("event", ["on_step_end", "on_evaluate"])
def test_a_callbacks_evaluation_of_other_data_does_not_count(event, tmp_path):
    def evaluate_others(self, args, state, control, metrics=None, **_):
        if metrics is None or "eval_loss" in metrics:
            wanted = control.should_evaluate
            trainer.evaluate(rows(7), metric_key_prefix="eval_others")
            control.should_evaluate = wanted

    callback = type("Others", (transformers.TrainerCallback,), {event: evaluate_others})
    trainer = made(tmp_path, mean, rows(-2.5), given={"callbacks": [callback]})
    assert chosen_step(trainer) == 2


@pytest.mark.parametrize("order", [1, -1])
def test_every_set_of_a_dict_counts_and_one_may_leave_a_bound_to_the_others(order, tmp_path):
    def where_it_applies(model, inputs):
        return None if inputs["x"][0] == 0 else mean(model, inputs)

    sets = [("easy", rows(-9)), ("hard", rows(-1, -1, -5.5)), ("other", rows(0))]
    trainer = made(
        tmp_path, where_it_applies, dict(sets[::order]), metric_for_best_model="easy_loss"
    )
    assert chosen_step(trainer) == 2


def test_the_best_checkpoint_is_saved_also_between_two_saves(tmp_path):
    def only_at_three(model, inputs):
        return mean_bound(inputs["x"] + (model.time - 3).abs(), at_most=0)

    assert chosen_step(made(tmp_path, only_at_three, rows(-0.5), save_steps=2)) == 3


def test_a_resumed_run_keeps_its_best_checkpoint(tmp_path):
    made(tmp_path, mean, rows(-2.5), max_steps=3).train()
    resumed = made(tmp_path, mean, rows(-2.5), eval_on_start=True)
    assert chosen_step(resumed, str(tmp_path / "checkpoint-3")) == 2


def test_a_subclass_that_evaluates_without_the_loop_has_met_nothing(tmp_path):
    class Own(FLTrainer):
        def evaluate(self, **_):
            return {"eval_loss": 9 - self.model.time.item()}

    with pytest.warns(RuntimeWarning, match="lacked a value"):
        assert chosen_step(made(tmp_path, mean, rows(-9), Own)) == 4


def test_a_bound_that_draws_retained_batches_is_their_mean(tmp_path):
    retained = torch.tensor([0.0, 1.0])

    def drawn(model, _):
        return Constraint(retained[torch.randint(2, ())] + model.time, samples=1)

    trainer = made(tmp_path, drawn, rows(*[0] * 200))
    assert trainer.evaluate()["eval_violation"] == pytest.approx(0.5, abs=0.25)  # five errors


@pytest.mark.parametrize("order", [1, -1])
def test_a_trainer_that_generates_is_judged_on_the_evaluations_batches(order, tmp_path):
    def first_token(model, inputs, outputs):
        return mean_bound(0 * outputs.logits[:, 0, 0] + inputs["input_ids"][:, 0], at_most=2)

    def tokens(*firsts):
        return [dict.fromkeys(["input_ids", "labels"], torch.tensor([at, 1])) for at in firsts]

    sizes = {"vocab_size": 8, "d_model": 4, "d_kv": 4, "d_ff": 4, "num_layers": 1, "num_heads": 1}
    settings = {"max_steps": 2, "use_cpu": True, "save_strategy": "no", "disable_tqdm": True}
    settings |= {"predict_with_generate": True, "generation_max_length": 3}
    settings |= {"per_device_eval_batch_size": 2}
    trainer = type("Mixed", (FLTrainer, transformers.Seq2SeqTrainer)[::order], {})(
        transformers.T5ForConditionalGeneration(
            transformers.T5Config(decoder_start_token_id=0, **sizes)
        ),
        transformers.Seq2SeqTrainingArguments(tmp_path, **settings),
        train_dataset=tokens(1, 1),
        compute_metrics=lambda _: {},
        ineq=first_token,
    )
    trainer.train()
    assert trainer.evaluate(tokens(4, 4, 7))["eval_violation"] == 3


@pytest.mark.parametrize("use", ["predict", "compute_loss"])
def test_what_a_callback_computes_during_an_evaluation_does_not_count(use, tmp_path):
    class Watcher(transformers.TrainerCallback):
        has_looked = False

        def on_prediction_step(self, *_, **__):
            if self.has_looked:
                return
            self.has_looked = True
            if use == "predict":
                trainer.predict(trainer.train_dataset)
            else:
                batch = transformers.default_data_collator(trainer.train_dataset)
                trainer.compute_loss(trainer.model, batch)

    trainer = made(tmp_path, mean, rows(1, 1, 7), given={"callbacks": [Watcher]})
    assert trainer.evaluate()["eval_violation"] == 3


def test_a_met_checkpoint_draws_no_warning_however_large_its_metric(tmp_path):
    given = {"compute_metrics": lambda found: {"revenue": 1e12 + 1e6 * found.predictions.item()}}
    trainer = made(tmp_path, mean, rows(-2.5), given=given, metric_for_best_model="revenue")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "No checkpoint met")
        assert chosen_step(trainer) == 2


def test_under_a_slack_bound_it_evaluates_and_chooses_as_the_plain_trainer_does(tmp_path):
    def plain(*arguments, ineq, probes, **given):
        return transformers.Trainer(*arguments, **given)

    def nearness(found):
        return {"nearness": -abs(found.predictions.mean() + 7)}

    def evaluations(trainer):
        keys = ["eval_a_loss", "eval_a_nearness", "eval_b_nearness"]
        return [row[key] for row in trainer.state.log_history for key in keys if key in row]

    sets = {"a": rows(-8, -8, -11), "b": rows(-20)}
    options = {"given": {"compute_metrics": nearness}, "metric_for_best_model": "a_nearness"}
    options |= {"eval_on_start": True, "eval_accumulation_steps": 1, "save_total_limit": 1}
    options |= {"save_strategy": "best", "gradient_accumulation_steps": 2}
    ours = made(tmp_path / "ours", mean, sets, **options)
    theirs = made(tmp_path / "theirs", mean, sets, plain, **options)
    assert chosen_step(ours) == chosen_step(theirs) == 2
    assert evaluations(ours) == evaluations(theirs)
    assert ours.state.best_metric == theirs.state.best_metric


def test_the_batches_of_an_evaluation_come_in_order_so_that_the_padding_is_last(tmp_path):
    options = {"dataloader_in_order": False, "dataloader_num_workers": 1}
    trainer = made(tmp_path, mean, rows(0), **options)
    assert trainer.get_eval_dataloader().in_order
    assert not trainer.get_train_dataloader().in_order
