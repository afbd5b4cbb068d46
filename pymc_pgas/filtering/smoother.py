"""Draws a model's paths at given parameters, outside `pm.sample`."""

import numpy as np

from pymc_pgas.mcmc.core.update import warm_up
from pymc_pgas.mcmc.gaussian.choice import choose_scales
from pymc_pgas.mcmc.plan import Plan
from pymc_pgas.mcmc.volatility.guide.fitting import FittedGuide
from pymc_pgas.mcmc.volatility.particle_filter import WIDE, Settings, new_particles, sweep
from pymc_pgas.numerics.random import new_stream
from pymc_pgas.numerics.vector import WIDTH
from pymc_pgas.structure.gaussian.blocks import Block

_TUNING = 200


class Smoother:
    """Draws the paths given the parameters, by guided CPF-AS from a draw of the guide.

    A block of Gaussian `states` is drawn with them, and so are regimes, as the sampler does it.
    """

    def __init__(self, plan: Plan, states: Block | None, rng: np.random.Generator) -> None:
        self._plan, self._rng, self._stream = plan, rng, new_stream(rng)
        self._guides = [FittedGuide(space.program) for space in plan.spaces]
        length = max(series.length for series in plan.series)
        self._particles, self._updates = new_particles(WIDTH, length), np.zeros(length)
        self._last: np.ndarray | None = None
        self._latent, blocks = plan.reading.entries(plan.paths), list(plan.gaussian.banded)
        if states:
            blocks = [states, *(b for b in blocks if b.names[0] not in states.names)]
            self._latent = np.union1d(self._latent, states.entries)
        self._gaussians = []
        for block in blocks:
            paths = [n for n in plan.paths if n not in (*block.names, *plan.reading.regimes)]
            scales = choose_scales(plan.reading, block, np.zeros(0, int), paths)
            self._gaussians.append(plan.gaussian.update(block, scales))

    def draw(self, values: np.ndarray, sweeps: int = 6) -> None:
        """Write paths into the flat point. Each sweep leaves a small share of the start's error."""
        if self._last is not None and (len(self._guides) > 1 or self._runs):
            # Paths that share a likelihood trade off slowly, so they go on from the last draw.
            values[self._latent] = self._last
        else:
            self._start(values)
        exact = len(self._plan.series) == len(self._plan.reading.regimes) == len(self._runs) == 1
        for iteration in range(1, 2 if exact else sweeps * len(self._plan.series[:4]) + 1):
            for run in self._runs:
                run.step(values)
            wide = iteration % 3 == 2
            for fitted in self._guides:
                sharpness = fitted.sharpness * (WIDE if wide and not fitted.stand_in else 1.0)
                settings = Settings(conditional=True, sharpness=sharpness, stride=4, threshold=0.8)
                sweep(
                    fitted.density,
                    fitted.guide,
                    self._particles,
                    settings,
                    values,
                    self._stream,
                    self._updates,
                )
        self._last = values[self._latent]

    def _start(self, values: np.ndarray) -> None:
        self._runs = [warm_up(update, values, self._rng, _TUNING) for update in self._gaussians]
        for _ in range(1 if len(self._guides) == 1 else 30):
            for fitted in self._guides:
                if self._last is None or fitted.stand_in or self._plan.mirrored or not fitted.works:
                    fitted.fit(values)
                fitted.draw(values, self._rng.standard_normal(fitted.density.length))
        self._runs += [
            warm_up(each, values, self._rng, _TUNING) for each in self._plan.regimes.draws()
        ]
