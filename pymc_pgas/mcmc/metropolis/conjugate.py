"""Conjugate draws of one parameter, with conjugacy found from the density itself.

On the sampler's scale u, a conjugate conditional has the log density  b u + c f(u) + constant:

- f(u) = u² is normal: μ with a normal prior, or a regression coefficient;
- f(u) = exp(k u) makes exp(k u) gamma: an inverse-gamma σ² or β² (k = -1), or a gamma precision.

Three values of the density give b and c. The draw still passes through Metropolis' rule, which
accepts it always if the family is right, and keeps the posterior exact if it is not.
"""

import math
from collections.abc import Callable

import numpy as np

#: The log density at each of up to seven values of the parameter.
LogDensity = Callable[[np.ndarray], np.ndarray]
NORMAL = 0


class Family:
    """The normal family (power 0), or that of a gamma exp(power u), fitted round a fixed anchor.

    Offsets from the anchor are in `unit`s, so that a very wide density still shows its curvature.
    """

    def __init__(self, power: int, anchor: float, unit: float = 1.0) -> None:
        self.power, self.anchor, self.unit = power, anchor, unit
        self._fit = np.linalg.inv(self._terms(np.array([-0.5, 0.0, 0.5])))

    @classmethod
    def recognise(cls, log_density: LogDensity, anchor: float, sd: float = 1.0) -> "Family | None":
        offsets = np.array([-0.5, 0.0, 0.5, -1.7, -0.2, 0.9, 1.3])
        unit = sd if sd > 100 else 1.0
        logs = log_density(anchor + unit * offsets)
        for power in (NORMAL, -1, 1, -2, 2) if np.isfinite(logs).all() else ():
            family = cls(power, anchor, unit)
            misfit = family._terms(offsets) @ family._fit @ logs[:3] - logs
            if np.abs(misfit).max() < 1e-11 * (1 + np.abs(logs).max()):
                return family
        return None

    def _curve(self, offset: float) -> float:
        return math.exp(min(self.power * offset, 700)) if self.power else offset * offset

    def _terms(self, offsets: np.ndarray) -> np.ndarray:
        return np.array([[1, offset, self._curve(offset)] for offset in offsets])

    def draw(
        self, log_density: LogDensity, current: float, rng: np.random.Generator
    ) -> tuple[float, float]:
        """The parameter's next value, and the probability with which the draw was accepted."""
        anchor, unit = self.anchor, self.unit
        *probes, here = log_density(
            np.array([anchor - unit / 2, anchor, anchor + unit / 2, current])
        ).tolist()
        if not math.isfinite(sum(probes)):
            return current, 0.0
        _, b, c = (self._fit @ probes).tolist()
        if not c < 0 or (self.power and not b / self.power > 0):
            return current, 0.0
        if self.power:
            offset = math.log(max(rng.gamma(b / self.power) / -c, 1e-300)) / self.power
        else:
            offset = -b / (2 * c) + rng.standard_normal() / math.sqrt(-2 * c)
        old, new = (current - anchor) / unit, anchor + unit * offset
        proposal_ratio = b * (offset - old) + c * (self._curve(offset) - self._curve(old))
        log_ratio = float(log_density(np.array([new]))[0]) - here - proposal_ratio
        acceptance = math.exp(min(log_ratio, 0.0))
        return (new if rng.random() < acceptance else current), acceptance
