"""Gets a chain away from PyMC's default start, where every variable sits at its prior's centre.

There the density grows without bound as a scale falls to zero, and a chain that follows it never
returns. So no scale may be updated until the path, or the group, that it spreads has moved.
"""

from collections.abc import Iterable

import numpy as np
import pymc as pm

from pymc_pgas.compiler.verification import transition_sd
from pymc_pgas.inference.roles import Roles, StateSpace
from pymc_pgas.kernels.proposals.fitted_guide import FittedGuide
from pymc_pgas.structure.simulation.imputation import prior_draw

#: When parts of a model are updated given each other, one search for the mode is not enough.
RESTARTS = (2, 6, 16, 48)
#: The tuning draws after which Hamiltonian moves are trusted to carry a path.
SETTLING = 32


def is_flat(path: np.ndarray) -> bool:
    """Whether a path is still PyMC's default start, a line, where no posterior has any mass."""
    return bool(
        np.allclose(np.diff(path, 2), 0, atol=1e-12) if len(path) > 2 else np.ptp(path) == 0
    )


def draw_path(fitted: FittedGuide, values: np.ndarray, rng: np.random.Generator) -> None:
    fitted.fit(values)
    fitted.draw(values, rng.standard_normal(fitted.density.length))


def _flat_spaces(roles: Roles, values: np.ndarray) -> list[StateSpace]:
    return [s for s in roles.spaces if is_flat(values[s.series.start :][: s.series.length])]


def undo_collapse(roles: Roles, values: np.ndarray, owned: list[str], chosen: bool) -> None:
    """Another sampler may have come first, and shrunk σ. Put φ and σ back at their defaults.

    If the user has `chosen` the start, only a far deeper fall overrules it.
    """
    own = roles.reading.entries(owned)
    if not (
        flat := [s for s in _flat_spaces(roles, values) if not np.isin(s.persistence, own).all()]
    ):
        return
    default, least = roles.reading.flatten(roles.reading.example), 1e-4 if chosen else 0.1
    for space in flat:
        now, usual = (transition_sd(space.program, point) for point in (values, default))
        if usual > 0 and not least * usual < now < np.inf:
            values[space.persistence] = default[space.persistence]


def draw_tied_paths(roles: Roles, values: np.ndarray, rng: np.random.Generator) -> None:
    """Draw the paths whose parameters do not all move with that path alone."""
    moved = np.concatenate([[], *(space.program.coordinates for space in roles.spaces)])
    for space in _flat_spaces(roles, values):
        own = np.isin(space.inputs, space.program.coordinates)
        pooled = roles.pooled and np.isin(space.inputs, roles.pooled.coordinates).any()
        # No transition says what any other law shares.
        other = space.series.known > 1 and len(roles.series) > 1
        if pooled or other or ((moved == space.inputs[:, None]).sum(axis=1) > own).any():
            draw_path(space.program.guide(), values, rng)


def spread_groups(model: pm.Model, roles: Roles, values: np.ndarray, names: Iterable[str]) -> None:
    """Draw from its prior each of these variables that has not yet moved."""
    reading = roles.reading
    for name in names:
        span, start = reading.spans[name], values[reading.spans[name]].copy()
        if not np.array_equal(start, reading.example[reading.variables[name].name].ravel()):
            continue
        draw = prior_draw(model, model[name], reading.unflatten(values, reading.variables))
        step = np.nan_to_num(np.ravel(start if draw is None else draw) - start)
        for share in (1, 0.1, 0.01, 0):
            values[span] = start + share * step
            values[:] = reading.flatten(reading.unflatten(values, reading.variables))[: len(values)]
            if all(np.isfinite(terms).all() for terms in reading.log_densities(values).values()):
                break
