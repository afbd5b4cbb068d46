"""Reads a VAR out of any model whose day has a mean that is linear in the earlier observations.

A coefficient is the rise of that mean with one lag, so it does not matter how the model spells it.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor
from pytensor.graph.traversal import ancestors

from pymc_pgas.analysis.fits.days import filled
from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.results import BLOCK, pooled, select
from pymc_pgas.statespace.batched import Inputs
from pymc_pgas.statespace.day import Day
from pymc_pgas.statespace.lags import Combination
from pymc_pgas.structure.dimensions import coordinates
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.evaluate import evaluate
from pymc_pgas.structure.observations import MixedErrorsRV


class Var(NamedTuple):
    """y[t] = Σ coefficients[t, l] @ y[t - 1 - l] + impact[t] @ shocks[t] + what no shock moves.

    The first axis has some of a fit's draws, and the second some of its days. The shocks are
    uncorrelated, and have unit variance.
    """

    rows: np.ndarray  # the draws' positions among the pooled ones
    coefficients: np.ndarray  # (draw, day, lag, series, lagged); one day, if that serves for all
    impact: np.ndarray  # (draw, day, series, shock)
    errors: np.ndarray | None  # (draw, day, series): impact @ shocks

    def responses(self, horizon: int) -> np.ndarray:
        """As (draw, day, horizon, series, shock), with each day's coefficients held."""
        *size, count, shocks = self.impact.shape
        found, order = np.empty((*size, horizon + 1, count, shocks)), self.coefficients.shape[2]
        found[:, :, 0], table = self.impact, side_by_side(self.coefficients)
        for ahead in range(1, horizon + 1):
            past = found[:, :, max(ahead - order, 0) : ahead].reshape(*size, -1, shocks)
            found[:, :, ahead] = table[..., -past.shape[2] :] @ past
        return found


def side_by_side(coefficients: np.ndarray) -> np.ndarray:
    """The lags' matrices as one, the oldest first."""
    table = coefficients[:, :, ::-1].swapaxes(2, 3)
    return table.reshape(*table.shape[:3], -1)


class Regressor(NamedTuple):
    """An entry of one of the day's arrays of data that is a weighted sum of observations."""

    array: int
    entry: int
    sums: Combination


def no_var(reason: str) -> UnsupportedModelError:
    return UnsupportedModelError(f"The model is not a vector autoregression: {reason}.")


