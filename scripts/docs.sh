#!/usr/bin/env bash
# Builds the docs into build/site, and fails on any warning. With `serve`, it shows them instead.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
environment .venv docs torch==2.13.0
NO_MKDOCS_2_WARNING=1 exec .venv/bin/mkdocs "${@:-build}"
