"""Turns parameters, under the posterior's names, into the point that the particle filter reads."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pymc as pm
import scipy
import xarray as xr
from pytensor import function
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_pgas.analysis.fits.results import pooled
from pymc_pgas.statespace.batched import Arrays, no_value
from pymc_pgas.structure.gaussian.blocks import Block
from pymc_pgas.structure.observations import NUMPY_MODE, shape_of
from pymc_pgas.structure.paths import is_time_series
from pymc_pgas.structure.reading import reading_for

_TOLERANCES = {"xtol": 1e-14, "gtol": 1e-14}


class Points:
    """Makes points from values of the variables in `names`.

    A free variable that is not among them is solved for from the deterministics that are, as
    PhiSigma's pair is from phi and sigma. The paths and the Gaussian `states` need no value.
    """

    def __init__(
        self, model: pm.Model, names: Collection[str], states: Block | None = None
    ) -> None:
        self.model, self.reading = model, reading_for(model)
        drawn = {*self.reading.paths, *(states.names if states else [])}
        drawn |= {item.rv.name for item in self.reading.missing}
        latent = {rv for rv in model.free_RVs if rv.name in drawn}
        self.free = [rv for rv in model.free_RVs if rv not in latent]
        self.given = [rv for rv in self.free if rv.name in names]
        views = [d for d in model.deterministics if parents_of(model, [d]) <= set(self.free)]
        absent = set(self.free) - set(self.given)
        self.views = [d for d in views if d.name in names and parents_of(model, [d]) & absent]
        self.unknown = [rv for rv in self.free if rv in parents_of(model, self.views) & absent]

        used = [value for rv in (*latent, *model.observed_RVs) for value in rv.owner.inputs]
        used += model.potentials
        #: The parameters that the paths or the observations depend on.
        self.needed = [rv for rv in self.free if rv in parents_of(model, used)]
        self._unsettled = parents_of(model, used, self.views) & absent
        self._refuse(self._unsettled - set(self.unknown))

        self._point = dict(self.reading.example)
        self._values = [model.rvs_to_values[rv] for rv in self.free]
        self._views = self._of_point(self.views)
        self._natural = self._of_point(self.free)
        self._transformed = {rv: self._forward(rv) for rv in self.given}

    def flat(self, parameters: Mapping[str, np.ndarray]) -> np.ndarray:
        """The flat point. Its paths hold no particular values."""
        with np.errstate(all="ignore"):
            for rv in self.given:
                value = self._shaped(rv, parameters[rv.name])
                transformed = self._transformed[rv](value, *self._arguments())
                if not np.isfinite(transformed).all():
                    raise ValueError(f"{rv.name} = {value} lies outside the range of its prior.")
                self._point[self.model.rvs_to_values[rv].name] = transformed
            if self.unknown:
                self._solve(parameters)
        return self.reading.flatten(self._point)

    def of_draws(self, draws: xr.Dataset) -> Callable[[int], np.ndarray]:
        given = {var.name: pooled(draws[var.name]) for var in self.given + self.views}
        return lambda row: self.flat({name: values[row] for name, values in given.items()})

    def natural(self) -> Arrays:
        """The free parameters of the last point, on their own scales."""
        values = self._natural(*self._arguments())
        return {rv.name: np.asarray(value) for rv, value in zip(self.free, values, strict=True)}

    def _arguments(self) -> list[np.ndarray]:
        return [self._point[value.name] for value in self._values]

    def _of_point(self, outputs: list[TensorVariable]) -> Any:
        return _function(self._values, self.model.replace_rvs_by_values(outputs))

    def _forward(self, rv: TensorVariable) -> Any:
        value, transform = rv.type(), self.model.rvs_to_transforms[rv]
        output = value if transform is None else transform.forward(value, *rv.owner.inputs)
        return _function([value, *self._values], self.model.replace_rvs_by_values([output])[0])

    def _shaped(self, variable: TensorVariable, value: np.ndarray) -> np.ndarray:
        shape = shape_of(variable)
        if value.shape != shape and value.size != 1:
            raise ValueError(
                f"{variable.name!r} has the shape {shape} in the model, but its value has the "
                f"shape {value.shape}."
            )
        value = value if value.shape == shape else np.full(shape, value.item())
        return value.astype(variable.dtype)

    def _solve(self, parameters: Mapping[str, np.ndarray]) -> None:
        names = [self.model.rvs_to_values[rv].name for rv in self.unknown]
        wanted = [self._shaped(view, parameters[view.name]) for view in self.views]
        target = np.concatenate(wanted, axis=None)
        unit = np.concatenate([np.full(w.size, np.abs(w).max() or 1.0) for w in wanted])
        ends = np.cumsum([self._point[name].size for name in names])

        precision = max(np.finfo(self._point[name].dtype).eps for name in names)

        def misfit(trial: np.ndarray) -> np.ndarray:
            for name, part in zip(names, np.split(trial, ends[:-1]), strict=True):
                old = self._point[name]
                self._point[name] = part.reshape(old.shape).astype(old.dtype)
            found = np.concatenate(self._views(*self._arguments()), axis=None, dtype=float)
            return (found - target) / unit

        def slopes(trial: np.ndarray) -> np.ndarray:
            # SciPy's own steps suit doubles, and are lost to rounding under floatX="float32".
            steps = np.sqrt(precision) * np.maximum(np.abs(trial), 1)
            return scipy.optimize.approx_fprime(trial, misfit, steps).reshape(len(target), -1)

        # The quick method, from the last point, can leap to where a transform is flat.
        for point, quick in (self._point, True), (self.reading.example, False):
            start = np.concatenate([point[name] for name in names], axis=None, dtype=float)
            method = "lm" if quick and len(target) >= len(start) else "trf"
            found = scipy.optimize.least_squares(
                misfit, start, slopes, method=method, **_TOLERANCES
            )
            if solved := np.abs(misfit(found.x)).max() < max(1e-7, 16 * precision):
                break
        if self._unsettled & set(self.unknown) and np.linalg.matrix_rank(found.jac) < len(start):
            self._refuse(self._unsettled)
        if not solved:
            given = ", ".join(f"{v.name} = {w}" for v, w in zip(self.views, wanted, strict=True))
            raise ValueError(f"The values {given} lie outside the range of their prior.")

    def _refuse(self, missing: Collection[TensorVariable]) -> None:
        if missing:
            raise KeyError(no_value(self.model, [rv.name for rv in self.free if rv in missing]))


def parameter_names(model: pm.Model) -> list[str]:
    """The free variables other than paths and missing values, and the deterministics of those."""
    paths = reading_for(model).paths
    free = [rv for rv in model.free_RVs if not is_time_series(rv) and rv.name not in paths]
    free = [rv for rv in free if not rv.name.endswith("_unobserved")]
    views = [d for d in model.deterministics if parents_of(model, [d]) <= set(free)]
    return [variable.name for variable in free + views]


def parents_of(model: pm.Model, outputs: list, blockers: Collection = ()) -> set[TensorVariable]:
    """The model's random variables that the outputs read directly."""
    return set(ancestors(outputs, [*model.basic_RVs, *blockers])) & set(model.basic_RVs)


def _function(inputs: list, outputs: Any) -> Any:
    return function(inputs, outputs, mode=NUMPY_MODE, on_unused_input="ignore")
