"""Finds the discrete paths: chains of regimes, and indicators with a value for each day."""

from collections.abc import Callable, Mapping, Sequence

import pymc as pm

from pymc_pgas.distributions.markov_chain import MOST_REGIMES
from pymc_pgas.structure.density.expressions import Term
from pymc_pgas.structure.density.translator import upstream
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.observations import find_observations
from pymc_pgas.structure.paths import is_time_series, law_name, regime_count, time_axis
from pymc_pgas.structure.reading.laws import Law, States, find_law

#: The most ways in which the regimes that one day reads can be chosen. Each is weighed every day.
MOST_HISTORIES = 1024


def find_regimes(
    model: pm.Model,
    variables: Mapping[str, States],
    terms: Sequence[Term],
    paths: Mapping[str, Law],
    outside: Callable[[str], UnsupportedModelError | None],
) -> tuple[dict[str, Law], dict[str, UnsupportedModelError]]:
    """Their laws; and why each other discrete variable with a memory is no path.

    `paths` are the continuous ones. An indicator that is no path is simply left to PyMC.
    """
    laws, refusals = {}, {}
    continuous = {
        *(source for law in paths.values() for source in law.sources),
        *map(law_name, variables),
    }
    potentials = [each.name for each in model.potentials if each.name not in continuous]
    for rv in model.free_RVs:
        if not (rv.name in variables and rv.ndim and (count := regime_count(rv))):
            continue
        name, states, last = rv.name, variables[rv.name], rv.ndim - 1
        near, declared = states.terms_in(terms), is_time_series(rv)
        law = find_law(states, near, [] if declared else potentials, time_axis(rv))
        axis = law.axis if law else last
        lags = states.spread(near, axis)
        if not (declared or _has_days(model, variables, paths, states.shape[axis], lags)):
            continue
        if not (error := outside(name) or _error(name, count, lags, axis == last)):
            laws[name] = law or Law((name,), last, 1, False)
        elif law or (outside(name) and rv in upstream([model[each] for each in potentials])):
            refusals[name] = error
    return laws, refusals


def _has_days(
    model: pm.Model,
    variables: Mapping[str, States],
    paths: Mapping[str, Law],
    length: int,
    lags: int,
) -> bool:
    """Whether an axis is about as long as the paths, or else the data, and no term reads it all."""
    usual = [variables[name].shape[law.axis] for name, law in paths.items()]
    usual = usual or [max(o.batch_shape, default=0) for o in find_observations(model)] or [length]
    return 2 * lags < length and any(abs(length - n) <= lags + 1 for n in usual)


def _error(name: str, count: int, lags: int, time_last: bool) -> UnsupportedModelError | None:
    if not time_last:
        reason = "time is not their last axis. Declare them so, and transpose where they are used"
    elif count > MOST_REGIMES:
        reason = f"they take {count} values, and the most is {MOST_REGIMES}"
    elif count ** min(lags + 1, 11) > MOST_HISTORIES:
        reason = (
            f"one term reads regimes that are {lags} apart, which makes {count}^{lags + 1} ways "
            f"to weigh on each day, and the most is {MOST_HISTORIES:,}"
        )
    else:
        return None
    return UnsupportedModelError(f"The regimes {name!r} cannot be drawn together: {reason}.")
