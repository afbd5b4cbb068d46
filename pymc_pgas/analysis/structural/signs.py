"""Shocks that are identified by the signs and zeros of their responses.

Any rotation of uncorrelated shocks fits the data as well as they do. Rotations are drawn uniformly,
and one is kept if it has the signs (Rubio-Ramírez, Waggoner and Zha 2010). Zeros are built in
column by column, with importance weights (Arias, Rubio-Ramírez and Waggoner 2018).
"""

from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_pgas.analysis.fits.results import BLOCK, check_count
from pymc_pgas.analysis.structural.reading import Var

_SYMBOLS = {"+": 1, "-": -1, "−": -1, "0": 0}
_EXAMPLE = '{"monetary": {"interest_rate": [1, 1], "inflation": [-1, -1]}}'
#: The rotations tried for one draw and day: at first; and at most, as far as the work allows.
_FIRST, _MOST, _WORK = 32, (2_000, 50_000), 4e8
#: The search ends if so many in all have failed, or if fewer than this share of draws have any.
_HOPELESS, _LEAST_SHARE = 1_000_000, 0.1
#: How many rotations that fit are weighed against each other, where their weights differ.
_WEIGHED = 50
_LAST_HORIZON = 1_000


class Signs:
    """`table` is (horizon, series, shock), with 1, -1, 0 or NaN. Later shocks are unrestricted."""

    def __init__(self, signs: Any, series: pd.Index) -> None:
        given, count = _by_shock(signs, series), len(series)
        if len(given) > count:
            raise ValueError(f"`signs` has {len(given)} shocks, but there are {count} series.")
        cells = [cell for k, each in enumerate(given.values()) for cell in _cells(each, series, k)]
        if not cells:
            raise ValueError(f"`signs` restricts nothing. Write it as {_EXAMPLE}.")
        self.table = np.full((max(cell[0] for cell in cells) + 1, count, count), np.nan)
        #: For each shock, the first series whose impact has a sign; or else -1.
        self.leaders = np.full(count, -1)
        for horizon, row, shock, sign in cells[::-1]:
            self.table[horizon, row, shock] = sign
            self.leaders[shock] = row if sign and not horizon else self.leaders[shock]
        self.identified = ~np.isnan(self.table).all(axis=(0, 1))
        others = (f"other {k}" for k in range(1, count + 1) if f"other {k}" not in given)
        self.names = [*given] if len(given) == count else [*map(str, given), *others][:count]
        #: How many columns are sought. A single one that is left over is fixed but for its sign.
        self.sought = self.identified.sum() + (self.identified.sum() == count - 1)
        self.zeros = (self.table == 0).sum(axis=(0, 1))
        #: The shocks with most zeros come first, since each column must be orthogonal to the last.
        self.order = np.lexsort((~self.identified, -self.zeros))
        for k, shock in enumerate(self.order):
            if self.zeros[shock] > count - 1 - k:
                raise ValueError(
                    f"`signs` has too many zeros: {self.zeros[shock]} for the shock "
                    f"{self.names[shock]!r}. With {count} series one shock can have {count - 1}, "
                    f"another {count - 2}, and so on."
                )


def _by_shock(signs: Any, series: pd.Index) -> Mapping[Any, Any]:
    if isinstance(signs, Mapping):
        return signs
    if isinstance(signs, pd.DataFrame) and signs.columns.is_unique:
        return dict(signs.items())
    if isinstance(signs, pd.DataFrame | xr.DataArray) or np.ndim(signs) not in (2, 3):
        raise TypeError(
            f"`signs` must be a dict such as {_EXAMPLE}, a frame with a row for each series and a "
            "column for each shock, or a plain array of (horizon, series, shock)."
        )
    table = np.array(signs, dtype=object, ndmin=3).T
    if table.shape[1] != len(series):
        raise ValueError(f"`signs` has {table.shape[1]} rows, but there are {len(series)} series.")
    return {k: dict(zip(series, rows, strict=True)) for k, rows in enumerate(table)}


def _cells(given: Any, series: pd.Index, shock: int) -> Iterator[tuple[int, int, int, float]]:
    """One shock's restrictions, as (horizon, series, shock, sign)."""
    if not isinstance(given, Mapping | pd.Series):
        raise TypeError(f"Each shock in `signs` needs a dict by series, as in {_EXAMPLE}.")
    if len(set(given.keys())) < len(given):
        raise ValueError("`signs` names a series twice for one shock.")
    for name, signs in given.items():
        if name not in series:
            raise KeyError(f"`signs` has {name!r}, but the series are {series.tolist()}.")
        if not isinstance(signs, Mapping):
            signs = dict(enumerate(signs if np.iterable(signs) else [signs]))
        for horizon, sign in signs.items():
            if check_count("A horizon in signs", horizon, 0) > _LAST_HORIZON:
                raise ValueError(f"`signs` can restrict no horizon beyond {_LAST_HORIZON:,}.")
            sign = _SYMBOLS.get(sign, sign) if isinstance(sign, str) else sign
            if isinstance(sign, Real) and sign in (1, -1, 0):
                yield horizon, series.get_loc(name), shock, float(sign)
            elif not (np.ndim(sign) == 0 and pd.isna(sign)):
                raise ValueError(f"A sign is 1, -1, 0 or None, but {name!r} has {sign!r}.")


