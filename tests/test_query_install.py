"""The install for queries alone: an interpreter that can see NumPy, Numba and the package only."""

import json
import subprocess
import sys
from importlib.metadata import distribution
from pathlib import Path

import numpy as np

import dolfinx_lotreg as lot
from cases import Line

QUERIES = """
import json, sys
sys.path.append("site")
import dolfinx_lotreg as lot

model = lot.load("model")
solution = model.solve([0.43])
print(json.dumps([
    solution.outputs["peak"],
    model.solve_many([0.43, 0.5]).outputs["peak"][1],
    solution.error_estimate,
    solution.gradients["sensor"]["center"],
    model.evaluate(solution, [0.4])[0, 0],
]))
try:
    lot.plot.solution(model, [0.43], path="u.png")
except lot.LotregError as error:
    print(error)
"""


def test_numpy_and_numba_are_enough_for_all_queries(tmp_path):
    line = Line(40)
    problem = line.problem(outputs={"peak": lot.maximum(line.u), "sensor": lot.probe(line.u, 0.4)})
    model = lot.reduce(problem.sample(np.linspace(0.35, 0.65, 8)), basis_size=4)
    model.save(tmp_path / "model")
    solution = model.solve([0.43])
    expected = [
        solution.outputs["peak"],
        model.solve([0.5]).outputs["peak"],
        solution.error_estimate,
        solution.gradients["sensor"]["center"],
        model.evaluate(solution, [0.4])[0, 0],
    ]

    (site := tmp_path / "site").mkdir()
    (site / "dolfinx_lotreg").symlink_to(Path(lot.__file__).parent)
    for package in map(distribution, ("numpy", "numba", "llvmlite")):
        for top in {file.parts[0] for file in package.files} - {".."}:
            (site / top).symlink_to(package.locate_file(top))
    command = sys.executable, "-I", "-S", "-c", QUERIES
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    numbers, refusal = done.stdout.splitlines()
    np.testing.assert_allclose(json.loads(numbers), expected, rtol=1e-8)
    assert "pip install pyvista" in refusal
