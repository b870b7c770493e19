"""The language model and the texts of lora.py. A text is a tensor with a row for each window."""

import pydoc_data.topics
from pathlib import Path

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer, PreTrainedTokenizerBase

WINDOW = 16  # tokens
OPENINGS = ["The history of", "Scientists have found", "When she arrived", "To make a"]


def load(name: str) -> tuple[nn.Module, PreTrainedTokenizerBase]:
    """Return the model and the tokenizer of a Hub name, a folder or a GGUF file."""
    path = Path(name)
    if path.suffix == ".gguf":
        source = path.parent
        options = {"gguf_file": path.name}
    else:
        source = name
        options = {}
    loaded = AutoModelForCausalLM.from_pretrained(source, dtype=torch.float32, **options)

    # A GGUF file's weights are plain floats by now, but Trainer refuses what is marked quantized.
    vars(loaded.config).pop("quantization_config", None)
    model = AutoModelForCausalLM.from_config(loaded.config, dtype=torch.float32)
    model.load_state_dict(loaded.state_dict())

    tokenizer = AutoTokenizer.from_pretrained(source, **options)
    return model.eval(), tokenizer


def capitals(tokenizer: PreTrainedTokenizerBase) -> Tensor:
    """Return Python's help pages in capitals, as shuffled windows."""
    pages = sorted(set(pydoc_data.topics.topics.values()))
    words = " ".join(pages).upper().split()
    tokens = tokenizer(" ".join(words), verbose=False)["input_ids"]
    windows = torch.tensor(tokens).unfold(0, size=WINDOW, step=WINDOW)
    return windows[torch.randperm(len(windows))]


def generated_prose(model: nn.Module, tokenizer: PreTrainedTokenizerBase) -> Tensor:
    """Return 128 windows that the model writes. They stand in for the text that trained it."""
    openings = tokenizer(OPENINGS * 32)["input_ids"]
    prompts = torch.tensor([tokens[:3] for tokens in openings])
    return model.generate(
        prompts,
        attention_mask=torch.ones_like(prompts),
        do_sample=True,
        min_length=WINDOW,
        max_length=WINDOW,
        pad_token_id=tokenizer.eos_token_id,
    )
