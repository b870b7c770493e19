import gc
import getpass
import logging
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import torch
from hypothesis import settings

# The simulated device changes a process for good, so scripts/gpu.sh runs that folder by itself.
collect_ignore = ["device"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)
# Many tests stop a run halfway, which would be logged after pytest's own last line.
logging.getLogger("torch_fl").addHandler(logging.NullHandler())
# Inductor's cache would hand code for one instruction set to a run that is limited to another.
_kernels = f"torch_fl_inductor_{getpass.getuser()}_{torch.backends.cpu.get_cpu_capability()}"
os.environ.setdefault("TORCHINDUCTOR_CACHE_DIR", os.path.join(tempfile.gettempdir(), _kernels))


@pytest.fixture(autouse=True, scope="module")
def _frozen_heap():
    """Or each full collection goes through all the libraries that are imported so far."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _seeded():
    """Set TEST_SEED to check that no test hangs on one draw."""
    torch.manual_seed(int(os.environ.get("TEST_SEED", 0)))


@pytest.fixture
def example(tmp_path):
    """Runs an example in a process of its own, and returns what it printed."""
    root = Path(__file__).parent.parent

    def run(name, *arguments):
        command = [sys.executable, root / "examples" / name, *arguments]
        environment = os.environ | {"PYTHONPATH": str(root), "OMP_NUM_THREADS": "1"}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run
