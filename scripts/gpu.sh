#!/usr/bin/env bash
# Runs the device tests on a CUDA GPU, then times a step there and measures its peak memory. Without
# a GPU, the tests use a simulated device, and the timing small models on the CPU. It installs
# nothing: set PYTHON to an interpreter that has torch_fl's requirements and pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
export PYTHONPATH="$PWD${PYTHONPATH:+:$PYTHONPATH}"
python=${PYTHON:-python3}

# The other tests' conftest.py needs more packages, and must not see the simulated device.
"$python" -m pytest -q --confcutdir tests/device tests/device "$@"
"$python" scripts/benchmarks/gpu_speed.py
