"""Teach a language model to write in capitals by LoRA, while it keeps its grip on ordinary prose.

Needs the extras `huggingface` and `examples`.
"""

import argparse
import pydoc_data.topics
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
import transformers
from peft import LoraConfig, get_peft_model
from torch import Tensor, nn

from helpers import sweep
from torch_fl.huggingface import FLTrainer

MODEL = "distilbert/distilgpt2"
LENGTH, BATCH = 16, 4  # tokens in a window, and windows in a batch
OPENINGS = ["The history of", "Scientists have found", "When she arrived", "To make a"]


def load(name: str) -> tuple[nn.Module, transformers.PreTrainedTokenizerBase]:
    source = {"pretrained_model_name_or_path": name}
    if (path := Path(name)).suffix == ".gguf":
        source = {"pretrained_model_name_or_path": path.parent, "gguf_file": path.name}
    loaded = transformers.AutoModelForCausalLM.from_pretrained(**source, dtype=torch.float32)
    # A GGUF file's weights are plain floats by now, but Trainer refuses what is marked quantized.
    vars(loaded.config).pop("quantization_config", None)
    model = transformers.AutoModelForCausalLM.from_config(loaded.config, dtype=torch.float32)
    model.load_state_dict(loaded.state_dict())
    return model.eval(), transformers.AutoTokenizer.from_pretrained(**source)


def own_prose(model: nn.Module, tokenizer: transformers.PreTrainedTokenizerBase) -> Tensor:
    """The model's own writing stands in for the text that it was trained on."""
    starts = torch.tensor([ids[:3] for ids in tokenizer(OPENINGS * 32)["input_ids"]])
    options = {"min_length": LENGTH, "max_length": LENGTH, "pad_token_id": tokenizer.eos_token_id}
    return model.generate(starts, attention_mask=torch.ones_like(starts), do_sample=True, **options)


def windows(tokenizer: transformers.PreTrainedTokenizerBase, text: str) -> Tensor:
    tokens = torch.tensor(tokenizer(" ".join(text.split()), verbose=False)["input_ids"])
    every = tokens.unfold(0, LENGTH, LENGTH)
    return every[torch.randperm(len(every))]


def loss_on(model: nn.Module, batch: Tensor) -> Tensor:
    return model(input_ids=batch, labels=batch).loss


@torch.no_grad()
def losses(model: nn.Module, text: Tensor) -> Tensor:
    return torch.stack([loss_on(model, batch) for batch in text.split(BATCH)])


class Penalized(transformers.Trainer):
    """The usual way, for comparison: the loss plus a term with a fixed weight."""

    def __init__(self, *args: object, penalty: Callable, **kwargs: object) -> None:
        super().__init__(*args, **kwargs)
        self.penalty = penalty

    def compute_loss(self, model: nn.Module, *args: object, **kwargs: object) -> Tensor:
        return super().compute_loss(model, *args, **kwargs) + self.penalty(model)


def fine_tune(model: nn.Module, new: Tensor, steps: int, trainer: Callable) -> None:
    with tempfile.TemporaryDirectory() as folder:
        arguments = transformers.TrainingArguments(
            folder,
            max_steps=steps,
            per_device_train_batch_size=BATCH,
            learning_rate=2e-3,
            lr_scheduler_type="cosine",
            logging_strategy="no",
            save_strategy="no",
            disable_tqdm=False,
            dataloader_pin_memory=False,
        )
        data = [{"input_ids": window, "labels": window} for window in new]
        run = trainer(model, arguments, train_dataset=data)
        run.train()
        if isinstance(run, FLTrainer):
            print(run.lagrangian.summary())


def main(model: str, steps: int, rise: float, weights: list[float], output: str) -> None:
    torch.manual_seed(0)
    transformers.logging.set_verbosity_error()
    base, tokenizer = load(model)
    print("Writing the prose to retain.", flush=True)
    help_pages = " ".join(sorted(set(pydoc_data.topics.topics.values())))
    new, old = windows(tokenizer, help_pages.upper()), own_prose(base, tokenizer)
    texts = {"capitals": new[:32], "retained prose": old[32:], "other prose": old[:32]}
    start = [losses(base, text) for text in texts.values()]

    def forgetting(model: nn.Module) -> Tensor:
        # Against the first model's loss on the same text, most of a batch's noise cancels.
        pick = int(torch.randint(len(start[1]), ()))
        return loss_on(model, texts["retained prose"].split(BATCH)[pick]) - start[1][pick]

    trainers = {"constrained": partial(FLTrainer, ineq=lambda model, _: forgetting(model) - rise)}
    for w in weights:
        trainers[f"weight {w:g}"] = partial(
            Penalized, penalty=lambda m, w=w: w and w * forgetting(m)
        )
    rows = {"start": [each.mean().item() for each in start]}
    for name, trainer in trainers.items():
        print(name, flush=True)
        torch.manual_seed(0)
        lora = LoraConfig(r=8, lora_alpha=32, target_modules="all-linear")
        lora.fan_in_fan_out = base.config.model_type == "gpt2"  # which stores weights transposed
        fine_tune(tuned := get_peft_model(base, lora), new[32:], steps, trainer)
        rows[name] = [losses(tuned.eval(), text).mean().item() for text in texts.values()]
        base = tuned.unload()

    print(f"\n{'loss on':14}" + "".join(f"{title:>16}" for title in texts))
    for name, row in rows.items():
        print(f"{name:14}" + "".join(f"{number:16.3f}" for number in row))
    _, ours, *others = [(row[1] - rows["start"][1], row[0]) for row in rows.values()]
    labels = {"xlabel": "rise of the loss on retained prose", "ylabel": "loss on held-out capitals"}
    sweep.draw(ours, dict(zip(weights, others, strict=True)), rise, **labels).savefig(output)
    print("saved", output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default=MODEL, help="a Hub name, folder or GGUF file")
    parser.add_argument("--steps", type=int, default=64)
    parser.add_argument("--rise", type=float, default=0.05, help="allowed in the retained loss")
    parser.add_argument("--weights", type=float, nargs="*", default=[0, 0.1, 1], help="to compare")
    parser.add_argument("--output", default="lora.png")
    main(**vars(parser.parse_args()))
