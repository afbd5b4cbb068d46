"""A backtest from one scheduled fit to the next: a forecast and then an update, for each day.

`update` and `forecast` would read a new model every day, which takes far longer than they do. Here
one model holds the whole stretch, and each day sees only its own and the earlier rows of it.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from pymc_pgas.analysis.fits.parameters import parameter_names
from pymc_pgas.analysis.updates.carrying import effective_draws, fewest_draws
from pymc_pgas.analysis.updates.densities import Outcome
from pymc_pgas.analysis.updates.earlier import EarlierFit
from pymc_pgas.analysis.updates.hindsight import without_hindsight
from pymc_pgas.analysis.updates.predictions import Predictions
from pymc_pgas.batch.fitting import WORST_R_HAT, ModelBuilder, built, sample
from pymc_pgas.data.inputs import late_columns_allowed
from pymc_pgas.filtering.particles import CollapseError
from pymc_pgas.filtering.updating.sample import LogDensity
from pymc_pgas.statespace.batched import Arrays

QUANTILES = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
#: Each draw is followed in so many copies that the particles are this share of the futures.
_FOLLOWED = 0.2
#: A score's error comes from its spread among this many batches of the fit's draws.
_BATCHES = 25
_NO_DENSITY = (
    "Some log densities are NaN, since they cannot be found for this likelihood. Compare these "
    'forecasts by another score, such as score="crps".'
)


class Design(NamedTuple):
    """What every stretch shares."""

    build: ModelBuilder
    name: str
    window: int | None  # the rows in a fit, if they are not all
    horizons: np.ndarray
    cumulative: bool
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
        stretch.r_hats.append(idata.posterior.attrs[WORST_R_HAT])
        own = EarlierFit(idata, fitted, rng, added=0)
        if not stretch.parameters:
            names = [n for n in parameter_names(own.model) if n not in own.timeline.daily]
            means = own.pooled(name for name in names if name in own.draws)
            stretch.parameters.update({name: x.mean(axis=0) for name, x in means.items()})
        walk = _Walk(design, own, without_hindsight(idata, model, own, len(rows) - origin), rng)
        while origin < origins.stop and walk.can_go_on:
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
        self._design, self._fit, self._rng, self.can_go_on = design, fit, rng, True
        self._sample = fit.sample(copies := max(round(_FOLLOWED * design.futures / fit.count), 1))
        today = len(own.timeline.timings[design.name].values)
        self._predictions = Predictions(fit, design.name, today, design.horizons.max())
        values = self._predictions.observed.values
        self._values = values.reshape(len(values), -1)
        #: By horizon and batch: its share of each day's density less that of the draws, summed.
        self.errors = np.zeros((len(design.horizons), _BATCHES))
        for day in range(fit.days.first, today + self._predictions.lag):
            seen = LogDensity(own.dated.closing)(own.sample()).repeat(copies)
            fit.days.advance(self._sample, day, rng, seen if day == fit.days.first else None)

    def step(self, weights: np.ndarray | None) -> dict[int, Arrays]:
        """Forecast each horizon, and take in the day."""
        design, fit, predictions = self._design, self._fit, self._predictions
        today, before = predictions.data.start, self._sample.shares(fit.count)
        # A VAR's gap is a lag of later days, and only a new fit can draw it.
        gap = any(
            x.equations and np.isnan(x.values[today]).any() for x in fit.timeline.observations
        )
        found, shares = self._forecasts(weights, gap)
        if not gap:
            score = np.array(self._advance(today + predictions.lag))
            shares[1] = self._sample.shares(fit.count)
            found.get(1, {})["log_likelihood"] = score
            if weights is None and self._values.shape[1] == len(fit.timeline.observations) == 1:
                found.get(1, {})["log_density"] = score + 0 * self._values[today]
        batches = np.arange(fit.count) * _BATCHES // fit.count
        for errors, horizon in zip(self.errors, design.horizons, strict=True):
            errors += np.bincount(batches, shares.get(horizon, before) - before, _BATCHES)
        self.can_go_on = not gap and effective_draws(fit, self._sample) >= fewest_draws(fit)
        predictions.data.start += 1
        return found

    def _forecasts(
        self, weights: np.ndarray | None, gap: bool
    ) -> tuple[dict[int, Arrays], dict[int, np.ndarray]]:
        """By horizon: the results, and each draw's share in the joint density."""
        design, predictions, day = self._design, self._predictions, self._fit.day
        values, count = (
            self._values[predictions.data.start :],
            min(len(self._sample), design.futures),
        )
        # No horizon's random numbers may depend on how far the data go on.
        rngs = self._rng.spawn(1)[0].spawn(1 + design.horizons.max())
        reach = min(design.horizons.max(), len(values))
        day.reseed(int(rngs[0].integers(2**63)))
        future = predictions.continued(self._sample, count, reach, rngs[0])
        drawn = predictions.draws(future, reach, -(-design.futures // count))
        books = np.eye(values.shape[1]) if weights is None else weights[None]
        found, shares = {}, {}
        for horizon in design.horizons[design.horizons <= reach].tolist():
            days, rng = range(0 if design.cumulative else horizon - 1, horizon), rngs[horizon]
            day.reseed(int(rng.integers(2**63)))
            actual, sums = values[days].sum(axis=0), drawn[:, days.start : horizon].sum(axis=1).T
            sums = sums if weights is None else (weights[weights != 0] @ sums[weights != 0])[None]
            results = np.where(books != 0, books * actual, 0).sum(axis=1)
            own = found[horizon] = _summaries(np.sort(sums), results, design.levels, rng)
            # The outcomes are turned so that each one's nearer tail is the lower.
            seen, sides = np.flatnonzero(~np.isnan(results)), np.where(own["pit"] > 0.5, -1, 1)
            outcomes = [
                Outcome(sides[k] * books[[k]], sides[k] * results[[k]], rng.random()) for k in seen
            ]
            whole = ~np.isnan(actual)
            joint = (horizon > 1 or gap) and whole.any()
            if joint and (weights is not None or whole.sum() > 1):
                outcomes.append(Outcome(np.eye(len(whole))[whole], actual[whole]))
            scores = predictions.scores(self._sample, future, days, outcomes, rng)
            own |= {"log_density": np.nan * results, "log_likelihood": np.zeros(())}
            for k, (density, tail, _) in zip(seen, scores, strict=False):
                own["log_density"][k] = density
                if not np.isnan(tail):  # Otherwise it stays the rank among the futures.
                    own["pit"][k] = np.clip((sides[k] < 0) + sides[k] * np.exp(tail), 0, 1)
            if joint:
                own["log_likelihood"][...], _, shares[horizon] = scores[-1]
            if np.isnan([each.log_density for each in scores]).any():
                warnings.warn(_NO_DENSITY, stacklevel=2)
        return found, shares

    def _advance(self, day: int) -> float:
        try:
            return self._fit.days.advance(self._sample, day, self._rng)
        except CollapseError as error:
            raise CollapseError(
                f"The model cannot follow the data of row {day}: {error}."
            ) from None


def _summaries(
    draws: np.ndarray, values: np.ndarray, levels: np.ndarray, rng: np.random.Generator
) -> Arrays:
    """All that the futures' own values tell. They are (sum, future), and sorted."""
    count, value = draws.shape[1], values[:, None]
    # At Weibull's plotting positions, as in `value_at_risk`.
    places = np.append(QUANTILES, 1 - levels) * (count + 1) - 1
    quantiles = np.array([np.interp(places, np.arange(count), row) for row in draws]).T
    limits = -quantiles[len(QUANTILES) :]
    excess = (-draws[:, : count // 2] - limits[..., None]).clip(0).sum(axis=-1) / count
    spread = draws @ (2 * np.arange(count) + 1.0 - count) / (count * (count - 1))
    ties = rng.random(len(values)) * (1 + (draws == value).sum(axis=1))
    return {
        "mean": draws.mean(axis=1),
        "sd": draws.std(axis=1),
        "quantiles": quantiles[: len(QUANTILES)],
        "value_at_risk": limits,
        "expected_shortfall": limits + excess / (1 - levels[:, None]),
        "crps": np.abs(draws - value).mean(axis=1) - spread,
        "pit": ((draws < value).sum(axis=1) + ties) / (count + 1) + 0 * values,
    }
