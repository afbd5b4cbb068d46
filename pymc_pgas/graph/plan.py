"""Decides who moves what, compiles the densities for it, and checks them against the model."""

import weakref
from dataclasses import dataclass

import numpy as np
import pymc as pm

from pymc_pgas.graph.arrange import Series, arrange, check_markov
from pymc_pgas.graph.checks import verify
from pymc_pgas.graph.errors import UnsupportedModelError
from pymc_pgas.graph.expressions import Expression, Term, walk
from pymc_pgas.graph.paths import is_ar1, is_time_series, read_path
from pymc_pgas.graph.program import Program
from pymc_pgas.graph.reading import Reading
from pymc_pgas.kernels.jit import load_kernels

#: The most parameters in one joint proposal, and the most that one variable may bring to a path.
MOST_JOINT, MOST_WIDE = 12, 256
#: A parameter that many paths share joins only this many: each must evaluate all the others.
MOST_SHARING = 3


@dataclass(frozen=True, eq=False)
class StateSpace:
    """One path and its parameters, given the rest of the model. Arrays hold flat positions."""

    series: Series
    label: str  # such as "x", or "x[2]"
    program: Program  # its θ is `joint`, then `wide`
    joint: np.ndarray  # few enough to be proposed together
    wide: np.ndarray  # too many for that, such as the scales of a hundred assets
    persistence: np.ndarray  # those that set φ and σ
    level: np.ndarray  # those that set only the mean