class Reader:
    """The observed variables, side by side, are the series."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.day = fit, fit.day
        observed = self.day.observed
        if not observed:
            raise no_var(
                "it has no observed variable, and no potential that is the whole log density of "
                "normal or Student-t errors that are linear in one array of data"
            )
        if len({len(each.values) for each in observed}) > 1:
            raise no_var(f"{[each.name for each in observed]} are not observed on the same days")
        #: As (day, series), with NaN in the gaps.
        self.data = np.hstack([each.values.reshape(len(each.values), -1) for each in observed])
        self.series, dim = _labels(self.day), observed[0].dims[observed[0].axis]
        self.times = coordinates(fit.model, [dim]).get(dim, pd.RangeIndex(len(self.data)))
        self._regressors = list(_regressors(self.day))
        if not any(lag.days for each in self._regressors for lag in each.sums.weights):
            raise no_var(
                f"none of the data that {observed[0].name!r} depends on are its own earlier "
                "values, so a shock does not last beyond its day. Fit var_model, or put the lags "
                "among the regressors"
            )
        if self.day.leads():
            raise no_var("with leverage a shock moves the volatility too, and not only the mean")
        every = self.day.series_on(np.arange(len(self.data)))
        columns = [every[k].reshape(len(self.data), -1)[:, j] for k, j, _ in self._regressors]
        self._missing = np.isnan(columns).T
        self._sizes = np.ma.masked_invalid(columns).std(axis=1).filled(1.0)

    def _weights_of(self, depth: int) -> np.ndarray:
        """As (lag, regressor, series), from lag 0. One that reads its own past has `depth` lags."""
        starts = np.cumsum([0, *(each.values[0].size for each in self.day.observed)])
        first = {each.name: start for each, start in zip(self.day.observed, starts, strict=False)}
        sums = [each.sums for each in self._regressors]
        lags = [lag.days for each in sums for lag in each.weights]
        order = max(lags + [depth for each in sums if each.carry])
        table = np.zeros((order + 1, len(sums), len(self.series)))
        for k, each in enumerate(sums):
            for lag, weight in each.weights.items():
                table[lag.days, k, first[lag.name] + lag.entry] = weight
        for back in range(order):
            table[back + 1] += table[back] * [[each.carry] for each in sums]
        return table

    def blocks(self, days: np.ndarray, depth: int, width: int, errors: bool) -> Iterator[Var]:
        """All the draws, on some days; which with `errors` are all the days.

        The caller looks `depth` days ahead, and needs `width` numbers for each draw and day.
        """
        fit, day = self.fit, self.day
        self._weights = self._weights_of(depth)
        parameters = fit.pooled(day.parameter_names)
        step = max(
            1,
            BLOCK
            // (len(days) * max(width, day.width, len(self._weights) * len(self.series) ** 2)),
        )
        size = sum(int(np.prod(shape[:-1])) for shape in day.shapes.values())
        [(_, draws)] = fit.state_draws(list(day.shapes), fit.count, size, whole=True)
        for every, paths in draws:
            for part in (slice(start, start + step) for start in range(0, len(every), step)):
                rows, states = every[part], {}
                for name, k in day.offsets:
                    values = np.moveaxis(paths[name][part], 1 + day.components[name].axis, 1)
                    states[name, k] = values.take(days + k, 1, mode="clip")
                given = {name: values[rows] for name, values in parameters.items()}
                try:
                    var = self._read(rows, Inputs(given, states, day.series_on(days), days), errors)
                except NotImplementedError as error:
                    raise UnsupportedModelError(f"Cannot find the shocks: {error}.") from error
                yield var

    def _read(self, rows: np.ndarray, inputs: Inputs, errors: bool) -> Var:
        known = inputs._replace(series=list(map(np.nan_to_num, inputs.series)))
        means, root = self._means(known), self._root(known)
        slopes = self._slopes(known.on(slice(-1, None)), means[:, -1:])
        if not self._is_linear(known, means, slopes):
            slopes = self._slopes(known, means)
            if not self._is_linear(known, means, slopes):
                raise no_var("its mean is not linear in the earlier observations")
        change = np.abs(self._root(self._moved(known, self._sizes)) - root)
        if (change > 1e-4 * np.abs(root).max(axis=-1, keepdims=True)).any():
            raise no_var("its variance depends on the earlier observations")
        effects = slopes[:, :, None] @ self._weights
        # Equations that read the same day's values are solved for them.
        inverse = np.linalg.inv(np.eye(len(self.series)) - effects[:, :, 0])
        found = None
        if errors:
            assert inputs.days is not None
            found = self.filled(rows) - means - self._gaps_effect(rows, slopes)
            found = (inverse @ found[..., None])[..., 0]
            found[:, self.day.at_an_edge(inputs.days)] = 0
        return Var(rows, inverse[:, :, None] @ effects[:, :, 1:], inverse @ root, found)

    def _means(self, inputs: Inputs) -> np.ndarray:
        means = self.day.means(inputs).values()
        return np.concatenate([x.reshape(*x.shape[:2], -1) for x in means], axis=-1)

    def _root(self, inputs: Inputs) -> np.ndarray:
        """The model's own, with each shock raising its own equation; or else Cholesky's."""
        first, *others = self.fit.timeline.timings.values()
        if others or not isinstance(first.observation.rv.owner.op, MixedErrorsRV):
            return np.linalg.cholesky(_finite(self._covariance(inputs)))
        [(_, _, table)] = self.day.scale_mixtures(inputs).values()
        with np.errstate(all="ignore"):
            root = _finite(table[..., :-1] / np.sqrt(1 - 2 / table[..., None, :, -1]))
        own = np.diagonal(np.linalg.inv(root) if np.triu(root, 1).any() else root, 0, -2, -1)
        return root * np.where(own < 0, -1, 1)[..., None, :]

    def _covariance(self, inputs: Inputs) -> np.ndarray:
        spreads, count, start = list(self.day.spreads(inputs).values()), len(self.series), 0
        size = spreads[0].mean.shape[:2]
        total, shared = (np.zeros((*size, count, n)) for n in (count, len(spreads[0].loadings)))
        for mean, loadings, own in spreads:
            span = np.arange(start, start := start + mean[0, 0].size)
            if own.ndim == mean.ndim:
                total[..., span, span] = own.reshape(*size, -1)
            else:
                total[..., span[:, None], span] = own
            for k, column in enumerate(loadings):
                shared[..., span, k] = column.reshape(*size, -1)
        return total + shared @ shared.swapaxes(-1, -2)

    def _moved(self, inputs: Inputs, steps: np.ndarray) -> Inputs:
        """With steps of (..., regressor) added, whose other axes lie along that of the days."""
        series = [values.astype(float, order="C") for values in inputs.series]
        for k, (array, entry, _) in enumerate(self._regressors):
            series[array].reshape(series[array].shape[1], -1)[:, entry] += steps[..., k]
        return inputs._replace(series=series)

    def _slopes(self, inputs: Inputs, means: np.ndarray) -> np.ndarray:
        """As (draw, day, series, regressor). The days are repeated for many regressors at once."""
        (draws, days, count), units, found = means.shape, np.diag(self._sizes), []
        step = max(1, BLOCK // (draws * days * max(count, len(units))))
        for steps in (units[start : start + step] for start in range(0, len(units), step)):
            repeated: Any = np.tile(np.arange(days), len(steps))
            moved = self._moved(inputs.on(repeated), steps.repeat(days, axis=0))
            found.append(self._means(moved).reshape(draws, -1, days, count) - means[:, None])
        return np.moveaxis(np.concatenate(found, axis=1), 1, -1) / self._sizes

    def _is_linear(self, inputs: Inputs, means: np.ndarray, slopes: np.ndarray) -> bool:
        """Whether these slopes hold on every day, far out on either side of the data."""
        steps = 10 * self._sizes * np.cos(np.arange(len(self._sizes)))
        tolerance = 1e-4 if pytensor.config.floatX == "float32" else 1e-9
        room = tolerance * (np.abs(means) + np.abs(slopes) @ np.abs(steps))
        return all(
            (np.abs(self._means(self._moved(inputs, x)) - means - slopes @ x) <= room).all()
            for x in (steps, -steps)
        )

    def filled(self, rows: np.ndarray) -> np.ndarray:
        """The data as (draw, day, series), with each draw's values in the gaps."""
        tables = [filled(observed, self.fit.draws, rows) for observed in self.day.observed]
        return np.concatenate([x.reshape(*x.shape[:2], -1) for x in tables], axis=-1)

    def _gaps_effect(self, rows: np.ndarray, slopes: np.ndarray) -> Any:
        """What the lags that are missing add to the means, at each draw's values of them."""
        if not self._missing.any():
            return 0
        # Only a `VAR` has such lags, and it alone knows the rows before the first day.
        [timing] = self.fit.timeline.timings.values()
        assert timing.observation.equations
        initial, model = timing.observation.equations.initial, self.fit.model
        unknown = set(ancestors([initial], model.free_RVs)).intersection(model.free_RVs)
        draws = {rv: pooled(select(self.fit.draws, rv.name)[rv.name])[rows] for rv in unknown}
        points = [{rv: x[k] for rv, x in draws.items()} for k in range(len(rows) if draws else 1)]
        first = np.array([evaluate([initial], point)[initial] for point in points])
        first = np.broadcast_to(first, (len(rows), *first.shape[1:]))
        table, order = np.concatenate([first, self.filled(rows)], axis=1), first.shape[1]
        lags = sum(table[:, order - k : -k] @ self._weights[k].T for k in range(1, order + 1))
        return (slopes @ (lags * self._missing)[..., None])[..., 0]


