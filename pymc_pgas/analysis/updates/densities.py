"""The density and the tail of a sum of observations, given each particle's states.

The sum may run over days, and over series, as a portfolio's return does. Where there is no closed
form, each particle gets an unbiased estimate. What cannot be found at all is NaN.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_pgas.analysis.forecasts.linear import Equation, LinearSystem, moving_average
from pymc_pgas.statespace.batched import Inputs
from pymc_pgas.statespace.day import Daily, Day


class Outcome(NamedTuple):
    """The values that some weighted sums of the series took."""

    weights: np.ndarray  # (sum, series)
    values: np.ndarray
    tie: float = 0.0  # the share of the value's own probability that counts in the tail


class ScaleMixture:
    """Observations that are linear in their lags, and in normal or Student-t errors.

    Of the days that the `equations` have, the last `summed` are added up.
    """

    def __init__(
        self, system: LinearSystem, name: str, equations: Sequence[Equation], summed: int
    ) -> None:
        span, self._rng = system.spans[name], system.day.rng
        counted = np.arange(len(equations))[::-1, None, None] < summed
        mean, self._loadings = moving_average(equations, counted * np.eye(len(system.centre))[span])
        self._mean = mean[..., 0] + summed * system.centre[span]
        self._nu, errors = np.hstack([each.nu for each in equations]), equations[0].nu.shape[1]
        self._owners = np.add.outer(
            errors * np.arange(len(equations)), system.shared_scales(errors)
        )

    def logs(self, outcome: Outcome) -> np.ndarray:
        """The log density, and that of the lower tail if there is one sum, as (2, particle)."""
        held = outcome.weights.any(axis=0)
        weights, loadings = outcome.weights[:, held], self._loadings[:, held]
        gaps, gain = outcome.values - self._mean[:, held] @ weights.T, np.zeros(())
        used = loadings.any(axis=(0, 1))
        loadings = np.einsum("ij,pje->pie", weights, loadings[..., used], optimize=len(weights) > 1)
        if np.isfinite(nu := self._nu[:, used]).any():
            scales, gain = self._scales(gaps, loadings, nu, self._owners.ravel()[used])
            loadings = loadings * scales[:, None]
        if len(weights) == 1:
            sd = np.linalg.norm(loadings[:, 0], axis=1)
            z = gaps[:, 0] / sd
            return gain + np.array([-(z**2 + np.log(2 * np.pi * sd**2)) / 2, special.log_ndtr(z)])
        covariance = loadings @ loadings.swapaxes(1, 2)
        squares = (gaps * np.linalg.solve(covariance, gaps[..., None])[..., 0]).sum(axis=1)
        logs = gain - (squares + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
        return np.array([logs, np.nan * logs])

    def _scales(
        self, gaps: np.ndarray, loadings: np.ndarray, nu: np.ndarray, owners: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Importance draws of the errors' random scales, and their log weight.

        Far in a heavy tail, one large error brings the whole gap. So each scale is drawn given
        that its error did, with a chance that is its share of the variance, and else from its law.
        """
        _, starts, places = np.unique(owners, True, True)
        ranks = np.bincount(places).clip(max=gaps.shape[1])
        solved = np.linalg.solve(loadings @ loadings.swapaxes(1, 2), loadings)
        shares = np.add.reduceat((solved * loadings).sum(axis=1), starts, 1) / ranks
        squares = np.add.reduceat((gaps[:, None] @ solved)[:, 0] ** 2, starts, 1)
        squares, shares = np.nan_to_num(squares / shares**2), shares.clip(0, 1)
        heavy = np.isfinite(nu[:, starts])
        half, given = np.where(heavy, nu[:, starts] / 2, 1), self._rng.random(heavy.shape) < shares
        shape, rate = half + ranks / 2, half + squares / 2
        precisions = self._rng.gamma(np.where(given, shape, half)) / np.where(given, rate, half)
        ratios = (ranks * np.log(precisions) - squares * precisions) / 2 + shape * np.log(rate)
        ratios += special.gammaln(half) - special.gammaln(shape) - half * np.log(half)
        logs = np.logaddexp(np.log1p(-shares), np.log(shares) + ratios)
        return np.where(heavy, precisions**-0.5, 1)[:, places], -(logs * heavy).sum(axis=1)


class Terms:
    """Observations of any distribution. All are drawn, and then one is made to close the gap.

    That is conditional Monte Carlo (Asmussen 2018). Each term that is independent of the others
    takes its turn, and their estimates are joined by Veach and Guibas's (1995) balance heuristic.
    `drawn` has the days that are added up, and the `inputs` are for the last that take turns.
    """

    def __init__(
        self, day: Day, observed: Daily, inputs: Sequence[Inputs], drawn: np.ndarray
    ) -> None:
        self._day, self._observed, self._inputs, self._drawn = day, observed, inputs, drawn

    def logs(self, outcome: Outcome) -> np.ndarray:
        """The log density, and that of the lower tail if there is one term, as (2, particle)."""
        found, held = np.full((2, len(self._drawn)), np.nan), np.flatnonzero(outcome.weights.any(0))
        whole = len(held) > len(outcome.values) and not self._observed.graph.dtype.startswith("f")
        if whole or not (len(held) == 1 or self._day.independent):
            return found
        with contextlib.suppress(NotImplementedError):
            found[0] = self._log_density(outcome)
        with contextlib.suppress(NotImplementedError):
            if len(held) == self._drawn.shape[1] == 1:
                found[1] = np.log(self._tail(outcome, held.item()))
        return found

    def _log_density(self, outcome: Outcome) -> np.ndarray:
        """No series has a weight in two of the sums."""
        weights, drawn = outcome.weights.sum(axis=0), self._drawn[:, -len(self._inputs) :]
        gaps = outcome.values - self._drawn.sum(axis=1) @ outcome.weights.T
        closing = drawn + (gaps @ (outcome.weights != 0) / np.where(weights, weights, 1))[:, None]
        own, moved = (self._marginals(x) - np.log(np.abs(weights)) for x in (drawn, closing))
        total = np.zeros(len(drawn))
        for held in outcome.weights != 0:
            inverses, closed = (-x[..., held].reshape(len(x), -1) for x in (own, moved))
            others = np.exp(inverses) @ (1 - np.eye(inverses.shape[1]))
            total += special.logsumexp(-np.logaddexp(closed, np.log(others)), axis=1)
        return total

    def _marginals(self, values: np.ndarray) -> np.ndarray:
        name, shape = self._observed.name, (len(values), 1, *self._observed.values.shape[1:])
        pairs = zip(self._inputs, values.swapaxes(0, 1), strict=True)
        logs = [self._day.log_marginals(name, inputs, x.reshape(shape)) for inputs, x in pairs]
        return np.concatenate(logs, axis=1).reshape(values.shape)

    def _tail(self, outcome: Outcome, entry: int) -> np.ndarray:
        weight, observed = outcome.weights[0, entry], self._observed
        value = np.full(observed.values.shape[1:], outcome.values[0] / weight)
        tails = np.array(self._day.tails(observed.name, self._inputs[-1], value))
        below, up_to = tails.reshape(2, len(self._drawn), -1)[..., entry]
        below, up_to = (below, up_to) if weight > 0 else (1 - up_to, 1 - below)
        return (below + outcome.tie * (up_to - below)).clip(0)
