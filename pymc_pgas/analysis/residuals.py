"""Checks of a fitted model against its data."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import special

from pymc_pgas.analysis.bands import finite_variances
from pymc_pgas.analysis.filtering import filter_for
from pymc_pgas.analysis.fits.days import daily_moments, day_inputs, declared
from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.results import BLOCK, RandomSeed, check_model
from pymc_pgas.filtering.filter import Filter
from pymc_pgas.filtering.predictive import integral_transforms
from pymc_pgas.statespace.batched import Arrays, Inputs
from pymc_pgas.statespace.day import Daily, Day
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.evaluate import replaced
from pymc_pgas.structure.observations import NUMPY_MODE, shape_of

_SIMULATED_DAYS = 300_000
_NODES, _ERRORS, _MOST_PARTICLES = 60, 100_000, 20_000


def residuals(
    idata: Any,
    model: pm.Model | None = None,
    *,
    kind: str = "standardised",
    random_seed: RandomSeed = None,
) -> xr.Dataset:
    """Compute standardised residuals, or the predictive probability integral transform.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample``. For ``"pit"``, a dict of the parameters' values will also do.
    model : pm.Model, optional
        The model that was fitted. The default is that of the enclosing ``with`` block.
    kind : {"standardised", "pit"}, default "standardised"
        ``"standardised"`` is the posterior mean of each day's error: the observation less its mean,
        over its standard deviation, given that day's state.
        The state has seen the observation, so these understate outliers.
        ``"pit"`` is the probability, given only earlier days and the parameters' posterior means,
        of a value below the one observed. Under a right model these are independent and uniform.
        Ties, which counts have, are broken at random.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    xarray.Dataset
        Each observed variable under its own name, with NaN on missing days, and on a first day
        whose lagged values lie before the data.

    Examples
    --------
    >>> import pymc_pgas as pgas
    >>> model = pgas.sv_model(pgas.datasets.sp500()[-250:])
    >>> pit = pgas.residuals(dict(mu=0.1, phi=0.98, sigma=0.2), model, kind="pit")["y"]
    >>> bool(0.4 < pit.mean() < 0.6)
    True
    """
    model, rng = check_model(model), np.random.default_rng(random_seed)
    if kind not in ("standardised", "pit"):
        raise ValueError(f'`kind` must be "standardised" or "pit", but it is {kind!r}.')
    if kind == "pit":
        return _predictive_transform(filter_for(model, idata, rng, most=_MOST_PARTICLES))
    fit = Fit(idata, model, rng)
    day = fit.day
    found = {observed.name: np.zeros(observed.values.shape) for observed in day.observed}
    for observed in day.observed:
        for days, blocks in day_inputs(fit, observed):
            total, count = np.zeros(observed.values[days].shape), 0
            # The draws come first, which is how those with no variance are left out.
            moments = (np.stack(daily_moments(day, observed, x), axis=1) for x in blocks)
            for block in finite_variances(moments, observed.name):
                total += ((observed.values[days] - block[:, 0]) / np.sqrt(block[:, 1])).sum(axis=0)
                count += len(block)
            found[observed.name][days] = total / count
    return _on_ordinary_days(day, found)


def _on_ordinary_days(day: Day, found: Arrays) -> xr.Dataset:
    for values in found.values():
        values[day.at_an_edge(np.arange(len(values)))] = np.nan
    return xr.Dataset({o.name: declared(day.model, o, found[o.name]) for o in day.observed})


def _predictive_transform(filter: Filter) -> xr.Dataset:
    day = filter.space.day
    day.choose(None)  # There must be something to transform.
    found = {observed.name: np.full(observed.values.shape, np.nan) for observed in day.observed}
    for step in filter.steps():
        for name, chances in integral_transforms(filter, step, filter.predicted(step)).items():
            found[name][step.day - day.timeline.timings[name].lag] = chances
    return _on_ordinary_days(day, found)


def squared_autocorrelation(day: Day, observed: Daily, parameters: Arrays, lags: int) -> np.ndarray:
    """The model's autocorrelation of the centred squares, with the axes (lag, ...).

    Write E[square | x] as a series in the orthonormal Hermite polynomials of the standardised
    state, with coefficients c_k. The covariance at lag h is then the sum over k >= 1 of
    c_k² phi^(h k), by Mehler's formula. A model with regimes is simulated instead.
    """
    if day.regimes and not day.model.potentials:
        return _simulated_autocorrelation(day, observed, parameters, lags)
    parameters = {name: value[None] for name, value in parameters.items()}
    transitions = day.transitions(parameters)
    name, transition = next(iter(transitions.items()), ("", None))
    if (
        not transition
        or len(day.components) > 1
        or transition.phi.size > 1
        or abs(transition.phi.item()) >= 1
    ):
        raise UnsupportedModelError(
            "The autocorrelation is for a model with one stationary AR(1) path."
        )
    intercept, phi, sigma = (value.item() for value in transition)
    nodes, weights = special.roots_hermitenorm(_NODES)
    weights /= weights.sum()
    levels = intercept / (1 - phi) + sigma / np.sqrt(1 - phi**2) * nodes

    count = min(_ERRORS, BLOCK // day.width)
    middle = day.series_on(np.array([len(observed.values) // 2]))
    seed = int(day.rng.integers(2**63))

    def draws_at(level: float) -> np.ndarray:
        # The same errors at every node, so that their noise cancels in the covariance.
        day.reseed(seed)
        state = np.full((1, count, *day.shapes[name][:-1]), level)
        states = dict.fromkeys(day.offsets, state)
        for key in day.leads(observed):
            states[key] = transition.advance(state, day.rng.standard_normal(state.shape))
        return day.draw(Inputs(parameters, states, middle))[observed.name][0]

    mean = np.tensordot(weights, [draws_at(level).mean(axis=0) for level in levels], 1)
    squares = ((draws_at(level) - mean) ** 2 for level in levels)
    raw = [(each.mean(axis=0), (each**2).mean(axis=0)) for each in squares]
    second, fourth = np.moveaxis(np.array(raw), (0, 1), (-1, 0))

    orders = np.arange(1, _NODES)[:, None]
    hermite = special.eval_hermitenorm(orders, nodes) / np.sqrt(special.factorial(orders))
    coefficients = (second * weights) @ hermite.T
    covariance = coefficients**2 @ phi ** (orders * np.arange(1, lags + 1))
    variance = fourth @ weights - (second @ weights) ** 2
    return np.moveaxis(covariance / variance[..., None], -1, 0)


def _simulated_autocorrelation(
    day: Day, observed: Daily, parameters: Arrays, lags: int
) -> np.ndarray:
    model, fixed = day.model, {}
    for var, value in ((model[name], value) for name, value in parameters.items()):
        fixed[var] = pt.constant(np.broadcast_to(value, shape_of(var)).astype(var.dtype))
    [rv], _ = replaced([day.timeline.timings[observed.name].observation.rv], fixed)
    count = 2 + _SIMULATED_DAYS // len(observed.values)
    draws = pm.draw(rv, count, random_seed=day.rng, mode=NUMPY_MODE)
    draws = np.moveaxis(draws, (0, 1 + observed.axis), (1, 0))
    squares = (draws - draws.mean(axis=(0, 1))) ** 2
    gaps = squares - squares.mean(axis=(0, 1))
    covariances = [(gaps[k:] * gaps[:-k]).mean(axis=(0, 1)) for k in range(1, lags + 1)]
    return np.array(covariances) / gaps.var(axis=(0, 1))
