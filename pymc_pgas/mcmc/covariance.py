"""Moves a covariance matrix that is too large for the joint proposal."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import CholeskyCovPacked
from pymc.model.core import ValueGradFunction

from pymc_pgas.mcmc.core.roles import Roles
from pymc_pgas.mcmc.core.rule import Draft, Rule
from pymc_pgas.mcmc.core.update import NOTHING, Chain, Statistic, Update
from pymc_pgas.mcmc.core.warmup import StepSize

_SHIFTS = 5  # in each draw


class CovarianceRule(Rule):
    """It takes the parameters of multivariate normal rows that no earlier rule wants."""

    def __init__(self, roles: Roles, model: pm.Model) -> None:
        super().__init__(roles, model)
        reading, wanted = roles.reading, roles.parameters
        rows = reading.inputs_of([p for f in reading.factors if f.rewritten for p in f.parts])
        self._names = [name for name in roles.static if name in rows and name not in wanted]
        roles.take(self._names, "covariance")

    def for_parameters(self, draft: Draft) -> Iterator[Update]:
        if names := [name for name in self._names if name in draft.task.names]:
            owns = self.roles.reading.entries(names)
            yield CovarianceUpdate(draft.model, self.roles, names, owns=owns)


@dataclass(eq=False)
class CovarianceUpdate(Update):
    """NUTS given the path, and then a move that scales the covariance up as the path shifts down.

    PyMC's own NUTS step would factor exp(x_t) Σ at every time. This one runs on the density as it
    was read, which factors Σ once and has any gaps integrated out.
    """

    model: pm.Model
    roles: Roles
    names: list[str]

    name = "NUTS given the paths"
    statistics: ClassVar[Mapping[str, Statistic]] = {"diverging": Statistic(bool, any)}

    @property
    def moves(self) -> np.ndarray:
        return np.append(self.owns, self._shifted()[0])

    @property
    def draws(self) -> np.ndarray:
        return np.arange(self.roles.reading.size, self.roles.reading.length)

    def _shifted(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The path; and of a packed Cholesky factor, the logs of its diagonal and the rest."""
        reading, model = self.roles.reading, self.model
        for name in self.names if len(self.roles.spaces) == 1 else []:
            if isinstance(model.rvs_to_transforms[model[name]], CholeskyCovPacked):
                packed = reading.entries([name])
                diagonal = packed[np.cumsum(np.arange(1, int(np.sqrt(2 * len(packed))) + 1)) - 1]
                return self.roles.spaces[0].series.entries, diagonal, np.setdiff1d(packed, diagonal)
        return NOTHING, NOTHING, NOTHING

    def load(self) -> None:
        self._vars = [self.roles.reading.variables[name] for name in self.names]
        key = CovarianceUpdate, *self.names
        self._density = self.roles.once(key, self._compile, shareable=False)

    def _compile(self) -> ValueGradFunction:
        reading = self.roles.reading
        parts = [part for factor in reading.factors for part in factor.parts]
        others = [var for var in reading.variables.values() if var not in self._vars]
        self._density = ValueGradFunction(
            [pt.add(*(part.sum() for part in parts))],
            self._vars,
            {var: reading.example[var.name] for var in others},
            model=self.model,
            initial_point=reading.example,
            ravel_inputs=True,
            on_unused_input="ignore",
        )
        # Numba compiles at the first call.
        self._log_density(reading.flatten(reading.example, opaque=False))
        return self._density

    def start(self, values: np.ndarray, chain: Chain) -> None:
        self.load()
        self._path, self._diagonal, self._rest = self._shifted()
        self._scale = StepSize(0.3, target=0.44)
        self._nuts = pm.NUTS(
            self._vars,
            model=self.model,
            logp_dlogp_func=self._density,
            initial_point=self._point(values),
            rng=chain.rng.spawn(1)[0],
        )

    def step(self, values: np.ndarray, chain: Chain) -> None:
        self._nuts.tune = chain.tuning
        with np.errstate(all="ignore"):  # A trajectory that overflows is reported as diverging.
            point, [statistics] = self._nuts.step(self._point(values))
        chain.reports["diverging"].append(statistics["diverging"])
        values[self.owns] = np.concatenate([point[v.name] for v in self._vars], axis=None)
        if len(self._diagonal):
            self._shift_level(values, chain)
        values[:] = self.roles.reading.renewed(values)

    def _shift_level(self, values: np.ndarray, chain: Chain) -> None:
        """Σ exp(δ) and x - δ leave the likelihood as it is, so only their priors resist."""
        current = self._log_density(values)
        for _ in range(_SHIFTS):
            shift, trial = self._scale.value * chain.rng.standard_normal(), values.copy()
            trial[self._path] -= shift
            trial[self._diagonal] += shift / 2
            trial[self._rest] *= np.exp(shift / 2)
            proposed = self._log_density(trial)
            log_ratio = proposed - current + len(self._rest) * shift / 2
            acceptance = np.exp(min(log_ratio, 0)) if np.isfinite(log_ratio) else 0.0
            if chain.rng.random() < acceptance:
                values[:], current = trial, proposed
            if chain.tuning:
                self._scale.learn(acceptance)

    def _point(self, values: np.ndarray) -> dict[str, Any]:
        return self.roles.reading.unflatten(values.copy(), self.roles.reading.variables)

    def _log_density(self, values: np.ndarray) -> float:
        self._density.set_extra_values(self._point(values))
        return float(self._density(values[self.owns].astype(self._density.dtype))[0])
