"""Flower's simulation runtime, kept on this machine. Import this before Flower."""

import os
import tempfile
from pathlib import Path
from typing import Any
from unittest import mock

os.environ.update(
    FLWR_TELEMETRY_ENABLED="0",
    FLWR_DISABLE_UPDATE_CHECK="1",
    FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION="1",
    RAY_USAGE_STATS_ENABLED="0",
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",  # on every system, this binds Ray to loopback
)


def simulate(server: Any, client: Any, clients: int) -> None:
    from flwr.simulation import run_simulation

    backend = {
        "client_resources": {"num_cpus": 1},
        "init_args": {"num_cpus": 2, "address": "local"},
    }
    with tempfile.TemporaryDirectory() as home, mock.patch.dict(os.environ, HOME=home):
        # Without this file Ray asks the cloud providers' metadata servers where it runs, even
        # with its usage statistics off.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        run_simulation(server, client, clients, backend_config=backend)
