"""Lays a block's squares out as the kernels take them: single rows, and then regressions."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pymc_pgas.compiler.vectorised import padded
from pymc_pgas.mcmc.gaussian.kernels.regressions import TOGETHER, Regressions
from pymc_pgas.mcmc.gaussian.kernels.squares import Squares
from pymc_pgas.mcmc.gaussian.layout import Layout, distinct_rows
from pymc_pgas.numerics.vector import WIDTH


class Rows(NamedTuple):
    """One square, with a row for each of its term's rows and a column for each slot."""

    entries: np.ndarray  # in the flat point
    data: np.ndarray
    # Where the compiled columns put the numbers. A factor of one has the place -1.
    factors: np.ndarray
    steady: np.ndarray  # whether many rows share the factor
    weights: np.ndarray
    offsets: np.ndarray
    powers: np.ndarray  # -1 unless it is a Student-t's
    prior: np.ndarray  # whether it is of the block's own density

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(*(each[rows] for each in self))


class Design:
    """If `grouped`, rows that read the same entries by the same factors form a regression."""

    def __init__(self, layout: Layout, squares: Sequence[Rows], grouped: bool) -> None:
        self._singles: list[Rows] = []
        self._groups: list[_Regression] = []
        for width in sorted({each.entries.shape[1] for each in squares}):
            rows = _ranked(layout, [each for each in squares if each.entries.shape[1] == width])
            keys = np.hstack([rows.entries, np.where(rows.steady, rows.factors, -2)])
            heights = np.bincount(labels := distinct_rows(keys)[1])
            tall, order = (heights >= WIDTH) & grouped, np.argsort(labels, kind="stable")
            self._singles.append(rows.take(~tall[labels]))
            for end, height in zip(heights.cumsum()[tall], heights[tall], strict=True):
                self._groups.append(_Regression(rows.take(order[end - height : end])))
        self._rows = [*self._singles, *(group.rows for group in self._groups)]
        #: Those of `Rows`, in the order of the kernels' rows.
        self.powers = _joined(rows.powers for rows in self._rows)
        self.prior = _joined(rows.prior for rows in self._rows) > 0

    def squares(self) -> Squares:
        singles, groups, count = self._singles, self._groups, len(self.powers)
        starts = _bounds(_joined(np.full(*rows.entries.shape) for rows in singles))
        # The single rows' cells, the regressions' factors, and their regressors.
        parts = [
            *((rows.data, rows.factors) for rows in singles),
            *((np.ones(len(group.factors)), group.factors) for group in groups),
            *((group.data, group.places) for group in groups),
        ]
        design, places = _joined(x for x, _ in parts) * 1.0, _joined(k for _, k in parts)
        spare, factored, cells = np.zeros(len(design)), np.flatnonzero(places >= 0), starts[-1]
        return Squares(
            weight_places=_joined(rows.weights for rows in self._rows),
            offset_places=_joined(rows.offsets for rows in self._rows),
            mixing=_joined([np.ones(len(starts) - 1), *(group.mixing for group in groups)]),
            weights=np.ones(count),
            residuals=np.ones(count),
            variances=np.ones(count),
            starts=starts,
            entries=_joined(rows.entries for rows in singles),
            design=design,
            spare=spare,
            factored=factored,
            factor_places=places[factored],
            data=design[factored],
            factored_rows=np.searchsorted(starts, factored[factored < cells], "right") - 1,
            regressions=self._regressions(len(starts) - 1, design[cells:], spare[cells:]),
        )

    def _regressions(self, first_row: int, design: np.ndarray, spare: np.ndarray) -> Regressions:
        groups = self._groups
        sizes, heights = np.array([group.data.shape for group in groups], int).reshape(-1, 2).T
        slots = _bounds([len(group.entries) for group in groups])
        return Regressions(
            rows=first_row + _bounds(heights),
            slots=slots,
            cells=_bounds(sizes * heights),
            sums=_bounds(sizes**2),
            counts=np.array([group.columns.max() + 1 for group in groups], int),
            entries=_joined(group.entries for group in groups),
            columns=_joined(group.columns for group in groups),
            factors=design[: slots[-1]],
            by_factors=spare[: slots[-1]],
            regressors=design[slots[-1] :],
            by_regressors=spare[slots[-1] :],
            products=np.zeros(sizes @ sizes),
            column=np.zeros(heights.max(initial=0)),
            row=np.zeros(sizes.max(initial=0)),
            square=np.zeros(sizes.max(initial=0) ** 2),
        )


class _Regression:
    """Slots with equal data, and equal factors unless those are steady, share a column of X."""

    def __init__(self, rows: Rows) -> None:
        height, varying = len(rows.data), np.where(rows.steady, -1, rows.factors)
        self.entries, self.factors = rows.entries[0], np.where(rows.steady, rows.factors, -1)[0]
        found: dict[bytes, int] = {}
        keys = (x.tobytes() + k.tobytes() for x, k in zip(rows.data.T, varying.T, strict=True))
        self.columns = np.array([found.setdefault(key, len(found)) for key in keys])
        shape = len(found) + -len(found) % TOGETHER, padded(height)
        self.data, self.places = np.zeros(shape), np.full(shape, -1)
        self.data[self.columns, :height] = rows.data.T
        self.places[self.columns, :height] = varying.T
        # The padding repeats the last row, with no weight.
        self.rows = rows.take(np.minimum(np.arange(padded(height)), height - 1))
        self.rows.powers[height:], self.mixing = -1, np.arange(padded(height)) < height


def _ranked(layout: Layout, squares: Sequence[Rows]) -> Rows:
    """Some squares of equally many slots as one. Each row's entries become rising ranks."""
    rows = Rows(*map(np.concatenate, zip(*squares, strict=True)))
    rising = np.argsort(ranks := layout.ranks[rows.entries], axis=1, kind="stable")
    by_slot = ranks, rows.data, rows.factors, rows.steady
    return Rows._make([*(np.take_along_axis(x, rising, 1) for x in by_slot), *rows[len(by_slot) :]])


def _joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0, int), *arrays], axis=None)


def _bounds(sizes: Sequence[int] | np.ndarray) -> np.ndarray:
    return np.append(0, np.cumsum(sizes, dtype=int))
