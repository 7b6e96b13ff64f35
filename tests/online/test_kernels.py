"""Each tuned kernel against a plain version."""

import numba
import numpy as np
import pytest
import ufl

import dolfinx_lotreg as lot
from cases import Line, uniform
from dolfinx_lotreg.expressions.calculus import derivative
from dolfinx_lotreg.expressions.compiler import compile_fields
from dolfinx_lotreg.expressions.graph import Graph, Jet
from dolfinx_lotreg.model import internals
from dolfinx_lotreg.online.kernels.dense import (
    definite_space,
    factorise,
    solve_definite,
    substitute,
)
from dolfinx_lotreg.online.kernels.interpreter import run
from dolfinx_lotreg.online.kernels.lanes import solve_in_lanes
from dolfinx_lotreg.online.kernels.packing import pack
from dolfinx_lotreg.online.kernels.primitives import combine, exponentials
from dolfinx_lotreg.online.kernels.query import UNANSWERED, determinants, solve_one
from dolfinx_lotreg.online.kernels.uncompiled import uncompiled
from dolfinx_lotreg.online.program import Op
from dolfinx_lotreg.online.state import Block, Layout, blank_states
from version_1 import FOLDER


@pytest.mark.parametrize("unit", [1.0, 1 + 2j])
def test_combine_is_a_matrix_product_and_writes_nowhere_else(unit):
    random = np.random.default_rng(0)
    for columns in range(75):
        table, weights = random.normal(size=(9, columns)), unit * random.normal(size=columns % 7)
        guarded = np.full(columns + 16, 7.0, dtype=weights.dtype)
        combine(weights, table, 2, guarded[8:-8])
        np.testing.assert_allclose(guarded[8:-8], weights @ table[2 : 2 + len(weights)], atol=1e-13)
        assert (guarded[:8] == 7).all()
        assert (guarded[-8:] == 7).all()


def test_exponentials():
    x = np.append(
        np.random.default_rng(0).uniform(-599, 708, 999), [0, 1e-9, 800, np.inf, -np.inf, np.nan]
    )
    out = np.empty_like(x)
    exponentials(x, out)
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(out, np.exp(x), rtol=3e-13)


@pytest.mark.parametrize("size", [1, 2, 11, 30])
def test_elimination_pivots(size):
    random = np.random.default_rng(size)
    a, b = random.normal(size=(size + 2, size + 2)), random.normal(size=size + 2)
    a[2, 2] *= size == 1
    expected = np.linalg.solve(a[2:, 2:], b[2:])
    pivots = np.zeros(size + 2)
    uncompiled(factorise)(a, pivots, 2)
    uncompiled(substitute)(a, pivots, b, 2)
    np.testing.assert_allclose(b[2:], expected, rtol=1e-9)


@pytest.mark.parametrize(("sign", "size"), [(1, 3), (-1, 13), (1, 18), (1, 34), (-1, 52)])
def test_definite_systems_are_solved_without_pivots_and_others_given_up(sign, size):
    random, work = np.random.default_rng(0), np.full(uncompiled(definite_space)(size), np.nan)
    root, b = random.normal(size=(size, 2 * size)), random.normal(size=size)
    a = sign * root @ root.T
    expected, saddle = np.linalg.solve(a[2:, 2:], b[2:]), np.tril(a)
    saddle[-1, -1] = 0.0
    for solve in (_solve_definite, uncompiled(solve_definite)):
        x = b.copy()
        assert not solve(saddle, x, 2, work)
        assert solve(np.tril(a), x, 2, work)
        np.testing.assert_allclose(x, [*b[:2], *expected], rtol=1e-9)


@numba.njit
def _solve_definite(lower, b, first, work):
    return solve_definite(lower, b, first, work)


