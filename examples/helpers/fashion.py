"""Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017) as tensors."""

import gzip
import tempfile
from pathlib import Path

from torch import Tensor
from torchvision.datasets import FashionMNIST

CLASSES = FashionMNIST.classes


def load(folder: Path, download: bool, train: bool) -> tuple[Tensor, Tensor]:
    """`folder` is torchvision's root, or holds the four gzipped IDX files themselves."""
    with tempfile.TemporaryDirectory() as root:
        if archives := list(folder.glob("*-ubyte.gz")):
            (raw := Path(root, "FashionMNIST", "raw")).mkdir(parents=True)
            for archive in archives:
                (raw / archive.stem).write_bytes(gzip.decompress(archive.read_bytes()))
        elif not (download or (folder / "FashionMNIST").is_dir()):
            raise SystemExit(
                f"No Fashion-MNIST in {folder}. Name another folder, or add --download."
            )
        data = FashionMNIST(root if archives else folder, train, download=download)
    return data.data[:, None] / 255, data.targets
