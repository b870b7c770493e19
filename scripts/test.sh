#!/usr/bin/env bash
# The tests. They use every core, unless you pass -n 0. Arguments go to pytest.
# With --full first, they run in a second environment that has a newer torch, torchvision, Flower,
# MuJoCo and Stable-Baselines3.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
if [ "${1:-}" = --full ]; then
    shift
    folder=.venv-full
    full_environment
else
    folder=.venv
    plain_environment
fi
exec $folder/bin/python -m pytest -n auto --dist loadgroup "$@"
