"""Find a source from four sensors, with a saved model and its gradients.

Each sensor reads a Gaussian-weighted average of the solution of `poisson.py`. The readings come
from a full solve; the search needs neither the mesh nor DOLFINx.

    python demos/find_source.py
"""

from mpi4py import MPI  # noqa: F401  (it must be loaded before DOLFINx)

import numpy as np
import ufl
from dolfinx import fem
from scipy.optimize import least_squares

import dolfinx_lotreg as lot
from common import arguments, gaussian, say, zero_on_boundary
from poisson import centers, square

SENSORS = {"south": (0.5, 0.2), "east": (0.8, 0.5), "north": (0.5, 0.8), "west": (0.2, 0.5)}


def sensed_poisson(domain, variance):
    V = fem.functionspace(domain, ("Lagrange", 3))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    center = fem.Constant(domain, (0.5, 0.5))
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) - gaussian(x - center, variance) * v) * ufl.dx
    outputs = {
        name: gaussian(x - ufl.as_vector(at), 5e-3) * u * ufl.dx for name, at in SENSORS.items()
    }
    problem = lot.Problem(
        F, u, bcs=[zero_on_boundary(V)], parameters={"center": center}, outputs=outputs
    )

    def measure(position):
        u.x.array[:] = problem.solve({"center": position}).x.array
        return [
            domain.comm.allreduce(fem.assemble_scalar(fem.form(form))) for form in outputs.values()
        ]

    return problem, measure


def locate(model, readings):
    def misfit(position):
        outputs = model.solve({"center": position}).outputs
        return np.subtract([outputs[name] for name in SENSORS], readings)

    def jacobian(position):
        gradients = model.solve({"center": position}).gradients
        return np.array([gradients[name]["center"] for name in SENSORS])

    return least_squares(misfit, (0.5, 0.5), jacobian, bounds=(0.16, 0.84), gtol=1e-14)


def main(output, small=False):
    problem, measure = (
        sensed_poisson(square(16), 4e-3) if small else sensed_poisson(square(48), 1e-3)
    )
    snapshots = problem.sample(centers(40 if small else 100, seed=0))
    lot.reduce(snapshots, basis_size=14 if small else 30).save(output / "sensors.lotreg")

    truth = (0.31, 0.68)
    result = locate(lot.load(output / "sensors.lotreg"), measure(truth))
    distance = np.linalg.norm(result.x - truth)
    say(f"After {result.nfev} queries the source is at {result.x}, {distance:.1e} from {truth}.")
    return distance


if __name__ == "__main__":
    main(**arguments(__doc__, "find_source"))
