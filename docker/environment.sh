#!/usr/bin/env bash
# Inside the image: install all dependencies, the Python ones into the folder given as argument.
set -euo pipefail
cd "$(dirname "$0")/.."
environment=$1
export PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1

scripts/debian_packages.sh
rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb

if python3 -c 'import importlib.util as u; raise SystemExit(not u.find_spec("dolfinx"))' 2>/dev/null
then
  echo "Using the DOLFINx of the base image."
  python3 - <<'PYTHON'
from mpi4py import MPI
import dolfinx
if tuple(map(int, dolfinx.__version__.split(".")[:2])) < (0, 11):
    raise SystemExit(f"The base has DOLFINx {dolfinx.__version__}, but 0.11 is needed.")
PYTHON
  "$(PYTHON=python3 scripts/find_python.sh)" -m venv "$environment"
  # The base may keep its packages in an environment of its own, which a new one would not see.
  site=$("$environment/bin/python" -c 'import site; print(site.getsitepackages()[0])')
  python3 -c 'import site
for folder in site.getsitepackages():
    print(f"import site; site.addsitedir({folder!r})")' >"$site/base.pth"
  # What the base has stays at its version, as its DOLFINx was built against that.
  python3 -c 'import sys
from importlib.metadata import distributions
for line in sys.stdin:
    if "==" in line and not any(distributions(name=line.partition("==")[0])):
        print(line, end="")' <constraints.txt >"$environment/constraints.txt"
  extras=(demos)
else
  "$(scripts/find_python.sh)" -m venv "$environment"
  cp constraints.txt "$environment"
  extras=(dolfinx demos)
fi

"$environment/bin/python" scripts/requirements.py "${extras[@]}" >"$environment/requirements.txt"
"$environment/bin/pip" install --progress-bar off \
  --constraint "$environment/constraints.txt" --requirement "$environment/requirements.txt"