class Search:
    """Finds a rotation for each of so many `pairs` of a draw and a day, and counts what it tries.

    A draw's days all try the same random numbers. So they share one rotation as far as the
    restrictions let them, and wholly if the VAR is the same on each.
    """

    def __init__(self, signs: Signs, pairs: int, rng: np.random.Generator) -> None:
        self.signs, self.rng, self._count = signs, rng, len(signs.names)
        self._restricted = signs.order[: signs.sought]
        self._size = self._count * (len(self._restricted) + signs.zeros.sum())
        self._most = np.clip(_WORK / (pairs * self._size), *_MOST)
        self._wanted = _WEIGHED if np.count_nonzero(signs.zeros) > 1 else 1
        #: Those that fitted and those that were tried: in each pair's first round, and in all.
        self._first, self._all = np.zeros(2), np.zeros(2)
        self._kept: list[bool] = []

    @property
    def width(self) -> int:
        """The numbers that one draw and day need."""
        return int(max(self.signs.table.size, _FIRST * self._size))

    def rotated(self, var: Var) -> Var:
        """Less the draws for which some day has no rotation."""
        draws, days, count, _ = var.impact.shape
        responses = var.responses(len(self.signs.table) - 1).reshape(draws * days, -1, count)
        columns = self._search(responses, np.arange(draws).repeat(days))
        kept = np.isfinite(columns).reshape(draws, -1).all(axis=1)
        self._kept += kept.tolist()
        if len(self._kept) >= 100:
            self.shares()
        found = list(columns.swapaxes(0, 1))
        while len(found) < count:
            noise = self.rng.standard_normal((draws, count)).repeat(days, axis=0)
            found.append(_orthonormal(noise, found)[0])
        rotations = np.stack(found, axis=-1)[..., np.argsort(self.signs.order)]
        var = var._replace(impact=var.impact @ rotations.reshape(var.impact.shape))
        return Var._make(None if field is None else field[kept] for field in var)

    def shares(self) -> dict[str, float]:
        """Of the rotations that fitted, and of the draws that had one. Too few are refused."""
        if (draws := float(np.mean(self._kept or [False]))) < _LEAST_SHARE:
            outcome = (
                f"Only {draws:.1%} of the posterior draws have a rotation that meets `signs`"
                if self._all[0]
                else "No rotation meets `signs`"
            )
            raise ValueError(
                f"{outcome}, among {self._all[1]:,.0f} that were tried. The restrictions "
                "contradict each other or the data, or are too many to meet by chance. Drop some, "
                "or restrict fewer horizons or dates."
            )
        # Later rounds are spent on the hard draws, so they tell only of a very small share.
        rotations = max(fitted / tried for fitted, tried in (self._first, self._all))
        return {"share_of_rotations_kept": float(rotations), "share_of_draws_kept": draws}

    def _search(self, responses: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """The restricted columns, as (pair, column, shock), with NaN where there are none."""
        shape = (len(self._restricted), self._count)
        best, least = np.full((len(draws), *shape), np.nan), np.full(len(draws), np.inf)
        fitted, tried = np.zeros(len(draws)), 0
        while len(open := np.flatnonzero(fitted < self._wanted)) and tried < self._most:
            tries = int(np.clip(BLOCK // (len(open) * self._size), _FIRST, max(tried, _FIRST)))
            _, own = np.unique(draws[open], return_inverse=True)
            noise = self.rng.standard_normal((shape[0], own[-1] + 1, tries, shape[1]))[:, own]
            columns, weights = self._candidates(responses[open], noise)
            # The least of these is each candidate's with a chance in proportion to its weight.
            with np.errstate(divide="ignore"):
                keys = self.rng.standard_exponential((own[-1] + 1, tries))[own] / weights
            better = np.flatnonzero(keys.min(axis=1) < least[open])
            picks = better, keys[better].argmin(axis=1)
            best[open[better]] = np.stack([column[picks] for column in columns], axis=1)
            least[open[better]] = keys[picks]
            fitted[open] += (weights > 0).sum(axis=1)
            for counts in (self._all,) if tried else (self._all, self._first):
                counts += np.array([np.count_nonzero(weights), weights.size])
            tried += tries
            if not self._all[0] and self._all[1] > _HOPELESS and tried >= _MOST[0]:
                self.shares()
        return best

    def _candidates(
        self, responses: np.ndarray, noise: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Columns as (pair, try, shock), and their weights, which are zero if a sign is wrong.

        A weight is the density of the responses at zero, given the earlier columns. So the result
        is the limit of keeping the uniform rotations that nearly meet the zeros, in any order.
        """
        columns, weights = list[np.ndarray](), np.ones(noise.shape[1:3])
        for shock, normal in zip(self._restricted, noise, strict=True):
            signs, basis = self.signs.table[..., shock].ravel().copy(), list(columns)
            for row in np.flatnonzero(signs == 0):
                direction, length = _orthonormal(responses[:, row, None], basis)
                basis, weights = [*basis, direction], weights / length
            column = _orthonormal(normal, basis)[0]
            if not len(rows := np.flatnonzero(np.abs(signs) == 1)):
                # With no sign of its own, it raises the first series that it may move.
                signs[rows := np.flatnonzero(np.isnan(signs))[:1]] = 1
            values = column @ (signs[rows, None] * responses[:, rows]).swapaxes(1, 2)
            # A column and its negative are equally likely, so one with every sign wrong will do.
            flip = np.where(values[..., :1] < 0, -1, 1)
            weights = weights * (values * flip > 0).all(axis=-1)
            columns.append(column * flip)
        return columns, weights


def _orthonormal(vector: np.ndarray, basis: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Gram and Schmidt's step: the direction and length of what is left. If nothing is, 0 and 1."""

    def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.einsum("...i,...i", first, second)[..., None]

    whole = dot(vector, vector)
    for other in basis:
        vector = vector - dot(vector, other) * other
    left = dot(vector, vector)
    length = np.sqrt(np.where(some := left > 1e-24 * whole, left, 1))
    return vector * (some / length), length[..., 0]
