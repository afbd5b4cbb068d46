"""Gets a chain away from PyMC's default start, where every variable sits at its prior's centre.

There the density grows without bound as a scale falls to zero, and a chain that follows it never
returns. So no scale may be updated until the path, or the group, that it spreads has moved.
"""

import weakref

import numpy as np
import pymc as pm

from pymc_pgas.compiler.verification import transition_sd
from pymc_pgas.mcmc.core.roles import Roles, StateSpace
from pymc_pgas.structure.density.imputation import prior_draw
from pymc_pgas.structure.reading import Reading

_TRIAL_SPREADS: weakref.WeakKeyDictionary[Reading, float | None] = weakref.WeakKeyDictionary()


def has_density(reading: Reading, values: np.ndarray) -> bool:
    return all(np.isfinite(terms).all() for terms in reading.log_densities(values).values())


def trial_point(reading: Reading) -> np.ndarray:
    """A point near PyMC's start, if that has a density, but with no special values."""
    return _near_the_start(reading, trial_spread(reading) or 0)


def trial_spread(reading: Reading) -> float | None:
    """How far from the start that lies, or None if it has no density. PyMC is asked only once."""
    if reading not in _TRIAL_SPREADS:
        usable = (x for x in (0.01, 0) if has_density(reading, _near_the_start(reading, x)))
        _TRIAL_SPREADS[reading] = next(usable, None)
    return _TRIAL_SPREADS[reading]


def _near_the_start(reading: Reading, spread: float) -> np.ndarray:
    return reading.flatten(reading.near_the_start(np.random.default_rng(0), spread))


def is_flat(path: np.ndarray) -> bool:
    """Whether a path is still PyMC's default start, a line, where no posterior has any mass."""
    return bool(
        np.allclose(np.diff(path, 2), 0, atol=1e-12) if len(path) > 2 else np.ptp(path) == 0
    )


def flat_spaces(roles: Roles, values: np.ndarray) -> list[StateSpace]:
    return [s for s in roles.spaces if is_flat(values[s.series.start :][: s.series.length])]


def undo_collapse(roles: Roles, values: np.ndarray, owned: np.ndarray, chosen: bool) -> None:
    """Another sampler may have come first, and shrunk σ. Put φ and σ back at their defaults.

    If the user has `chosen` the start, only a far deeper fall overrules it.
    """
    flat = [s for s in flat_spaces(roles, values) if not np.isin(s.persistence, owned).all()]
    if not flat:
        return
    default, least = roles.reading.flatten(roles.reading.example), 1e-4 if chosen else 0.1
    for space in flat:
        now, usual = (transition_sd(space.program, point) for point in (values, default))
        if usual > 0 and not least * usual < now < np.inf:
            values[space.persistence] = default[space.persistence]


def spread_groups(
    model: pm.Model, roles: Roles, values: np.ndarray, names: set[str], tuning: bool
) -> None:
    """Draw from its prior each variable that would not move before a parameter of that prior does.

    `names` are the parameters that the steps move. With tuning those start from a search, in which
    only the paths' joint parameters come before their groups.
    """
    reading = roles.reading
    joint = names & {name for space in roles.spaces for name in reading.owners(space.joint)}
    for name, above in roles.hyperparameters.items():
        span, start = reading.spans[name], values[reading.spans[name]].copy()
        unmoved = np.array_equal(start, reading.example[reading.variables[name].name].ravel())
        # A block begins with an exact draw.
        if name in names and name in roles.taken and tuning:
            continue
        if not (unmoved and above & (joint if tuning and name in names else names)):
            continue
        draw = prior_draw(model, model[name], reading.unflatten(values, reading.variables))
        step = np.nan_to_num(np.ravel(start if draw is None else draw) - start)
        for share in (1, 0.1, 0.01, 0):
            values[span] = start + share * step
            values[:] = reading.renewed(values)
            if has_density(reading, values):
                break
