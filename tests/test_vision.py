import os
from pathlib import Path

import pytest

pytest.importorskip("torchvision", reason="needs scripts/test.sh --full")
FOLDER = Path(os.environ.get("FASHION_MNIST", "/usr/share/datasets/fashion-mnist"))


@pytest.mark.skipif(not FOLDER.is_dir(), reason="set FASHION_MNIST to the data's folder")
def test_the_cnn_keeps_every_class_near_the_bound(example):
    output = example("fashion_mnist.py", FOLDER, "--steps", "800", "--bound", "0.65")
    free, _, bounded, _ = map(float, output.splitlines()[-1].split()[1:])
    assert bounded < 0.65 * 1.1 < free
