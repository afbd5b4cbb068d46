"""Returns that are exactly zero: a few, the mark of rounding to a tick, or days without trading.

A normal or t density at zero grows without bound as its variance falls. Enough zeros outweigh the
prior of sigma, and the posterior then does not exist.
"""

import numpy as np
import pandas as pd

from pymc_pgas.data.labels import describe
from pymc_pgas.data.values import place

LONG_RUN = 10
#: Zeros are few up to this share, at which a tick is about an eighth of a standard deviation.
FEW = 0.05
#: The same where factors or regressors move the mean. Rounding then adds 0.5% to the variance.
FEW_WITH_A_MEAN = 0.1
#: A normal prior of sigma with a standard deviation of 0.2 outweighs a `pull` of up to 100.
MOST_PULL = 90
_GIVE_TICK = "If the zeros are from rounding, pass its `tick` to sv_model or pgas.Returns."


def ticks(
    returns: pd.DataFrame, regressors: pd.DataFrame | None = None, *, wide_prior: bool = False
) -> np.ndarray | None:
    """Return each return's tick, or None if the zeros are too few for rounding to matter.

    Zeros that rounding cannot explain are refused. `wide_prior` is for a user's prior of sigma.
    """
    if regressors is not None:
        returns = _changes(returns, regressors)
    # A half-normal prior of scale 1 outweighs a pull of 4. Beyond it only the other days can.
    exposed = wide_prior and _shared_pull(returns) > max(4, len(returns) / 20)
    if not (_rounded_columns(returns, FEW) or exposed):
        return None
    return np.column_stack([_tick(returns[name].to_numpy()) for name in returns])


def refuse_rounding(returns: pd.DataFrame, model: str, other: str) -> None:
    """Refuse coarsely rounded assets, for a model whose errors cannot be scored by intervals."""
    if names := _rounded_columns(returns, FEW_WITH_A_MEAN):
        most = (returns[names] == 0).sum().div(returns[names].count()).max()
        raise ValueError(
            f"The returns of {names} are rounded to a coarse tick: up to {most:.0%} are exactly "
            f"zero. {model} cannot take rounding into account. Drop those assets, or use returns "
            f"over longer intervals, or {other}."
        )


def _rounded_columns(returns: pd.DataFrame, share: float) -> list:
    """Return the columns that are zero on more than a share of days, if rounding explains that."""
    found = []
    for name in returns:
        values = returns[name].dropna()
        zero = values.to_numpy() == 0
        start, length = longest_run(zero)
        if length >= LONG_RUN:
            first, last = map(describe, values.index[[start, start + length - 1]])
            raise ValueError(
                f"The returns{place(returns, name)} are exactly zero on {length} days in a row, "
                f"from {first} to {last}, so the volatility there has no floor. If there was no "
                f"trading, set those days to NaN. {_GIVE_TICK}"
            )
        # In a panel the other assets hold the volatility up.
        if not (are_many(zero) or (returns.shape[1] == 1 and pull(zero) > MOST_PULL)):
            continue
        if zero.sum() > 2 * _one_tick_moves(values.to_numpy()):
            raise ValueError(
                f"The returns{place(returns, name)} have {zero.sum()} exact zeros in {len(zero)} "
                f"days, the first at {describe(values.index[zero.argmax()])}. Rounding cannot "
                "explain them, since too few returns are of one tick. If they are days without "
                f"trading, mark them as missing, with returns.mask(returns == 0). {_GIVE_TICK}"
            )
        if zero.mean() > share or returns.shape[1] == 1:
            found.append(name)
    if not found:
        _check_holidays(returns)
    return found


def are_many(zero: np.ndarray) -> bool:
    return bool(zero.sum() >= 5 and zero.mean() > FEW)


def pull(zero: np.ndarray) -> float:
    """The most that the variance of the sum of the zero days' states can be, over sigma².

    The zeros multiply the likelihood by exp(pull sigma² / 8), at most.
    """
    lengths = _runs(zero)[1].astype(float)
    return float(np.sum(lengths * (lengths + 1) * (2 * lengths + 1) / 6))


