"""The draw of one path given its parameters, by CPF-AS, and the choice of its settings."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_pgas.mcmc.core.roles import StateSpace
from pymc_pgas.mcmc.core.starts import is_flat
from pymc_pgas.mcmc.core.update import Chain, Update
from pymc_pgas.mcmc.core.warmup import FEWEST_DRAWS, Window
from pymc_pgas.mcmc.volatility.guide.chain import CENTRE
from pymc_pgas.mcmc.volatility.guide.fitting import FEWEST_FOR_A_FIT, FittedGuide
from pymc_pgas.mcmc.volatility.guide.polynomials import quickest_guide
from pymc_pgas.mcmc.volatility.modes import split_state
from pymc_pgas.mcmc.volatility.particle_filter import WIDE, Settings, new_particles, sweep
from pymc_pgas.numerics.density import BLOCK
from pymc_pgas.numerics.vector import WIDTH
from pymc_pgas.structure.errors import UnsupportedModelError

#: The paper's filter: proposals from the prior, and resampling at every time.
PAPER = Settings(conditional=True, sharpness=0.0, stride=1, threshold=np.inf)
BOOTSTRAP, WIDENED, GUIDED = range(3)
#: The three kinds' sharpness where the sites hold the transitions too, and so must stay narrow.
NO_PRIOR = 0.4, 0.8, 1.0
#: Polynomial sites are poor far out in the tails of θ, so one sweep in this many fits its own.
REFIT = 23
#: A state is slow if it moves in less than this share of at least so many sweeps.
_SLOW, _ENOUGH = 0.02, 100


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

    @property
    def name(self) -> str:
        kind = "guided" if self.guided else "bootstrap"
        return f"CPF-AS ({kind}, {self.number} particles)"

    def start(self, values: np.ndarray, chain: Chain) -> None:
        series = self.space.series
        self.fitted = FittedGuide(self.space.program)
        self.quick = self.fitted.guide
        self.particles = new_particles(self.number, series.length)
        sharpness = NO_PRIOR
        if series.has_gaussian_steps:
            # A first state with a law of its own needs some guide, even in the bootstrap filter.
            sharpness = 0.0 if series.is_linear else WIDE / 3, WIDE, 1.0
        guided = [Settings(True, k, 2, 0.7, k == 1 and self.number <= WIDTH) for k in sharpness]
        self.settings = guided if self.guided else [PAPER]
        self.widen_every, self.bootstrap_every = 3, 7
        #: How often each state has moved, in so many sweeps since the last change of settings.
        self.updates, self.sweeps = np.zeros(series.length), 0
        self._count, self._keeping = 0, False
        self._restart_records()
        if is_flat(values[self.fitted.path]):
            self.fitted.fit_and_draw(values, chain.rng)
        elif self.guided:
            self.fitted.fit(values)

    def step(self, values: np.ndarray, chain: Chain) -> None:
        fitted = self.fitted
        if not (chain.tuning or self._keeping):
            self._keeping = True
            self._forget_updates()
        self._count += 1
        self.sweeps += 1
        kind = GUIDED if self._count % self.widen_every else WIDENED
        if not (self.guided and fitted.sharpness and self._count % self.bootstrap_every):
            kind = BOOTSTRAP
        guide, settings = self.quick if self._count % REFIT else fitted.guide, self.settings[kind]
        moved, resamplings = sweep.unchecked(
            fitted.density, guide, self.particles, settings, values, chain.stream, self.updates
        )
        chain.reports["resamplings"].append(resamplings)
        if chain.tuning and self.guided:
            self._thetas.append(values[fitted.density.coordinates])
            self._records[kind].append((moved, resamplings))
            self._total += values[fitted.path]

    def adapt(self, values: np.ndarray, chain: Chain, window: Window) -> None:
        if len(self._thetas) >= FEWEST_FOR_A_FIT:
            self._refit(values)

    def _forget_updates(self) -> None:
        self.updates[:], self.sweeps = 0, 0

    def _restart_records(self) -> None:
        self._thetas: list[np.ndarray] = []
        self._total = np.zeros(self.space.series.length)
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
        sticky = self.updates.min() < 0.3 * self.sweeps or spells[GUIDED] < 80
        self.widen_every = 3 if sticky else 9
        poor = spells[GUIDED] < 10
        self.bootstrap_every = 2 if rates[GUIDED] < rates[BOOTSTRAP] else 4 if poor else 50

        centre, thetas = values.copy(), np.array(self._thetas)
        centre[self.space.program.coordinates] = thetas.mean(axis=0)
        self.fitted.fit(centre)
        if self.space.program.last_given >= 0 and len(thetas) >= FEWEST_DRAWS:
            # That fit was to one draw of what other updates move, whose residuals may be unusual.
            gaps = self._total / len(thetas) - self.fitted.guide.nodes[:, CENTRE]
            self.fitted.guide.nodes[:, CENTRE] += gaps - gaps.mean()
        # Resampling confines a site's error to its own stretch of time.
        self.quick = quickest_guide(self.fitted, values, thetas, tolerance=0.3 + length / 500)
        self._restart_records()
        self._forget_updates()

    def review(self, values: np.ndarray, chain: Chain) -> Iterator[str]:
        label, worst = self.space.series.label, int(np.argmin(self.updates))
        advice = f"Sample with step=pgas.steps(particles={4 * self.particles.number})"
        if (split := split_state(self.fitted.density, values)) is not None:
            raise UnsupportedModelError(
                f"The likelihood allows {label!r} two separate values, as at index {split}. Chains "
                "seldom cross between such modes, so the draws would miss one. Rewrite the model "
                "so that the data identify the path, as with exp(x) for x**2."
            )
        slow = np.count_nonzero(self.updates < _SLOW * self.sweeps)
        if slow and self.sweeps >= _ENOUGH and self.space.series.name not in chain.redrawn:
            remedy = (
                f"{advice}, and check the data there: an outlier may call for Student-t errors."
            )
            if not self.updates[worst]:
                raise UnsupportedModelError(
                    f"The state of {label!r} at index {worst} was stuck in all {self.sweeps:,} "
                    f"sweeps, so the draws are not of the posterior. {remedy}"
                )
            yield (
                f"{slow:,} of the states of {label!r} mix slowly: the one at index {worst} moved "
                f"in {self.updates[worst]:.0f} of {self.sweeps:,} sweeps. {remedy}"
            )
        if self.guided and not self.fitted.sharpness:
            yield (
                f"The Gaussian guide for {label!r} could not be fitted, so the bootstrap filter "
                f"was used. The draws are exact, but may mix slowly: check their ESS. {advice}, or "
                "draw more. A likelihood with a hard bound on the path has this effect."
            )
