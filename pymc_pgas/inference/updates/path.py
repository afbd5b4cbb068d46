"""One chain's updates of one path by CPF-AS, and their tuning."""

from dataclasses import dataclass

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.roles import StateSpace
from pymc_pgas.inference.starts import draw_path, is_flat
from pymc_pgas.inference.updates.base import Report, Update, is_checkpoint
from pymc_pgas.kernels.particles.density import BLOCK
from pymc_pgas.kernels.particles.filter import WIDE, Settings, new_particles, sweep
from pymc_pgas.kernels.particles.modes import split_state
from pymc_pgas.kernels.proposals.site_polynomials import quickest_guide

#: The paper's filter: proposals from the prior, and resampling at every time.
PAPER = Settings(conditional=True, sharpness=0.0, stride=1, threshold=np.inf)
BOOTSTRAP, WIDENED, GUIDED = range(3)
#: The three kinds' sharpness where the sites hold the transitions too, and so must stay narrow.
NO_PRIOR = 0.4, 0.8, 1.0
#: Polynomial sites are poor far out in the tails of θ, so one sweep in this many fits its own.
REFIT = 23


@dataclass(eq=False)
class PathUpdate(Update):
    """Guided sweeps, with a wider guide now and then, and seldom the bootstrap filter.

    The guide's tails are lighter than the posterior's, so a state far out in them is slow to leave.
    A widened guide frees it, and runs more often the worse the guide fits. The bootstrap filter
    owes nothing to the guide, and runs often if that is poor, as where a state has two modes.
    """

    space: StateSpace
    number: int  # of particles
    guided: bool
    wary: bool = False  # whether to treat the guide as poor, however it fares

    @property
    def programs(self) -> list[Program]:
        return [self.space.program]

    def start(self, values: np.ndarray, rng: np.random.Generator, relocate: bool) -> None:
        space, guided = self.space, self.guided
        self.fitted = space.program.guide()
        self.quick = self.fitted.guide
        self.particles = new_particles(self.number, space.series.length)
        sharpness = (
            NO_PRIOR if space.series.known > 1 else (WIDE / 3 * space.series.known, WIDE, 1.0)
        )
        self.settings = [Settings(True, k, 2, 0.8) for k in sharpness] if guided else [PAPER]
        self.widen_every, self.bootstrap_every = 3, 7
        self.updates, self.sweeps = np.zeros(space.series.length), 0
        self._iteration, self._keeping = 0, False
        self._restart_records()
        if is_flat(values[self.fitted.path]):
            draw_path(self.fitted, values, rng)
        elif self.guided:
            self.fitted.fit(values)

    def step(self, values: np.ndarray, stream: np.ndarray, tuning: bool) -> Report:
        fitted = self.fitted
        if not (tuning or self._keeping):
            self._keeping = True
            self._forget_updates()
        self._iteration += 1
        self.sweeps += 1
        kind = GUIDED if self._iteration % self.widen_every else WIDENED
        if not (self.guided and fitted.sharpness and self._iteration % self.bootstrap_every):
            kind = BOOTSTRAP
        settings = self.settings[kind]
        guide = self.quick if self._iteration % REFIT else fitted.guide
        counts = sweep.unchecked(
            fitted.density, guide, self.particles, settings, values, stream, self.updates
        )
        self._last = kind, counts
        return {"update_rate": (counts[0], fitted.density.length), "resamplings": counts[1]}

    def tune(self, values: np.ndarray) -> None:
        if self.guided:
            kind, counts = self._last
            self._thetas.append(values[self.fitted.density.coordinates])
            self._records[kind].append(counts)
            if is_checkpoint(self._iteration):
                self._refit(values)

    def _forget_updates(self) -> None:
        self.updates[:], self.sweeps = 0, 0

    def _restart_records(self) -> None:
        self._thetas: list[np.ndarray] = []
        self._records: list[list[tuple[int, int]]] = [[], [], []]

    def _refit(self, values: np.ndarray) -> None:
        length, rates, spells = self.space.series.length, np.zeros(3), np.zeros(3)
        for kind, records in enumerate(self._records):
            if records:
                moved, resamplings = np.mean(records, axis=0)
                spells[kind] = length / (resamplings + 1)
                # Look at the weights about twice between one resampling and the next.
                stride = np.clip(spells[kind] / 2.5, 1, BLOCK)
                self.settings[kind] = self.settings[kind]._replace(stride=int(stride))
                rates[kind] = moved / length
        sticky = self.wary or self.updates.min() < 0.3 * self.sweeps or spells[GUIDED] < 80
        self.widen_every = 3 if sticky else 9
        poor = self.wary or spells[GUIDED] < 10
        self.bootstrap_every = 2 if rates[GUIDED] < rates[BOOTSTRAP] else 4 if poor else 50

        centre, thetas = values.copy(), np.array(self._thetas)
        centre[self.space.program.coordinates] = thetas.mean(axis=0)
        self.fitted.fit(centre)
        # Resampling confines a site's error to its own stretch of time.
        self.quick = quickest_guide(self.fitted, values, thetas, tolerance=0.3 + length / 500)
        self._restart_records()
        self._forget_updates()

    def complaint(self, values: np.ndarray) -> str | None:
        label, number = self.space.series.label, self.particles.number
        advice = f"Sample with step=pgas.steps(particles={4 * number})"
        if (split := split_state(self.fitted.density, values)) is not None:
            return (
                f"The likelihood allows {label!r} two separate values, as at index {split}. Chains "
                "seldom cross between such modes, so the draws may miss one even if R-hat is good. "
                "Rewrite the model so that the data identify the path, as with exp(x) for x**2."
            )
        stuck = np.flatnonzero(self.updates < 0.02 * self.sweeps)
        if len(stuck) and self.sweeps >= 50:
            worst = int(np.argmin(self.updates))
            return (
                f"{len(stuck):,} of the states of {label!r} were stuck: the one at index {worst} "
                f"moved in {self.updates[worst]:.0f} of {self.sweeps:,} draws. {advice}, and check "
                "the data there: an outlier may call for Student-t errors."
            )
        if self.guided and not self.fitted.sharpness:
            return (
                f"The Gaussian guide for {label!r} could not be fitted, so the bootstrap filter "
                f"was used. The draws are exact, but may mix slowly: check their ESS. {advice}, or "
                "draw more. A likelihood with a hard bound on the path has this effect."
            )
        return None
