#!/usr/bin/env bash
# The tests. They use every core, unless you pass -n 0. Arguments go to pytest. With none, it leaves
# out those that take over two seconds or start another process, which -m "slow or long" runs.
# With --full first, they run in a second environment that has a newer torch, torchvision, Flower,
# MuJoCo and Stable-Baselines3. With --floor, they run on the oldest torch, with no extras.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
if [ "${1:-}" = --full ]; then
    shift
    folder=.venv-full
    full_environment
elif [ "${1:-}" = --floor ]; then
    shift
    folder=.venv-floor
    floor_environment
else
    folder=.venv
    plain_environment
fi
export OMP_NUM_THREADS=1 # or each worker's BLAS would compete for all the cores
[ $# -gt 0 ] || set -- -q -m "not slow and not long"
exec $folder/bin/python -m pytest -n auto --dist loadgroup "$@"
