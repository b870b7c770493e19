"""Lightning and Accelerate give the plain loop's weights."""

import lightning
import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from lightning.pytorch.plugins import MixedPrecision

from tests.minibatch.test_lagrangian import SGD, loop, start
from tests.shared.every_optimizer import (
    NEED_A_CLOSURE,
    TABLE,
    batch,
    every,
    fresh,
    network,
    problem,
    train,
    weights,
)
from tests.shared.support import close
from torch_fl import Lagrangian

pytestmark = pytest.mark.filterwarnings(
    "ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"
)


class Automatic(lightning.LightningModule):
    def __init__(self, name, dtype=torch.float64):
        super().__init__()
        self.model, self.name = network(dtype), name

    def configure_optimizers(self):
        return TABLE[self.name](self.parameters())

    def training_step(self, data):
        self.terms = problem(self.model, *data, share=1 / self.trainer.accumulate_grad_batches)
        return self.terms[0]

    def backward(self, _):
        loss, constraints = self.__dict__.pop("terms")
        scaler = getattr(self.trainer.precision_plugin, "scaler", None)
        self.optimizers().backward(loss, **constraints, scaler=scaler)


class Manual(Automatic):
    def __init__(self, name):
        super().__init__(name)
        self.automatic_optimization = False

    def training_step(self, data):
        def closure():
            self.optimizers().zero_grad()
            self.terms = problem(self.model, *data)
            self.manual_backward(self.terms[0])

        self.optimizers().step(closure)


class Listening(lightning.LightningModule):
    def __init__(self, dtype=torch.float64):
        super().__init__()
        self.model = network(dtype)

    def configure_optimizers(self):
        optimizer = SGD(self.parameters())
        self.lagrangian = Lagrangian(optimizer)
        return optimizer

    def training_step(self, data):
        loss, constraints = problem(self.model, *data)
        return self.lagrangian(loss, **constraints)

    validation_step = training_step


def fit(module, batches, checkpoint=None, epochs=6, **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=epochs, enable_model_summary=False, **quiet, **options
    )
    trainer.fit(module, torch.utils.data.DataLoader(batches, batch_size=None), ckpt_path=checkpoint)
    return trainer


@every
@pytest.mark.parametrize("style", [Automatic, Manual])
def test_lightning_with_a_checkpoint_halfway(name, style, tmp_path):
    fit(style(name), [batch()], epochs=3).save_checkpoint(tmp_path / "half.ckpt")
    fit(module := style(name), [batch()], tmp_path / "half.ckpt")
    close(weights(module), train(*fresh(name)))


@every
def test_lightning_accumulates_and_clips(name):
    halves = list(zip(*(t.chunk(2) for t in batch()), strict=True))
    module, options = Automatic(name), {"accumulate_grad_batches": 2, "gradient_clip_val": 0.3}
    if name in NEED_A_CLOSURE | {"FLNewton", "AugPDG"}:
        with pytest.raises(ValueError, match="whole problem|cannot accumulate"):
            fit(module, halves, **options)
        return
    fit(module, halves, **options)
    model, optimizer = fresh(name)
    clip = lambda: torch.nn.utils.clip_grad_norm_(model.parameters(), 0.3)
    close(weights(module), train(model, optimizer, between=clip, parts=2))


def test_lightning_with_a_scaler():
    module = Automatic("FLAdam", torch.float32)
    scaled = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 1024.0))
    fit(module, [batch(torch.float32)], plugins=[scaled])
    close(weights(module), train(*fresh("FLAdam", network(torch.float32))), 2e-3)


@every
@pytest.mark.parametrize("parts", [1, 2])
def test_accelerate(name, parts):
    if name == "AugPDG" and parts > 1:
        return  # refused, as test_loop.py shows
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()  # a Trainer may have left its loader there
    accelerator = Accelerator(
        cpu=True, gradient_accumulation_steps=1 if name in NEED_A_CLOSURE | {"FLNewton"} else parts
    )
    model, optimizer = accelerator.prepare(*fresh(name))
    k = accelerator.gradient_accumulation_steps
    for data in 6 * list(zip(*(t.chunk(k) for t in batch()), strict=True)):

        def closure(data=data):
            loss, constraints = problem(model, *data, share=1 / k)
            optimizer.optimizer.backward(loss, **constraints, scaler=accelerator.scaler)

        with accelerator.accumulate(model):
            optimizer.step(closure) if k == 1 else (closure(), optimizer.step())
            optimizer.zero_grad()
    close(weights(model), train(*fresh(name), parts=k))


def halves(dtype=torch.float64):
    return list(zip(*(t.chunk(2) for t in batch(dtype)), strict=True))


@pytest.mark.parametrize("parts", [1, 2])
def test_a_lagrangian_in_lightning_accumulates_and_resumes(parts, tmp_path):
    batches, options = halves() if parts > 1 else [batch()], {"accumulate_grad_batches": parts}
    fit(Listening(), batches, epochs=5, **options).save_checkpoint(tmp_path / "half.ckpt")
    trainer = fit(module := Listening(), batches, tmp_path / "half.ckpt", 12, **options)
    before = module.lagrangian.multipliers
    trainer.validate(module, torch.utils.data.DataLoader(batches, batch_size=None), verbose=False)
    close(weights(module), loop(*start(), parts=parts))
    close(module.lagrangian.multipliers["eq"], before["eq"], 0)


def test_a_lagrangian_in_lightning_with_a_scaler_and_clipping():
    scaled = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 1024.0))
    options = {"plugins": [scaled], "gradient_clip_val": 100, "accumulate_grad_batches": 2}
    fit(module := Listening(torch.float32), halves(torch.float32), epochs=12, **options)
    close(weights(module), loop(*start(model=network(torch.float32)), parts=2), 5e-3)


def accelerated(data, epochs, load=None, save=None):
    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
    model = network()
    model, optimizer = accelerator.prepare(model, SGD(model.parameters()))
    lagrangian = Lagrangian(optimizer)
    if load:
        accelerator.load_state(load)
    for part in epochs * data:
        with accelerator.accumulate(model):
            loss, constraints = problem(model, *part)
            accelerator.backward(lagrangian(loss, **constraints))
            optimizer.step()
            optimizer.zero_grad()
    if save:
        accelerator.save_state(save)
    return weights(model)


def test_a_lagrangian_in_accelerate_accumulates_and_resumes(tmp_path):
    AcceleratorState._reset_state(reset_partial_state=True)
    GradientState._reset_state()
    accelerated(halves(), 5, save=tmp_path)
    close(accelerated(halves(), 7, load=tmp_path), loop(*start(), parts=2))
