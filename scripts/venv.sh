# Sourced by demo and test: goes to the project's root and installs it, with extras $1, into .venv.
cd "$(dirname "$0")/.."
bin=.venv/bin
if [ -d .venv/Scripts ]; then bin=.venv/Scripts; fi
if [ ! -x "$bin/pip" ] && [ ! -x "$bin/pip.exe" ]; then
    "${PYTHON:-python3}" -m venv .venv
    if [ -d .venv/Scripts ]; then bin=.venv/Scripts; fi
fi
PATH="$PWD/$bin:$PATH"
stamp=".venv/installed${1:-}"
if ! cmp -s setup.cfg "$stamp"; then
    echo "Installing into .venv ..." >&2
    python -m pip install --quiet --disable-pip-version-check --editable ".${1:+[$1]}"
    cp setup.cfg "$stamp"
fi
