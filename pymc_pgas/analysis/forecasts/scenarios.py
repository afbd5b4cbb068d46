"""Futures in which some observations have given values.

Given a future's coefficients and volatilities, its observations are jointly normal, and all the
conditions are imposed at once (Waggoner and Zha 1999). The conditions bear on the coefficients and
volatilities too. So those are drawn freely, and resampled by the density that they give to them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_pgas.analysis.fits.results import BLOCK
from pymc_pgas.analysis.forecasts.linear import Equation, LinearSystem, moving_average
from pymc_pgas.analysis.forecasts.simulation import Origin, Results, days_ahead, observe, simulate
from pymc_pgas.filtering.particles import systematic_picks
from pymc_pgas.statespace.batched import Arrays, Inputs, States
from pymc_pgas.structure.errors import UnsupportedModelError

#: Candidates come in rounds of about so many, until so many are effective or the rounds run out.
_ROUND, _ENOUGH, _MOST_ROUNDS = 20_000, 2000, 20
#: A result needs so many effective candidates, and so many effective posterior draws.
_FEWEST, _FEWEST_DRAWS = 100, 30


class Futures(NamedTuple):
    """All that is drawn of some futures before their observations."""

    rows: np.ndarray  # the posterior draws that they continue
    states: list[States]  # for each day
    paths: Arrays  # as the result has them
    scales: dict[int, np.ndarray]  # of the errors, by day, once they are drawn

    def take(self, picks: np.ndarray) -> "Futures":
        *states, paths, scales = ({k: x[picks] for k, x in each.items()} for each in self._tables)
        return Futures(self.rows[picks], states, paths, scales)

    def replaced(self, slots: np.ndarray, others: "Futures") -> "Futures":
        """In place."""
        self.rows[slots] = others.rows
        for own, new in zip(self._tables, others._tables, strict=True):
            for key, values in own.items():
                values[slots] = new[key]
        return self

    @property
    def _tables(self) -> list[dict]:
        return [*self.states, self.paths, self.scales]


def simulate_given(origin: Origin, results: Results, given: np.ndarray) -> float:
    """Fill the results. Returns the effective number of posterior draws behind them."""
    # A free future comes first, so that what cannot be forecast at all is refused as such.
    simulate(origin, results.part(slice(1)), np.zeros(1, int))
    system = LinearSystem(origin.future, origin.parameters, len(given))
    count = len(next(iter(results.drawn.values())))
    try:
        chosen, effective = _resampled(origin, system, results, given - system.centre, count)
    except NotImplementedError as error:
        raise UnsupportedModelError(
            "`given` needs observations that are linear in their own lags, with normal or "
            f"Student-t errors. Here {error}. To condition this model, keep the futures of an "
            "ordinary forecast that come near the values."
        ) from None
    order = np.argsort(chosen.rows, kind="stable")
    for part in _blocks(origin, system, count):
        _complete(origin, system, chosen.take(order[part]), given, results.part(part))
    return effective


def _blocks(origin: Origin, system: LinearSystem, count: int) -> list[slice]:
    size = system.length * len(system.centre) ** 2
    step = min(origin.blocks(1, bool(system.day.dynamics))[0].stop, 1 + BLOCK // size)
    return [slice(start, start + step) for start in range(0, count, step)]


def _candidates(
    origin: Origin, system: LinearSystem, like: Results, sources: np.ndarray
) -> Iterator[Futures]:
    """Blocks of free futures, without their observations."""
    for part in _blocks(origin, system, len(sources)):
        rows = sources[part]
        paths = {n: np.empty((len(rows), *like.drawn[n].shape[1:])) for n in origin.day.components}
        states = [x.states for x in days_ahead(origin, rows, paths)]
        yield Futures(rows, states, paths, {})


def _equations(system: LinearSystem, futures: Futures) -> list[Equation]:
    """With normal errors. The scales of any Student-t's are drawn, if they have not been."""
    found = []
    for ahead, states in enumerate(futures.states[: system.length]):
        *_, root, nu = equation = system.equation(ahead, futures.rows, states)
        if ahead not in futures.scales:
            scales, heavy = np.ones(nu.shape), np.isfinite(nu)
            scales[heavy] = np.sqrt(nu[heavy] / system.day.rng.chisquare(nu[heavy]))
            futures.scales[ahead] = scales[:, system.shared_scales(nu.shape[1])]
        found.append(equation._replace(root=root * futures.scales[ahead][:, None]))
    return found


