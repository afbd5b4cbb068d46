"""A fit of a model's first days, as a sample that can take in the later ones."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable, tensor

from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.results import BLOCK, RandomSeed, pooled, posterior
from pymc_pgas.analysis.updates.revisions import RevisionError, check_data, with_own_labels
from pymc_pgas.filtering.updating.days import Days
from pymc_pgas.filtering.updating.sample import CannotWeighError, Sample
from pymc_pgas.statespace.batched import Arrays
from pymc_pgas.structure.evaluate import evaluate, expand, replaced
from pymc_pgas.structure.observations import shape_of
from pymc_pgas.structure.time.dated import dated_terms
from pymc_pgas.structure.time.record import RECORD, Record

#: The statistic that says which of the sampler's draws each draw descends from.
ANCESTOR = "ancestor"


class EarlierFit(Fit):
    """Its draws have the fit's own shapes, which may be shorter than the model's."""

    def __init__(
        self, idata: Any, model: Any, random_seed: RandomSeed = None, added: int | None = None
    ) -> None:
        super().__init__(idata, model, random_seed)
        self._statistics |= {n: self._result[n] for n in (RECORD, ANCESTOR) if n in self._result}
        self.dated = dated_terms(self.model)
        #: None for a fit by another sampler, or in a ZarrTrace, or from an early release.
        self.record = None
        if RECORD in self._statistics:
            numbers = self._statistics[RECORD].to_numpy()
            self.record = Record.unpacked(numbers.reshape(-1, numbers.shape[-1])[0])
        #: The number of days that the model has beyond the fit's, if that is known.
        self.added = self._added() if added is None else added
        check_data(idata, self._result, self.model, self.timeline, self.added)
        self._check_shapes()

    def _matched(self, idata: Any) -> xr.Dataset:
        self._result = with_own_labels(idata, self.declared)
        return posterior(self._result)

    def _declared_draws(self, rv: TensorVariable) -> np.ndarray:
        return padded(pooled(self.posterior[rv.name]), shape_of(rv))

    def _labelled(self, values: np.ndarray, dims: tuple[str, ...]) -> xr.DataArray:
        """What was computed for the model's length is cut back to the fit's."""
        length = self.reading.shapes[self._named_by(dims)][-1] - (self.added or 0)
        return xr.DataArray(values[..., :length], dims=(*dims[:-1], f"{dims[-1]} of the fit"))

    def _named_by(self, dims: tuple[str, ...]) -> str:
        named = self.model.named_vars_to_dims
        return next(name for name in self._change.states if tuple(named[name]) == dims[2:])

    def _added(self) -> int | None:
        path = self.timeline.paths[0]
        if self.record:
            added = self.dated.length - self.record.length
        elif path in self.posterior:
            axis = self._change.axes.get(path, -1) % (self.posterior[path].ndim - 2)
            added = self.dated.length - self.posterior[path].shape[2 + axis]
        else:
            return None
        return added

    def _check_shapes(self) -> None:
        if (self.added or 0) < 0:
            raise RevisionError(f"The model lacks {-(self.added or 0)} of the fit's days.")
        daily = self._change.declared_names([*self.timeline.daily, *self.timeline.components])
        for rv in self.declared.free_RVs:
            if rv.name in self.posterior and not rv.name.endswith("_unobserved"):
                old, new = self.posterior[rv.name].shape[2:], shape_of(rv)
                if old != new and rv.name not in daily and "series" not in self.posterior.coords:
                    raise RevisionError(
                        f"{rv.name!r} has the shape {new} in the model and {old} in the fit."
                    )

    @cached_property
    def ancestors(self) -> np.ndarray:
        if ANCESTOR not in self._statistics or self._statistics[ANCESTOR].isnull().any():
            return np.arange(self.count)
        return self._statistic(ANCESTOR).astype(int)

    @cached_property
    def days(self) -> Days:
        """With leverage they begin at the fit's last day, which now gets its next state."""
        if self.added is None:
            raise CannotWeighError("The fit does not say how many days it had.")
        return Days(self.model, self.dated.length - self.added - self.dated.open)

    @cached_property
    def values(self) -> Arrays:
        """The centred model's variables that the fit holds, transformed as its point has them."""
        model, missing = self.model, {each.rv.name for each in self.reading.missing}
        names = [n for n in self.reading.variables if n in self.draws and n not in missing]
        found = self.pooled(names)
        for name in (name for name in self.timeline.paths if name not in found):
            try:
                last = self.last_states(name)[..., None]
            except KeyError:
                continue
            length = self.reading.shapes[name][-1] - (self.added or 0)
            found[name] = np.broadcast_to(last, (*last.shape[:-1], length))
        natural = dict(found)
        for name, values in natural.items():
            if transform := model.rvs_to_transforms[rv := model[name]]:
                graph = transform.forward(rv, *rv.owner.inputs)
                read = {v for v in ancestors([graph], model.basic_RVs) if v in model.free_RVs}
                if not all(v.name in natural for v in read):
                    raise CannotWeighError(f"The fit lacks what the range of {name!r} depends on.")
                given = {v: padded(natural[v.name], shape_of(v)) for v in read}
                [whole] = for_each_draw([graph], given)
                less = np.subtract(shape_of(rv), values.shape[1:])
                kept = np.subtract(whole.shape[1:], less) if less.any() else whole.shape[1:]
                found[name] = whole[:, *map(slice, kept)]
        return found

    def sample(self, copies: int = 1) -> Sample:
        reading, entries = self.reading, self.days.entries
        sample = Sample(entries, reading.length, np.arange(self.count).repeat(copies))

        def fill(start: int, shape: tuple[int, ...], values: np.ndarray, first: int = 0) -> None:
            own = entries[(entries >= start) & (entries < start + np.prod(shape))]
            index = np.reshape(np.unravel_index(own - start, shape or (1,)), (len(shape) or 1, -1))
            values = values if shape else values[:, None]
            held = (values.shape[1:] > index.T).all(axis=1) & (index[-1] >= first)
            sample[own[held]] = values[:, *index[:, held]].repeat(copies, axis=0)

        for name, values in self.values.items():
            first = 0 if name in self.draws else values.shape[-1] - 1
            fill(reading.spans[name].start, reading.shapes[name], values, first)
        for start, opaque in reading.opaque.items():
            names = reading.inputs_of([opaque])
            if all(self._is_fixed(name) for name in names):
                given = {reading.variables[name]: self.values[name] for name in names}
                [values] = for_each_draw([opaque], given)
                fill(start, values.shape[1:], values)
        # States that no data have read are drawn afresh.
        sample.known[self.dated.is_state & (self.dated.days >= self.days.first)] = False
        return sample

    def _is_fixed(self, name: str) -> bool:
        """Whether the fit has all of a variable, and no new day moves it."""
        held = name in self.values and name not in self.timeline.components
        return held and self.values[name].shape[1:] == self.reading.shapes[name]


