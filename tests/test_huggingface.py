"""FLTrainer on a tiny language model with LoRA, offline."""

import os

os.environ["HF_HUB_OFFLINE"] = "1"

import pytest
import torch
import transformers
from optimizers import assert_same, weights
from peft import LoraConfig, get_peft_model
from support import close

from torch_fl import FLAdam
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


OLD = tiny().generate(NEW[:1, :1], max_new_tokens=7, eos_token_id=None)  # what it knows best
LIMIT = tiny()(input_ids=OLD, labels=OLD).loss.item() + 0.05


def trainer(folder, ineq=rise, **options):
    settings = {"max_steps": 12, "learning_rate": 0.01, "max_grad_norm": 0.5, "weight_decay": 0.1}
    settings |= {"per_device_train_batch_size": 2, "lr_scheduler_type": "cosine", "use_cpu": True}
    settings |= {"logging_steps": 1, "save_strategy": "no", "disable_tqdm": True}
    arguments = transformers.TrainingArguments(folder, **settings | options)
    data = [{"input_ids": NEW[0], "labels": NEW[0]}] * 8
    return FLTrainer(tiny(), arguments, train_dataset=data, ineq=ineq)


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


def test_it_resumes_bit_for_bit(tmp_path):
    options = {"gradient_accumulation_steps": 2, "save_strategy": "steps", "save_steps": 6}
    (whole := trainer(tmp_path, **options)).train()
    (resumed := trainer(tmp_path, **options)).train(str(tmp_path / "checkpoint-6"))
    assert_same(weights(resumed.model), weights(whole.model))


def test_the_bound_holds_where_plain_training_breaks_it(tmp_path):
    free, bounded = (trainer(tmp_path, ineq, max_steps=150) for ineq in (None, rise))
    free.train(), bounded.train()
    assert rise(bounded.model) < 0.02 and rise(free.model) > 0.2


def test_another_kind_of_optimizer_is_refused(tmp_path):
    ours = trainer(tmp_path)
    ours.optimizer = torch.optim.SGD(ours.model.parameters(), 0.1)
    with pytest.raises(TypeError, match="not SGD"):
        ours.train()
