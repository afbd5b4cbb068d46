"""Runs the particle filter on a model at given parameters, outside `pm.sample`."""

import numpy as np

from pymc_pgas.graph.plan import Plan, StateSpace
from pymc_pgas.kernels.filter import WIDE, Settings, advance, new_particles, sweep
from pymc_pgas.kernels.fitting import FittedGuide
from pymc_pgas.kernels.guide import build_chain
from pymc_pgas.kernels.random import new_stream
from pymc_pgas.kernels.vector import WIDTH


class ForwardFilter:
    """The unconditional bootstrap filter for one path, a time at a time.

    It is not guided, since a guide looks at later data. `values` is the flat point, of which the
    path's own entries are ignored. The arrays are views that each time overwrites.
    """

    _SETTINGS = Settings(conditional=False, sharpness=0.0, stride=1, threshold=0.7)

    def __init__(
        self, space: StateSpace, values: np.ndarray, particles: int, rng: np.random.Generator
    ) -> None:
        self._space, self._values, self._stream = space, values, new_stream(rng)
        self._fitted = fitted = FittedGuide(space.program.density(), varies=False)
        fitted.set_lanes(values)
        build_chain(fitted.density, fitted.guide, values, 0.0)
        self._particles = cloud = new_particles(particles, 0)
        #: Each particle's last two states, and weights whose mean is the likelihood so far.
        self.previous, self.current, self.log_weights = (
            array.reshape(-1)[:particles]
            for array in (cloud.previous, cloud.current, cloud.log_weights)
        )

    def advance(self, t: int) -> None:
        """Take in the terms whose latest state is x_t. Fill the arrays first to resume at t > 0."""
        density, guide = self._fitted.density, self._fitted.guide
        advance(
            density, guide, self._particles, self._SETTINGS, self._values, self._stream, t, t + 1
        )


class Smoother:
    """Draws the paths given the parameters, by guided CPF-AS from a draw of the guide."""

    def __init__(self, plan: Plan, rng: np.random.Generator) -> None:
        self._plan, self._rng, self._stream = plan, rng, new_stream(rng)
        self._guides = [space.program.guide() for space in plan.spaces]
        length = max(space.series.length for space in plan.spaces)
        self._particles, self._updates = new_particles(WIDTH, length), np.zeros(length)
        self._last: list[np.ndarray] = []

    def draw(self, values: np.ndarray, sweeps: int = 6) -> None:
        """Write paths into the flat point. Each sweep leaves a small share of the start's error."""
        if self._last and len(self._guides) > 1:
            # Paths that share a likelihood trade off slowly, so they go on from the last draw.
            for fitted, path in zip(self._guides, self._last, strict=True):
                values[fitted.path] = path
        else:
            self._start(values)
        for iteration in range(1, sweeps * len(self._guides[:4]) + 1):
            for fitted in self._guides:
                sharpness = fitted.sharpness * (WIDE if iteration % 3 == 2 else 1.0)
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
        self._last = [values[fitted.path].copy() for fitted in self._guides]

    def _start(self, values: np.ndarray) -> None:
        for _ in range(1 if len(self._guides) == 1 else 30):
            for fitted in self._guides:
                if not (self._last and fitted.works):
                    fitted.fit(values)
                fitted.draw(values, self._rng.standard_normal(fitted.density.length))
