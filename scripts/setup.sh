#!/bin/sh
# Make .venv, and install this checkout into it. Usage: scripts/setup.sh [EXTRA ...]
# Set PYTHON to choose the interpreter. A repeated call costs nothing.
set -eu
cd "$(dirname "$0")/.."
extras=$(echo "$*" | tr " " ,)
[ $# -gt 0 ] || set -- base

fail() {
    echo "Error: $1" >&2
    exit 1
}

suitable() {
    "$1" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

find_python() {
    if [ -n "${PYTHON:-}" ]; then
        suitable "$PYTHON" || fail "PYTHON=$PYTHON is not Python 3.12 or later with its venv module."
        echo "$PYTHON"
        return
    fi
    # pyenv's shims fail unless their version is selected, so its own folder is searched too.
    for candidate in python3.12 python3.13 python3 python3.14 python \
        "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/3.1[2-9]*/bin/python3; do
        if suitable "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    if command -v uv >/dev/null 2>&1; then
        uv python find --system '>=3.12' 2>/dev/null && return
        uv python install 3.12 >&2 && uv python find --system 3.12 && return
    fi
    fail "Python 3.12 or later, with its venv module, was not found. Install it (Ubuntu: apt install
python3.12-venv python3.12-dev; or use pyenv or uv), or name it: make demo PYTHON=/path/to/python"
}

# A .venv is made again if its set-up was cut short (pip would take half a package for a whole
# one), if it has moved (its scripts name their folder), or if its Python has gone.
here=$(pwd -P)
wanted=$(cksum <pyproject.toml)
if [ ! -e .venv/unfinished ] && [ "$(cat .venv/made-in 2>/dev/null || echo "$here")" = "$here" ] &&
    suitable .venv/bin/python && [ -x .venv/bin/pip ]; then
    missing=
    for extra in "$@"; do
        [ "$(cat ".venv/installed-$extra" 2>/dev/null)" = "$wanted" ] || missing=yes
    done
    [ -n "$missing" ] || exit 0
else
    [ "$(uname -sm)" = "Linux x86_64" ] ||
        fail "The DOLFINx wheel is for Linux x86-64 only. Here, use conda: see environment.yml."
    python=$(find_python)
    # The interpreter that was found may be .venv's own.
    python=$("$python" -c 'import os, sys; print(os.path.realpath(sys.executable))')
    "$python" -m venv --clear .venv
fi

compiler=${CC:-$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_config_var("CC"))')}
command -v "${compiler%% *}" >/dev/null 2>&1 ||
    fail "Forms are compiled at first use, and the C compiler '${compiler%% *}' was not found.
Install one (Debian, Ubuntu: apt install build-essential), or set CC."
[ -f "$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ] ||
    fail "Compiling forms needs Python.h. Install it (Debian, Ubuntu: apt install python3-dev)."

echo "Installing fem-crista${extras:+ and its tools for $extras} into .venv. This takes a minute or two."
touch .venv/unfinished
.venv/bin/python -m pip install --quiet --disable-pip-version-check --editable ".${extras:+[$extras]}"
.venv/bin/python -m compileall -q fem_crista
echo "$here" >.venv/made-in
for extra in base "$@"; do
    echo "$wanted" >".venv/installed-$extra"
done
rm .venv/unfinished
