"""Teach a language model to be cheerful by GRPO, in whole sentences, and near to its own voice.

Needs the extras `trl` and `examples`.
"""

import argparse
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple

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
MAX_TOKENS = 6  # in a completion
MIN_FULL_STOPS = 0.7  # the share of completions that end their sentence

Reward = Callable[..., list[float]]  # from completions to a number for each


class Result(NamedTuple):
    """The means over a trained model's completions."""

    cheer: float
    kl: float
    full_stops: float


def has_full_stop(completions: list[str], **_: Any) -> list[float]:
    return [float("." in text) for text in completions]


def load_judge(name: str) -> Reward:
    """Return the reward `cheer`: the named classifier's log-odds that a completion is positive."""
    judge = transformers.AutoModelForSequenceClassification.from_pretrained(name)
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)

    @torch.no_grad()
    def cheer(completions: list[str], **_: Any) -> list[float]:
        inputs = tokenizer(completions, padding=True, return_tensors="pt")
        logits = judge(**inputs).logits
        log_odds = logits[:, 1] - logits[:, 0]
        return log_odds.tolist()

    return cheer


def grpo_config(folder: str, steps: int, **options: Any) -> trl.GRPOConfig:
    """Return the settings that all runs share, which suit a CPU, with `options` added."""
    return trl.GRPOConfig(
        folder,
        max_steps=steps,
        learning_rate=2e-3,
        per_device_train_batch_size=16,
        per_device_eval_batch_size=32,
        max_completion_length=MAX_TOKENS,
        gradient_checkpointing=False,
        disable_dropout=True,
        bf16=False,
        logging_strategy="no",
        save_strategy="no",
        disable_tqdm=False,
        dataloader_pin_memory=False,
        **options,
    )


def make_trainer(
    trainer_class: type[trl.GRPOTrainer], model: str, config: trl.GRPOConfig, **options: Any
) -> trl.GRPOTrainer:
    """Return a trainer of new LoRA adapters on the prompts. It gets `options` too."""
    torch.manual_seed(0)
    lora = LoraConfig(r=8, lora_alpha=32, target_modules="all-linear", fan_in_fan_out=True)
    prompts = datasets.Dataset.from_dict({"prompt": PROMPTS * 8})
    return trainer_class(
        model, args=config, train_dataset=prompts, eval_dataset=prompts, peft_config=lora, **options
    )


def print_completions(title: str, trainer: trl.GRPOTrainer) -> None:
    print(title)
    torch.manual_seed(0)
    tokenizer = trainer.processing_class
    inputs = tokenizer(PROMPTS, padding=True, return_tensors="pt").to(trainer.model.device)
    tokens = trainer.model.generate(**inputs, generation_config=trainer.generation_config)
    for text in tokenizer.batch_decode(tokens, skip_special_tokens=True):
        print(f"  {text!r}", flush=True)


def train_under_limits(model: str, cheer: Reward, folder: str, steps: int, max_kl: float) -> Result:
    """Raise the cheer, under a limit on the KL and a floor on the share of full stops."""
    trainer = make_trainer(
        FLGRPOTrainer,
        model,
        grpo_config(folder, steps),
        reward_funcs=cheer,
        at_most={"kl": max_kl},
        at_least={has_full_stop: MIN_FULL_STOPS},
    )
    print_completions("Before:", trainer)
    trainer.train()
    print_completions("After:", trainer)
    print(trainer.summary())

    logs = trainer.evaluate()
    return Result(
        cheer=logs["eval_rewards/cheer/mean"],
        kl=logs["eval_kl"],
        full_stops=logs["eval_limit/has_full_stop"],
    )


def train_with_weights(model: str, cheer: Reward, folder: str, steps: int, beta: float) -> Result:
    """Train in the usual way: a full stop is a second reward, and the KL has the weight `beta`."""
    config = grpo_config(folder, steps, beta=beta, reward_weights=[1, 10])
    trainer = make_trainer(trl.GRPOTrainer, model, config, reward_funcs=[cheer, has_full_stop])
    trainer.train()

    logs = trainer.evaluate()
    return Result(
        cheer=logs["eval_rewards/cheer/mean"],
        kl=logs["eval_kl"],
        full_stops=logs["eval_rewards/has_full_stop/mean"],
    )


def print_table(constrained: Result, by_beta: dict[float, Result]) -> None:
    rows = {"under the limits": constrained}
    for beta, result in by_beta.items():
        rows[f"beta {beta:g}"] = result

    print(f"\n{'':18}{'cheer':>8}{'KL':>8}{'full stops':>12}")
    for name, result in rows.items():
        print(f"{name:18}{result.cheer:8.2f}{result.kl:8.2f}{result.full_stops:12.0%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=MODEL, help="the Hub name or folder of a GPT-2")
    parser.add_argument("--judge", default=JUDGE, help="and of a classifier of sentiment")
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--kl", type=float, default=1.0, help="the most, for each token")
    parser.add_argument("--weights", type=float, nargs="*", default=[0.03, 0.1, 0.3], help="of KL")
    parser.add_argument("--output", default="cheerful.png")
    args = parser.parse_args()

    transformers.logging.set_verbosity_error()
    cheer = load_judge(args.judge)
    with tempfile.TemporaryDirectory() as folder:
        constrained = train_under_limits(args.model, cheer, folder, args.steps, args.kl)
        by_beta = {}
        for beta in args.weights:
            by_beta[beta] = train_with_weights(args.model, cheer, folder, args.steps, beta)

    print_table(constrained, by_beta)
    figure = sweep.draw(
        (constrained.kl, constrained.cheer),
        {beta: (result.kl, result.cheer) for beta, result in by_beta.items()},
        bound=args.kl,
        xlabel="KL from the start, for each token",
        ylabel="log-odds of cheer",
    )
    figure.savefig(args.output)
    print("saved", args.output)


if __name__ == "__main__":
    main()
