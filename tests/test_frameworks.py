"""Lightning and Accelerate give the plain loop's weights."""

import lightning
import pytest
import torch
from accelerate import Accelerator
from accelerate.state import AcceleratorState, GradientState
from lightning.pytorch.plugins import MixedPrecision
from optimizers import NEED_A_CLOSURE, TABLE, batch, every, fresh, network, problem, train, weights
from support import close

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
