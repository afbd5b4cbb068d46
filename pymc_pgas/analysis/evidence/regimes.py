"""Takes discrete paths out of p(y, θ): a chain by summing, and daily indicators by sampling."""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np

from pymc_pgas.analysis.evidence.errors import refusal
from pymc_pgas.analysis.evidence.likelihoods import Likelihood, whole_density
from pymc_pgas.filtering.smoother import Smoother
from pymc_pgas.mcmc.metropolis.conditional import ConditionalDensity
from pymc_pgas.mcmc.metropolis.laplace import find_mode
from pymc_pgas.mcmc.plan import Plan
from pymc_pgas.mcmc.regimes.density import HiddenMarkov, RegimeDensity
from pymc_pgas.mcmc.regimes.pool import Pool
from pymc_pgas.numerics.random import new_stream
from pymc_pgas.numerics.vector import WIDTH
from pymc_pgas.structure.density.numeric import Total
from pymc_pgas.structure.density.rows import rows_without
from pymc_pgas.structure.reading import Reading

#: A mode whose density is lower by this much, in logs, holds too little mass to matter.
_NEGLIGIBLE = 4
_BORROWED = 30  # draws
#: The share of a proposal's draws that are from this power of the frequencies.
_DEFENSIVE, _FLATTER = 0.2, 0.75


class Switching(Likelihood):
    """It is exact without a path. `points` are flat, and have their θ from the posterior."""

    growth = 2

    def __init__(
        self, plan: Plan, theta: np.ndarray, points: Sequence[np.ndarray], rng: np.random.Generator
    ) -> None:
        reading, self._compiled, self._rng = plan.reading, plan.regimes.densities[0], rng
        path, smoother = self._compiled.path, Smoother(plan, None, rng)
        if len(plan.series) > 1 + bool(path):
            raise refusal(
                f"its paths, {plan.paths}, are more than a chain and a path that it meets"
            )
        drawn = [values.copy() for values in points[: 50 if path else 1]]
        for values in drawn:
            smoother.draw(values)
        if path:
            states = np.array([values[path.entries] for values in drawn])
            self._pool = Pool.of(states.mean(axis=0), states.var(axis=0))
        self._filters: dict[int, HiddenMarkov] = {}
        cases = len(self._ready(1).trellis.tables)
        self.work = cases * self._compiled.length * (4 * WIDTH**2 if path else 100)

        states = self._compiled.states
        self._rest = Total([part for t in reading.terms if (part := rows_without(t, states))])
        total = self._ready(1).draw(values := drawn[-1].copy(), new_stream(rng))
        self._constant = whole_density(reading, values) - self._rest(values) - total
        self._constant -= self._log_mass(plan, points)
        self._refuse_other_labels(plan, theta, drawn[-1], points)

    def __call__(self, values: np.ndarray, effort: int) -> float:
        if not np.isfinite(rest := self._rest(values)):
            return -np.inf
        return self._constant + rest + self._ready(effort).log_density(values)

    def _ready(self, effort: int) -> HiddenMarkov:
        """A filter, with fresh nodes if there is a path."""
        count, path = 2 * WIDTH * effort, self._compiled.path
        if count not in self._filters:
            self._filters[count] = HiddenMarkov(self._compiled, count)
        if path:
            self._filters[count].set_pool(*self._pool.nodes(count, self._rng.random(path.length)))
        return self._filters[count]

    def _log_mass(self, plan: Plan, points: Sequence[np.ndarray]) -> float:
        """That of the regimes' own law, which is not one if a potential weighs a distribution."""
        regimes = self._compiled.regimes
        if len(plan.reading.paths[regimes.name].sources) == 1:
            return 0.0
        law = HiddenMarkov(RegimeDensity(plan.reading, regimes, only=regimes.name))
        masses = [law.log_density(values) for values in points[:10]]
        if not np.ptp(masses) < 1e-3:
            raise refusal(
                f"the potential on {regimes.name!r} has a mass that depends on the parameters",
                "Declare the regimes with pgas.MarkovChain.",
            )
        return masses[0]

    def _refuse_other_labels(
        self, plan: Plan, theta: np.ndarray, drawn: np.ndarray, points: Sequence[np.ndarray]
    ) -> None:
        """Let two regimes of a draw trade labels, and see whether any θ then does about as well."""
        regimes, own = self._compiled.regimes, np.intersect1d(theta, plan.free)
        if not len(own):
            return
        given, draws = ConditionalDensity(plan.conditional(own)), np.array([x[own] for x in points])
        low, high = draws.min(0) - draws.std(0) / 2, draws.max(0) + draws.std(0) / 2
        usual = np.median([self(values, 2) for values in points[:9]])
        for i, j in itertools.combinations(range(regimes.regimes), 2):
            values, labels = drawn.copy(), np.arange(regimes.regimes)
            labels[[i, j]] = j, i
            values[regimes.entries] = labels[drawn[regimes.entries].astype(int)]
            values[own] = mode = find_mode(partial(given, values), values[own])[0]
            if ((mode < low) | (mode > high)).any() and self(values, 2) > usual - _NEGLIGIBLE:
                raise refusal(
                    f"the regimes {i} and {j} of {regimes.name!r} can trade labels, and that mode "
                    "would be left out",
                    "Put them in order, as with transform=pm.distributions.transforms.ordered.",
                )


class Indicators:
    """A proposal for discrete variables with no memory: each day by its frequencies in a fit.

    Rare values come together more often than that, since they share a rate. So it is a defensive
    mixture with flatter frequencies (Hesterberg 1995).
    """

    def __init__(self, reading: Reading, points: Sequence[np.ndarray]) -> None:
        self._parts = []
        for name, size in reading.regimes.items():
            draws = np.array([point[reading.spans[name]] for point in points])
            counts = np.array([(draws == value).sum(axis=0) for value in range(size)]).T
            # A value that one day's draws missed is proposed there as it is on the usual day.
            counts = counts + _BORROWED * (counts.mean(axis=0) + 0.1) / len(draws)
            both = np.array([counts, counts**_FLATTER])
            self._parts.append((reading.spans[name], both / both.sum(axis=-1, keepdims=True)))

    def draw(self, values: np.ndarray, rng: np.random.Generator) -> float:
        """Put a draw in the flat point, and return its log probability."""
        totals, flatter = np.log([1 - _DEFENSIVE, _DEFENSIVE]), int(rng.random() < _DEFENSIVE)
        for span, chances in self._parts:
            values[span] = picks = rng.multinomial(1, chances[flatter]).argmax(axis=1)
            totals += np.log(chances[:, np.arange(len(picks)), picks]).sum(axis=1)
        return float(np.logaddexp(*totals))
