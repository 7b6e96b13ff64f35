"""Step 7: the POD of the aligned snapshots."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dolfinx_lotreg._mpi import on_rank
from dolfinx_lotreg._types import Array
from dolfinx_lotreg.errors import LotregError, warn
from dolfinx_lotreg.problems.problem import Problem
from dolfinx_lotreg.reduction.pod import ROUND_OFF, Pod, truncation, unit_scales


def relative_scales(norms: Array, trajectories: Array) -> Array:
    """Factors that give each snapshot, or the largest of each trajectory, the norm one.

    Errors are relative, so a faint solution needs the basis as much as a strong one.
    """
    largest = np.zeros(trajectories.max() + 1)
    np.maximum.at(largest, trajectories, norms)
    return unit_scales(largest, 1e-12)[trajectories]


@dataclass(frozen=True)
class Basis:
    """Orthonormal functions, a row each: first the model's, then its companion's further ones."""

    functions: Array
    size: int
    spectrum: Array


def build_basis(
    problem: Problem,
    aligned: Array,
    sizes: Array,
    trajectories: Array,
    size: int | None,
    tolerance: float,
) -> Basis:
    """The POD of each field of a mixed space apart, merged in the order of relative energy.

    A basis that mixed the fields would depend on how the user scaled each equation.

    Args:
        problem: The problem.
        aligned: The aligned snapshots, without their Dirichlet data.
        sizes: Their norms with it.
        trajectories: The point that each belongs to.
        size: n, or None to let the tolerance set it.
        tolerance: τ.
    """
    space, mass = problem._space, problem._mass
    field_of = np.array([each.field for each in space.components])[space.component_of]
    parts = []
    for field in range(space.fields):
        rows = aligned if space.fields == 1 else aligned * (field_of == field)
        gram = mass(rows, rows)
        norms = np.sqrt(np.abs(gram.diagonal()))
        scales = relative_scales(sizes if space.fields == 1 else norms, trajectories)
        pod = on_rank(space.comm, lambda: Pod.of(gram * np.outer(scales, scales)))  # noqa: B023
        parts.append((pod, scales, pod.eigenvalues / (pod.eigenvalues.sum() or 1.0)))
    # Each field's first function leads, so that no equation is left out.
    ranking = np.concatenate([shares + (np.arange(len(shares)) == 0) for *_, shares in parts])
    owners = np.concatenate([np.full(pod.rank, i) for i, (pod, *_) in enumerate(parts)])
    owners = owners[np.argsort(-ranking, kind="stable")]
    spectrum = np.sort(np.concatenate([shares for *_, shares in parts]))[::-1]
    spectrum = spectrum[spectrum > ROUND_OFF] / (spectrum.sum() or 1.0)
    rank, fields = len(spectrum), len(set(owners))
    if rank == 0:
        raise LotregError(
            "All snapshots are zero away from the Dirichlet walls: nothing to reduce."
        )
    if size is not None and size < fields:
        raise LotregError(f"basis_size must be at least {fields}: each field needs a function.")
    if size is not None and size > rank:
        warn(
            f"The snapshots span only {rank} directions, so basis_size is {rank} and not {size}.",
            space.comm,
        )
    elif rank == fields and (len(aligned) == 1 or np.ptp(sizes) <= 1e-12 * sizes.max()):
        warn(f"There is only one distinct aligned snapshot, so basis_size is {rank}.", space.comm)
    size = int(min(rank, size or max(fields, truncation(spectrum, tolerance))))

    owners = owners[: min(rank, size + max(6, size // 2))]
    functions = np.empty((len(owners), space.size))
    for field, (pod, scales, _) in enumerate(parts):
        count = int(np.count_nonzero(owners == field))
        functions[owners == field] = (
            (pod.combinations(count) * scales) @ aligned * (field_of == field)
        )
    # The Gram matrix squares the condition number; this restores what its round-off took.
    factor = linalg.cholesky(mass(functions, functions), lower=True)
    return Basis(linalg.inv(factor) @ functions, size, spectrum)
