"""A backtest from one scheduled fit to the next: a forecast and then an update, for each day.

`update` and `forecast` would read a new model every day, which takes far longer than they do. Here
one model holds the whole stretch, and each day sees only its own and the earlier rows of it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_pgas.analysis import risk
from pymc_pgas.analysis.fits.parameters import parameter_names
from pymc_pgas.analysis.updates.carrying import effective_draws, fewest_draws
from pymc_pgas.analysis.updates.earlier import EarlierFit
from pymc_pgas.analysis.updates.hindsight import without_hindsight
from pymc_pgas.analysis.updates.predictions import Future, Marginals, Predictions
from pymc_pgas.batch.fitting import ModelBuilder, built, sample, worst_r_hat
from pymc_pgas.data.inputs import late_columns_allowed
from pymc_pgas.filtering.particles import CollapseError
from pymc_pgas.filtering.updating.sample import LogDensity
from pymc_pgas.statespace.batched import Arrays

QUANTILES = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
#: Each draw is followed in so many copies that the particles are this share of the futures.
_FOLLOWED = 0.2
#: A score's error comes from its spread among this many batches of the fit's draws.
_BATCHES = 25
#: A value with a tail probability below this is beyond the reach of plain futures.
_FAR = 1e-3


class Design(NamedTuple):
    """What every stretch shares."""

    build: ModelBuilder
    name: str
    window: int | None  # the rows in a fit, if they are not all
    horizons: np.ndarray
    cumulative: bool
    known_ahead: bool
    levels: np.ndarray
    futures: int
    sample_kwargs: dict


class Stretch(NamedTuple):
    forecasts: dict[tuple[int, int], Arrays]  # by the first row that was unknown, and the horizon
    variances: np.ndarray  # of each horizon's log score
    parameters: Arrays  # the first fit's posterior means
    r_hats: list[float]  # one for each fit


def rows_of(data: Any, start: int, stop: int | None) -> Any:
    return getattr(data, "iloc", data)[start:stop]


def run_stretch(
    design: Design, rows: Any, origins: range, weights: np.ndarray | None, seed: Any
) -> Stretch:
    """Forecast from each of some rows on. `weights` has a portfolio for each."""
    stretch, origin = Stretch({}, np.zeros(len(design.horizons)), {}, []), origins.start
    portfolios = dict(zip(origins, weights, strict=True)) if weights is not None else {}
    while origin < origins.stop:
        rng, start = np.random.default_rng(seed.spawn(1)[0]), origin - (design.window or origin)
        with late_columns_allowed():
            fitted, model = (built(design.build, rows_of(rows, start, n)) for n in (origin, None))
        idata = sample(fitted, rng, design.sample_kwargs)
        stretch.r_hats.append(worst_r_hat(idata, fitted)[1])
        own = EarlierFit(idata, fitted, rng, added=0)
        if not stretch.parameters:
            names = [n for n in parameter_names(own.model) if n not in own.timeline.daily]
            means = own.pooled(name for name in names if name in own.draws)
            stretch.parameters.update({name: x.mean(axis=0) for name, x in means.items()})
        walk = _Walk(design, own, without_hindsight(idata, model, own, len(rows) - origin), rng)
        # A fit serves until its stretch ends, or until too few of its draws are left.
        while origin < origins.stop and (walk.is_fresh or walk.has_enough_draws):
            found = walk.step(portfolios.get(origin))
            stretch.forecasts.update({(origin, horizon): x for horizon, x in found.items()})
            origin += 1
        stretch.variances[:] += (walk.errors**2).sum(axis=1) * _BATCHES / (_BATCHES - 1)
    return stretch


class _Walk:
    """One fit's draws, on their way through the days after it."""

    def __init__(
        self, design: Design, own: EarlierFit, fit: EarlierFit, rng: np.random.Generator
    ) -> None:
        self._design, self._fit, self._rng, self.is_fresh = design, fit, rng, True
        self._sample = fit.sample(copies := max(round(_FOLLOWED * design.futures / fit.count), 1))
        self._predictions = Predictions(fit, design.name, design.known_ahead)
        self._values = self._predictions.observed.values.reshape(
            -1, self._predictions.observed.values[0].size
        )
        self._today = len(own.timeline.timings[design.name].values)
        #: By horizon and batch: its share of each day's density less that of the draws, summed.
        self.errors = np.zeros((len(design.horizons), _BATCHES))
        for day in range(fit.days.first, self._today + self._predictions.lag):
            seen = LogDensity(own.dated.closing)(own.sample()).repeat(copies)
            fit.days.advance(self._sample, day, rng, seen if day == fit.days.first else None)

    @property
    def has_enough_draws(self) -> bool:
        return effective_draws(self._fit, self._sample) >= fewest_draws(self._fit)

    def step(self, weights: np.ndarray | None) -> dict[int, Arrays]:
        """Forecast each horizon, and take in the day."""
        design, today, found = self._design, self._today, dict[int, Arrays]()
        rng, reach = self._rng.spawn(1)[0], min(design.horizons.max(), len(self._values) - today)
        futures = self._predictions.futures(self._sample, today, reach, design.futures, rng)
        before, earlier = self._shares(self._sample.parents, self._sample.weights), np.zeros((1, 1))
        for ahead, future in enumerate(futures):
            if ahead == 0:
                score = self._advance(today + self._predictions.lag)
                change = self._shares(self._sample.parents, self._sample.weights) - before
            actual = self._values[today + (0 if design.cumulative else ahead) : today + ahead + 1]
            for index in np.flatnonzero(design.horizons == ahead + 1):
                target = _Target(actual.sum(axis=0), earlier, weights)
                found[ahead + 1] = scores = _summaries(target, future, design.levels)
                marginals = self._predictions.marginals(future.inputs, target.left, weights)
                mixed = self._mixture(marginals, future, target, None if ahead else score, rng)
                scores |= _marginal_scores(*mixed, scores["pit"], rng)
                if ahead:
                    score, change = self._joint(future, target, marginals)
                scores["log_likelihood"] = np.array(score)
                self.errors[index] += change
            earlier = earlier + future.drawn if design.cumulative else earlier
        self._today, self.is_fresh = today + 1, False
        return found

    def _advance(self, day: int) -> float:
        try:
            return self._fit.days.advance(self._sample, day, self._rng)
        except CollapseError as error:
            raise CollapseError(
                f"The model cannot follow the data of row {day}: {error}."
            ) from None

    def _shares(self, parents: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.bincount(parents * _BATCHES // self._fit.count, weights, _BATCHES)

    def _mixture(
        self,
        marginals: Marginals,
        future: Future,
        target: "_Target",
        score: float | None,
        rng: np.random.Generator,
    ) -> tuple[Marginals, np.ndarray]:
        """Some particles' marginals, and the weights that make them the forecast's.

        Only the particles that have seen a crash reach the tail in which it lies. So they are
        pooled with the futures, by the balance heuristic of Veach and Guibas (1995).
        """
        even, seen = np.full(len(future.sample), 1 / len(future.sample)), self._sample
        chance = even @ marginals.below
        if score is None or not (np.minimum(chance, 1 - chance) < _FAR).any():
            return marginals, even
        inputs = self._predictions.inputs(seen, self._today, 1, rng)
        more = self._predictions.marginals(inputs, target.left, target.weights)
        likelihood = self._fit.days.likelihood(self._today + self._predictions.lag)
        logs = np.append(likelihood(future.sample), likelihood(seen))
        pooled = np.append(even, seen.weights) * special.expit(score - logs)
        return Marginals(*map(np.vstack, zip(marginals, more, strict=True))), pooled / pooled.sum()

    def _joint(self, future: Future, target: "_Target", marginals: Marginals) -> tuple[float, Any]:
        """The log score of a later day, and how its batches differ."""
        if np.isnan(target.actual).all():
            return 0.0, 0.0
        values = target.actual - target.earlier
        if len(target.actual) > 1:
            logs = self._predictions.joint(future.inputs, values)
        elif target.weights is None:
            logs = marginals.logs[:, 0]
        else:
            logs = self._predictions.marginals(future.inputs, values, None).logs[:, 0]
        total = special.logsumexp(logs)
        change = self._shares(future.sample.parents, np.exp(logs - total) - 1 / len(logs))
        return total - np.log(len(logs)), change


class _Target(NamedTuple):
    """Each series' value or sum, and the part of that which each future has already drawn."""

    actual: np.ndarray
    earlier: np.ndarray
    weights: np.ndarray | None

    def of(self, values: np.ndarray) -> np.ndarray:
        if self.weights is None:
            return values
        return (values[..., self.weights != 0] @ self.weights[self.weights != 0])[..., None]

    @property
    def left(self) -> np.ndarray:
        """What the last day must bring, in each future or in all."""
        return self.of(self.actual - self.earlier)


def _summaries(target: _Target, future: Future, levels: np.ndarray) -> Arrays:
    """All that the futures' own values tell."""
    actual, draws = (
        target.of(target.actual),
        np.sort(target.of(target.earlier + future.drawn), axis=0),
    )
    count = len(draws)
    spread = (2 * np.arange(count) + 1 - count) @ draws / (count * (count - 1))
    return {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0),
        "quantiles": risk.loss_quantile(draws, np.array(QUANTILES)),
        "value_at_risk": risk.loss_quantile(-draws[::-1], levels),
        "expected_shortfall": risk.loss_beyond(-draws[::-1], levels),
        "crps": np.abs(draws - actual).mean(axis=0) - spread,
        "pit": np.where(
            np.isnan(actual), np.nan, [(draws < actual).sum(0), 1 + (draws <= actual).sum(0)]
        )
        / (count + 1),
    }


def _marginal_scores(
    marginals: Marginals, weights: np.ndarray, ranks: np.ndarray, rng: np.random.Generator
) -> Arrays:
    """Where the distribution function is not known, the PIT is the rank among the futures."""
    live = weights > 0
    below, up_to, logs = (each[live] for each in marginals)
    chances = np.array([weights[live] @ below, weights[live] @ up_to])
    low, high = np.where(np.isnan(chances + ranks), ranks, chances)
    return {
        "pit": (low + rng.random(low.shape) * (high - low)).clip(0, 1),
        "log_density": special.logsumexp(logs, axis=0, b=weights[live, None]) + 0 * low,
    }
