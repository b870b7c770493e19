"""Teach a language model to write in capitals by LoRA, while it keeps its grip on ordinary prose.

Needs the extras `huggingface` and `examples`.
"""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
import transformers
from peft import LoraConfig, get_peft_model
from torch import Tensor, nn

import torch_fl
from helpers import language, sweep
from torch_fl.huggingface import FLTrainer

MODEL = "distilbert/distilgpt2"
BATCH_SIZE = 4  # windows
HELD_OUT = 32  # windows of capitals, and as many of prose

Losses = dict[str, float]  # by the name of the text


class RetainedBatch(NamedTuple):
    """Prose that the model should not forget, with its loss before fine-tuning."""

    windows: Tensor
    start_loss: Tensor


def loss(model: nn.Module, batch: Tensor) -> Tensor:
    return model(input_ids=batch, labels=batch).loss


def forgetting(model: nn.Module, batch: RetainedBatch) -> Tensor:
    """Return the rise of the loss. Both terms are on the same text, so most noise cancels."""
    return loss(model, batch.windows) - batch.start_loss


def bounds(model: nn.Module, batch: RetainedBatch, rise: float) -> torch_fl.Constraint:
    return torch_fl.Constraint(forgetting(model, batch) - rise, samples=len(batch.windows))


def random_batch(batches: list[RetainedBatch]) -> RetainedBatch:
    index = int(torch.randint(len(batches), ()))
    return batches[index]


class PenalizedTrainer(transformers.Trainer):
    """The usual way, for comparison: the loss plus a fixed weight times the forgetting."""

    def __init__(
        self, *args: Any, retained: list[RetainedBatch], weight: float, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        self.retained = retained
        self.weight = weight

    def compute_loss(self, model: nn.Module, *args: Any, **kwargs: Any) -> Tensor:
        task_loss = super().compute_loss(model, *args, **kwargs)
        if self.weight == 0:
            return task_loss
        return task_loss + self.weight * forgetting(model, random_batch(self.retained))


def fine_tune(
    base: nn.Module, text: Tensor, steps: int, make_trainer: Callable[..., transformers.Trainer]
) -> transformers.Trainer:
    """Add LoRA adapters to `base`, train them on `text`, and return the trainer."""
    torch.manual_seed(0)
    lora = LoraConfig(
        r=8,
        lora_alpha=32,
        target_modules="all-linear",
        fan_in_fan_out=base.config.model_type == "gpt2",  # which stores its weights transposed
    )
    model = get_peft_model(base, lora)
    dataset = [{"input_ids": window, "labels": window} for window in text]
    with tempfile.TemporaryDirectory() as folder:
        arguments = transformers.TrainingArguments(
            folder,
            max_steps=steps,
            per_device_train_batch_size=BATCH_SIZE,
            learning_rate=2e-3,
            lr_scheduler_type="cosine",
            logging_strategy="no",
            save_strategy="no",
            disable_tqdm=False,
            dataloader_pin_memory=False,
        )
        trainer = make_trainer(model, arguments, train_dataset=dataset)
        trainer.train()
    return trainer


@torch.no_grad()
def retained_batches(base: nn.Module, text: Tensor) -> list[RetainedBatch]:
    return [RetainedBatch(batch, loss(base, batch)) for batch in text.split(BATCH_SIZE)]


@torch.no_grad()
def evaluate(model: nn.Module, texts: dict[str, Tensor]) -> Losses:
    """Return the model's mean loss on each text."""
    model.eval()
    losses = {}
    for name, text in texts.items():
        batch_losses = [loss(model, batch) for batch in text.split(BATCH_SIZE)]
        losses[name] = torch.stack(batch_losses).mean().item()
    return losses


def print_table(start: Losses, constrained: Losses, by_weight: dict[float, Losses]) -> None:
    rows = {"start": start, "constrained": constrained}
    for weight, losses in by_weight.items():
        rows[f"weight {weight:g}"] = losses

    header = "".join(f"{text:>16}" for text in start)
    print(f"\n{'loss on':14}{header}")
    for name, losses in rows.items():
        cells = "".join(f"{value:16.3f}" for value in losses.values())
        print(f"{name:14}{cells}")


def save_picture(
    start: Losses, constrained: Losses, by_weight: dict[float, Losses], rise: float, output: str
) -> None:
    def point(losses: Losses) -> sweep.Point:
        return losses["retained prose"] - start["retained prose"], losses["capitals"]

    figure = sweep.draw(
        point(constrained),
        {weight: point(losses) for weight, losses in by_weight.items()},
        bound=rise,
        xlabel="rise of the loss on retained prose",
        ylabel="loss on held-out capitals",
    )
    figure.savefig(output)
    print("saved", output)


def main(model: str, steps: int, rise: float, weights: list[float], output: str) -> None:
    """Fine-tune once under the bound `rise`, and once for each penalty weight, and compare."""
    torch.manual_seed(0)
    transformers.logging.set_verbosity_error()
    base, tokenizer = language.load(model)

    print("Writing the prose to retain.", flush=True)
    capitals = language.capitals(tokenizer)
    prose = language.generated_prose(base, tokenizer)
    train_text = capitals[HELD_OUT:]
    texts = {
        "capitals": capitals[:HELD_OUT],
        "retained prose": prose[HELD_OUT:],
        "other prose": prose[:HELD_OUT],
    }
    retained = retained_batches(base, texts["retained prose"])
    start = evaluate(base, texts)

    def step_bounds(model: nn.Module, inputs: dict[str, Tensor]) -> torch_fl.Constraint:
        # The trainer's inputs are capitals, so the bound draws a batch of prose for itself.
        return bounds(model, random_batch(retained), rise)

    print("constrained", flush=True)
    trainer = fine_tune(base, train_text, steps, partial(FLTrainer, ineq=step_bounds))
    print(trainer.lagrangian.summary())
    verdict = torch_fl.check(trainer.model, retained, ineq=partial(bounds, rise=rise))
    if not verdict.met:
        print(verdict)
    constrained = evaluate(trainer.model, texts)

    by_weight = {}
    for weight in weights:
        print(f"weight {weight:g}", flush=True)
        base = trainer.model.unload()  # drops the last run's adapters
        make_trainer = partial(PenalizedTrainer, retained=retained, weight=weight)
        trainer = fine_tune(base, train_text, steps, make_trainer)
        by_weight[weight] = evaluate(trainer.model, texts)

    print_table(start, constrained, by_weight)
    save_picture(start, constrained, by_weight, rise, output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=MODEL, help="a Hub name, folder or GGUF file")
    parser.add_argument("--steps", type=int, default=64)
    parser.add_argument("--rise", type=float, default=0.05, help="allowed in the retained loss")
    parser.add_argument("--weights", type=float, nargs="*", default=[0, 0.1, 1], help="to compare")
    parser.add_argument("--output", default="lora.png")
    args = parser.parse_args()
    main(args.model, args.steps, args.rise, args.weights, args.output)
