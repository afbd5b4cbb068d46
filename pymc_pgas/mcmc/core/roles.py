"""The part that each variable plays in the sampler, and the compiled densities that it needs."""

import threading
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_pgas.compiler.forms import Forms
from pymc_pgas.compiler.program import Program
from pymc_pgas.compiler.verification import verify
from pymc_pgas.mcmc.core.update import NOTHING
from pymc_pgas.structure.density.expressions import entries_of
from pymc_pgas.structure.errors import UnsupportedModelError, no_path
from pymc_pgas.structure.gaussian.blocks import Block
from pymc_pgas.structure.gaussian.factors import FactorBlock
from pymc_pgas.structure.paths import is_ar1, is_time_series, regime_count
from pymc_pgas.structure.reading import reading_for
from pymc_pgas.structure.reading.series import Series

#: The most parameters in one joint proposal; and the most entries of a variable that is no block.
MOST_JOINT, MOST_ENTRIES = 12, 256

Made = TypeVar("Made")


@dataclass(frozen=True, eq=False)
class StateSpace:
    """One path and its parameters, given the rest of the model. Arrays hold entries."""

    series: Series
    program: Program  # its θ is `joint`, then `wide`
    joint: np.ndarray  # few enough to be proposed together
    wide: np.ndarray  # too many for that, such as the scales of a hundred assets
    persistence: np.ndarray  # those that set φ and σ
    level: np.ndarray  # those that set only the mean

    @property
    def inputs(self) -> np.ndarray:
        """All that the path's own density depends on, whoever moves it."""
        return entries_of(self.series.law)


class Roles:
    """It begins with the paths and the gaps. Each rule, in turn, adds what it finds."""

    def __init__(self, model: pm.Model) -> None:
        self.reading = reading = reading_for(model)
        self.forms, self.refusals = Forms(reuse=len(reading.series) > 1), reading.refusals
        #: The names of the paths, and of the missing observations.
        self.paths, self.missing = self._usable_paths(model), [m.rv.name for m in reading.missing]
        self.series = [series for series in reading.series if series.name in self.paths]
        floats = [rv for rv in model.free_RVs if rv.dtype.startswith("float")]
        floats = [rv for rv in floats if rv.name not in self.paths + self.missing]
        #: For each other continuous variable, all that its prior depends on.
        self.hyperparameters = {
            rv.name: {v.name for v in ancestors(rv.owner.inputs) if v in model.free_RVs}
            for rv in floats
        }
        #: Those whose terms were all compiled; and those that are no time series.
        self.readable = [rv.name for rv in floats if rv.name not in reading.hidden]
        self.static = [rv.name for rv in floats if not is_time_series(rv)]

        # What the rules find.
        self.factor_block: FactorBlock | None = None
        self.blocks: list[Block] = []
        #: The paths that are chains of single real states, and a state space for each row.
        self.chains = [name for name in self.paths if name not in reading.regimes]
        self.spaces: list[StateSpace] = []
        #: The entries that tie several paths' laws together, and the names of those paths.
        self.shared = NOTHING
        self.pooled: set[str] = set()
        #: The entries of each change of sign that may lead to a mirror image of a mode.
        self.mirrored: list[np.ndarray] = []
        #: The role of each variable that has an update of its own kind.
        self.taken: dict[str, str] = {}
        self._wanted: set[str] = set()
        self._made: dict[Hashable, Any] = {}
        self._unverified: list[Program] = []

    def take(self, names: Iterable[str], role: str) -> None:
        """A rule will move these variables by an update of its own."""
        self.taken |= {
            n: role for n in names if n in self.reading.variables and n not in self.paths
        }

    def want(self, entries: np.ndarray, most: float = np.inf) -> None:
        """The steps should move these entries' variables by default, if they are no larger."""
        self._wanted.update(n for n in self.reading.owners(entries) if self.size(n) <= most)

    def size(self, name: str) -> int:
        return self.reading.spans[name].stop - self.reading.spans[name].start

    @property
    def movable(self) -> list[str]:
        """The variables that the joint step can move. Only a block's update renews a product."""
        reading = self.reading
        multiplied = {n for p in reading.products.values() for n in reading.owners(p.entries)}
        plain = set(self.readable).intersection(self.static) - multiplied
        return [name for name in reading.variables if name in plain or name in self.taken]

    @property
    def free(self) -> np.ndarray:
        """The entries that any Metropolis move may take."""
        return self.reading.entries(name for name in self.movable if name not in self.taken)

    @property
    def parameters(self) -> list[str]:
        """The variables that the joint step moves by default."""
        return [name for name in self.movable if name in self._wanted or name in self.taken]

    def once(self, key: Hashable, make: Callable[[], Made], shareable: bool = True) -> Made:
        """What is dear to make is kept for later schedules: of any thread, if it is `shareable`."""
        if (key := (key, shareable or threading.get_ident())) not in self._made:
            self._made[key] = make()
        return self._made[key]

    def conditional(self, coordinates: np.ndarray) -> Program:
        """The density of some parameters given everything else, the paths included."""

        def make() -> Program:
            rows = self.reading.rows_reading.rows(coordinates)
            program = self.forms.program(rows, coordinates, None)
            # Any part of a path's density has been verified with it.
            if not self._in_spaces[coordinates].all():
                self._unverified.append(program)
            return program

        return self.once(("conditional", coordinates.tobytes()), make)

    def add_space(self, space: StateSpace) -> None:
        self.spaces.append(space)
        self._unverified.append(space.program)

    def verify(self, values: np.ndarray | None = None) -> None:
        """Compare the new densities with PyMC's, near this point or else its own start.

        Where that has no density they stay unverified, until a chain starts.
        """
        programs = list(self._unverified)
        # Together they must move each entry once, so paths and single parameters go apart.
        for group in ([p for p in programs if bool(p.length) == kind] for kind in (True, False)):
            if verify(self.reading, group, values):
                self._unverified = [p for p in self._unverified if p not in group]

    @cached_property
    def _in_spaces(self) -> np.ndarray:
        found = np.zeros(self.reading.size, bool)
        for space in self.spaces:
            found[space.program.coordinates] = True
        return found

    def _usable_paths(self, model: pm.Model) -> list[str]:
        """A series of PyMC's own that cannot be sampled is left to PyMC, if another one can.

        But PyMC would leave regimes where they start.
        """
        for name, error in self.refusals.items():
            if is_ar1(model[name]) or regime_count(model[name]) or not self.reading.paths:
                raise UnsupportedModelError(*error.args)
        if not self.reading.paths:
            raise no_path(self.reading.variables)
        return list(self.reading.paths)
