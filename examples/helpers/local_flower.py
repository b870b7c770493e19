"""Flower's simulation runtime, kept on this machine. Import this before Flower."""

import json
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

os.environ.update(
    FLWR_TELEMETRY_ENABLED="0",
    FLWR_DISABLE_UPDATE_CHECK="1",
    FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION="1",
    RAY_USAGE_STATS_ENABLED="0",
    RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",  # on every system, this binds Ray to loopback
)

_APP = """
[project]
name = "local"
version = "1.0.0"
description = "One run on this machine"
license = "MIT"
[tool.flwr.app]
publisher = "local"
components = {{ serverapp = "{module}:server", clientapp = "{module}:client" }}
[tool.flwr.app.config]
{config}
"""


def run(file: Path, clients: int, **config: float | str) -> None:
    """`flwr run` on the apps `server` and `client` of a file, with a SuperLink of its own."""
    path = os.pathsep.join([str(file.resolve().parent), *sys.path])
    with _own_home() as home, mock.patch.dict(os.environ, PYTHONPATH=path), _superlink() as port:
        (home / "config.toml").write_text(
            f'[superlink.own]\naddress = "127.0.0.1:{port}"\ninsecure = true\n'
        )
        entries = "\n".join(f"{key} = {json.dumps(value)}" for key, value in config.items())
        (app := home / "local").mkdir()
        (app / "pyproject.toml").write_text(_APP.format(module=file.stem, config=entries))
        sizes = f"num-supernodes={clients} client-resources-num-cpus=1 init-args-num-cpus=2"
        subprocess.run(
            ["flwr", "run", app, "own", "--stream", "--federation-config", sizes], check=True
        )
        listing = subprocess.check_output(["flwr", "list", "own", "--format", "json"])
        if (status := json.loads(listing)["runs"][0]["status"]) != "finished:completed":
            raise SystemExit(f"The Flower run ended as {status}.")


@contextmanager
def _own_home() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        # Without this file Ray asks the cloud providers' metadata servers where it runs, even
        # with its usage statistics off.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        with mock.patch.dict(os.environ, HOME=home, FLWR_HOME=home, PATH=path, RAY_ADDRESS="local"):
            yield Path(home)


@contextmanager
def _superlink() -> Iterator[int]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    process = subprocess.Popen(
        ["flower-superlink", "--insecure", "--simulation", "--host=127.0.0.1", f"--port={port}"],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        while not _is_listening(port):
            if process.poll() is not None:
                raise SystemExit("flower-superlink did not start. Run it by hand to see why.")
            time.sleep(0.2)
        yield port
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)
        process.wait()


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
