"""What a step records of the paths among its statistics, in case the trace leaves them out."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_pgas.mcmc.kept_days import KeptDays
from pymc_pgas.mcmc.plan import Plan
from pymc_pgas.structure.density.imputation import Point


class PathRecord:
    """Each path's last state, from which forecasts start; and some days of the `kept` ones."""

    def __init__(self, plan: Plan, kept: Sequence[str]) -> None:
        self._reading, self._kept = plan.reading, kept
        self._ends = {
            f"{series.name}_last" + ("" if series.row is None else f"_{series.row}"): series
            for series in plan.series
        }
        self._days = KeptDays({name: plan.reading.shapes[name] for name in plan.paths})
        self.dtypes = dict.fromkeys(self._ends, float) | self._days.dtypes(kept)

    def __call__(self, values: np.ndarray, paths: Point, draw: int) -> dict[str, Any]:
        """`paths` has those that the flat point holds in other coordinates than results do."""
        reading, found = self._reading, {}
        paths = paths | {n: f(values[reading.spans[n]]) for n, f in reading.untransformed.items()}
        for name, (path, row, start, length, *_) in self._ends.items():
            held, first = (paths[path], (row or 0) * length) if path in paths else (values, start)
            found[name] = held.item(first + length - 1)
        if self._kept:
            kept = {name: paths.get(name, values[reading.spans[name]]) for name in self._kept}
            found |= self._days.pack(kept, draw)
        return found
