"""Updates of a covariance matrix that is too large for the joint move."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import CholeskyCovPacked
from pymc.model.core import ValueGradFunction

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.roles import Roles
from pymc_pgas.inference.updates.base import Report, Statistic, Update


class CovarianceUpdate(Update):
    """NUTS given the path, and then a move that scales the covariance up as the path shifts down.

    PyMC's own NUTS step would factor exp(x_t) Σ at every time. This one runs on the density as it
    was read, which factors Σ once and has any gaps integrated out.
    """

    statistics: ClassVar[Mapping[str, Statistic]] = {"diverging": Statistic(bool, any)}
    needs_tuning = True

    def __init__(self, model: pm.Model, roles: Roles, names: list[str]) -> None:
        self._programs = [space.program for space in roles.spaces]
        self._model, self._reading, reading = model, roles.reading, roles.reading
        self._vars = [reading.variables[name] for name in names]
        self.entries = reading.entries(names)
        parts = [part for factor in reading.factors for part in factor.parts]
        others = {
            v: reading.example[v.name] for v in reading.variables.values() if v not in self._vars
        }
        self._density = ValueGradFunction(
            [pt.add(*(part.sum() for part in parts))],
            self._vars,
            others,
            model=model,
            initial_point=reading.example,
            ravel_inputs=True,
            on_unused_input="ignore",
        )
        self._log_density(reading.flatten(reading.example, opaque=False))  # compiles before a fork

        # A packed Cholesky factor holds the logs of its diagonal, and the rest as they are.
        self._path = reading.entries(roles.paths[:1])
        self._diagonal = self._rest = self.entries[:0]
        for name in names if len(roles.spaces) == 1 else []:
            if isinstance(model.rvs_to_transforms[model[name]], CholeskyCovPacked):
                packed = reading.entries([name])
                self._diagonal = packed[
                    np.cumsum(np.arange(1, int(np.sqrt(2 * len(packed))) + 1)) - 1
                ]
                self._rest = np.setdiff1d(packed, self._diagonal)

    @property
    def programs(self) -> list[Program]:
        return self._programs

    def __getstate__(self) -> dict[str, Any]:
        # Its density is slow to compile, and holds no address.
        return {name: value for name, value in vars(self).items() if name != "_nuts"}

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        self._rng, self._scale, self._moves = rng, 0.3, 5
        self._nuts = pm.NUTS(
            self._vars,
            model=self._model,
            logp_dlogp_func=self._density,
            initial_point=self._point(values),
            rng=rng.spawn(1)[0],
        )

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> Report:
        # NUTS tunes itself as it moves, and the shift does likewise.
        self._nuts.tune = tuning
        with np.errstate(all="ignore"):  # A trajectory that overflows is reported as diverging.
            point, [statistics] = self._nuts.step(self._point(values))
        values[self.entries] = np.concatenate([point[v.name] for v in self._vars], axis=None)
        if len(self._diagonal):
            self._shift_level(values, tuning)
        return {"diverging": statistics["diverging"]}

    def _shift_level(self, values: np.ndarray, tuning: bool) -> None:
        """Σ exp(δ) and x - δ leave the likelihood as it is, so only their priors resist."""
        current = self._log_density(values)
        for _ in range(5):
            shift, trial = self._scale * self._rng.standard_normal(), values.copy()
            trial[self._path] -= shift
            trial[self._diagonal] += shift / 2
            trial[self._rest] *= np.exp(shift / 2)
            proposed = self._log_density(trial)
            log_ratio = proposed - current + len(self._rest) * shift / 2
            acceptance = np.exp(min(log_ratio, 0)) if np.isfinite(log_ratio) else 0.0
            if self._rng.random() < acceptance:
                values[:], current = trial, proposed
            if tuning:
                self._moves += 1
                self._scale *= np.exp(self._moves**-0.6 * (acceptance - 0.44))

    def _point(self, values: np.ndarray) -> dict[str, Any]:
        return self._reading.unflatten(values.copy(), self._reading.variables)

    def _log_density(self, values: np.ndarray) -> float:
        self._density.set_extra_values(self._point(values))
        return float(self._density(values[self.entries].astype(self._density.dtype))[0])