def padded(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Draws with their last entries repeated, up to a shape."""
    lacking = [(0, 0), *((0, n) for n in np.subtract(shape, values.shape[1:]))]
    return values if values.shape[1:] == shape else np.pad(values, lacking, "edge")


def for_each_draw(
    graphs: Sequence[TensorVariable], given: Mapping[TensorVariable, np.ndarray]
) -> list[np.ndarray]:
    """Some tensors' values, for draws of what they are computed from."""
    one = {var: tensor(dtype=var.dtype, shape=x.shape[1:]) for var, x in given.items()}
    many = {x: tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in one.values()}
    plain = expand(replaced(graphs, one)[0])
    outputs = [many[x] if x in many else vectorize_graph(x, many) for x in plain]
    count = max(map(len, given.values()), default=1)
    step = int(np.clip(BLOCK // max((x[0].size for x in given.values()), default=1), 1, 500))
    results: list[np.ndarray] = []
    for start in range(0, count, step):
        block = slice(start, start + step)
        found = evaluate(
            outputs, {many[one[v]]: x[block].astype(v.dtype) for v, x in given.items()}
        )
        for k, (graph, output) in enumerate(zip(graphs, outputs, strict=True)):
            values = np.asarray(found[output])
            if not start:
                results.append(
                    np.empty((count, *values.shape[values.ndim - graph.ndim :]), values.dtype)
                )
            results[k][block] = values
    return results
