"""Tests of whether forecasts of risk held."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy
from scipy import special

from pymc_pgas.analysis.records import check_losses, stated, stated_horizon
from pymc_pgas.analysis.risk import check_levels
from pymc_pgas.data.series import one_series, shared_days
from pymc_pgas.data.tables import is_labelled

#: The Basel Committee's zones begin where so many violations or fewer have these probabilities.
_ZONES = {"red": 0.9999, "yellow": 0.95, "green": 0.0}
#: From some days' values, to statistics and their p-values by name.
Test = Callable[..., dict[str, tuple[float, float]]]
_SIMULATIONS, _MOST_SIMULATED_LOSSES = 10_000, 5e6


def risk_tests(
    returns: Any,
    value_at_risk: Any,
    expected_shortfall: Any = None,
    pit: Any = None,
    *,
    level: float | None = None,
    horizon: int | None = None,
) -> pd.Series:
    """Test past forecasts of risk against the returns that followed.

    `backtest` applies these tests itself. This function takes forecasts from any other source.

    Parameters
    ----------
    returns : Series or array
        What was forecast for each day, in order of time. NaN is a missing day.
    value_at_risk, expected_shortfall : Series or array
        The forecasts of those returns, as losses. Labelled ones are matched to them by label.
    pit : Series or array, optional
        Each forecast's probability of a return below the one observed.
    level : float, optional
        The confidence level. The default is the forecasts' own label, or else 0.99.
    horizon : int, optional
        How many days ahead the forecasts were made, by default their label or else 1. The errors
        of longer ones overlap, which the tests allow for.

    Returns
    -------
    pandas.Series
        The results of `coverage_tests`, and the Basel ``traffic_light``: "green", "yellow" or
        "red", by the ``traffic_light_probability`` of no more violations than there were. With
        expected shortfalls, Acerbi and Székely's (2014) Z2 as ``acerbi_szekely``, which is negative
        if they were too low. With PIT values, Berkowitz's (2001) likelihood ratio as ``berkowitz``.
        Each of the last two has a ``_pvalue``.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc_pgas as pgas
    >>> returns = np.random.default_rng(1).normal(0, 1.5, 500)
    >>> pgas.risk_tests(returns, np.full(500, 2.33), level=0.99)["traffic_light"]
    'red'
    """
    given = {"returns": returns, "value_at_risk": value_at_risk}
    given |= {} if expected_shortfall is None else {"expected_shortfall": expected_shortfall}
    level, horizon = _level(level, *given.values()), stated_horizon(horizon, *given.values(), pit)
    table = shared_days(given, "values")
    if table.empty:
        raise ValueError("The returns and forecasts have no day in common. Label their days alike.")
    days = table.reindex(range(table.index[0], table.index[-1] + 1)).to_numpy().T
    check_losses("these forecasts", *days)
    shortfall, chances = None if len(days) < 3 else days[2], None if pit is None else read_pit(pit)
    return pd.Series(
        daily_tests(days[0], days[1], shortfall, chances, level=level, horizon=horizon)
    )


def read_pit(pit: Any) -> np.ndarray:
    values = one_series(pit, "PIT values")[0]
    if (values < 0).any() or (values > 1).any():
        raise ValueError("PIT values are probabilities, so they must lie between 0 and 1.")
    return values


def normal_scores(pit: np.ndarray) -> np.ndarray:
    """A PIT value of 0 or 1 counts as the furthest that a float near 1 can tell."""
    return special.ndtri(np.where(pit == 0, 1e-16, pit.clip(max=1 - 1e-16)))


def daily_tests(
    returns: np.ndarray,
    value_at_risk: np.ndarray,
    expected_shortfall: np.ndarray | None,
    pit: np.ndarray | None,
    *,
    level: float,
    horizon: int = 1,
) -> dict[str, Any]:
    """`risk_tests`, of arrays that are lined up."""
    rate, losses = 1 - level, -returns
    broken = np.where(np.isnan(losses + value_at_risk), np.nan, losses > value_at_risk)
    tests = _counts(broken, rate) | _worst(partial(_coverage, rate), horizon, broken)
    beyond = _worst(partial(_traffic_light, rate), horizon, broken)["traffic_light_pvalue"]
    zone = next((zone for zone, start in _ZONES.items() if 1 - beyond >= start), "")
    # A few days without a violation reach 95% too.
    tests["traffic_light"] = "green" if zone and not tests["violations"] else zone
    tests["traffic_light_probability"] = 1 - beyond
    if expected_shortfall is not None:
        forecasts = value_at_risk, expected_shortfall
        tests |= _worst(partial(_acerbi_szekely, rate), horizon, losses, *forecasts)
    return tests if pit is None else tests | _worst(_berkowitz, horizon, pit)


def _level(level: float | None, *labelled: Any) -> float:
    found = stated("level", level, *labelled)
    return check_levels(0.99 if found is None else found).item()


def _worst(test: Test, horizon: int, *columns: np.ndarray) -> dict[str, Any]:
    """Under a right model, forecasts that lie a horizon apart have independent errors.

    So each such series is tested, and the least p-value gets Bonferroni's correction (Diebold,
    Gunther and Tay 1998).
    """
    found = [test(*(column[k::horizon] for column in columns)) for k in range(horizon)]
    tests: dict[str, float] = {}
    for name in found[0]:
        known = [each[name] for each in found if not np.isnan(each[name][1])]
        statistic, pvalue = min(known, key=lambda pair: pair[1], default=(np.nan, np.nan))
        tests |= {
            name: float(statistic),
            f"{name}_pvalue": float(np.minimum(len(known) * pvalue, 1)),
        }
    return tests


def coverage_tests(violations: Any, *, level: float | None = None) -> pd.Series:
    """Test whether violations of a value at risk come as often as they should, and independently.

    `backtest` and `risk_tests` apply these tests among others. This function needs only violations.

    Parameters
    ----------
    violations : array of bool
        Whether each day's loss exceeded its value at risk, in order of time. NaN is a missing day.
        Labels are read as in `sv_model`.
    level : float, optional
        The confidence level of the value at risk. The default is the violations' own label, as a
        backtest's have, or else 0.99.

    Returns
    -------
    pandas.Series
        ``violations`` and ``expected_violations``, and three likelihood ratios, each with a
        ``_pvalue``: ``kupiec`` for the rate (Kupiec 1995), ``independence`` against a Markov
        chain, and ``christoffersen`` for both at once (Christoffersen 1998).

    Examples
    --------
    >>> import pymc_pgas as pgas
    >>> tests = pgas.coverage_tests([True] * 5 + [False] * 495, level=0.99)
    >>> tests[["kupiec_pvalue", "independence_pvalue"]].round(3).tolist()
    [1.0, 0.0]
    """
    rate, horizon = 1 - _level(level, violations), stated_horizon(None, violations)
    if is_labelled(violations):
        violations = one_series(violations, "violations")[0]
    days = np.asarray(violations, dtype=float)
    seen = days[~np.isnan(days)]
    if days.ndim != 1 or not np.isin(seen, (0, 1)).all():
        raise ValueError("`violations` must be one series of true or false values.")
    tests = _counts(days, rate) | _worst(partial(_coverage, rate), horizon, days)
    return pd.Series(tests, dtype=float)


def _counts(days: np.ndarray, rate: float) -> dict[str, Any]:
    seen = np.count_nonzero(~np.isnan(days))
    return {"violations": float(np.nansum(days)), "expected_violations": rate * seen}


def _coverage(rate: float, days: np.ndarray) -> dict[str, tuple[float, float]]:
    counts = np.array([(days == 0).sum(), (days == 1).sum()])
    # A pair of days with a gap in it counts for nothing.
    pairs = np.array([[((days[:-1] == i) & (days[1:] == j)).sum() for j in (0, 1)] for i in (0, 1)])
    kupiec = 2 * (_best_fit(counts) - counts @ np.log([1 - rate, rate]))
    independence = 2 * (_best_fit(pairs[0]) + _best_fit(pairs[1]) - _best_fit(pairs.sum(axis=0)))
    ratios = np.maximum(
        [kupiec, independence, kupiec + independence], 0 if counts.any() else np.nan
    )
    results = zip(ratios, special.chdtrc([1, 1, 2], ratios), strict=True)
    return dict(zip(("kupiec", "independence", "christoffersen"), results, strict=True))


def _best_fit(counts: np.ndarray) -> float:
    """The greatest log-likelihood of these counts of two outcomes."""
    return special.xlogy(counts, counts / max(counts.sum(), 1)).sum()


def _traffic_light(rate: float, days: np.ndarray) -> dict[str, tuple[float, float]]:
    """The violations, and the chance of more."""
    count, seen = int(np.nansum(days)), np.count_nonzero(~np.isnan(days))
    return {"traffic_light": (count, special.bdtrc(count, seen, rate) if seen else np.nan)}


def _acerbi_szekely(
    rate: float, losses: np.ndarray, limit: np.ndarray, shortfall: np.ndarray
) -> dict[str, tuple[float, float]]:
    """Z2, and its chance of being as low. It is a ratio of losses, so those must be positive.

    The chance is simulated from the Pareto tails that have each day's two forecasts. It depends
    little on the tails' shape.
    """
    seen = ~np.isnan(losses + limit + shortfall)
    losses, limit, shortfall = losses[seen], limit[seen], shortfall[seen]
    if not len(losses) or limit.min() <= 0:
        return {"acerbi_szekely": (np.nan, np.nan)}
    expected, total = rate * len(losses), (losses / shortfall)[losses > limit].sum()
    # A fixed seed makes the p-value a function of the data.
    rng = np.random.default_rng(0)
    runs = int(np.clip(_MOST_SIMULATED_LOSSES / expected, 200, _SIMULATIONS))
    owners = np.arange(runs).repeat(rng.binomial(len(losses), rate, runs))
    ratios = rng.choice(limit / shortfall, len(owners))
    totals = np.bincount(owners, ratios * (1 - rng.random(len(owners))) ** (ratios - 1), runs)
    return {"acerbi_szekely": (1 - total / expected, (1 + (totals >= total).sum()) / (1 + runs))}


def _berkowitz(pit: np.ndarray) -> dict[str, tuple[float, float]]:
    """The exact likelihood of the best AR(1) for the normal scores, over that of N(0, 1) noise."""
    days = np.flatnonzero(~np.isnan(pit))
    z, steps = normal_scores(pit[days]), np.diff(days)
    if len(z) < 4 or not np.ptp(z):
        return {"berkowitz": (np.nan, np.nan)}

    def deviance(rho: float) -> float:
        decay = np.append(0, rho**steps)
        sds = np.sqrt(1 - decay**2)
        errors, ones = (z - decay * np.roll(z, 1)) / sds, (1 - decay) / sds
        errors -= ones * (ones @ errors) / (ones @ ones)
        return len(z) * (np.log(np.mean(errors**2)) + 1) + 2 * np.log(sds).sum()

    best = scipy.optimize.minimize_scalar(deviance, bounds=(-0.9999, 0.9999), method="bounded")
    ratio = max(z @ z - best.fun, 0.0)
    return {"berkowitz": (ratio, special.chdtrc(3, ratio))}
