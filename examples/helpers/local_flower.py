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

_CONNECTION = "own"  # the name under which Flower's commands find our SuperLink

_FLOWER_CONFIG = """\
[superlink.{connection}]
address = "127.0.0.1:{port}"
insecure = true
"""

_PYPROJECT = """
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
    """Call `flwr run` on a file's apps, with a SuperLink that lasts for this run alone.

    Args:
        file: a Python file that defines the apps `server` and `client`.
        clients: how many clients to simulate.
        config: what the apps find in `context.run_config`.
    """
    python_path = os.pathsep.join([str(file.resolve().parent), *sys.path])
    with (
        _temporary_home() as home,
        mock.patch.dict(os.environ, PYTHONPATH=python_path),
        _superlink() as port,
    ):
        flower_config = _FLOWER_CONFIG.format(connection=_CONNECTION, port=port)
        (home / "config.toml").write_text(flower_config)
        app_folder = home / "local"
        _write_app(app_folder, file.stem, config)
        _run_app(app_folder, clients)


def _write_app(folder: Path, module: str, config: dict[str, float | str]) -> None:
    """Create a Flower project in `folder`, which points to the apps of `module`."""
    config_lines = [f"{key} = {json.dumps(value)}" for key, value in config.items()]
    pyproject = _PYPROJECT.format(module=module, config="\n".join(config_lines))
    folder.mkdir()
    (folder / "pyproject.toml").write_text(pyproject)


def _run_app(folder: Path, clients: int) -> None:
    """Run the Flower project in `folder`, and exit unless it completes."""
    federation = f"num-supernodes={clients} client-resources-num-cpus=1 init-args-num-cpus=2"
    command = ["flwr", "run", folder, _CONNECTION, "--stream", "--federation-config", federation]
    subprocess.run(command, check=True)

    listing = subprocess.check_output(["flwr", "list", _CONNECTION, "--format", "json"])
    status = json.loads(listing)["runs"][0]["status"]
    if status != "finished:completed":
        raise SystemExit(f"The Flower run ended as {status}.")


@contextmanager
def _temporary_home() -> Iterator[Path]:
    """Give Flower and Ray a new home folder, so that they leave the user's settings alone."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as home:
        # Without this file Ray asks the cloud providers' metadata servers where it runs, even
        # with its usage statistics off.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        # Flower's commands lie beside this Python, whose environment may not be activated.
        commands_folder = Path(sys.executable).parent
        path = os.pathsep.join([str(commands_folder), os.environ["PATH"]])
        with mock.patch.dict(os.environ, HOME=home, FLWR_HOME=home, PATH=path, RAY_ADDRESS="local"):
            yield Path(home)


@contextmanager
def _superlink() -> Iterator[int]:
    """Start Flower's server process, yield its port, and stop it with all that it has started."""
    port = _free_port()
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


def _free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        _, port = server.getsockname()
    return port


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
