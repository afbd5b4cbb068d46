"""The density of one chain of regimes, compiled for the forward filter."""

from dataclasses import replace

import numpy as np

from pymc_pgas.compiler.arrange import arrange, as_ar1
from pymc_pgas.compiler.program import Program
from pymc_pgas.mcmc.core.update import NOTHING
from pymc_pgas.mcmc.regimes.kernel import Trellis, draw_back, sum_out
from pymc_pgas.numerics.density import THETA
from pymc_pgas.numerics.lanes import allocate
from pymc_pgas.numerics.vector import WIDTH
from pymc_pgas.structure.density.expressions import Expression, Term, apply
from pymc_pgas.structure.reading import Reading
from pymc_pgas.structure.reading.series import Series


class RegimeDensity:
    """All the terms that read the regimes, θ, or a continuous `path`. The two end on the same day.

    With `only`, it takes just the terms of that name.
    It raises NotImplementedError if one of a day's terms reads the path further back than a day.
    """

    def __init__(
        self,
        reading: Reading,
        regimes: Series,
        theta: np.ndarray = NOTHING,
        path: Series | None = None,
        only: str | None = None,
    ) -> None:
        self.regimes, self.theta, self.path, self.lags = regimes, theta, path, 0
        self._series = [regimes, path] if path else [regimes]
        self.states = np.concatenate([each.entries for each in self._series])
        self.length = max(each.length for each in self._series)
        # To `arrange`, time is that of a path. This one lies after the flat point.
        self._clock = Series("", None, reading.length, self.length, as_ar1(regimes))
        found = reading.rows_reading(np.append(self.states, theta)).values()
        terms = [self._timed(term) for term in found if only in (None, term.name)]
        coordinates = np.append(theta, regimes.entries[: self.lags + 1])
        self.program = Program(arrange(terms, coordinates, self._clock), coordinates, self._clock)

    def _timed(self, term: Term) -> Term:
        """The term with the path on the clock, and entry k of the regimes standing for s[t - k]."""
        clock = self._clock

        def on_the_clock(series: Series, times: np.ndarray) -> np.ndarray:
            return np.where(times < 0, -1, times + self.length - series.length)

        latest = np.max([on_the_clock(each, each.latest(term)) for each in self._series], axis=0)
        new: dict[Expression, Expression] = {}
        for node in term.nodes:
            payload = node.payload
            for series in self._series if node.op == "value" else ():
                times = on_the_clock(series, series.times(term, node.payload))
                if times.max() < 0:
                    continue
                lag = int((latest - times)[times >= 0].max())
                if lag > (1 if series is self.path else series.length - 1):
                    raise NotImplementedError
                self.lags = self.lags if series is self.path else max(self.lags, lag)
                place = (
                    clock.start + times if series is self.path else series.start + latest - times
                )
                payload = np.where(times < 0, payload, place)
            new[node] = Expression(node.op, tuple(new[arg] for arg in node.args), payload)
        # A branch that is never taken tells each row's time.
        time = Expression("value", (), clock.start + np.where(latest < 0, self.length, latest))
        return replace(term, expression=apply("where", 1.0, new[term.expression], time))


class HiddenMarkov:
    """The room in which one thread filters a density. With a path, it has so many `nodes` a day."""

    def __init__(self, compiled: RegimeDensity, nodes: int = WIDTH) -> None:
        self._compiled, theta = compiled, compiled.theta
        self.density = compiled.program.density()._replace(coordinates=np.array(theta, np.int64))
        self._lanes = self.density.table[THETA : THETA + len(theta)]
        count, lags, length = compiled.regimes.regimes, compiled.lags, compiled.length
        histories, groups = count**lags, nodes // WIDTH if compiled.path else 1
        tables = allocate(histories * count, len(self.density.table))
        digits = np.unravel_index(np.arange(len(tables)), [count] * (lags + 1))
        tables[:, THETA + len(theta) :][:, : lags + 1] = np.transpose(digits)[..., None]
        # The regimes before the first time are never read, so they may as well be zeros.
        forward = allocate(length + 1, histories * groups)
        forward[0, 1:] = -np.inf
        self.trellis = Trellis(
            count,
            bool(compiled.path),
            tables,
            allocate(length + 1, groups),
            allocate(length, groups),
            forward,
            allocate(max(count * nodes, histories * groups) + 2),
            np.zeros(WIDTH),
        )
        self._drawn = np.zeros((2, length))

    def set_pool(self, nodes: np.ndarray, log_widths: np.ndarray) -> None:
        """Both are (time, node), for the path's own times."""
        shape, widths = (len(nodes), -1, WIDTH), self.trellis.log_widths
        self.trellis.nodes[-len(nodes) :] = nodes.reshape(shape)
        widths[: -len(nodes)] = -np.log(nodes.shape[1])
        widths[-len(nodes) :] = log_widths.reshape(shape)

    def log_densities(self, values: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """At up to eight θ, with the regimes summed out. It has no path."""
        self._lanes[:, : len(thetas)] = thetas.T
        sum_out.unchecked(self.density, self.trellis, values, 0)
        return self.trellis.log_totals[: len(thetas)].copy()

    def log_density(self, values: np.ndarray) -> float:
        """At the point's own θ, with the regimes summed out, and the path over its pool."""
        compiled = self._compiled
        totals = self.log_densities(values, np.tile(values[compiled.theta], (WIDTH, 1)))
        unread = (compiled.length - compiled.regimes.length) * np.log(self.trellis.regimes)
        return float(totals[0] - unread)

    def draw(self, values: np.ndarray, stream: np.ndarray) -> float:
        """Draw the regimes, and the path from its pool. Returns the terms' sum at the draw."""
        if not np.isfinite(self.log_density(values)):
            return -np.inf
        return self.draw_back(values, stream, 0)

    def draw_back(self, values: np.ndarray, stream: np.ndarray, lane: int) -> float:
        """The same, given a lane of the last forward pass."""
        total = draw_back.unchecked(self.density, self.trellis, values, lane, stream, self._drawn)
        for series, drawn in zip(
            (self._compiled.regimes, self._compiled.path), self._drawn, strict=True
        ):
            if series:
                values[series.start : series.start + series.length] = drawn[-series.length :]
        return float(total)
