import os
from pathlib import Path

import pytest
import torch

pytest.importorskip("torchvision", reason="needs scripts/test.sh --full")
FOLDER = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))


@pytest.mark.skipif(not FOLDER.is_dir(), reason="set FASHION_MNIST to the data's folder")
def test_the_cnn_keeps_every_class_near_the_bound(example):
    output = example("fashion_mnist.py", FOLDER, "--steps", "800", "--bound", "0.65")
    free, _, bounded, _ = map(float, output.splitlines()[-1].split()[1:])
    assert bounded < 0.65 * 1.1 < free


@pytest.mark.filterwarnings("ignore:lr is nearly 0")
def test_the_pruned_resnet_fits_its_budget_and_computes_what_the_gated_one_did(monkeypatch):
    import prune

    data, cut_out, gated = (torch.rand(8, 1, 28, 28), torch.arange(8)), prune.cut_out, []
    images = prune.prepared(data[0])

    def watched(model):
        gated.append(model(images))
        return cut_out(model)

    monkeypatch.setattr(prune, "cut_out", watched)
    model = prune.train(data, steps=3, budget=3_000_000, weight=None)
    assert 0 <= 3_000_000 - prune.count(model) < 9 * 1024 + 2  # the largest channel
    torch.testing.assert_close(model(images), gated[0], atol=1e-3, rtol=1e-3)
