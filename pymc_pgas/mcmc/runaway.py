"""Refuses draws in which a variance has run away to zero, as it does if no posterior exists."""

import numpy as np

from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.reading import Reading

#: A log density this far above the usual one means errors of next to no more than rounding. A log
#: standard deviation must then have fallen as far.
_MOST_GAIN = 30.0


def check_runaway(reading: Reading, values: np.ndarray) -> None:
    """The data are checked before sampling too, but any mean that fits some days can cause this."""
    days = [s.length for s in reading.series if s.regimes or np.ptp(values[s.entries]) > _MOST_GAIN]
    for name, terms in reading.log_densities(values).items() if days else ():
        finite = terms[np.isfinite(terms)]
        if name in reading.spans or name in reading.law_sources or len(finite) < min(days) / 2:
            continue
        if len(places := np.flatnonzero(terms > max(np.percentile(finite, 25), 0) + _MOST_GAIN)):
            listed = ", ".join(map(str, places[:8])) + ", ..." * (len(places) > 8)
            raise UnsupportedModelError(
                f"The variance of {name!r} has run away to zero on {len(places):,} days, at the "
                f"positions {listed} of its observed values. The model can fit those exactly, "
                "so there is no posterior. If they say nothing, set them to NaN; or give the "
                "variance a floor, as in sigma=pt.sqrt(pt.exp(x) + 0.01**2)."
            )
