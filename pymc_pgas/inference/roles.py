"""Decides who moves what, compiles the densities for it, and checks them against the model."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_pgas.compiler.forms import Forms
from pymc_pgas.compiler.program import Program
from pymc_pgas.compiler.sheets import padded
from pymc_pgas.compiler.verification import verify
from pymc_pgas.inference.gaussian.banded import BandedPath
from pymc_pgas.inference.gaussian.choice import (
    by_columns,
    can_draw,
    choose_blocks,
    choose_growths,
    choose_panel,
    choose_pooled,
    choose_scales,
    trial_point,
)
from pymc_pgas.inference.gaussian.columns import Columns
from pymc_pgas.inference.gaussian.factors import MEAN, MIXING, VARIANCE
from pymc_pgas.inference.gaussian.marginal import Marginal, Scales
from pymc_pgas.kernels.jit import load_kernels
from pymc_pgas.structure.density.expressions import (
    Expression,
    Term,
    among,
    entries_of,
    ordered,
    walk,
    without,
)
from pymc_pgas.structure.density.rows import take_rows
from pymc_pgas.structure.errors import UnsupportedModelError, no_path
from pymc_pgas.structure.gaussian.blocks import NO_BLOCK, Block
from pymc_pgas.structure.gaussian.squares import NotQuadraticError
from pymc_pgas.structure.paths import is_ar1, is_time_series
from pymc_pgas.structure.reading import reading_for
from pymc_pgas.structure.series import Series

#: The most parameters in one joint proposal, and the most that one variable may bring to a path.
MOST_JOINT, MOST_WIDE = 12, 256
#: A parameter of many paths' likelihoods joins only this many: each must evaluate all the others.
MOST_SHARING = 3


@dataclass(frozen=True, eq=False)
class StateSpace:
    """One path and its parameters, given the rest of the model. Arrays hold flat positions."""

    series: Series
    program: Program  # its θ is `joint`, then `wide`
    joint: np.ndarray  # few enough to be proposed together
    wide: np.ndarray  # too many for that, such as the scales of a hundred assets
    persistence: np.ndarray  # those that set φ and σ
    level: np.ndarray  # those that set only the mean

    @property
    def inputs(self) -> np.ndarray:
        """All that the path's own density depends on, whoever moves it."""
        return entries_of(self.series.transition)


