#!/bin/sh
# Run the casa-hyperairi command, installing it first if need be: ./run.sh demo demo
set -eu
root=$(cd "$(dirname "$0")" && pwd)
"$root/setup.sh"
exec "$root/.venv/bin/python" -m casa_hyperairi "$@"