class Plan:
    def __init__(self, model: pm.Model) -> None:
        self.reading = reading = Reading(model)
        self._hidden = {
            name: var for var in reading.opaque.values() for name in reading.inputs_of([var])
        }
        self._conditionals: dict[bytes, Program] = {}
        self._shares = np.zeros(reading.size, int)
        self.refusals: dict[str, UnsupportedModelError] = {}
        #: The names of the paths, of the missing observations, and of the joint step's parameters.
        self.paths = self._usable_paths(model)
        self.missing = [item.rv.name for item in reading.missing]
        self.parameters: list[str] = []
        self.movable = [
            rv.name
            for rv in model.free_RVs
            if rv.dtype.startswith("float")
            and not is_time_series(rv)
            and rv.name not in (*self.missing, *self._hidden)
        ]
        load_kernels()
        self.spaces = [self._state_space(s) for s in reading.series if s.name in self.paths]
        self._add_hyperparameters()
        self.parameters = [name for name in self.movable if name in self.parameters]
        self.verified = all([verify(reading, space.program) for space in self.spaces])

    def conditional(self, coordinates: np.ndarray) -> Program:
        """The density of some parameters given everything else, the paths included."""
        if (key := coordinates.tobytes()) not in self._conditionals:
            program = Program(arrange(self.reading.terms, coordinates, None), coordinates, None)
            if not any(np.isin(coordinates, s.program.coordinates).all() for s in self.spaces):
                verify(self.reading, program)
            self._conditionals[key] = program
        return self._conditionals[key]

    def _usable_paths(self, model: pm.Model) -> list[str]:
        """A series of PyMC's own that cannot be sampled is left to PyMC, if another one can."""
        usable = []
        for rv in filter(is_time_series, model.free_RVs):
            try:
                self._check_path(model, read_path(rv).name)
                usable.append(rv.name)
            except UnsupportedModelError as error:
                if is_ar1(rv):
                    raise
                self.refusals[rv.name] = error
        if usable:
            return usable
        names = ", ".join(map(repr, self.reading.variables))
        raise next(iter(self.refusals.values()), None) or UnsupportedModelError(
            f"None of the model's free variables ({names}) is a latent path. Declare one with "
            "pgas.AR1, pm.AR or pm.GaussianRandomWalk; a hand-written scan is not recognised."
        )

    def _check_path(self, model: pm.Model, name: str) -> None:
        reading = self.reading
        if model.rvs_to_transforms[model[name]] is not None:
            raise UnsupportedModelError(
                f"The path {name!r} has a transform, which is not supported."
            )
        for start, var in reading.opaque.items():
            if name in reading.inputs_of([var]):
                users = (
                    t.name for t in reading.terms if any((i >= start).any() for i in t.indices)
                )
                raise UnsupportedModelError(
                    f"{next(users, name)!r} depends on the path {name!r} through {var.owner.op}, "
                    "which ties several times together or cannot be shown not to. A term may "
                    "involve only one state of the path, or two neighbouring ones."
                )
        for series in reading.series:
            for term in reading.terms if series.name == name else []:
                check_markov(term, series)

    def _state_space(self, series: Series) -> StateSpace:
        reading = self.reading
        likelihood = [(t, series.latest(t) >= 0) for t in reading.terms if t.name != series.name]
        likelihood = [(term, rows) for term, rows in likelihood if rows.any()]
        free = reading.entries(self.movable)
        free = free[self._shares[free] < MOST_SHARING]
        transition = np.intersect1d(_entries(*series.transition), free)
        uses = np.zeros(reading.size)
        for term, rows in likelihood:
            for index in term.indices:
                read = np.broadcast_to(index, term.rows)[rows]
                uses += np.bincount(read[read < reading.size], minlength=reading.size)

        joint, wide = list(transition), []
        owners = [
            name for name in self.movable if np.isin(reading.entries([name]), transition).any()
        ]
        used = np.setdiff1d(free[uses[free] > 0], transition)
        groups = {name: np.intersect1d(reading.entries([name]), used) for name in self.movable}
        for name, group in sorted(groups.items(), key=lambda item: len(item[1])):
            apart = _separable([term for term, _ in likelihood], group)
            if (
                0
                < len(group)
                <= min(MOST_JOINT - len(joint), MOST_JOINT // 2 if apart else MOST_JOINT)
            ):
                joint += list(group)
                owners.append(name)
            # A variable with an entry for each time, or for each month, has no ridge with the level.
            elif 0 < len(group) <= MOST_WIDE and uses[group].mean() > max(series.length / 8, 4):
                wide += list(group)
                owners += [name] * apart
        self.parameters += owners
        coordinates = np.array(joint + wide, int)
        self._shares[coordinates] += 1

        persistence = np.intersect1d(_entries(*series.transition[1:3]), transition)
        level = np.setdiff1d(
            np.intersect1d(_entries(series.transition[0]), transition), persistence
        )
        row = (series.start - reading.spans[series.name].start) // series.length
        label = series.name if len(reading.shapes[series.name]) == 1 else f"{series.name}[{row}]"
        program = Program(arrange(reading.terms, coordinates, series), coordinates, series)
        return StateSpace(
            series, label, program, *np.split(coordinates, [len(joint)]), persistence, level
        )

    def _add_hyperparameters(self) -> None:
        """Small variables in the priors of our parameters are not worth a NUTS step."""
        reading = self.reading
        for name in self.parameters:
            factor = next(factor for factor in reading.factors if factor.name == name)
            self.parameters.extend(
                parent
                for parent in reading.inputs_of(factor.parts)
                if parent in self.movable
                and parent not in self.parameters
                and len(reading.entries([parent])) <= 2
            )


def _entries(*expressions: Expression) -> np.ndarray:
    return np.array([node.payload for node in walk(expressions) if node.op == "value"], int)


def _separable(terms: list[Term], group: np.ndarray) -> bool:
    """Whether no term involves two of these parameters, so that moving them singly loses nothing."""
    return all(sum(np.isin(index, group).any() for index in term.indices) <= 1 for term in terms)


_PLANS: weakref.WeakKeyDictionary[pm.Model, Plan] = weakref.WeakKeyDictionary()


def plan_for(model: pm.Model) -> Plan:
    """The model's plan, made anew only if the model or its data has changed."""
    if model not in _PLANS or not _PLANS[model].reading.describes(model):
        _PLANS[model] = Plan(model)
    return _PLANS[model]
