#!/usr/bin/env bash
# Print a Python that can build the environment, or say what each one that was found lacks.
# If PYTHON is set, no other is tried.
set -euo pipefail
shopt -s nullglob

candidates() {
  if [[ -n ${PYTHON:-} ]]; then
    echo "$PYTHON"
    return
  fi
  type -aP python3 python3.{12..19} python || true
  # Version managers keep interpreters that are not on PATH, or only behind shims that fail.
  printf '%s\n' \
    "${PYENV_ROOT:-$HOME/.pyenv}"/versions/*/bin/python3 \
    "${UV_PYTHON_INSTALL_DIR:-${XDG_DATA_HOME:-$HOME/.local/share}/uv/python}"/*/bin/python3 \
    {"$HOME",/opt}/{*conda*,*forge*,*mamba*,.conda}{,/envs/*}/bin/python3
}

# Exits with 0 and prints the interpreter, or with 3 and prints what it lacks, or fails otherwise.
examine='
import os, sys, sysconfig
if sys.version_info < (3, 12):
    sys.exit(1)
from importlib.util import find_spec
lacks = []
if not (find_spec("venv") and find_spec("ensurepip")):
    lacks.append("the venv module (on Debian: apt-get install python3-venv)")
if not os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h")):
    lacks.append("the headers that FFCx compiles with (on Debian: apt-get install python3-dev)")
if sysconfig.get_config_var("Py_GIL_DISABLED"):
    lacks.append("a DOLFINx wheel, as it is free-threaded")
print(sys.executable + (" lacks " + " and ".join(lacks) if lacks else ""))
sys.exit(3 if lacks else 0)
'

reasons=()
while IFS= read -r python; do
  if answer=$("$python" -c "$examine" 2>/dev/null </dev/null); then
    echo "$answer"
    exit
  elif (($? == 3)); then
    reasons+=("$answer.")
  fi
done < <(candidates)

{
  echo "No usable Python 3.12 or newer was found${PYTHON:+ at PYTHON=$PYTHON}."
  ((${#reasons[@]} == 0)) || printf '  %s\n' "${reasons[@]}" | sort -u
  echo "Install one with your package manager, pyenv, uv or conda, or name it: make PYTHON=..."
} >&2
exit 1
