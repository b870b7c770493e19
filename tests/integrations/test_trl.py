"""FLTrainer mixed with TRL's trainers, in either order, on a tiny model."""

import os

os.environ["HF_HUB_OFFLINE"] = "1"

import datasets
import pytest
import tokenizers
import torch
import transformers
import trl

from tests.shared.every_optimizer import weights
from tests.shared.support import close
from torch_fl.huggingface import FLTrainer

WORDS = ["<pad>", "<eos>", *"abcdef"]
ROWS = {
    "SFT": {"text": "a b c d"},
    "DPO": {"prompt": "a b ", "chosen": "c c", "rejected": "d d"},
    "GRPO": {"prompt": "a b"},
}


def tokenizer():
    words = tokenizers.models.WordLevel({word: at for at, word in enumerate(WORDS)}, "<pad>")
    (
        inner := tokenizers.Tokenizer(words)
    ).pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=inner, pad_token="<pad>", eos_token="<eos>"
    )


def tiny():
    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    tokens = {"vocab_size": 8, "pad_token_id": 0, "eos_token_id": 1, "bos_token_id": None}
    return transformers.LlamaForCausalLM(
        transformers.LlamaConfig(num_hidden_layers=1, **sizes, **tokens)
    )


def count_of_c(completions, **_):
    return [float(text.count("c")) for text in completions]


def size(model, _=None):
    return model.lm_head.weight.square().sum()


def trained(name, kind, folder, **constraints):
    settings = {"max_steps": 20, "learning_rate": 0.01, "per_device_train_batch_size": 4}
    settings |= {"use_cpu": True, "bf16": False, "save_strategy": "no", "disable_tqdm": True}
    settings |= {"gradient_accumulation_steps": 2, "report_to": "none"}
    own = {"DPO": {"ref_model": tiny()}, "GRPO": {"reward_funcs": count_of_c}}.get(name, {})
    if name == "GRPO":
        settings |= {"num_generations": 4, "max_completion_length": 3}
    trainer = kind(
        model=tiny(),
        args=getattr(trl, f"{name}Config")(str(folder), **settings),
        train_dataset=datasets.Dataset.from_list([ROWS[name]] * 8),
        processing_class=tokenizer(),
        **own | constraints,
    )
    trainer.train()
    return trainer.model


@pytest.mark.parametrize("name", ROWS)
@pytest.mark.slow
def test_slack_it_is_trls_own_and_a_bound_holds_in_either_order(name, tmp_path):
    theirs = getattr(trl, f"{name}Trainer")
    plain, limit = trained(name, theirs, tmp_path), size(tiny()).item()
    first, last = type("A", (FLTrainer, theirs), {}), type("B", (theirs, FLTrainer), {})
    slack = trained(name, first, tmp_path, ineq=lambda model, _: size(model) - 1e4)
    close(weights(slack), weights(plain), 1e-3)
    bounded = [
        trained(name, kind, tmp_path, ineq=lambda model, _: size(model) - limit)
        for kind in (first, last)
    ]
    close(*map(weights, bounded), 1e-6)
    assert size(bounded[0]) - limit < 0.5 * (size(plain) - limit)


def test_a_fused_loss_goes_without_probes_unless_asked_and_names_its_outputs(tmp_path, caplog):
    kind = type("B", (trl.SFTTrainer, FLTrainer), {})
    floor = lambda model, _, outputs: 1.9 + outputs.log_probs.mean()
    trained("SFT", kind, tmp_path, ineq=floor, probes=True)
    assert "extra backward" not in caplog.text
    trained("SFT", kind, tmp_path, ineq=floor)
    assert caplog.text.count("no extra backward passes") == 1
    with pytest.raises(AttributeError, match="no logits.*log_probs"):
        trained("SFT", kind, tmp_path, ineq=lambda model, _, outputs: outputs.logits.mean())
