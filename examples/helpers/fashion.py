"""Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017) as tensors."""

import gzip
import tempfile
from pathlib import Path

from torch import Tensor
from torchvision.datasets import FashionMNIST

CLASSES = FashionMNIST.classes

Batch = tuple[Tensor, Tensor]  # images, and their labels


def load(folder: Path, download: bool, train: bool) -> Batch:
    """Return the training or the test images, from 0 to 1 in one channel, and their labels.

    `folder` is torchvision's root, or holds the four gzipped IDX files themselves.
    """
    archives = list(folder.glob("*-ubyte.gz"))
    if archives:
        dataset = _from_archives(archives, download, train)
    elif download or (folder / "FashionMNIST").is_dir():
        dataset = FashionMNIST(folder, train, download=download)
    else:
        raise SystemExit(f"No Fashion-MNIST in {folder}. Name another folder, or add --download.")
    images = dataset.data[:, None] / 255
    return images, dataset.targets


def _from_archives(archives: list[Path], download: bool, train: bool) -> FashionMNIST:
    """Unpack the archives into the layout that torchvision expects, and read them from there."""
    with tempfile.TemporaryDirectory() as root:
        raw_folder = Path(root, "FashionMNIST", "raw")
        raw_folder.mkdir(parents=True)
        for archive in archives:
            contents = gzip.decompress(archive.read_bytes())
            (raw_folder / archive.stem).write_bytes(contents)
        return FashionMNIST(root, train, download=download)