def _resampled(
    origin: Origin, system: LinearSystem, like: Results, targets: np.ndarray, count: int
) -> tuple[Futures, float]:
    """`count` candidates by weight, and the effective number of posterior draws among them."""
    draws = origin.sources
    sources, sample = draws.repeat(-(-_ROUND // len(draws))), Reservoir(count, len(draws))
    for rounds in range(1, _MOST_ROUNDS + 1):
        for futures in _candidates(origin, system, like, sources):
            logs = Conditions(_equations(system, futures), targets).log_density()
            sample.add(futures, logs, system.day.rng)
        effective, left = sample.effective()
        # Far more effective candidates than posterior draws would gain little.
        enough = effective >= max(_ENOUGH, count / 20) or effective >= 4 * left >= 4 * _FEWEST
        if enough or 4 * effective * _MOST_ROUNDS / rounds < _FEWEST:
            break
    if not sample.chosen or effective < _FEWEST or left < min(_FEWEST_DRAWS, len(draws) / 4):
        raise ValueError(
            "The values in `given` lie too far from what the model expects: their weight falls on "
            f"{effective:.0f} effective futures of {rounds * len(sources):,}, from {left:.0f} "
            f"effective draws of the fit's {len(draws):,}. Check their unit. If they are meant, "
            "give fewer or milder values, or sample more draws. Or append them to the data, with "
            "NaN for what is free, and fit that model."
        )
    return sample.chosen, left


class Reservoir:
    """A sample by weight from futures that come in blocks, each of which takes over its share."""

    def __init__(self, count: int, draws: int) -> None:
        self.chosen: Futures | None = None
        # The logs of the weights' sum for each posterior draw, and of the sum of all their squares.
        self._count, self._by_draw, self._squares = count, np.full(draws, -np.inf), -np.inf

    def add(self, futures: Futures, logs: np.ndarray, rng: np.random.Generator) -> None:
        if (own := special.logsumexp(logs)) == -np.inf:
            return
        np.logaddexp.at(self._by_draw, futures.rows, logs)
        self._squares = np.logaddexp(self._squares, special.logsumexp(2 * logs))
        share = np.exp(own - special.logsumexp(self._by_draw)) if self.chosen else 1
        if len(slots := np.flatnonzero(rng.random(self._count) < share)):
            picks = rng.permutation(systematic_picks(np.exp(logs - own), rng, len(slots)))
            new = futures.take(picks)
            self.chosen = self.chosen.replaced(slots, new) if self.chosen else new

    def effective(self) -> tuple[float, float]:
        """Kish's effective numbers of futures, and of posterior draws."""
        if not self.chosen:
            return 0.0, 0.0
        squares = np.array([self._squares, special.logsumexp(2 * self._by_draw)])
        futures, draws = np.exp(2 * special.logsumexp(self._by_draw) - squares)
        return float(futures), float(draws)


class Conditions:
    """The given values are mean + loadings @ z, where z holds the errors of all the days."""

    def __init__(self, equations: list[Equation], targets: np.ndarray) -> None:
        days, series = np.nonzero(~np.isnan(targets))
        weights = np.zeros((len(targets), len(days), targets.shape[1]))
        weights[days, np.arange(len(days)), series] = 1
        mean, self.loadings = moving_average(equations, weights)
        self.gaps = targets[days, series, None] - mean
        self.covariance = self.loadings @ self.loadings.swapaxes(1, 2)

    def log_density(self) -> np.ndarray:
        """Less a constant."""
        squares = (self.gaps * np.linalg.solve(self.covariance, self.gaps)).sum(axis=(1, 2))
        signs, logs = np.linalg.slogdet(self.covariance)
        return np.where((signs > 0) & (squares >= 0), -(squares + logs) / 2, -np.inf)

    def errors(self, rng: np.random.Generator) -> np.ndarray:
        """Free errors, moved by their regression on what they miss the given values by."""
        z = rng.standard_normal((len(self.gaps), self.loadings.shape[2], 1))
        misses = np.linalg.solve(self.covariance, self.gaps - self.loadings @ z)
        return z + self.loadings.swapaxes(1, 2) @ misses


def _complete(
    origin: Origin, system: LinearSystem, futures: Futures, given: np.ndarray, results: Results
) -> None:
    """Draw the observations: given the conditions up to the last of them, and then freely."""
    equations, days = _equations(system, futures), list[np.ndarray]()
    z = Conditions(equations, given - system.centre).errors(origin.day.rng)
    for (intercept, slopes, root, _), own in zip(
        equations, np.split(z, len(given), 1), strict=True
    ):
        days.append(sum(map(np.matmul, slopes, days[::-1]), intercept + root @ own))
    y = np.where(np.isnan(given), system.centre + np.stack(days, axis=1)[..., 0], given)
    for name, values in futures.paths.items():
        results.drawn[name][:] = values
    for name, span in system.spans.items():
        own = results.drawn[name][:, : len(given)]
        own[:] = y[..., span].reshape(own.shape)
    parameters = origin.space(futures.rows).parameters
    for ahead, states in enumerate(futures.states):
        inputs = Inputs(parameters, states, [])
        observe(origin, futures.rows, ahead, inputs, results, draw=ahead >= len(given))
