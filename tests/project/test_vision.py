"""The examples that need torchvision."""

import os
from pathlib import Path

import pytest
import torch

from helpers import channel_gates

pytest.importorskip("torchvision", reason="needs scripts/test.sh --full")
FOLDER = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))


@pytest.mark.skipif(not FOLDER.is_dir(), reason="set FASHION_MNIST to the data's folder")
@pytest.mark.long
def test_the_cnn_keeps_every_class_near_the_bound(example):
    bound = 0.65
    output = example("fashion_mnist.py", FOLDER, "--steps", "800", "--bound", str(bound))
    _, *worst_losses = output.splitlines()[-1].split()
    free_train_loss, _, bounded_train_loss, _ = map(float, worst_losses)
    assert bounded_train_loss < 1.1 * bound < free_train_loss


@pytest.mark.filterwarnings("ignore:lr is nearly 0")
def test_the_pruned_resnet_fits_its_budget_and_computes_what_the_gated_one_did():
    import prune

    budget = 3_000_000
    largest_channel = 9 * 1024 + 2
    images = torch.rand(8, 1, 28, 28)
    labels = torch.arange(8)
    inputs = prune.prepared(images)

    gated_model = prune.train((images, labels), steps=3, budget=budget, weight=None)
    gated_logits = gated_model(inputs)
    model = channel_gates.cut_out(gated_model)

    assert 0 <= budget - channel_gates.count(model) < largest_channel
    torch.testing.assert_close(model(inputs), gated_logits, atol=1e-3, rtol=1e-3)
