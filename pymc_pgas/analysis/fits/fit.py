"""A result of `pm.sample`, joined to its model."""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import compile
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_pgas.analysis.fits.consistency import matched
from pymc_pgas.analysis.fits.parameters import Points
from pymc_pgas.analysis.fits.results import (
    BLOCK,
    DEFAULT_DRAWS,
    SAMPLE_DIMS,
    Draws,
    RandomSeed,
    check_model,
    evenly_spaced,
    in_blocks,
    pooled,
    statistics,
)
from pymc_pgas.filtering.coupling import gaussian_states
from pymc_pgas.filtering.smoother import Smoother
from pymc_pgas.mcmc.kept_days import PHASE, KeptDays
from pymc_pgas.mcmc.plan import Plan, plan_for
from pymc_pgas.statespace.batched import Arrays
from pymc_pgas.statespace.day import Day
from pymc_pgas.structure.centring.reparameterisation import reparameterised
from pymc_pgas.structure.dimensions import dimensions, labelled
from pymc_pgas.structure.evaluate import replaced
from pymc_pgas.structure.gaussian.blocks import Block
from pymc_pgas.structure.reading import Reading, reading_for
from pymc_pgas.structure.time.timeline import Timeline, timeline_for

# By default fewer draws are used if more states than this would have to be drawn again.
_MOST_REDRAWN = 10**8
# The fewest draws of each day from which a band is made, where the sampler kept only some days.
_LEAST_KEPT = 20

#: Some of the days, and blocks of draws that hold those alone.
Stretch = tuple[slice, Iterator[Draws]]


