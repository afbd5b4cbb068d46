"""The Lamperti transform: a power of a positive path, under which its steps are all of one size.

Where steps grow as state^γ, as a variance's do, that power is 1 - γ.
"""

from collections.abc import Iterator

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import LogTransform
from pytensor.tensor import TensorVariable

from pymc_pgas.structure.centring.change import Change, are_positive, values_at
from pymc_pgas.structure.density.log_densities import density_at
from pymc_pgas.structure.dimensions import dimensions
from pymc_pgas.structure.evaluate import replaced
from pymc_pgas.structure.observations import shape_of
from pymc_pgas.structure.reading import reading_for


def power_changes(model: pm.Model) -> Iterator[Change]:
    """A state that may be negative, as the last of an Euler scheme often may, stays as it is."""
    reading = reading_for(model)
    for name in dict.fromkeys(
        s.name for s in reading.series if not (s.has_gaussian_steps or s.regimes)
    ):
        rv, transform = model[name], model.rvs_to_transforms[model[name]]
        # Any other transform may be all that states a bound, which the change would lose.
        logged = isinstance(transform, LogTransform)
        if not (logged or transform is None):
            continue
        positive = are_positive(reading, reading.entries([name])).reshape(shape_of(rv)) | logged
        if positive.mean() <= 0.5:
            continue
        [start], x = values_at(model, [rv], 0), pt.tensor(dtype=rv.dtype, shape=shape_of(rv))
        if (start <= 0).any() or not 0 < (growth := _growth(model, name, x, start)) <= 2:
            continue
        if growth < 1:
            parts = _root(rv, x, 1 - growth, 0.1 * start.mean() ** (1 - growth))
        elif logged:
            continue
        else:
            parts = pt.log(rv), pt.exp(x), -x
        if not positive.all():
            kept = zip(parts, (rv, x, 0.0), strict=True)
            parts = tuple(pt.switch(positive, new, old) for new, old in kept)
        states, back, log_scale = parts
        yield Change(name, states, rv.ndim - 1, dimensions(model, name), x, {rv: back}, [log_scale])


def _root(rv: TensorVariable, x: TensorVariable, power: float, unit: float) -> tuple:
    """The new states, the old ones in terms of `x`, and the log of the first's slope.

    Near zero a softplus takes over, so that every value of the new states has a density.
    """
    root = rv**power / unit
    states, back = root + pt.log(-pt.expm1(-root)), (unit * pt.softplus(x)) ** (1 / power)
    log_slope = (1 / power - 1) * pt.log(unit * pt.softplus(x)) - pt.softplus(-x)
    return states, back, -log_slope - np.log(unit / power)


def _growth(model: pm.Model, name: str, x: TensorVariable, start: np.ndarray) -> float:
    """γ, to the nearest quarter. A wrong guess would cost speed alone."""
    rv, sources = model[name], reading_for(model).paths[name].sources
    parts = [density_at(model, rv, x), *replaced([model[n] for n in sources[1:]], {rv: x})[0]]

    def law(level: float, last: float = 1.0) -> float:
        states = np.full_like(start, level * start.mean())
        states[..., -1] *= last
        return sum(part.sum() for part in values_at(model, parts, 0, {x: states}))

    with np.errstate(all="ignore"):
        # A step of a tenth of the state is the longer in its own units, the smaller that γ is.
        low, high = (2 * law(k) - law(k, 0.9) - law(k, 1.1) for k in (1, 4))
        return float(np.round(4 - 2 * np.log(high / low) / np.log(4)) / 4)
