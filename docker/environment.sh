#!/usr/bin/env bash
# Inside the image: install all dependencies. The Python ones go beside the base's DOLFINx if it has
# one, and otherwise into a new environment in the folder given as argument.
set -euo pipefail
cd "$(dirname "$0")/.."
export PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_BREAK_SYSTEM_PACKAGES=1

scripts/debian_packages.sh

if python3 -c 'import importlib.util as u; exit(not u.find_spec("dolfinx"))' 2>/dev/null; then
  echo "Using the DOLFINx of the base image."
  python=python3 extras=(demos)
  $python -c 'from mpi4py import MPI
from dolfinx import __version__ as version
if tuple(map(int, version.split(".")[:2])) < (0, 11):
    exit(f"The base has DOLFINx {version}, but 0.11 is needed.")'
  $python -m pip --version || scripts/debian_packages.sh python3-pip
else
  "$(scripts/find_python.sh)" -m venv "$1"
  python=$1/bin/python extras=(dolfinx demos)
fi

# What is installed already is exempt from the pins: the base's DOLFINx was built against it.
$python -c 'import sys
from importlib.metadata import distributions
for line in sys.stdin:
    if "==" in line and not any(distributions(name=line.partition("==")[0])):
        print(line, end="")' <constraints.txt >/tmp/constraints.txt
$python scripts/requirements.py "${extras[@]}" >/tmp/requirements.txt
$python -m pip install --progress-bar off -c /tmp/constraints.txt -r /tmp/requirements.txt

rm -rf /tmp/{constraints,requirements}.txt /var/lib/apt/lists/* /var/cache/apt/archives/*.deb
