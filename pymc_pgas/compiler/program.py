"""A compiled density of one path, some parameters, or both."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from pymc_pgas.compiler.arrange import Arrangement
from pymc_pgas.compiler.codegen import FUNCTIONS, context_item, generate
from pymc_pgas.compiler.machine import MachineCode
from pymc_pgas.compiler.surrogate import compile_steps
from pymc_pgas.numerics.density import Density
from pymc_pgas.numerics.lanes import allocate
from pymc_pgas.structure.density.expressions import Expression, walk
from pymc_pgas.structure.density.scalars import Interpreted
from pymc_pgas.structure.reading.series import Series


class Program(MachineCode):
    def __init__(self, form: Arrangement, coordinates: np.ndarray, series: Series | None) -> None:
        text, links, self._table_rows = generate(form, len(coordinates))
        super().__init__(text, [context_item(x) if isinstance(x, Expression) else x for x in links])
        self._leaves = {
            x: k for k, x in enumerate(links) if isinstance(x, Expression) and not x.args
        }
        self.coordinates, self._likelihood = coordinates, form.likelihood
        self._replaced: Mapping[Expression, Expression] = {}
        self.start, self.length = (series.start, series.length) if series else (0, 0)
        #: Whether its transition is only a stand-in, with the path's law among the likelihood.
        self.stand_in = series is not None and not series.is_linear
        likelihood = list(walk([form.likelihood]))
        everything = list(walk([form.prior, *form.transition, form.likelihood]))
        self.paired = any(node.op == "state" and node.payload == 1 for node in likelihood)
        #: Whether the likelihood involves anything but the path and the data.
        self.varies = any(node.op in ("theta", "value") for node in likelihood)
        #: The entries of θ that it involves, if it varies with those alone.
        self.inputs = None
        if self.varies and all(node.op != "value" for node in likelihood):
            self.inputs = np.unique([int(n.payload) for n in likelihood if n.op == "theta"])
        #: The last entry of the point that it reads, other than θ and its own path; or -1.
        self.last_given = max(
            (int(n.payload.max()) for n in everything if n.op == "value"), default=-1
        )
        self.slow_ops = {n.payload.name for n in everything if isinstance(n.payload, Interpreted)}

    @property
    def likelihood(self) -> Expression:
        """As it was arranged, with this program's own leaves."""
        new = dict(self._replaced)
        for node in walk([self._likelihood]):
            if any(arg in new for arg in node.args):
                args = tuple(new.get(arg, arg) for arg in node.args)
                new[node] = Expression(node.op, args, node.payload)
        return new.get(self._likelihood, self._likelihood)

    @cached_property
    def surrogate(self) -> MachineCode:
        """The density for an embedded HMM, which few chains need. May raise NotImplementedError."""
        return compile_steps(self.likelihood, len(self.coordinates), self.paired)

    def density(self) -> Density:
        """A density with a table of its own. It serves this thread."""
        (prepare, likelihood, context), table = self.bind(FUNCTIONS, allocate(self._table_rows))
        return Density(
            prepare,
            likelihood,
            context,
            table,
            np.array(self.coordinates, np.int64),
            self.start,
            self.length,
            self.paired,
        )

    def rebound(
        self, leaves: Mapping[Expression, Expression], coordinates: np.ndarray, start: int
    ) -> "Program":
        """The same code for another path and θ, with some of its leaves replaced."""
        assert not self._replaced
        new = object.__new__(Program)
        vars(new).update(self.__getstate__())
        vars(new).pop("surrogate", None)
        new.coordinates, new.start, new._links = coordinates, start, list(self._links)
        new._leaves = {leaves.get(leaf, leaf): k for leaf, k in self._leaves.items()}
        new._replaced = leaves
        for leaf, k in new._leaves.items():
            new._links[k] = context_item(leaf)
        given = (int(leaf.payload.max()) for leaf in new._leaves if leaf.op == "value")
        new.last_given = max(given, default=-1)
        return new
