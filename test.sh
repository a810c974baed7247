#!/bin/sh
# Run the tests, installing what they need first. Arguments go to pytest.
set -eu
cd "$(dirname "$0")"
./setup.sh
PATH="$(pwd)/.venv/bin:$PATH" exec .venv/bin/python -m pytest "$@"
