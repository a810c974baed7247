#!/bin/sh
# Run the tests on two cores, installing what they need first.
# Arguments go to pytest in place of that default: ./test.sh tests/casa/test_log.py is one process.
set -eu
cd "$(dirname "$0")"
./setup.sh
[ $# -gt 0 ] || set -- -n 2 --dist loadfile
PATH="$(pwd)/.venv/bin:$PATH" exec .venv/bin/python -m pytest "$@"
