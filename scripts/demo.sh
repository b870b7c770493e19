#!/usr/bin/env bash
# Fair logistic regression on Adult. Arguments go to the example: try --paper.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
environment .venv examples torch==2.13.0
exec .venv/bin/python examples/fair_logistic_regression.py "$@"
