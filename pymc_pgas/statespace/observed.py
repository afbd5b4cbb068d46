"""The distribution of a day's observations given its states: draws, density, moments and tails."""

import functools
import math
from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import reseed_rngs
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType
from scipy import special

from pymc_pgas.distributions.rounding import unrounded
from pymc_pgas.statespace.batched import Arrays, Batched, Inputs, unchecked, vectorised
from pymc_pgas.statespace.lags import (
    LONGEST_LAG,
    Combination,
    Lag,
    find_combination,
    find_lags,
    with_lags,
)
from pymc_pgas.statespace.moments import covariance, is_normal, marginal, moments, scale_mixture
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.time.day_graph import DailyData, Random
from pymc_pgas.structure.time.timeline import Timeline


class Daily(NamedTuple):
    """An observed variable with a time axis, and its graph for one day."""

    name: str
    values: np.ndarray  # with time first
    dims: tuple[str, ...]  # as declared
    axis: int
    graph: TensorVariable

    @property
    def other_dims(self) -> tuple[str, ...]:
        return self.dims[: self.axis] + self.dims[self.axis + 1 :]


class Spread(NamedTuple):
    """An observed variable is its mean + Σ loadings × standard normal factors + its own noise."""

    mean: np.ndarray
    loadings: list[np.ndarray]
    own: np.ndarray  # the noise's variances, or its covariance matrix


