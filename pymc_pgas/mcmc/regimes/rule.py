"""Gives each chain of regimes its parameters, and the path that it is drawn with."""

import contextlib
from collections.abc import Iterator
from functools import partial

import numpy as np
import pymc as pm

from pymc_pgas.compiler.verification import verify_sums
from pymc_pgas.mcmc.core.roles import MOST_JOINT, Roles
from pymc_pgas.mcmc.core.rule import Draft, Rule
from pymc_pgas.mcmc.core.starts import trial_point
from pymc_pgas.mcmc.core.update import NOTHING, Update
from pymc_pgas.mcmc.regimes.density import HiddenMarkov, RegimeDensity
from pymc_pgas.mcmc.regimes.pool import Pool
from pymc_pgas.mcmc.regimes.updates import PooledDraw, PooledMove, RegimeDraw, SummedMove
from pymc_pgas.numerics.random import new_stream
from pymc_pgas.numerics.vector import WIDTH
from pymc_pgas.structure.density.expressions import among, entries_of
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.reading.series import Series

#: The draws between sweeps of a path that moves with its parameters.
_SWEEP_PERIOD = 3


class RegimeRule(Rule):
    def __init__(self, roles: Roles, model: pm.Model) -> None:
        super().__init__(roles, model)
        reading, free = roles.reading, roles.free
        #: For each chain, the parameters that share a term with it, and the density of its draw.
        self._parameters: list[np.ndarray] = []
        self.densities: list[RegimeDensity] = []
        for regimes in (series for series in roles.series if series.regimes):
            _check_tables(roles, regimes)
            terms = reading.rows_reading(regimes.entries).values()
            read = entries_of([term.expression for term in terms])
            roles.want(among(read, free), max(MOST_JOINT, regimes.regimes**2))
            self._parameters.append(among(read, free))
            self.densities.append(self._with_a_path(regimes, read))

    def for_parameters(self, draft: Draft) -> Iterator[Update]:
        for density, parameters in zip(self.densities, self._parameters, strict=True):
            own, regimes, path = draft.unclaimed(parameters), density.regimes, density.path
            for theta in np.array_split(own, -(-len(own) // MOST_JOINT)) if len(own) else ():
                yield SummedMove(self._density(regimes, theta), owns=theta)
            if not (draft.guided and len(theta := among(parameters, draft.entries))):
                continue
            draft.watch(theta)
            # Indicators that last only a day do not hold the parameters back.
            if path and self.roles.reading.remembers(regimes.name):
                draft.sweep_periods |= dict.fromkeys([regimes.name, path.name], _SWEEP_PERIOD)
                yield PooledMove(self._density(regimes, theta[:MOST_JOINT], path))

    def for_paths(self, draft: Draft) -> Iterator[Update]:
        return (each for each in self.draws() if each.compiled.regimes.name in draft.task.names)

    def draws(self) -> list[RegimeDraw]:
        """New updates that draw every chain, given the parameters."""
        return [
            (PooledDraw if each.path else RegimeDraw)(each, owns=each.regimes.entries)
            for each in self.densities
        ]

    def _with_a_path(self, regimes: Series, read: np.ndarray) -> RegimeDensity:
        """A path whose law reads the regimes gives them away, so it must be drawn with them."""
        reading = self.roles.reading
        met = [s for s in self.roles.series if not s.regimes and len(among(read, s.entries))]
        terms = reading.rows_reading(regimes.entries).values()
        driven = [s for s in met if any(t.name == s.name and s.latest(t).max() >= 0 for t in terms)]
        if len(paths := driven or met) == 1:
            with contextlib.suppress(NotImplementedError):
                return self._density(regimes, NOTHING, paths[0])
        if driven:
            raise UnsupportedModelError(
                f"The regimes {regimes.name!r} switch the dynamics of "
                f"{' and '.join(repr(each.label) for each in driven)}, which would hold them "
                "still. They can be drawn together with only one path, of order one. Declare the "
                "paths without the regimes, and let those enter afterwards, as in mu[s] + x."
            )
        return self._density(regimes, NOTHING)

    def _density(
        self, regimes: Series, theta: np.ndarray, path: Series | None = None
    ) -> RegimeDensity:
        key = RegimeDensity, regimes.start, theta.tobytes(), bool(path)
        return self.roles.once(key, partial(self._verified, regimes, theta, path))

    def _verified(
        self, regimes: Series, theta: np.ndarray, path: Series | None = None
    ) -> RegimeDensity:
        """Compared with PyMC's density, at some of its own draws."""
        reading, rng = self.roles.reading, np.random.default_rng(0)
        hidden = HiddenMarkov(compiled := RegimeDensity(reading, regimes, theta, path))
        start, stream, points = trial_point(reading), new_stream(rng), []
        for _ in range(3):
            values = start.copy()
            values[theta] += 0.3 * rng.standard_normal(len(theta))
            if path:
                pool = Pool(values[path.entries], np.full(path.length, 0.1))
                hidden.set_pool(*pool.nodes(WIDTH, rng.random(path.length)))
            if np.isfinite(total := hidden.draw(values, stream)):
                points.append((total, values))
        verify_sums(reading, [regimes.name], points)
        return compiled


def _check_tables(roles: Roles, regimes: Series) -> None:
    """The compiled density would take a regime that lies beyond a table for an impossible one."""
    values = trial_point(roles.reading)
    values[regimes.entries] = regimes.regimes - 1
    try:
        roles.reading.log_densities(values)
    except IndexError as error:
        raise UnsupportedModelError(
            f"{regimes.name!r} has {regimes.regimes} regimes, and something that it indexes has "
            f"too few entries: {error}."
        ) from None
