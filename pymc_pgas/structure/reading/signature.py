"""Two numbers by which a fit knows its model again. The sampler records them as statistics.

Stored results hold them, so the way that they are computed must not change.
"""

import zlib
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_pgas.structure.paths import is_our_path, is_time_series
from pymc_pgas.structure.reading import reading_for


class Signature(NamedTuple):
    #: A checksum of the free variables' names, which is the same for any days.
    model_variables: float
    #: A checksum of the density of the data and the paths at a fixed point, without the priors.
    model_density: float


def variables_checksum(model: pm.Model) -> float:
    # The values' names tell the transforms too, on which the fixed point depends.
    free = [rv for rv in model.free_RVs if not rv.name.endswith("_unobserved")]
    names = repr(sorted(model.rvs_to_values[rv].name for rv in free))
    return float(zlib.crc32(names.encode()) % 2**24)  # which single precision holds exactly


def signature(model: pm.Model) -> Signature:
    reading = reading_for(model)
    point = {name: _fixed_value(name, start) for name, start in reading.example.items()}
    for rv in (rv for rv in model.free_RVs if rv.name in reading.regimes and is_our_path(rv)):
        point[rv.name] = np.indices(point[rv.name].shape)[-1] // 2 % reading.regimes[rv.name]
    priors = {rv.name for rv in model.free_RVs if not is_time_series(rv)}
    densities = reading.log_densities(reading.flatten(point, opaque=False))
    terms = np.concatenate([[], *(x for name, x in densities.items() if name not in priors)])
    return Signature(variables_checksum(model), checksum(terms))


def checksum(logs: np.ndarray) -> float:
    """In a plain sum, the vast terms of a tight law would hide a change in any other."""
    return float(np.arcsinh(logs[np.isfinite(logs)]).sum())


def _fixed_value(name: str, start: np.ndarray) -> np.ndarray:
    """Entries that all differ, and lie inside the usual bounds."""
    if start.dtype.kind != "f":
        return start
    phases = zlib.crc32(name.encode()) % 1000 + np.arange(start.size).reshape(start.shape)
    return np.asarray(0.3 + 0.2 * np.cos(phases), start.dtype)
