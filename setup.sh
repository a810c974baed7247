#!/bin/sh
# Install the project, with its development tools, into .venv. Does nothing if that is up to date.
# PYTHON names the interpreter; by default it is the first Python 3.11 or 3.12 on the PATH.
set -eu
cd "$(dirname "$0")"

# The environment holds absolute paths, so a checkout that has moved needs a new one.
stamp="$(pwd -P) $(cksum < pyproject.toml)"
[ "$(cat .venv/installed 2>/dev/null)" = "$stamp" ] && exit 0

find_python() {
    for python in "$@"; do
        if "$python" -c 'import sys; sys.exit(sys.version_info[:2] not in ((3, 11), (3, 12)))' \
            2>/dev/null; then
            echo "$python"
            return
        fi
    done
    echo "CASA needs Python 3.11 or 3.12. Install one, or name it in PYTHON." >&2
    exit 1
}
if [ -n "${PYTHON:-}" ]; then
    python=$(find_python "$PYTHON")
else
    python=$(find_python python3 python3.11 python3.12)
fi

echo "Installing into $(pwd)/.venv, which takes a few minutes the first time." >&2
"$python" -m venv .venv
.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]' >&2
.venv/bin/python -m compileall -q casa_hyperairi >&2
echo "$stamp" > .venv/installed
