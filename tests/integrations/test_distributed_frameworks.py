"""The recipes for Lightning, Accelerate and Trainer, on two processes."""

import os
import warnings
from functools import partial

import pytest
import torch
import torch.distributed as dist
import transformers
from accelerate import Accelerator

from tests.core.test_distributed import interleaved
from tests.integrations import test_grpo, test_grpo_measures
from tests.integrations import test_huggingface_evaluation as clock
from tests.integrations.test_frameworks import Automatic, Listening, Manual, accelerated, fit
from tests.minibatch.test_lagrangian import loop, start
from tests.shared.every_optimizer import batch, drift, fresh, network, problem, train, weights
from tests.shared.processes import agreed, half, on_two
from tests.shared.support import close
from torch_fl import Constraint
from torch_fl.huggingface import FLTrainer

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("distributed frameworks")]
NAMES = ["FLAdam", "FLProximal", "FLQuasiNewton"]


class PastDDP(Manual):
    """Calls the optimizer's `backward` without `manual_backward`, which DDP needs to hear of."""

    def training_step(self, data):
        train(self.model, self.optimizers(), 1, data=data)


def lightning(style, name):
    options = {"strategy": "ddp", "devices": 2, "use_distributed_sampler": False}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(module := style(name), [half(*batch())], **options)
    return weights(module), any("gradients differ" in str(w.message) for w in caught)


def accelerate():
    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
    model, optimizer = accelerator.prepare(*fresh("FLProximal"))
    for data in 6 * list(zip(*(t.chunk(2) for t in half(*batch())), strict=True)):
        with accelerator.accumulate(model):
            loss, constraints = problem(model, *data, share=0.5)
            optimizer.optimizer.backward(loss, **constraints, scaler=accelerator.scaler)
            optimizer.step()
            optimizer.zero_grad()
    return weights(model), accelerator.num_processes


def listening(framework):
    parts = list(zip(*(t.chunk(2) for t in half(*batch())), strict=True))
    if framework == "accelerate":
        return accelerated(parts, 12)
    options = {"strategy": "ddp", "devices": 2, "use_distributed_sampler": False}
    with warnings.catch_warnings(action="ignore"):
        fit(module := Listening(), parts, epochs=12, accumulate_grad_batches=2, **options)
    return weights(module)


class Regression(transformers.Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, **_):
        loss = problem(model, inputs["x"], inputs["y"])[0]
        return (loss, {}) if return_outputs else loss


def trainer(folder):
    class Constrained(FLTrainer, Regression):
        pass

    settings = {"learning_rate": 0.01, "lr_scheduler_type": "constant", "max_grad_norm": 0}
    settings |= {"use_cpu": True, "remove_unused_columns": False, "disable_tqdm": True}
    arguments = transformers.TrainingArguments(
        folder, per_device_train_batch_size=8, max_steps=6, save_strategy="no", **settings
    )

    def ineq(model, inputs):
        limits = problem(model, inputs["x"], inputs["y"])[1]["ineq"]["limits"]
        return {"limits": Constraint(limits, samples=len(inputs["x"]))}

    def eq(model, inputs):
        return Constraint(
            problem(model, inputs["x"], inputs["y"])[1]["eq"], samples=len(inputs["x"])
        )

    data, model = [{"x": x, "y": y} for x, y in zip(*batch(), strict=True)], network()
    (ours := Constrained(model, arguments, None, data, ineq=ineq, eq=eq)).train()
    ours.label_names = ["y"]
    return weights(model), ours.evaluate(data[:-3])["eval_constraint/eq"]  # these get padding


def grpo(folder):
    """Each process samples its own completions."""
    with warnings.catch_warnings(action="ignore"):
        ours = test_grpo.trained(folder / "grpo", test_grpo.TIGHT, max_steps=6)
    logs = ("limit/length", "completions/mean_length", "multiplier/length")
    return weights(ours.model), *(test_grpo.logged(ours, key) for key in logs)


