"""The device under test: a CUDA GPU if there is one, and otherwise the simulated device."""

import contextlib
import traceback
import warnings

import pytest
import torch

IS_SIMULATED = not torch.cuda.is_available()
if IS_SIMULATED:
    from tests.device import simulated

    DEVICE = simulated.DEVICE
else:
    DEVICE = torch.device("cuda", 0)

only_simulated = pytest.mark.skipif(not IS_SIMULATED, reason="it needs the simulated device")


@contextlib.contextmanager
def counting_waits():
    """Yield a list that gains the place in the code of each wait for the device."""
    places = []

    def note(*_):
        frames = [frame for frame in traceback.extract_stack() if "/torch_fl/" in frame.filename]
        places.append(" < ".join(f"{frame.name}:{frame.lineno}" for frame in frames[:-4:-1]))

    if IS_SIMULATED:
        with simulated.switched(on_wait=note):
            yield places
        return

    def show(message, *_):
        if "called a synchronizing CUDA operation" in str(message):
            note()

    with warnings.catch_warnings(action="always"):
        warnings.showwarning = show
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield places
        finally:
            torch.cuda.set_sync_debug_mode("default")


@contextlib.contextmanager
def tf32():
    """Round the factors of float32 products to ten bits, as many training scripts ask for."""
    if IS_SIMULATED:
        with simulated.switched(tf32=True):
            yield
        return
    before = torch.backends.cuda.matmul.fp32_precision
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    try:
        yield
    finally:
        torch.backends.cuda.matmul.fp32_precision = before