def test_uncompiled_kernels_answer_as_compiled_ones_do():
    atlas = internals(lot.load(FOLDER / "model.lotreg")).record.atlas
    packed, answers = pack(atlas, False), []
    for kernel in (solve_one, uncompiled(solve_one)):
        (states,) = blank_states(atlas.layouts(), np.array([[0.37]]), 4)
        assert kernel(*packed, states) == 0
        answers.append(states)
    np.testing.assert_allclose(*answers, atol=1e-9)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_determinants(dim):
    random = np.random.default_rng(dim)
    gradients, weights, work = (
        random.normal(size=(4, dim, dim, 21)),
        random.normal(size=4),
        np.empty(200),
    )
    count = determinants(gradients.reshape(4, -1), dim, weights, work)
    expected = np.linalg.det(np.eye(dim) + np.einsum("m,mijp->pij", weights, gradients))
    np.testing.assert_allclose(work[:count], expected, atol=1e-12)


@pytest.mark.parametrize("op", [Op.SQRT, Op.EXP, Op.LOG, Op.SIN, Op.COS, Op.TANH, Op.ATAN, Op.ERF])
def test_symbolic_complex_and_finite_derivatives_agree(op):
    graph, jet, layout = Graph(), Jet("solution", 0), Layout(0, basis=1, width=1)
    u = graph.jet(jet)
    inner = graph.divide(graph.power(u, graph.add(u, graph.one)), graph.add(u, graph.constant(2)))
    root = graph.select(
        graph.apply(Op.LESS, u, graph.one), graph.apply(op, inner), graph.multiply(u, u)
    )
    program, _ = compile_fields(graph, [root, derivative(graph, root, jet)])
    table = np.array([[0.3, 0.8, 1.7]])

    def at(weight):
        state = np.zeros(layout.size, dtype=type(weight))
        state[layout[Block.SOLUTION]] = weight
        registers = np.empty((program.registers, 3), dtype=state.dtype)
        run(program.link(layout, [1]), program.constants, table, registers, state, registers)
        return registers[program.fields]

    differences = (at(1 + 1e-6)[0] - at(1 - 1e-6)[0]) / 2e-6
    np.testing.assert_allclose(at(1.0)[1] * table[0], differences, rtol=1e-7)
    np.testing.assert_allclose(at(1 + 1e-30j)[0].imag * 1e30, differences, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::dolfinx_lotreg.LotregWarning")
@pytest.mark.parametrize("diffusion", [1.0, 1e-14])
def test_lanes_answer_as_single_queries_do(diffusion):
    """With next to no diffusion the matrix is skew, and elimination needs its pivots."""
    line = Line(40)
    u, v = line.u, line.v
    F = diffusion * line.diffusion + 30 * u.dx(0) * v * ufl.dx - line.source()
    outputs = {"plain": line.other * line.x[0] * ufl.dx, "all": (1 + u) ** 2 * ufl.dx}
    bcs = [lot.dirichletbc(line.other * line.x[0], line.end(at), line.V) for at in (0, 1)]
    parameters = {"center": line.center, "height": line.other}
    easy = line.problem(F + line.diffusion, parameters=parameters, bcs=bcs)
    points = uniform(12, (0.3, 0.0), (0.7, 0.1))
    problem = line.problem(F, parameters=parameters, bcs=bcs, outputs=outputs)
    model = lot.reduce(
        lot.Snapshots(problem, points, easy.sample(points)),
        basis_size=4,
        transport_modes=2,
        charts=2,
    )

    points = uniform(301, (0.3, 0.0), (0.7, 0.1), seed=1)
    batch, singles = model.solve_many(points), [model.solve(point) for point in points]
    np.testing.assert_allclose(
        batch.coefficients, [each.coefficients for each in singles], atol=1e-9
    )
    for name, values in batch.outputs.items():
        np.testing.assert_allclose(values, [each.outputs[name] for each in singles], rtol=1e-9)
    atlas, codes = internals(model).record.atlas, np.full(301, UNANSWERED)
    states, first = blank_states(atlas.layouts(), points, 1), np.flatnonzero(batch.chart == 0)
    solve_in_lanes(*pack(atlas, False), 0, first, states, codes)
    if diffusion == 1:
        np.testing.assert_array_equal(codes != UNANSWERED, batch.chart == 0)
