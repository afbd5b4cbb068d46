"""A compiled density of one path, some parameters, or both."""

import numpy as np

from pymc_pgas.compiler.arrange import Arrangement
from pymc_pgas.compiler.codegen import FUNCTIONS, generate
from pymc_pgas.compiler.machine import MachineCode
from pymc_pgas.kernels.particles.density import Density
from pymc_pgas.kernels.proposals.fitted_guide import FittedGuide
from pymc_pgas.kernels.simd.lanes import allocate
from pymc_pgas.structure.density.expressions import walk
from pymc_pgas.structure.density.scalars import Interpreted
from pymc_pgas.structure.series import Series


class Program(MachineCode):
    def __init__(self, form: Arrangement, coordinates: np.ndarray, series: Series | None) -> None:
        text, links, self._table_rows = generate(form, len(coordinates))
        super().__init__(text, links)
        self.coordinates, self.likelihood = coordinates, form.likelihood
        self.start, self.length = (series.start, series.length) if series else (0, 0)
        self._stand_in = series is not None and not series.is_linear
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

    def density(self) -> Density:
        """A density with a table of its own. It serves this thread, while the program is kept."""
        prepare, likelihood, context = self.addresses(*FUNCTIONS)
        return Density(
            prepare,
            likelihood,
            context,
            allocate(self._table_rows),
            np.array(self.coordinates, np.int64),
            self.start,
            self.length,
            self.paired,
        )

    def guide(self) -> FittedGuide:
        """A guide for the path, not yet fitted."""
        return FittedGuide(self.density(), self.varies, self.inputs, self._stand_in)
