"""Oversampled interpolation against empirical quadrature, for Poisson's stiffness at n = 30.

Both approximate the reduced stiffness matrix; the error is that of the reduced solution which it
causes at unseen points. The quadrature is trained on the residuals at 200 inputs by orthogonal
matching pursuit, with weights of either sign, which favours it. This uses the package's internals.
"""

from mpi4py import MPI  # noqa: F401  (it must be loaded before DOLFINx)

import numpy as np
from sklearn.linear_model import orthogonal_mp

import dolfinx_lotreg as lot
from dolfinx_lotreg.fem.quadrature import Points, PointSet
from dolfinx_lotreg.forms.integrands import MappedForm
from dolfinx_lotreg.hyperreduction.fields import Expansion, Fields
from dolfinx_lotreg.online.program import run
from dolfinx_lotreg.online.records import Shape
from dolfinx_lotreg.online.state import Block
from measure import row

from poisson import centers, poisson, square  # isort: skip

SIZE, CANDIDATES, COUNTS = 30, 10_000, (100, 200, 400, 800)


def main():
    problem, _, _ = poisson(square())
    model = lot.reduce(problem.sample(centers(100, seed=0)), basis_size=SIZE)
    layout, mapped = model._layout, MappedForm(problem, moving=True, numbers=True)
    columns = model._modes.T.copy(), model._functions[:SIZE].T.copy()
    expansion = Expansion(problem, mapped, layout, *columns)
    stiffness = next(each for each in mapped.integrands if each.shape == Shape.SYMMETRIC)
    whole = PointSet.quadrature(problem._space.mesh, stiffness.region, stiffness.rule)
    points, fields = Points(whole, np.arange(whole.size)), Fields(expansion, stiffness.fields)
    products = [
        (*(expansion.table(points, jet) for jet in jets), field, scale)
        for jets, field, scale in stiffness.products
    ]

    def states(count, seed):
        return model.solve_many(centers(count, seed)["center"].clip(0.17, 0.83))._states[:, 0]

    def matrix(state, weights):
        (values,) = fields.evaluate(points, state[None])
        return sum(v.T * (scale * weights * values[k]) @ u for v, u, k, scale in products)

    def error(approximate):
        errors = []
        for state in states(20, seed=2):
            exact, a = matrix(state, points.weights), state[layout[Block.SOLUTION]]
            errors.append(
                np.linalg.norm(np.linalg.solve(approximate(state), exact @ a) - a)
                / np.linalg.norm(a)
            )
        return f"{np.mean(errors):.1e}"

    term = next(each for each in model._data.system.terms if each.shape == Shape.SYMMETRIC)

    def interpolated(state):
        program, lower = term.program, np.zeros((SIZE, SIZE))
        registers = np.empty((program.registers, term.tables.shape[1]))
        run(program.link(layout), program.constants, term.tables, registers, state, registers)
        lower[np.tril_indices(SIZE)] = registers[program.fields].ravel() @ term.first @ term.second
        return lower + np.tril(lower, -1).T

    row("Method", "Points", "Multiplications", "Error")
    row(*["---"] * 4)
    row(
        "oversampled", term.tables.shape[1], term.first.size + term.second.size, error(interpolated)
    )

    chosen = np.random.default_rng(0).choice(whole.size, CANDIDATES, replace=False)
    rows, targets = [], []
    for state in states(200, seed=1):
        (values,), a = fields.evaluate(points, state[None]), state[layout[Block.SOLUTION]]
        integrands = sum(v.T * (scale * values[k] * (u @ a)) for v, u, k, scale in products)
        weighted = np.linalg.solve(matrix(state, points.weights), integrands) / np.linalg.norm(a)
        rows.append(weighted[:, chosen])
        targets.append(weighted @ points.weights)
    system = np.vstack(rows)
    norms = np.linalg.norm(system, axis=0)
    path = orthogonal_mp(
        system / norms, np.concatenate(targets), n_nonzero_coefs=max(COUNTS), return_path=True
    )
    for count in COUNTS:
        weights = np.zeros(whole.size)
        weights[chosen] = path[:, min(count, path.shape[1]) - 1] / norms
        found = error(lambda state, weights=weights: matrix(state, weights))
        row("quadrature", np.count_nonzero(weights), count * SIZE * (SIZE + 5), found)


if __name__ == "__main__":
    main()