class Stream(torch.utils.data.IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return iter(self.rows)


def paired(rows):
    """Two rows for each sample, as DPO's collator gives."""
    return transformers.default_data_collator(rows + rows)


def padded_evaluations(folder):
    """Each kind of loader pads in its own way. Every mean is 2."""
    means = []
    for values in ([2], [0, 0, 6], [0, 0, 0, 8], [0, 0, 0, 0, 10], [0] * 6 + [14]):
        rows = clock.rows(*values)
        plain = clock.made(folder, clock.mean, rows)
        pairing = clock.made(folder, clock.mean, rows, given={"data_collator": paired})
        means += [own.evaluate()["eval_violation"] for own in (plain, pairing)]
        for dispatches in (False, True):
            options = {"accelerator_config": {"dispatch_batches": dispatches}}
            streaming = clock.made(folder, clock.mean, Stream(rows), **options)
            # Accelerate cannot pad a batch that is shorter than the number of processes.
            if len(values) > 1 or not dispatches:
                means.append(streaming.evaluate()["eval_violation"])
    return means


def inseparable_padding(folder):
    ineq = lambda model, inputs, outputs: clock.mean(model, inputs)
    rows = clock.rows(0, 0, 6)
    return clock.made(folder, ineq, rows, given={"data_collator": paired}).evaluate()


def padded_grpo_evaluation(folder):
    task = test_grpo.Task(test_grpo.cs, 2, 0, {test_grpo_measures.shifted: 9, "entropy": 9})
    ours = test_grpo.made(folder / "grpo", task, per_device_eval_batch_size=6)
    metrics = ours.evaluate(test_grpo_measures.prompts_with(0, 0, 0, 0, 10))
    return metrics["eval_limit/shifted"], metrics["eval_limit/entropy"]


def scenarios(folder):
    rank = str(dist.get_rank())  # as a launcher would set them; the group is there already
    os.environ.update(RANK=rank, LOCAL_RANK=rank, WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT="0", OMP_NUM_THREADS="1")
    styles = [(style, name) for style in (Automatic, Manual, PastDDP) for name in NAMES]
    lit = {(style.__name__, name): partial(lightning, style, name) for style, name in styles}
    lit |= {("listening", f): partial(listening, f) for f in ("lightning", "accelerate")}
    trainers = {"trainer": partial(trainer, folder), "grpo": partial(grpo, folder)}
    for scenario in (padded_evaluations, inseparable_padding, padded_grpo_evaluation):
        trainers[scenario.__name__] = partial(scenario, folder)
    return lit | {"accelerate": accelerate} | trainers


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return on_two(scenarios, tmp_path_factory.mktemp("frameworks"))


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("style", ["Automatic", "Manual", "PastDDP"])
def test_lightning(ranks, style, name):
    ended, warned = agreed(ranks, (style, name))
    close(ended, train(*fresh(name)), drift(name))
    assert warned == (style == "PastDDP")


def test_accelerate_with_accumulation(ranks):
    ended, processes = agreed(ranks, "accelerate")
    close(ended, train(*fresh("FLProximal")), drift("FLProximal"))
    assert processes == 2


@pytest.mark.parametrize("framework", ["lightning", "accelerate"])
def test_a_lagrangian_with_accumulation(ranks, framework):
    expected = loop(*start(), parts=2, data=interleaved())
    close(agreed(ranks, ("listening", framework)), expected, drift("FLAdam"))


def test_trainer(ranks):
    (ended, evaluated), (model, optimizer) = agreed(ranks, "trainer"), fresh("FLAdam")
    close(ended, train(model, optimizer), drift("FLAdam"))
    close(evaluated, problem(model, *(each[:-3] for each in batch()))[1]["eq"], 1e-6)


def test_an_evaluation_leaves_out_the_samples_that_pad_its_last_batch(ranks):
    means = agreed(ranks, "padded_evaluations")
    assert means == pytest.approx([2] * 19)
    assert agreed(ranks, "padded_grpo_evaluation") == pytest.approx((2, 2.08), abs=0.01)
    assert "a multiple of 2 samples" in agreed(ranks, "inseparable_padding")


def test_grpo_measures_the_completions_of_both_processes(ranks):
    _, ours, theirs, multipliers = agreed(ranks, "grpo")
    assert ours == pytest.approx(theirs) and multipliers[-1] > 0
