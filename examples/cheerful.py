"""Teach a language model to be cheerful by GRPO, in whole sentences, and near to its own voice.

Needs the extras `trl` and `examples`.
"""

import argparse
import tempfile
from collections.abc import Callable
from typing import Any

import datasets
import torch
import transformers
import trl
from peft import LoraConfig

from helpers import sweep
from torch_fl.trl import FLGRPOTrainer

MODEL = "distilbert/distilgpt2"
JUDGE = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
PROMPTS = ["The film was", "My day was", "The food is", "This book is"]
TOKENS = 6  # the most in a completion
FULL_STOPS = 0.7  # the least share of completions that end their sentence


def has_full_stop(completions: list[str], **_: Any) -> list[float]:
    return [float("." in text) for text in completions]


def sentiment(name: str) -> Callable[..., list[float]]:
    judge = transformers.AutoModelForSequenceClassification.from_pretrained(name)
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)

    @torch.no_grad()
    def cheer(completions: list[str], **_: Any) -> list[float]:
        """The judge's log-odds that the text is positive."""
        logits = judge(**tokenizer(completions, padding=True, return_tensors="pt")).logits
        return (logits[:, 1] - logits[:, 0]).tolist()

    return cheer


def make(kind: type, model: str, folder: str, options: dict[str, Any], **given: Any) -> Any:
    config = trl.GRPOConfig(
        folder,
        learning_rate=2e-3,
        per_device_train_batch_size=16,
        per_device_eval_batch_size=32,
        max_completion_length=TOKENS,
        gradient_checkpointing=False,
        disable_dropout=True,
        bf16=False,
        logging_strategy="no",
        save_strategy="no",
        disable_tqdm=False,
        dataloader_pin_memory=False,
        **options,
    )
    torch.manual_seed(0)
    lora = LoraConfig(r=8, lora_alpha=32, target_modules="all-linear", fan_in_fan_out=True)
    data = datasets.Dataset.from_dict({"prompt": PROMPTS * 8})
    return kind(
        model, args=config, train_dataset=data, eval_dataset=data, peft_config=lora, **given
    )


def show(title: str, trainer: Any) -> None:
    print(title)
    torch.manual_seed(0)
    tokenizer = trainer.processing_class
    inputs = tokenizer(PROMPTS, padding=True, return_tensors="pt").to(trainer.model.device)
    ids = trainer.model.generate(**inputs, generation_config=trainer.generation_config)
    for text in tokenizer.batch_decode(ids, skip_special_tokens=True):
        print(f"  {text!r}", flush=True)


def main(model: str, judge: str, steps: int, kl: float, weights: list[float], output: str) -> None:
    transformers.logging.set_verbosity_error()
    cheer, rows = sentiment(judge), {}
    with tempfile.TemporaryDirectory() as folder:
        limits = {"at_most": {"kl": kl}, "at_least": {has_full_stop: FULL_STOPS}}
        ours = make(
            FLGRPOTrainer, model, folder, {"max_steps": steps}, reward_funcs=cheer, **limits
        )
        show("Before:", ours)
        ours.train()
        show("After:", ours)
        print(ours.summary())
        logs = ours.evaluate()
        rows["under the limits"] = logs, logs["eval_limit/has_full_stop"]
        for beta in weights:
            # The usual way: the format is a second reward, and the KL has a fixed weight.
            options = {"max_steps": steps, "beta": beta, "reward_weights": [1, 10]}
            usual = make(
                trl.GRPOTrainer, model, folder, options, reward_funcs=[cheer, has_full_stop]
            )
            usual.train()
            logs = usual.evaluate()
            rows[f"beta {beta:g}"] = logs, logs["eval_rewards/has_full_stop/mean"]

    print(f"\n{'':18}{'cheer':>8}{'KL':>8}{'full stops':>12}")
    points = [(logs["eval_kl"], logs["eval_rewards/cheer/mean"]) for logs, _ in rows.values()]
    for (name, (_, stops)), (drift, reward) in zip(rows.items(), points, strict=True):
        print(f"{name:18}{reward:8.2f}{drift:8.2f}{stops:12.0%}")
    labels = {"xlabel": "KL from the start, for each token", "ylabel": "log-odds of cheer"}
    by_weight = dict(zip(weights, points[1:], strict=True))
    sweep.draw(points[0], by_weight, kl, **labels).savefig(output)
    print("saved", output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=MODEL, help="the Hub name or folder of a GPT-2")
    parser.add_argument("--judge", default=JUDGE, help="and of a classifier of sentiment")
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--kl", type=float, default=1.0, help="the most, for each token")
    parser.add_argument("--weights", type=float, nargs="*", default=[0.03, 0.1, 0.3], help="of KL")
    parser.add_argument("--output", default="cheerful.png")
    main(**vars(parser.parse_args()))