def _finite(spread: np.ndarray) -> np.ndarray:
    if not np.isfinite(spread).all():
        raise UnsupportedModelError(
            "In some draws a shock has no standard deviation, as when a Student-t has nu <= 2. "
            "Give nu a prior above 2, such as 2 + pm.Gamma.dist(2, 0.1)."
        )
    return spread


def _regressors(day: Day) -> Iterator[Regressor]:
    for k, (series, today) in enumerate(zip(day.series, day.simultaneous, strict=True)):
        changing = np.flatnonzero((series.values != series.values[0]).any(axis=0)).tolist()
        found = day.combinations(series, set(changing).difference(today))
        found |= {entry: Combination(0, {lag: 1}, 0) for entry, lag in today.items()}
        yield from (Regressor(k, entry, sums) for entry, sums in sorted(found.items()))


def _labels(day: Day) -> pd.Index:
    """Those of one variable's series; or else each variable's name, with any labels of its own."""
    names = []
    for observed in day.observed:
        own = pd.RangeIndex(observed.values[0].size)
        if len(dims := observed.other_dims) == 1:
            own = coordinates(day.model, dims).get(dims[0], own)
        if dims and len(day.observed) == 1:
            return own
        names += [f"{observed.name}[{label}]" for label in own] if dims else [observed.name]
    return pd.Index(names)
