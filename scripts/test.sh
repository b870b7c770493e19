#!/usr/bin/env bash
# The tests. They use every core, unless you pass -n 0. Arguments go to pytest.
# With --full first, they run in a second environment that has a newer torch, torchvision, Flower,
# MuJoCo and Stable-Baselines3.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
if [ "${1:-}" = --full ]; then
    shift
    folder=.venv-full
    environment $folder test,vision,flower,rl torch==2.14.1 torchvision==0.29.1
else
    folder=.venv
    environment $folder test torch==2.13.0
fi
exec $folder/bin/python -m pytest -n auto --dist loadgroup "$@"
