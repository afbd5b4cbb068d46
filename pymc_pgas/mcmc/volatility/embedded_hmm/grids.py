"""Fits the grids on which a path is summed out, to draws of it and of its parameters."""

from typing import NamedTuple

import numpy as np

from pymc_pgas.compiler.program import Program
from pymc_pgas.mcmc.volatility.embedded_hmm import kernel as grid
from pymc_pgas.mcmc.volatility.embedded_hmm.kernel import Grid
from pymc_pgas.numerics.density import BATCH, BLOCK
from pymc_pgas.numerics.lanes import allocate

#: Several draws share one sum's error, and the likelihood's shape is sharper than a normal's.
_FINER = 0.8
#: A jump or a heavy tail can free any day's step from its return. It is then an *ordinary* step,
#: with the spread of all days' together.
#: How far the points reach, and the steps, as shares of the usual; and an ordinary step, in its
#: deviations. The second row is for a wide grid, which must seldom fail to hold a path.
_REACHES = (1.0, 1.0, 2.5), (2.0, 1.4, 4.5)
#: Limits on the wider one's steps: on an average day, for time; and in all, for memory.
_MOST_A_DAY, _MOST_IN_ALL = 1200, 2**24


class Spans(NamedTuple):
    """For each day, an interval that is a whole number of spacings long."""

    starts: np.ndarray
    lengths: np.ndarray


class Grids:
    """`draws` has a row for each: the entries `moved` of θ, and then the path.

    Raises NotImplementedError where a grid cannot be compiled, or would be too large.
    """

    def __init__(self, program: Program, moved: np.ndarray, draws: np.ndarray) -> None:
        thetas, paths = np.split(draws.astype(float), [len(moved)], axis=1)
        design = np.column_stack([thetas - thetas.mean(axis=0), np.ones(len(thetas))])
        level = np.linalg.lstsq(design, paths.mean(axis=1))[0]
        gaps = paths - (design @ level)[:, None]
        centres = gaps.mean(axis=0)
        gaps -= centres

        # In deviations, a sum errs by exp(-2 π² / spacing²) a day, and a state strays about as
        # seldom as exp(-reach² / 2). Both must fall as the days grow many.
        rarity = np.sqrt(np.log(max(program.length, 1000)) + 1.5)
        reach, sizes = 1.5 * rarity, _innovation_sizes(gaps)
        spacing = np.linalg.lstsq(design, np.log(_FINER * 2 * np.pi / rarity * sizes))[0]
        units = np.exp(design @ spacing)
        # The first column is for the point before the path.
        places = np.pad(gaps / units[:, None], [(0, 0), (1, 0)])
        centres = np.append(centres[0], centres)
        deviations = np.diff(paths).std() * np.array([[-1], [1]]) / units.mean()
        flat = -np.diff(centres, prepend=centres[0]) / units.mean()

        self._code = program.surrogate
        self._trends = np.zeros((2, len(program.coordinates) + 1))
        self._bounds = np.zeros((2, len(program.coordinates)))
        columns = [program.coordinates.tolist().index(k) for k in moved]
        self._trends[:, [*columns, -1]] = level, spacing
        self._trends[:, -1] -= self._trends[:, columns] @ thetas.mean(axis=0)
        self._bounds[:, columns] = thetas.mean(axis=0) + np.outer([-4, 4], thetas.std(axis=0))
        usual, wide = (
            _layout(
                centres,
                _spans(places, reach * points, BATCH),
                _spans(np.diff(places, prepend=0), reach * steps, 1, flat + ordinary * deviations),
            )
            for points, steps, ordinary in _REACHES
        )
        self.wide = self._grid(*wide)
        # They share their storage: a move fills only one, and may check its paths by the other.
        self.usual = self.wide._replace(places=usual[0], counts=usual[1])

    def _grid(self, places: np.ndarray, counts: np.ndarray) -> Grid:
        points, steps, starts = counts[:, :3].T.tolist()
        rows = max(points) + max(steps) + BATCH
        (code, context), bounds = self._code.bind(["steps"], self._bounds)
        return Grid(
            code,
            context,
            bounds,
            self._trends,
            places,
            counts,
            allocate(starts[0] + max(points) * max(steps), dtype=np.float32),
            allocate(rows, dtype=np.float32),
            allocate(rows, dtype=np.float32),
            allocate(len(counts)),
            allocate(grid.SPARE + max(BLOCK, *steps)),
        )


def _layout(centres: np.ndarray, points: Spans, steps: Spans) -> tuple[np.ndarray, np.ndarray]:
    """A grid's `places` and `counts`."""
    cells = np.append(0, points.lengths[:-1] * steps.lengths[1:])
    if not cells.sum() <= min(_MOST_A_DAY * len(cells), _MOST_IN_ALL):
        raise NotImplementedError
    places = np.zeros((len(cells), grid.PLACES))
    places[:, :3] = np.column_stack([centres, points.starts, steps.starts])
    counts = np.zeros((len(cells), grid.COUNTS), np.int32)
    # The densities are written from the last day back, and so lie in that order.
    counts[:, :3] = np.column_stack([points.lengths, steps.lengths, cells.sum() - cells.cumsum()])
    return places, counts


def _innovation_sizes(gaps: np.ndarray) -> np.ndarray:
    """For each draw, how far a state typically lies from what the one before says of it."""
    before, after = gaps[:, :-1], gaps[:, 1:]
    slope = np.sum(before * after) / (np.sum(before**2) + 1e-300)
    sizes = np.sqrt(np.sum((after - slope * before) ** 2, axis=1) / max(after.shape[1], 1))
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        raise NotImplementedError
    return sizes


def _spans(draws: np.ndarray, reach: float, multiple: int, *others: np.ndarray) -> Spans:
    """They hold `reach` deviations round each column's mean, all its draws, and any other rows."""
    ends = draws.mean(axis=0) + np.outer([-reach, reach], draws.std(axis=0))
    held = np.vstack([ends, draws.min(axis=0), draws.max(axis=0), *others])
    low, high = held.min(axis=0), held.max(axis=0)
    lengths = multiple * np.maximum(np.ceil((high - low) / multiple), 1)
    return Spans((low + high - lengths) / 2, lengths)
