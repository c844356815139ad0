#!/bin/sh
# Rewrite requirements.txt from setup.cfg, for the image's Python. It needs uv.
# Pins that still fit are kept; pass --upgrade to move them all.
set -eu
cd "$(dirname "$0")/.."
echo "setuptools>=70.1" | uv pip compile setup.cfg - --quiet --no-annotate \
    --python-version 3.11 --python-platform linux \
    --custom-compile-command docker/lock.sh --output-file docker/requirements.txt "$@"