def longest_run(flags: np.ndarray) -> tuple[int, int]:
    """Return where the longest run of true values starts, and its length."""
    starts, lengths = _runs(flags)
    return (int(starts[lengths.argmax()]), int(lengths.max())) if len(starts) else (0, 0)


def _runs(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts, ends = np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).T
    return starts, ends - starts


def _changes(series: pd.DataFrame, regressors: pd.DataFrame) -> pd.DataFrame:
    """The errors that can most often be exactly zero: the series, or its change from a lag."""
    values = series.iloc[:, 0].dropna()
    start, length = longest_run(np.diff(values) == 0)
    if length + 1 >= LONG_RUN and values.iloc[start] != 0:
        raise ValueError(
            f"The values stay at {values.iloc[start]:g} for {length + 1} days in a row, from "
            f"{describe(values.index[start])}. The regressors can fit them exactly, so the "
            "volatility there has no floor. Set those days to NaN, or give sv_model the `tick` to "
            "which the values were rounded."
        )
    errors = [series, *(series.sub(regressors[name], axis=0) for name in regressors)]
    # A regressor that is zero or constant on those days is no lag, and adds nothing.
    lags = [each for each in errors[1:] if series[each == 0].iloc[:, 0].nunique() > 2]
    return max([series, *lags], key=lambda each: (each == 0).to_numpy().sum())


def _all_zero(returns: pd.DataFrame) -> pd.Series:
    return (returns.dropna(how="all").fillna(0) == 0).all(axis=1)


def _shared_pull(returns: pd.DataFrame) -> float:
    """A day on which n assets are all zero pulls on a shared volatility n² times as hard."""
    return returns.shape[1] ** 2 * pull(_all_zero(returns).to_numpy())


def _check_holidays(returns: pd.DataFrame) -> None:
    # The prior of a panel's sigma is half as wide as that of one series.
    if returns.shape[1] > 1 and _shared_pull(returns) > 4 * MOST_PULL:
        zero = _all_zero(returns)
        raise ValueError(
            f"Every return is exactly zero on {zero.sum()} of the days, the first at "
            f"{describe(zero.idxmax())}, as when a holiday repeats the last prices. "
            "The volatility there has no floor. Drop those days, with "
            "returns[returns.fillna(0).any(axis=1)]."
        )


def _one_tick_moves(values: np.ndarray) -> int:
    """Count the least moves in each stretch that has twenty zeros.

    Rounding leaves about twice as many as zeros. Returns that lie on no grid have about four.
    """
    zero = values == 0
    stretches = np.cumsum(zero) * max(zero.sum() // 20, 1) // (zero.sum() + 1)
    sizes = pd.Series(np.abs(values[~zero])).groupby(stretches[~zero])
    # The very least may be a zero that was adjusted for a dividend.
    return sum(int((each < 1.9 * each.nsmallest(2).max()).sum()) for _, each in sizes)


def _tick(values: np.ndarray) -> np.ndarray:
    """The step of the returns' grid; or else the size of the latest moves of one tick.

    A price's tick, as a return, changes with the price. Where no move is as small as one tick this
    finds too large a one, but still far less than the volatility.
    """
    sizes = pd.Series(np.abs(values))
    sizes = sizes[sizes > 0]
    steps = sizes / sizes.min()
    # A least move that is rare is no tick, though all others are multiples of it.
    common = 4 * (steps < 1.5).sum() >= (values == 0).sum()
    if common and (np.abs(steps - steps.round()) < 1e-3).all():
        return np.full(len(values), sizes.min())
    least = sizes.rolling(min(41, len(sizes))).quantile(0.05, "lower").bfill()
    latest = sizes[sizes < 1.5 * least].rolling(5, min_periods=1).median()
    return latest.reindex(range(len(values))).ffill().bfill().to_numpy()
