"""Steps 2 to 6: from the snapshots to a map."""

from dolfinx_lotreg.errors import warn
from dolfinx_lotreg.forms.integrands import MappedForm
from dolfinx_lotreg.offline.training import Training
from dolfinx_lotreg.online.regression import feature_values
from dolfinx_lotreg.options import MapOptions, TransportOptions
from dolfinx_lotreg.reduction.ranges import spread_out
from dolfinx_lotreg.registration.densities import checked_density
from dolfinx_lotreg.registration.embedding import embed_snapshots
from dolfinx_lotreg.registration.maps import Map, MapBuilder
from dolfinx_lotreg.registration.walls import Walls


def register(training: Training) -> Map:
    """Transport the densities, fit the maps to the walls, compress them, and regress."""
    problem, settings, snapshots = training.problem, training.settings, training.snapshots
    density, options = checked_density(settings.density, problem), settings.option(TransportOptions)
    if settings.transport_modes == 0:
        return Map.identity(problem._maps)

    with training.stage("transport"):
        places = feature_values(training.extent.features, training.inputs)
        count = options.max_snapshots or 30 * min(max(training.extent.dimension, 2), 8)
        members = training.indices[spread_out(places, count)]
        exact = settings.epsilon is None and problem._space.mesh.geometry.dim == 1
        smooth = settings.option(MapOptions).method == "projection"  # it needs a potential
        epsilon = 0.0 if exact and not smooth else settings.epsilon
        embedding = embed_snapshots(snapshots, members, density, epsilon, options)

    with training.stage("map"):
        walls = Walls(problem, MappedForm(problem, moving=False, numbers=False))
        inputs = snapshots._inputs[embedding.members]
        builder = MapBuilder(
            embedding, inputs, training.extent, problem._maps, walls, training.track
        )
        found = builder.build(settings.transport_modes, settings.tau, settings.option(MapOptions))

    if 0 < len(found.modes) < (settings.transport_modes or 0):
        warn(
            f"The maps span only {len(found.modes)} directions, so transport_modes is "
            f"{len(found.modes)} and not {settings.transport_modes}.",
            training.comm,
        )
    return found
