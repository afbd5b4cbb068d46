"""A whole model, read: its terms, its paths, and where each variable lies in the flat point."""

import graphlib
import itertools
import warnings
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
from pymc.initial_point import make_initial_point_expression
from pymc.pytensorf import compile
from pytensor.tensor import TensorVariable

from pymc_pgas.structure.density.expressions import Term, entries_of
from pymc_pgas.structure.density.imputation import Point, can_draw
from pymc_pgas.structure.density.log_densities import Factor, find_factors, find_missing
from pymc_pgas.structure.density.rows import RowFinder
from pymc_pgas.structure.density.translator import Translator, upstream
from pymc_pgas.structure.errors import UnsupportedModelError, shape_error
from pymc_pgas.structure.evaluate import evaluate, expand
from pymc_pgas.structure.paths import Path, find_paths, is_plain, law_name, regime_count
from pymc_pgas.structure.reading.laws import States, read_series
from pymc_pgas.structure.reading.path_finding import find_laws, untransform
from pymc_pgas.structure.reading.products import large_products, misfit, place_products
from pymc_pgas.structure.reading.series import GaussianAR1, Series
from pymc_pgas.structure.reading.snapshot import Snapshot


class Reading:
    """Variables are named as the model names them: "sigma", and not "sigma_log__"."""

    def __init__(self, model: pm.Model) -> None:
        self.variables = {rv.name: model.rvs_to_values[rv] for rv in model.free_RVs}
        self.has_float32 = any(value.dtype == "float32" for value in self.variables.values())
        example = _example_point(model)
        self.example = {value.name: array for value, array in example.items()}
        ordinary = self.near_the_start(np.random.default_rng(0), 0.3)
        self.missing = [item for item in find_missing(model) if can_draw(model, item, example)]
        paths = {
            rv: Path(rv, *expand(model.replace_rvs_by_values(path.parameters)))
            for rv, path in find_paths(model).items()
        }
        #: The paths that are known by their distributions.
        self.recognised = [rv.name for rv in paths]
        self.factors = [
            replace(f, parts=expand(f.parts), reference=expand(f.reference))
            for f in find_factors(
                model, paths, self.missing, {v: ordinary[v.name] for v in example}
            )
        ]
        #: Factors that the model has integrated out. They follow its variables in the flat point,
        #: and each step must draw them before it reads them.
        self.auxiliary = {f.name: f.hidden for f in self.factors if f.hidden is not None}
        example |= {var: np.zeros(var.type.shape) for var in self.auxiliary.values()}
        self._blanks = [example[var] for var in self.auxiliary.values()]
        placed = self.variables | self.auxiliary
        densities = [part for f in self.factors for part in (*f.parts, *f.reference)]
        self._snapshot = Snapshot(model, densities)
        translator = _open(self.factors, paths.values(), example)
        self.shapes = {name: translator.shapes[value] for name, value in placed.items()}
        self.spans = {
            name: slice(translator.starts[value], translator.starts[value] + translator.size(value))
            for name, value in placed.items()
        }
        self._layout = {
            name: (value.name, self.spans[name], self.shapes[name], np.dtype(value.dtype))
            for name, value in self.variables.items()
        }
        self.size = sum(map(translator.size, example))
        self._idle_functions: list[Any] = []
        self._read_terms(model, translator, paths)
        self._read_laws(model)

    def _read_terms(
        self, model: pm.Model, translator: Translator, paths: Mapping[Any, Path]
    ) -> None:
        parts = [part for factor in self.factors for part in factor.parts]
        gaps = {value for name, value in self.variables.items() if name.endswith("_unobserved")}
        trials = large_products(translator, parts, [model.rvs_to_values[rv] for rv in paths], gaps)
        #: The variables behind the coefficients of large products, whether or not those are whole.
        self.multiplied = self.inputs_of(list(trials))
        plain = self.entries(rv.name for rv in model.free_RVs if is_plain(model, rv))
        own = {*self.variables.values(), *self.auxiliary.values()}
        while True:
            #: The opaque tensors that are data times a matrix of entries.
            self.products = place_products(translator, trials, plain)
            self.terms = self._without_missing(
                t for f in self.factors for t in _terms(translator, f)
            )
            self.series = [s for path in paths.values() for s in self._series(translator, path)]
            #: The tensors that were not written out, by where they lie after the point's entries.
            self.opaque = {start: v for v, start in translator.starts.items() if v not in own}
            #: The variables behind those that are no such products.
            self.hidden = self.inputs_of(list(set(self.opaque.values()).difference(self.products)))
            self.length = translator.end
            transitions = entries_of([part for series in self.series for part in series.law])
            fixed = np.append(self.entries(self.hidden), transitions)
            failed = misfit(
                self.products, self.terms, fixed, lambda k: self.entries(self.owners(k))
            )
            if failed is None:
                return
            trials = {var: first for var, first in trials.items() if first is not failed}

    def _read_laws(self, model: pm.Model) -> None:
        #: The terms as they were before each law's took its path's name.
        self.declared_terms = self.terms
        found = find_laws(model, self._states(), self.terms, self.recognised, self._outside)
        #: The law of each path, all with time last; and the time axis of those with it elsewhere.
        self.paths = {n: law for n, law in found.paths.items() if law.axis == model[n].ndim - 1}
        self.turned = {n: law.axis for n, law in found.paths.items() if n not in self.paths}
        #: The law of every series, path or not; and the names of those that are Gaussian.
        self.laws, self.gaussian = found.laws, found.gaussian
        #: Why some series are no paths, and are not left to Gaussian blocks either.
        self.refusals = found.refusals
        #: How many values each discrete path takes.
        self.regimes = {name: k for name in self.paths if (k := regime_count(model[name]))}
        self.series = [s for s in self.series if s.name in (*self.paths, *self.refusals)]
        for name in (name for name in self.paths if name not in self.recognised):
            states, law = self._states()[name], self.paths[name]
            own = [term for term in states.terms_in(self.terms) if term.name in law.sources]
            if count := self.regimes.get(name, 0):
                law = law._replace(order=max(states.spread(self.terms, -1), 1))
            series, terms = read_series(states, law, own, self.length, count)
            self.terms = [term for term in self.terms if term not in own] + terms
            self.series += series
        self.series.sort(key=lambda series: (series.regimes > 0, series.start))
        #: For each path with a transform, the function from the flat point's states to its own.
        self.untransformed = {
            name: untransform(model, name)
            for name in self.paths
            if model.rvs_to_transforms[model[name]] is not None
        }

    @property
    def law_sources(self) -> set[str]:
        """The names of the variables and potentials that are known to be laws of states."""
        sources = {name for law in self.paths.values() for name in law.sources}
        return sources.union(map(law_name, self.variables))

    @property
    def lagged_gaps(self) -> list[str]:
        """The missing values that other terms read, and that cannot simply be left out."""
        left_out = {item.rv.name for item in self.missing}
        return [n for n in self.variables if n.endswith("_unobserved") and n not in left_out]

    def drivers(self, name: str, regimes: bool = False) -> list[str]:
        """The other continuous paths that a path's law reads; and, if asked, the discrete ones."""
        read = entries_of([term.expression for term in self.terms if term.name == name])
        others = [other for other in self.owners(read) if other in self.paths and other != name]
        return [other for other in others if regimes or other not in self.regimes]

    def remembers(self, name: str) -> bool:
        """Whether a path's law ties its states together, as that of daily indicators does not."""
        return self._states()[name].spread([t for t in self.terms if t.name == name], -1) > 0

    def in_order(self) -> list[str]:
        """The paths, each after its drivers. An AR(1) that the steps refuse can still go on."""
        paths = dict.fromkeys([*self.paths, *(series.name for series in self.series)])
        drivers = {n: [] if n in self.recognised else self.drivers(n, True) for n in paths}
        try:
            return list(graphlib.TopologicalSorter(drivers).static_order())
        except graphlib.CycleError as error:
            names = " and ".join(map(repr, error.args[1][1:]))
            raise UnsupportedModelError(
                f"Cannot step {names} a day ahead, since the dynamics of each read the other."
            ) from None

    def _states(self) -> dict[str, States]:
        skipped = {item.rv.name for item in self.missing}
        skipped.update(name for p in self.products.values() for name in self.owners(p.entries))
        names = [name for name in self.variables if name not in skipped]
        return {name: States(name, self.spans[name], self.shapes[name]) for name in names}

    def _outside(self, name: str) -> UnsupportedModelError | None:
        """The error for a path that passes through an operation which was not written out."""
        for start, var in self.opaque.items() if name in self.hidden else ():
            if name in self.inputs_of([var]):
                users = (t.name for t in self.terms if any((i >= start).any() for i in t.indices))
                return UnsupportedModelError(
                    f"{next(users, name)!r} depends on the path {name!r} through {var.owner.op}, "
                    "which ties several times together or cannot be shown not to. A term may "
                    "involve only states of the path that are near each other."
                )
        return None

    def describes(self, model: pm.Model) -> bool:
        """Whether the model's variables and data are still those that were read."""
        return self._snapshot.describes(model)

    def near_the_start(self, rng: np.random.Generator, spread: float) -> Point:
        """At PyMC's own start many coefficients are zero, and hide what they multiply."""
        return {
            name: np.asarray(
                x + spread * rng.standard_normal(x.shape) * (x.dtype.kind == "f"), x.dtype
            )
            for name, x in self.example.items()
        }

    def flatten(self, point: Point, opaque: bool = True) -> np.ndarray:
        """The point as one new vector, followed if asked by the opaque tensors."""
        arrays = [point[key] for key, _, _, _ in self._layout.values()]
        computed = self._opaque_values(arrays) if opaque and self.opaque else []
        return np.concatenate(arrays + self._blanks + computed, axis=None, dtype=float)

    def unflatten(self, values: np.ndarray, names: Iterable[str]) -> Point:
        """Some of the point's entries, as views of the vector where their dtype allows."""
        point = {}
        for name in names:
            key, span, shape, dtype = self._layout[name]
            point[key] = values[span].reshape(shape).astype(dtype, copy=False)
        return point

    def renewed(self, values: np.ndarray) -> np.ndarray:
        """The flat point, with its opaque tensors computed again from its variables."""
        if not self.opaque:
            return values
        arrays = list(self.unflatten(values, self.variables).values())
        return np.concatenate([values[: self.size], *self._opaque_values(arrays)], axis=None)

    def entries(self, names: Iterable[str]) -> np.ndarray:
        """The positions of these variables in the flat point."""
        spans = [self.spans[name] for name in names]
        return np.concatenate([np.zeros(0, int), *(np.arange(s.start, s.stop) for s in spans)])

    def owners(self, entries: np.ndarray) -> list[str]:
        """The variables that these positions in the flat point belong to."""
        names, ends = self._ends
        counts = np.bincount(ends.searchsorted(entries, "right").ravel(), minlength=len(ends))
        return list(itertools.compress(names, counts[1:].tolist()))

    @cached_property
    def _ends(self) -> tuple[list[str], np.ndarray]:
        """The variables lie end to end, in this order."""
        return list(self.spans), np.array([0, *(span.stop for span in self.spans.values())])

    @cached_property
    def rows_reading(self) -> RowFinder:
        return RowFinder(self.terms)

    def inputs_of(self, tensors: Sequence[TensorVariable]) -> list[str]:
        found = upstream(tensors)
        return [name for name, value in self.variables.items() if value in found]

    def log_densities(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Each factor's log density by element, as PyMC defines it. Slow."""
        point = self.unflatten(values, self.variables)
        known = {value: point[value.name] for value in self.variables.values()}
        known |= {
            v: values[self.spans[n]].reshape(self.shapes[n]) for n, v in self.auxiliary.items()
        }
        found = evaluate([part for factor in self.factors for part in factor.reference], known)
        terms = {f.name: [found[part] for part in f.reference] for f in self.factors}
        return {name: np.concatenate([[], *parts], axis=None) for name, parts in terms.items()}

    def _opaque_values(self, arrays: list[np.ndarray]) -> list[np.ndarray]:
        """A compiled function serves one thread at a time, so each takes one that is idle."""
        try:
            function = self._idle_functions.pop()
        except IndexError:
            inputs = list(self.variables.values())
            function = compile(inputs, list(self.opaque.values()), on_unused_input="ignore")
        found = function(*arrays)
        self._idle_functions.append(function)
        return found

    def _without_missing(self, terms: Iterable[Term]) -> list[Term]:
        """PyMC's checks on a partly observed variable run over its missing values too."""
        missing = self.entries(item.rv.name for item in self.missing)
        return [t for t in terms if not any(np.isin(i, missing).all() for i in t.indices)]

    def _series(self, translator: Translator, path: Path) -> list[Series]:
        *batch, length = self.shapes[path.name]
        start, series, count = self.spans[path.name].start, [], int(np.prod(batch))
        labels = [
            np.broadcast_to(np.arange(size).reshape(translator.shapes[parameter]), batch).ravel()
            if (size := translator.size(parameter)) > 1
            else np.zeros(count, int)
            for parameter in path.parameters
        ]
        for row in range(count):
            law = GaussianAR1._make(
                translator.read(parameter, each[row])
                for parameter, each in zip(path.parameters, labels, strict=True)
            )
            series.append(
                Series(path.name, row if batch else None, start + row * length, length, law)
            )
        return series


_READINGS: weakref.WeakKeyDictionary[pm.Model, Reading] = weakref.WeakKeyDictionary()


def reading_for(model: pm.Model) -> Reading:
    """The model's reading, made anew only if the model or its data has changed."""
    if model not in _READINGS or not _READINGS[model].describes(model):
        try:
            _READINGS[model] = Reading(model)
        except NotImplementedError as error:
            raise UnsupportedModelError(f"The model's density cannot be read: {error}") from error
    return _READINGS[model]


def _terms(translator: Translator, factor: Factor) -> Iterator[Term]:
    for k, part in enumerate(factor.parts):
        for term in translator.terms(factor.name, part):
            if factor.summed:
                yield replace(term, elements=None)
            elif factor.rows and term.elements is not None:
                yield replace(term, elements=factor.rows[k][term.elements])
            else:
                yield term


def _example_point(model: pm.Model) -> dict[TensorVariable, np.ndarray]:
    """PyMC's start point, without compiling a function for it."""
    with warnings.catch_warnings():
        # `pm.sample` gives this itself. The filter is narrow, since threads share the filters.
        warnings.filterwarnings("ignore", "(Support point|Moment) not defined")
        starts = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=model.rvs_to_initial_values,
            return_transformed=True,
        )
    known: dict[TensorVariable, Any] = {}
    point = {}
    for rv, start in zip(model.free_RVs, expand(starts), strict=True):
        try:
            known = evaluate([start], known)
        except (ValueError, IndexError) as error:
            raise shape_error(rv.name, None, error) from None
        point[model.rvs_to_values[rv]] = np.array(known[start], model.rvs_to_values[rv].dtype)
    return point


def _open(factors: list[Factor], paths: Iterable[Path], example: Mapping[Any, Any]) -> Translator:
    outputs = [part for factor in factors for part in factor.parts]
    try:
        translator = Translator(
            outputs + [part for path in paths for part in path.parameters], example
        )
    except (ValueError, IndexError, AssertionError):
        for factor in factors:
            try:
                evaluate(factor.parts, example)
            except (ValueError, IndexError, AssertionError) as error:
                raise shape_error(factor.name, factor.observed, error) from None
        raise
    for factor in factors:
        if not translator.random.isdisjoint(factor.parts):
            raise UnsupportedModelError(
                f"The log density of {factor.name!r} is itself random, as with a minibatch or a "
                "simulator."
            )
        shapes = [translator.shapes[part] for part in factor.parts]
        size = 0 if factor.summed else sum(map(np.prod, shapes))
        if factor.observed is not None and size > factor.observed.size:
            raise shape_error(factor.name, factor.observed, f"it has the shape {shapes[0]}")
    return translator