class Observed(Batched):
    observed: list[Daily]
    model: pm.Model
    timeline: Timeline

    def choose(self, var_name: str | None) -> Daily:
        """The observed variable of that name; by default, the first."""
        for observed in self.observed:
            if var_name in (None, observed.name):
                return observed
        names = [observed.name for observed in self.observed]
        raise KeyError(
            f"The observed variables that depend on a path are {names}"
            + (f", and not {var_name!r}." if var_name else ": there must be one.")
        )

    def series_before(self, day: int) -> list[np.ndarray]:
        """The series' values on a day whose observations are still to come."""
        found = [values.astype(float) for values in self.series_on(np.array([day]))]
        for values, lags in zip(found, self.simultaneous, strict=True):
            values.flat[list(lags)] = np.nan
        return found

    def lags(self, series: DailyData, days: range) -> dict[int, Lag]:
        """The entries of a series that repeat an observation from so many days before."""
        columns = series.values.reshape(len(series.values), -1)
        for each in self.timeline.observations:
            if each.lags is not None and np.array_equal(columns, each.lags, equal_nan=True):
                count = each.values.shape[1]
                stated = (Lag(each.name, k % count, 1 + k // count) for k in range(len(columns.T)))
                return {k: lag for k, lag in enumerate(stated) if lag.days in days}
        observed = [(each.name, each.values) for each in self.observed]
        own = np.arange(max((len(values) for _, values in observed), default=1)) + series.offset
        return find_lags(series.values.take(own, axis=0, mode="clip"), observed, days)

    def combinations(self, series: DailyData, entries: set[int]) -> dict[int, Combination]:
        """How those of some entries are made that follow from earlier observations."""
        plain = self.lags(series, range(1, LONGEST_LAG + 1))
        found = {k: Combination(0, {plain[k]: 1}, 0) for k in entries.intersection(plain)}
        observed = [(each.name, each.values) for each in self.observed]
        for k in entries.difference(plain) if observed else ():
            days = np.arange(len(observed[0][1])) + series.offset
            column = series.values.reshape(len(series.values), -1)[:, k].take(days, mode="clip")
            if sums := find_combination(column * 1.0, observed):
                found[k] = sums
        return found

    @cached_property
    def simultaneous(self) -> list[dict[int, Lag]]:
        """For each series, the entries that are that day's data, as in a recursive VAR."""
        return [self.lags(series, range(1)) for series in self.series]

    @cached_property
    def independent(self) -> bool:
        """Whether all of a day's values are, given its states and the earlier days."""
        vectors = any(each.source.owner.op.ndim_supp for each in self._cut.randoms)
        parents = self._daily_parents([each.source for each in self._cut.randoms])
        return not (vectors or parents or any(self.simultaneous))

    def draw(self, inputs: Inputs) -> Arrays:
        """A draw of each observed variable. It fills the `simultaneous` entries that are NaN."""
        return self._settled(inputs)[0]

    def _settled(self, inputs: Inputs) -> tuple[Arrays, Inputs]:
        """The draws, and the inputs with those entries filled."""
        open_lags = [
            {k: lag for k, lag in self.simultaneous[i].items() if np.isnan(values[0, 0].flat[k])}
            if np.isnan(values).any()
            else {}
            for i, values in enumerate(inputs.series)
        ]
        if not any(open_lags):
            return self._draw(inputs), inputs
        # With the same errors each time, every pass settles one more equation.
        seed, series = int(self.rng.integers(2**63)), list(map(np.nan_to_num, inputs.series))
        for _ in range(sum(observed.values[0].size for observed in self.observed) + 1):
            self._restart(seed)
            drawn, before = self._draw(inputs._replace(series=series)), series
            series = [
                with_lags(values, lags, {k: drawn[lag.name] for k, lag in lags.items()})
                for values, lags in zip(series, open_lags, strict=True)
            ]
            if all(map(np.array_equal, before, series)):
                return drawn, inputs._replace(series=series)
        raise UnsupportedModelError(
            f"Cannot draw {[observed.name for observed in self.observed]}: on one day they depend "
            "on each other's values in a circle."
        )

    def _draw(self, inputs: Inputs) -> Arrays:
        return by_name(self.observed, self._draw_function(*self._arguments(inputs)))

    def _restart(self, seed: int) -> None:
        shared = self._draw_function.get_shared()
        reseed_rngs([v for v in shared if isinstance(v.type, RandomType)], seed)

    def reseed(self, seed: int) -> None:
        """Restart the generators, so that later draws depend on the seed alone."""
        self._restart(seed)
        self.rng = np.random.default_rng(seed)

    def log_density(self, inputs: Inputs, values: Arrays) -> np.ndarray:
        """The log density of one value of each observed variable. NaN terms are left out."""
        given = [np.expand_dims(values[o.name], o.axis) for o in self.observed]
        with np.errstate(all="ignore"):
            terms = self._density_function(*self._arguments(inputs), *given)
        total = np.zeros(terms[0].shape[:2])
        for term, value in zip(terms, given, strict=True):
            missing = np.isnan(value).reshape(*term.shape[2:], -1).any(axis=-1)
            total += np.where(missing, 0.0, term).reshape(*total.shape, -1).sum(axis=-1)
        return total

    def tails(self, name: str, inputs: Inputs, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's chance of lying below a value, and of not lying above it.

        Whatever else the day draws on the way to that entry is drawn afresh, and conditioned on.
        """
        if name not in self._tail_functions:
            self._tail_functions[name] = self._tail_function(self.choose(name))
        inputs = self._settled(inputs)[1] if any(self.simultaneous) else inputs
        axis = self.choose(name).axis
        with np.errstate(all="ignore"):
            given = np.expand_dims(np.nan_to_num(value), axis)
            logs = self._tail_functions[name](*self._arguments(inputs), given)
        return np.exp(logs[0]).squeeze(2 + axis), np.exp(logs[-1]).squeeze(2 + axis)

    def log_marginals(self, name: str, inputs: Inputs, values: np.ndarray) -> np.ndarray:
        """In the same way, each entry's log density at values that have the two leading axes."""
        observed = self.choose(name)
        if name not in self._marginal_functions:
            arguments, rvs = self._distributions({})
            rv = marginal(rvs[[o.name for o in self.observed].index(name)])
            value = pt.tensor(dtype="float64", shape=(None, None, *observed.graph.type.shape))
            logs = unchecked(pm.logp(rv, value.astype(rv.dtype), warn_rvs=False))
            self._marginal_functions[name] = self._function([*arguments, value], [logs])
        inputs = self._settled(inputs)[1] if any(self.simultaneous) else inputs
        with np.errstate(all="ignore"):
            given = np.expand_dims(np.nan_to_num(values), 2 + observed.axis)
            [logs] = self._marginal_functions[name](*self._arguments(inputs), given)
        return np.asarray(logs).squeeze(2 + observed.axis)

    def normal_tails(self, name: str, points: list[Inputs], value: np.ndarray) -> np.ndarray:
        """The `tails` of a normal variable, with normal parts integrated out.

        The later `points` differ from the first by a standard deviation of some normal state each.
        """
        together = any(self.simultaneous)
        if not is_normal(self.timeline.timings[name].observation.rv) or (together and points[1:]):
            raise NotImplementedError
        with np.errstate(all="ignore"):
            if together:
                mean, loadings, own = self.reduced_form(points[0])[name]
            else:
                function = self._moment_function
                (mean, loadings, own), *steps = (self._spreads(function, x)[name] for x in points)
                loadings += [step.mean - mean for step in steps]
            sd = np.sqrt(sum((each**2 for each in loadings), own))
            return np.asarray(special.ndtr((value - mean) / sd))

    def reduced_form(self, inputs: Inputs) -> dict[str, Spread]:
        """Of normal equations y = m + J y + e, which read the same day's values."""
        if self._factors or any(o.graph not in self._normals for o in self.observed):
            raise NotImplementedError
        ends = np.cumsum([0, *(o.values[0].size for o in self.observed)])
        spans = {o.name: slice(*ends[k : k + 2]) for k, o in enumerate(self.observed)}

        def at(y: np.ndarray) -> np.ndarray:
            series = [
                with_lags(x, lags, {k: y[None, None, spans[lag.name]] for k, lag in lags.items()})
                for x, lags in zip(inputs.series, self.simultaneous, strict=True)
            ]
            found = map(np.array, self.moments(inputs._replace(series=series)).values())
            return np.concatenate([x.reshape(*x.shape[:3], -1) for x in found], axis=-1)

        identity, (mean, variance) = np.eye(ends[-1]), at(np.zeros(ends[-1]))
        slopes = np.stack([at(unit)[0] - mean for unit in identity], axis=-1)
        if not np.allclose(at(np.full(ends[-1], -2.0)), [mean - 2 * slopes.sum(axis=-1), variance]):
            raise NotImplementedError
        inverse = np.linalg.inv(identity - slopes)
        columns = np.moveaxis(inverse * np.sqrt(variance)[..., None, :], -1, 0)
        table, found = np.array([np.einsum("...ij,...j", inverse, mean), *columns]), {}
        for o in self.observed:
            centre, *loadings = table[..., spans[o.name]].reshape(
                *table.shape[:3], *o.values.shape[1:]
            )
            found[o.name] = Spread(centre, loadings, np.zeros_like(centre))
        return found

    @cached_property
    def _normals(self) -> list[TensorVariable]:
        return [
            r.placeholder for r in self._cut.randoms if isinstance(r.source.owner.op, pm.Normal)
        ]

    @cached_property
    def _tail_functions(self) -> dict[str, Callable]:
        return {}

    @cached_property
    def _marginal_functions(self) -> dict[str, Callable]:
        return {}

    def _tail_function(self, observed: Daily) -> Callable:
        inputs, rvs = self._distributions({})
        rv, tick = unrounded(rvs[[o.name for o in self.observed].index(observed.name)])
        rv, value = marginal(rv), pt.tensor(dtype="float64", shape=observed.graph.type.shape)
        limits = [value[None, None]]
        if tick is not None:
            limits = [limits[0] - tick / 2, limits[0] + tick / 2]
        elif not rv.dtype.startswith("float"):
            limits.insert(0, limits[0] - 1)
        logs = [pm.logcdf(rv, x.astype(rv.dtype), warn_rvs=False) for x in limits]
        full = (inputs[0][0], inputs[0][1], *observed.graph.type.shape)
        return self._function([*inputs, value], [pt.broadcast_to(unchecked(x), full) for x in logs])

    def moments(self, inputs: Inputs) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each observed variable's mean and variance."""
        spreads = self._spreads(self._moment_function, inputs).items()
        return {name: (s.mean, sum((x**2 for x in s.loadings), s.own)) for name, s in spreads}

    def spreads(self, inputs: Inputs) -> dict[str, Spread]:
        """The same in parts, with the covariances."""
        return self._spreads(self._covariance_function, inputs)

    def scale_mixtures(self, inputs: Inputs) -> dict[str, Spread]:
        """The same, with the noise as `scale_mixture` gives it."""
        return self._spreads(self._root_function, inputs)

    def means(self, inputs: Inputs) -> Arrays:
        return {name: x.mean for name, x in self._spreads(self._mean_function, inputs).items()}

    def _spreads(self, function: Callable, inputs: Inputs) -> dict[str, Spread]:
        arguments, shapes = (
            self._arguments(inputs),
            [r.placeholder.type.shape for r in self._factors],
        )
        ends = np.cumsum([0, *map(math.prod, shapes)])

        def at(z: np.ndarray) -> list[np.ndarray]:
            parts = (z[a:b].reshape(s) for a, b, s in zip(ends, ends[1:], shapes, strict=False))
            return function(*arguments, *parts)

        centre, trial = at(np.zeros(ends[-1])), np.cos(np.arange(ends[-1]) + 2)
        steps = [at(unit) for unit in np.eye(ends[-1])]
        elsewhere, found = at(trial) if steps else centre, {}
        for k, observed in enumerate(self.observed):
            mean, own = centre[2 * k : 2 * k + 2]
            loadings = [step[2 * k] - mean for step in steps]
            expected = sum((z * each for z, each in zip(trial, loadings, strict=True)), mean)
            linear = not steps or np.allclose(
                elsewhere[2 * k], expected, 1e-4, 1e-4 * expected.std()
            )
            if not (linear and (not steps or np.allclose(elsewhere[2 * k + 1], own, atol=0))):
                raise self._daily_parent(self._factors[0])
            shape = (*arguments[0], *observed.graph.type.shape)
            mean, own, *loadings = (
                np.broadcast_to(x, shape + x.shape[len(shape) :]).squeeze(2 + observed.axis)
                for x in (mean, own, *loadings)
            )
            found[observed.name] = Spread(mean, loadings, own)
        return found

    def _distributions(self, given: Mapping[Any, Callable]) -> tuple[list, list]:
        inputs, batched = self._batched(given)
        return inputs, vectorised([observed.graph for observed in self.observed], batched)

    def _daily_parents(self, among: Collection[TensorVariable]) -> list[Random]:
        used = set(ancestors([p for random in self._cut.randoms for p in random.parameters]))
        return [r for r in self._cut.randoms if r.placeholder in used and r.source in among]

    def _daily_parent(self, random: Random) -> NotImplementedError:
        return NotImplementedError(
            f"the observations depend on {random.source.name!r}, which is drawn afresh each day"
        )

    @cached_property
    def _factors(self) -> list[Random]:
        """The normal variables that are drawn each day on the way to the observations."""
        factors = self._daily_parents(
            [*self.model.basic_RVs, *(o.rv for o in self.timeline.observations)]
        )
        for random in factors:
            if not (
                random.source in self.model.free_RVs
                and isinstance(random.source.owner.op, pm.Normal)
            ):
                raise self._daily_parent(random)
        return factors

    @cached_property
    def _draw_function(self) -> Any:
        return self._function(*self._distributions({}))

    @cached_property
    def _density_function(self) -> Callable:
        for random in self._daily_parents(self.model.free_RVs):
            raise self._daily_parent(random)
        values = {
            o.graph: pt.tensor(dtype="float64", shape=o.graph.type.shape) for o in self.observed
        }
        inputs, rvs = self._distributions(
            {o: lambda _, x=x: x[None, None] for o, x in values.items()}
        )
        terms = [
            pm.logp(rv, value[None, None].astype(rv.dtype), warn_rvs=False)
            for rv, value in zip(rvs, values.values(), strict=True)
        ]
        return self._function([*inputs, *values.values()], list(map(unchecked, terms)))

    @cached_property
    def _moment_function(self) -> Callable:
        return self._of_factors(lambda rv: moments(rv)[1])

    @cached_property
    def _covariance_function(self) -> Callable:
        return self._of_factors(covariance)

    @cached_property
    def _root_function(self) -> Callable:
        return self._of_factors(scale_mixture)

    @cached_property
    def _mean_function(self) -> Callable:
        return self._of_factors(lambda rv: pt.zeros(()))

    def _of_factors(self, spread: Callable) -> Callable:
        """The observations' means and spreads, given the factors in standard units."""
        units = {
            r.placeholder: pt.tensor(shape=r.placeholder.type.shape, dtype="float64")
            for r in self._factors
        }
        given = {key: functools.partial(_in_units, z) for key, z in units.items()}
        inputs, rvs = self._distributions(given)
        outputs = [part for rv in rvs for part in (moments(rv)[0], spread(rv))]
        return self._function([*inputs, *units.values()], outputs)


def _in_units(z: TensorVariable, rv: TensorVariable) -> TensorVariable:
    mean, sd = rv.owner.op.dist_params(rv.owner)
    return (mean + sd * z[None, None]).astype(rv.dtype)


def by_name(variables: list[Daily], arrays: list[np.ndarray]) -> Arrays:
    return {v.name: each.squeeze(2 + v.axis) for v, each in zip(variables, arrays, strict=True)}