class Roles:
    """The part that each variable plays: a path, a gap, or a parameter of some kind."""

    def __init__(self, model: pm.Model) -> None:
        self.reading = reading = reading_for(model)
        self._forms = Forms(reuse=len(reading.series) > 1)
        self._conditionals: dict[bytes, Program] = {}
        self._marginals: dict[tuple[Block, bytes], Marginal] = {}
        self._integrated: dict[StateSpace, StateSpace] = {}
        self._checked: set[Program] = set()
        self._shares = np.zeros(reading.size, int)
        self.refusals = reading.refusals
        #: The names of the paths, of the missing observations, and of the joint step's parameters.
        self.paths = self._usable_paths(model)
        self.series = [series for series in reading.series if series.name in self.paths]
        #: The paths that are no chain of single states. All the others have a state space.
        self.banded = {path.block: path for path in filter(None, map(self._banded, self.paths))}
        chains = [n for n in self.paths if all(path.name != n for path in self.banded.values())]
        self.missing = [item.rv.name for item in reading.missing]
        floats = [rv for rv in model.free_RVs if rv.dtype.startswith("float")]
        floats = [rv for rv in floats if rv.name not in self.paths + self.missing]
        continuous = [rv.name for rv in floats if not is_time_series(rv)]
        readable = [rv.name for rv in floats if rv.name not in reading.hidden]
        #: The factors; the other Gaussian blocks; and the variables of both, less the paths.
        self.panel = choose_panel(reading, [name for name in readable if name in continuous])
        self.blocks = choose_blocks(reading, chains, readable, self.panel)
        blocks = self.blocks + ([self.panel.block] if self.panel else [])
        self.drawn = [name for name in readable if any(name in block.names for block in blocks)]
        # Only a block's update keeps a product up to date.
        multiplied = {n for p in reading.products.values() for n in reading.owners(p.entries)}
        plain = [name for name in continuous if name not in multiplied]
        self.movable = [name for name in readable if name in plain + self.drawn]
        self._free = reading.entries(name for name in self.movable if name not in self.drawn)
        #: For each block, what moves with it integrated out.
        self.scales = {
            b: choose_scales(reading, b, self._free, chains) for b in [*self.blocks, *self.banded]
        }
        self.parameters = self.drawn + [n for b in self.scales for n in self._around(b)]
        for path in self.banded.values():
            names = reading.owners(np.intersect1d(path.inputs, self._free))
            self.parameters += [n for n in names if len(reading.entries([n])) <= MOST_JOINT]
        if self.panel:
            names = reading.owners(among(self._free, self.panel.block.inputs()))
            self.parameters += [n for n in names if len(reading.entries([n])) <= MOST_WIDE]
        #: The lines whose paths move together, with the factors integrated out.
        self.growths = choose_growths(reading, self.panel, chains) if self.panel else {}
        #: For each continuous variable but the paths and the gaps, all that its prior depends on.
        self.hyperparameters = {
            rv.name: {v.name for v in ancestors(rv.owner.inputs) if v in model.free_RVs}
            for rv in floats
        }
        #: What ties paths' dynamics together, and moves with all of them at once.
        self.pooled = self._pool()
        load_kernels(gaussian=bool(self.panel))
        self._joinable = np.setdiff1d(self._free, self._shared)
        self._is_free = np.zeros(reading.size, bool)
        self._is_free[self._free] = True
        self.spaces = [self._state_space(s) for s in self.series if s.name in chains]
        self._add_small_parents(model)
        #: The parameters of multivariate normal rows that are too many for the moves above.
        rows = reading.inputs_of([p for f in reading.factors if f.rewritten for p in f.parts])
        self.covariances = [n for n in continuous if n in rows and n not in self.parameters]
        self.parameters += self.covariances
        #: The layouts of the blocks that are too large to draw whole.
        self.columns = {block: Columns(block) for block in filter(by_columns, self.blocks)}
        for block, scales in self.scales.items():
            if block in self.columns:
                self.columns[block].verify(reading, trial_point(reading))
            else:
                self.marginal(block, scales)
        #: False if the model's own start point had no density, so that the check is still to do.
        self.verified = verify(reading, [space.program for space in self.spaces])

    def conditional(self, coordinates: np.ndarray) -> Program:
        """The density of some parameters given everything else, the paths included."""
        if (key := coordinates.tobytes()) not in self._conditionals:
            rows = self.reading.rows_reading.rows(coordinates)
            self._conditionals[key] = self._forms.program(rows, coordinates, None)
        return self._conditionals[key]

    def verify_conditionals(self, programs: Iterable[Program]) -> None:
        """Those that are no part of a path's density, which has been checked."""
        own = set(self._conditionals.values()).difference(self._checked)
        new = [p for p in programs if p in own and not self._shares[p.coordinates].all()]
        if new:
            verify(self.reading, new)
            self._checked.update(new)

    def without_factors(self, space: StateSpace) -> tuple[int, StateSpace] | None:
        """The line that a path sets, and the path's problem with the factors integrated out."""
        panel, series, coordinates = self.panel, space.series, space.program.coordinates
        if not panel or (number := panel.line_of(series.entries)) is None:
            return None
        if space not in self._integrated:
            line, days = panel.lines[number], padded(panel.places.shape[1])
            rows = (
                self.reading.length + row * days + line.days for row in (MEAN, VARIANCE, MIXING)
            )
            own = line.integrated(*(Expression("value", (), index) for index in rows))
            found = self.reading.rows_reading.rows(np.append(series.entries, coordinates))
            others = {term: rows for term, rows in found.items() if term not in panel.block.squares}
            program = self._forms.program({own: np.arange(own.rows)} | others, coordinates, series)
            self._integrated[space] = replace(space, program=program)
        return number, self._integrated[space]

    @property
    def carried(self) -> set[str]:
        """The variables that the updates of Gaussian blocks move."""
        names = {name for block in self.scales for name in block.names}
        return names.union(s.name for scales in self.scales.values() for s in scales.series)

    def _pool(self) -> Scales | None:
        taken = self.carried
        series = [series for series in self.series if series.name not in taken]
        names = self.reading.owners(self._free)
        small = self.reading.entries(
            n for n in names if len(self.reading.entries([n])) <= MOST_WIDE
        )
        self._shared, scales = choose_pooled(self.reading, small, series, self.hyperparameters)
        self.parameters += self.reading.owners(scales.coordinates)
        return scales if scales.series else None

    def marginal(self, block: Block, scales: Scales) -> Marginal:
        """The density of some scales given everything else, with a block integrated out."""
        if (key := (block, scales.entries.tobytes())) not in self._marginals:
            reading, values = self.reading, trial_point(self.reading)
            if path := self.banded.get(block):
                path.verify(reading, marginal := path.marginal(scales), values)
            else:
                marginal = Marginal(reading.terms, reading.length, block, scales)
                marginal.verify(reading, values)
            self._marginals[key] = marginal
        return self._marginals[key]

    def panel_marginal(self, owned: np.ndarray) -> Marginal | None:
        """The density of the paths in `growths` and of their parameters, less the panel's lines."""
        if not (self.panel and self.growths):
            return None
        reading, block = self.reading, self.panel.block
        series = [growth.series for growth in self.growths.values()]
        own = entries_of([part for each in series for part in each.transition])
        scales = Scales(without(among(own, owned), block.inputs()), series)
        if (key := (block, scales.coordinates.tobytes())) not in self._marginals:
            terms = [term for term in reading.terms if term not in block.squares]
            marginal = Marginal(terms, reading.length, NO_BLOCK, scales)
            marginal.verify(reading, trial_point(reading), left_out=list(block.squares))
            self._marginals[key] = marginal
        return self._marginals[key]

    def _around(self, block: Block) -> list[str]:
        """A block's scales, and the rest of its prior's parameters, such as one for each entry."""
        prior = block.inputs(term for term in block.squares if term.name in block.names)
        entries = np.union1d(self.scales[block].coordinates, np.intersect1d(prior, self._free))
        return [
            n for n in self.reading.owners(entries) if len(self.reading.entries([n])) <= MOST_WIDE
        ]

    def _usable_paths(self, model: pm.Model) -> list[str]:
        """A series of PyMC's own that cannot be sampled is left to PyMC, if another one can."""
        for name, error in self.refusals.items():
            if is_ar1(model[name]) or not self.reading.paths:
                raise UnsupportedModelError(*error.args)
        if not self.reading.paths:
            raise no_path(self.reading.variables)
        return list(self.reading.paths)

    def _banded(self, name: str) -> BandedPath | None:
        """A guide does poorly on leaps, on rows that move together, or where a path scales one."""
        reading, law = self.reading, self.reading.paths[name]
        if all(series.known < 2 for series in self.series if series.name == name):
            return None
        try:
            path = BandedPath(reading, name)
            leaps = any(each.power for squares in path.block.squares.values() for each in squares)
            tied = law.coupled or reading.drivers(name) or self._shares_parameters(name)
            wanted = leaps or law.order > 1 or tied
            return path if wanted and (not leaps or can_draw(reading, path.block)) else None
        except (NotQuadraticError, NotImplementedError) as error:
            if law.order > 1:
                raise UnsupportedModelError(
                    f"The likelihood of {name!r}, a path of order {law.order}, cannot be "
                    f"differentiated: {error}."
                ) from None
        return None

    def _shares_parameters(self, name: str) -> bool:
        """Whether the laws of a path's first two rows read any entry in common."""
        own = [series for series in self.series if series.name == name][:2]
        rows = [self.reading.rows_reading(series.entries).values() for series in own]
        reads = [entries_of([t.expression for t in terms if t.name == name]) for terms in rows]
        return len(reads) > 1 and len(np.intersect1d(reads[0], reads[1])) > 0

    def _state_space(self, series: Series) -> StateSpace:
        reading, finder = self.reading, self.reading.rows_reading
        free = self._joinable[self._shares[self._joinable] < MOST_SHARING]
        if self.panel and (line := self.panel.line_of(series.entries)) is not None:
            free = self.panel.may_move(free, line)
        reads = [{int(n.payload) for n in walk([e]) if n.op == "value"} for e in series.transition]
        mean, dynamics, start = (
            {k for each in part for k in each if k < reading.size and self._is_free[k]}
            for part in (reads[:1], reads[1:3], reads[3:])
        )
        transition = ordered(mean | dynamics | start)
        self.parameters += reading.owners(transition)

        # Whether each entry may join the path; all that lie past the point's own may not.
        may_join = np.zeros(reading.length, bool)
        may_join[free] = True
        joint, wide = transition[may_join[transition]], free[:0]
        may_join[transition] = False
        found = finder.rows(series.entries, without=series.name if series.is_linear else "")
        indices = (i[rows] if i.ndim else i for term, rows in found.items() for i in term.indices)
        if any(may_join[index].any() for index in indices):
            terms = [take_rows(term, rows) for term, rows in found.items()]
            joint, wide = self._sort_parameters(series, terms, joint, np.flatnonzero(may_join))
        coordinates = np.concatenate([joint, wide])
        self._shares[coordinates] += 1

        if series.known > 1:
            law = [
                take_rows(t, rows).expression for t, rows in found.items() if t.name == series.name
            ]
            dynamics = set(np.intersect1d(entries_of(law), joint).tolist())
        found = finder.rows(np.concatenate([series.entries, coordinates]))
        program = self._forms.program(found, coordinates, series)
        return StateSpace(series, program, joint, wide, ordered(dynamics), ordered(mean - dynamics))

    def _sort_parameters(
        self, series: Series, terms: list[Term], joint: np.ndarray, free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Class the likelihood's parameters as joint or wide, the smallest variable first."""
        reading = self.reading
        reads = [np.broadcast_to(index, term.rows) for term in terms for index in term.indices]
        entries, counts = np.unique(np.concatenate([free[:0], *reads]), return_counts=True)
        used, wide = np.intersect1d(entries, free), free[:0]
        groups = {n: np.intersect1d(reading.entries([n]), used) for n in reading.owners(used)}
        for name, group in sorted(groups.items(), key=lambda item: len(item[1])):
            # If no term has two of them, moving them singly loses nothing.
            apart = all(sum(np.isin(i, group).any() for i in t.indices) <= 1 for t in terms)
            if len(group) <= min(MOST_JOINT - len(joint), MOST_JOINT // (2 if apart else 1)):
                joint = np.append(joint, group)
                self.parameters.append(name)
            # A variable with an entry for each day, or each month, is left to PyMC altogether.
            elif len(group) <= MOST_WIDE and counts[np.isin(entries, group)].mean() > max(
                series.length / 8, 4
            ):
                wide = np.append(wide, group)
                self.parameters += [name] if apart else []
        return joint, wide

    def _add_small_parents(self, model: pm.Model) -> None:
        """Hyperparameters, and those of missing data alone, are not worth a NUTS step."""
        children = self.missing + self.parameters
        for child in children:
            for parent in ancestors(model[child].owner.inputs, blockers=model.basic_RVs):
                new = parent in model.free_RVs and parent.name not in children
                if new and parent.name in self.movable:
                    most = MOST_JOINT if child in self.missing else 2
                    if len(self.reading.entries([parent.name])) <= most:
                        children.append(parent.name)
        self.parameters = [name for name in self.movable if name in children]
