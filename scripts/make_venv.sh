#!/usr/bin/env bash
# Build .venv with the pinned versions and the extras given as arguments.
# One that works is kept, and only gets what it lacks; if it lacks nothing, no network is needed.
set -euo pipefail
cd "$(dirname "$0")/.."
python=.venv/bin/python
export PIP_DISABLE_PIP_VERSION_CHECK=1

fail() {
  printf '%s\n' "$@" >&2
  exit 1
}

[[ $(uname -sm) == "Linux x86_64" ]] ||
  fail "The DOLFINx wheel needs Linux on x86-64, and this is $(uname -sm)." \
    "Take DOLFINx from conda, Spack or Docker instead; see docs/installation.md."
read -r libc version < <(getconf GNU_LIBC_VERSION 2>/dev/null || echo "another libc")
[[ $libc == glibc ]] && printf '2.34\n%s\n' "$version" | sort -CV ||
  fail "The DOLFINx wheel needs glibc 2.34 or newer, and this system has $libc $version." \
    "Take DOLFINx from conda, Spack or Docker instead; see docs/installation.md."
compiler=${CC:-gcc}
echo '#include <math.h>' | $compiler -x c -c -o /dev/null - 2>/dev/null ||
  fail "FFCx needs a C compiler, and '$compiler' is missing or does not work." \
    "Install one (on Debian: apt-get install gcc libc6-dev), or name it in CC."

if ! $python -c 'import pip, sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null; then
  base=$(scripts/find_python.sh)
  echo "Building .venv with $base. It takes about 7 GB, most of it PyTorch."
  "$base" -m venv --clear .venv
fi

$python scripts/requirements.py "$@" |
  $python -m pip install --constraint constraints.txt --requirement /dev/stdin |
  sed -u -E '/^(Requirement already satisfied|Looking in)/d' ||
  fail "pip could not install the pinned packages for $($python -V); its reason is above." \
    "They are tested with Python 3.12 and 3.13. To change it, delete .venv and use make PYTHON=..."

# -I keeps the current folder off the path, so this finds the installed package or none.
installed=$($python -I -c 'import dolfinx_lotreg as lot; print(lot.__file__)' 2>/dev/null || true)
if [[ ! $installed -ef dolfinx_lotreg/__init__.py ]]; then
  $python -m pip install --quiet --no-deps --editable .
fi
