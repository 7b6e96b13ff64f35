"""The state vectors on which the hyper-reduction is trained. They cost no full solve."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dolfinx_lotreg._types import Array
from dolfinx_lotreg.online.records import Registration, Stepping
from dolfinx_lotreg.online.regression import feature_values
from dolfinx_lotreg.online.state import Block, Layout
from dolfinx_lotreg.reduction.ranges import TrainingRange
from dolfinx_lotreg.registration.sentinels import is_sound

_HORIZON = 1.3  # trajectories are prepared for this multiple of the training time


@dataclass(frozen=True)
class TrainingStates:
    """Makes state vectors for the training inputs and for further ones in their range.

    Attributes:
        inputs: The parameters and time of the snapshots.
        extent: Their range.
        registration: The map.
        stepping: The time steps, if there are any.
        dimension: That of the domain.
        extra: How many further inputs to add at most.
    """

    inputs: Array
    extent: TrainingRange
    registration: Registration
    stepping: Stepping | None
    dimension: int
    extra: int

    def at(self, layout: Layout, inputs: Array) -> Array:
        """States with the map, but no solution, of these inputs."""
        regression, states = self.registration.regression, np.zeros((len(inputs), layout.size))
        states[:, layout[Block.ONE]], states[:, layout[Block.INPUTS]] = 1.0, inputs
        states[:, layout[Block.MAP]] = regression(inputs)
        if self.stepping:
            half_step = np.append(np.zeros(layout.parameters), self.stepping.dt / 2)
            change = regression(inputs + half_step) - regression(inputs - half_step)
            states[:, layout[Block.MAP_RATE]] = change / self.stepping.dt
        return states

    def many(self, layout: Layout, *, initial: bool = False) -> Array:
        """States at further inputs, spread so that any first part serves, or at the given ones."""
        inputs = self.extent.sample(self.extra, horizon=_HORIZON) if self.extra else self.inputs
        if len(inputs) < self.extra:  # the training points fill little of their box
            inputs = np.random.default_rng(0).permutation(np.vstack([inputs, self.inputs]))
        states = self.at(layout, inputs * np.append(np.ones(layout.parameters), not initial))
        weights = states[:, layout[Block.MAP]]  # past the training time a map may fold
        return states[[is_sound(self.registration, each, self.dimension) for each in weights]]

    def with_solutions(self, layout: Layout, solutions: Array, rates: Array, noise: float) -> Array:
        """`many`, with solutions near those of the nearest snapshots.

        Each is a random blend of two neighbours. Noise in all directions makes the interpolation
        accurate for the Jacobian too, which keeps Newton's method and the time steps stable.
        """
        states, random = self.many(layout), np.random.default_rng(1)
        places = [
            np.column_stack([feature_values(self.extent.features, each), np.zeros(len(each))])
            for each in (self.inputs, states[:, layout[Block.INPUTS]])
        ]
        near = KDTree(places[0]).query(places[1], k=[1, 2, 3])[1] % len(self.inputs)
        other = near[np.arange(len(near)), random.integers(1, 3, len(near))]
        blend = random.uniform(-0.5, 0.7, (len(states), 1)) * bool(self.extra)
        for block, known in ((Block.SOLUTION, solutions), (Block.SOLUTION_RATE, rates)):
            values = (1 - blend) * known[near[:, 0]] + blend * known[other]
            size = np.linalg.norm(values, axis=1, keepdims=True) / np.sqrt(layout.basis)
            # No larger than a function's own weights, which may belong to a much smaller field.
            spread = np.minimum(noise * size, 0.3 * np.abs(known).max(axis=0))
            states[:, layout[block]] = values + spread * random.standard_normal(values.shape)
        return states