class Fit:
    """A result that is known to be of this model and of its data.

    Every function after the fit starts by making one, and passes it down. It works on the centred
    model, in which each path is a variable of its own, however the user wrote it.
    """

    def __init__(self, idata: Any, model: pm.Model | None, random_seed: RandomSeed = None) -> None:
        #: The user's model, and the draws of its variables.
        self.declared = check_model(model)
        self.posterior = self._matched(idata)
        self.count = self.posterior.sizes["chain"] * self.posterior.sizes["draw"]
        self.rng = np.random.default_rng(random_seed)
        self._change, self._statistics = reparameterised(self.declared), statistics(idata)
        #: The centred model.
        self.model = self._change.model

    def _matched(self, idata: Any) -> xr.Dataset:
        return matched(idata, self.declared)

    @cached_property
    def reading(self) -> Reading:
        return reading_for(self.model)

    @cached_property
    def timeline(self) -> Timeline:
        return timeline_for(self.model)

    @cached_property
    def plan(self) -> Plan:
        return plan_for(self.model)

    @cached_property
    def day(self) -> Day:
        return Day(self.model, set(map(str, self.draws)), self.rng, whole=False)

    @cached_property
    def draws(self) -> xr.Dataset:
        """Those of the centred model's variables, as far as the result determines them."""
        change, paths = self._change, {}
        for name, states in change.states.items():
            if name in self.posterior:
                values = np.moveaxis(self.posterior[name].to_numpy(), 2 + change.axes[name], -1)
            elif (values := self._computed(states)) is None:
                continue
            dims = (*SAMPLE_DIMS, *dimensions(self.model, name))
            paths[name] = self._labelled(values, dims)
        old = [*change.states, *change.declared_names(list(change.states))]
        return self.posterior.drop_vars(old, errors="ignore").assign(paths)

    def pooled(self, names: Iterable[str]) -> Arrays:
        """Some variables' draws, with the chains laid end to end on the first axis."""
        return {name: pooled(self.draws[name]) for name in names}

    @cached_property
    def parameters(self) -> Arrays:
        """Those draws of all that a day's observations and the paths' steps read."""
        names = [self.day.parameter_names, *(x.parameter_names for x in self.day.dynamics.values())]
        return self.pooled(name for each in names for name in each)

    def by_chain(self, values: np.ndarray) -> np.ndarray:
        """Undo the pooling."""
        return values.reshape(self.posterior.sizes["chain"], -1, *values.shape[1:])

    def points(self, states: Block | None) -> Callable[[int], np.ndarray]:
        """From a pooled draw's position to a flat point with that draw's parameters."""
        return Points(self.model, set(map(str, self.draws)), states).of_draws(self.draws)

    def last_states(self, path: str) -> np.ndarray:
        """Each draw's last state, which the sampler records even if the path is not kept."""
        if path in self.draws:
            return pooled(self.draws[path][..., -1])
        if (name := f"{path}_last") in self.draws:
            return pooled(self.draws[name])
        batch = self.timeline.shapes[path][:-1]
        keys = [f"{name}_{row}" for row in range(math.prod(batch))] if batch else [name]
        if not all(key in self._statistics for key in keys):
            raise KeyError(
                f"The result holds neither the path {path!r} nor the sampler statistic "
                f"{keys[0]!r}. Is it a fit of this model? If so, keep {path!r} in var_names."
            )
        # Each step that moves the path reports it, and the draw is what the last one left.
        rows = [self._statistic(key).reshape(self.count, -1)[:, -1] for key in keys]
        return np.stack(rows, axis=-1).reshape(-1, *batch)

    def state_draws(
        self, names: list[str], most: int | None = None, width: int = 1, whole: bool = False
    ) -> Iterator[Stretch]:
        """At most so many draws of some paths or trends, from wherever they can be had.

        They come from the trace; or else from the days that the sampler kept, unless `whole` asks
        for all days at once; or else from the smoother. The caller needs `width` numbers a day.
        """
        components = self.timeline.components
        absent = [name for name in names if name not in self.draws]
        if unknown := [name for name in absent if name not in components]:
            raise KeyError(
                f"The model has no path {unknown[0]!r}. Its paths are {list(components)}: name one "
                "with `var_name`."
            )
        if not absent:
            rows = evenly_spaced(self.count, most or DEFAULT_DRAWS)
            yield slice(None), in_blocks(self.draws[names], rows, width)
        elif not whole and self._were_kept(names, absent):
            yield from self._from_kept_days(names, absent, most)
        else:
            yield slice(None), self._from_smoother(names, most, width)

    def _were_kept(self, names: list[str], absent: list[str]) -> bool:
        lengths = {self.timeline.shapes.get(name, (0,))[-1] for name in names}
        return len(lengths) == 1 and all(KeptDays.name(n) in self._statistics for n in absent)

    def _from_kept_days(
        self, names: list[str], absent: list[str], most: int | None
    ) -> Iterator[Stretch]:
        layout, phases = KeptDays(self.timeline.shapes), self._statistic(PHASE).astype(int)
        if (least := np.bincount(phases, minlength=layout.stride).min()) < _LEAST_KEPT:
            raise ValueError(
                f"Each draw holds one day in {layout.stride} of {' and '.join(map(repr, absent))}, "
                f"which leaves some days only {least} draws. Sample at least "
                f"{_LEAST_KEPT * layout.stride:,} draws in a chain, or keep the paths in var_names."
            )
        tables = {name: self._statistic(layout.name(name)) for name in absent}
        for phase in range(layout.stride):
            rows, times = np.flatnonzero(phases == phase), slice(phase, None, layout.stride)
            rows = rows[evenly_spaced(len(rows), most or DEFAULT_DRAWS)]
            found = {
                name: layout.unpack(name, tables[name][rows], phase)
                if name in tables
                else pooled(self.draws[name][..., times])[rows]
                for name in names
            }
            yield times, iter([Draws(rows, found)])

    def _from_smoother(self, names: list[str], most: int | None, width: int) -> Iterator[Draws]:
        plan, components = self.plan, self.timeline.components
        states = gaussian_states(self.model)
        for name in names:
            if name in plan.refusals and name not in (states.names if states else self.draws):
                raise plan.refusals[name]
        point, smoother = self.points(states), Smoother(plan, states, self.rng)
        usual = int(np.clip(_MOST_REDRAWN // self.reading.size, 100, DEFAULT_DRAWS))
        rows = evenly_spaced(self.count, most or usual)
        step = max(1, BLOCK // (width * plan.series[0].length))
        for start in range(0, len(rows), step):
            block = rows[start : start + step]
            paths = {name: np.empty((len(block), *components[name].places.shape)) for name in names}
            for index, row in enumerate(block):
                smoother.draw(values := point(row))
                for name, path in paths.items():
                    path[index] = components[name].read(values)
            yield Draws(
                block, {n: np.moveaxis(x, -1, 1 + components[n].axis) for n, x in paths.items()}
            )

    def _statistic(self, name: str) -> np.ndarray:
        return pooled(self._statistics[name].sel({d: self.posterior[d] for d in SAMPLE_DIMS}))

    def _computed(self, states: TensorVariable) -> Any:
        """A centred path, from the draws of the user's variables; or None if some are lacking."""
        model = self.declared
        above = set(ancestors([states], model.basic_RVs))
        inputs = {rv: rv.type() for rv in model.free_RVs if rv in above}
        if not all(rv.name in self.posterior for rv in inputs):
            return None
        data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        [output], _ = replaced([states], inputs | data)
        function = compile(list(inputs.values()), output, on_unused_input="ignore")
        columns = [self._declared_draws(rv).astype(rv.dtype) for rv in inputs]
        return self.by_chain(np.array([function(*row) for row in zip(*columns, strict=True)]))

    def _declared_draws(self, rv: TensorVariable) -> np.ndarray:
        return pooled(self.posterior[rv.name])

    def _labelled(self, values: np.ndarray, dims: tuple[str, ...]) -> xr.DataArray:
        return labelled(self.model, values, dims)
