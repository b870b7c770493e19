"""Tiny tasks for GRPO, on a one-layer model with six words. Each has a known best reward."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import datasets
import tokenizers
import torch
import transformers
import trl
from scipy.optimize import brentq

WORDS = ["<pad>", "<eos>", *"abcdef"]
PROMPTS = ["a b", "b a"]
Measure = Callable[..., list[Any]]


def tokenizer() -> Any:
    words = tokenizers.Tokenizer(
        tokenizers.models.WordLevel({word: at for at, word in enumerate(WORDS)}, "<pad>")
    )
    words.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=words, pad_token="<pad>", eos_token="<eos>"
    )


def policy(seed: int = 0) -> Any:
    """Its words are all about as likely."""
    torch.manual_seed(seed)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_attention_heads": 2}
    tokens = {"vocab_size": 8, "pad_token_id": 0, "eos_token_id": 1, "bos_token_id": None}
    config = transformers.LlamaConfig(num_hidden_layers=1, **sizes, **tokens)
    return transformers.LlamaForCausalLM(config)


def root_of_cs(completions: list[str], **_: Any) -> list[float]:
    return [math.sqrt(text.count("c")) for text in completions]


def cs(completions: list[str], **_: Any) -> list[float]:
    return [float(text.count("c")) for text in completions]


def cs_and_ds(completions: list[str], **_: Any) -> list[float]:
    return [text.count("c") + 0.5 * text.count("d") for text in completions]


def starts_with_a(completions: list[str], **_: Any) -> list[float]:
    return [float(text.startswith("a")) for text in completions]


def price(prompts: list[str], completions: list[str], **_: Any) -> list[float | None]:
    """Only one of the prompts pays for its c's."""
    pairs = zip(prompts, completions, strict=True)
    return [1e4 * text.count("c") if prompt == PROMPTS[0] else None for prompt, text in pairs]


def _likeliest(entropy: float) -> float:
    """The chance of one word in eight, if the others share the rest."""
    return brentq(
        lambda p: -p * math.log(p) - (1 - p) * math.log((1 - p) / 7) - entropy, 0.13, 0.999
    )


class Task(NamedTuple):
    reward: Measure
    tokens: int
    best: float
    at_most: dict[Any, float] = {}
    at_least: dict[Any, float] = {}


TASKS = {
    "length": Task(root_of_cs, 12, math.sqrt(5), {"length": 6}),
    # The a's and the ends are the only tokens that are no c. At best, 23 answers in 60 have an end.
    "length and format": Task(cs, 8, 5.5 - 0.8 - 23 / 60, {"length": 5.5}, {starts_with_a: 0.8}),
    "price": Task(cs_and_ds, 4, (4 + 2.75) / 2, {price: 1.5e4}),
    "KL": Task(cs, 1, _likeliest(math.log(8) - 0.5), {"kl": 0.5}),
    "entropy": Task(cs, 1, _likeliest(1), at_least={"entropy": 1}),
}


def trainer(kind: type, task: Task, folder: Path, given: dict[str, Any], **options: Any) -> Any:
    """`options` go to the configuration, and `given` to the trainer."""
    settings = {"max_steps": 300, "learning_rate": 0.003, "max_completion_length": task.tokens}
    settings |= {"per_device_train_batch_size": 64, "gradient_checkpointing": False}
    settings |= {"use_cpu": True, "bf16": False, "save_strategy": "no", "disable_tqdm": True}
    config = trl.GRPOConfig(str(folder), **settings | {"report_to": "none"} | options)
    model = policy(config.seed)
    if config.beta or "kl" in task.at_most:  # TRL reads its reference model from the disk
        with config.main_process_first():
            model.save_pretrained(folder / "start")
        model = type(model).from_pretrained(folder / "start")
    data = datasets.Dataset.from_dict({"prompt": PROMPTS * 400})
    own = {"model": model, "reward_funcs": task.reward, "processing_class": tokenizer()}
    made = kind(args=config, train_dataset=data, **own | given)
    made.remove_callback(transformers.PrinterCallback)
    return made


@torch.no_grad()
def measured(model: Any, task: Task, seed: int, count: int = 8000) -> dict[Any, float]:
    """The reward and each limit's measure, on new samples. It uses none of the trainers' code."""
    words, prompts = tokenizer(), PROMPTS * (count // 2)
    ids = words(prompts, return_tensors="pt")["input_ids"]
    for _ in range(task.tokens):
        chances = model(ids).logits[:, -1].softmax(1)
        ids = torch.cat([ids, chances.multinomial(1)], 1)
    ends = ids[:, 2:] == 1
    is_live = ends.cumsum(1) - ends.long() == 0
    texts = words.batch_decode(ids[:, 2:] * is_live, skip_special_tokens=True)
    logs, start = (m(ids).logits[:, 1:-1].log_softmax(2)[is_live] for m in (model, policy(seed)))
    means = {
        "length": is_live.sum(1).float().mean(),
        "kl": (logs.exp() * (logs - start)).sum(1).mean(),
        "entropy": -(logs.exp() * logs).sum(1).mean(),
    }

    def mean(key: Any) -> float:
        if not callable(key):
            return float(means[key])
        known = [own for own in key(prompts=prompts, completions=texts) if own is not None]
        return sum(known) / len(known)

    return {key: mean(key) for key in (task.reward, *task.at_most, *task.at_least)}
