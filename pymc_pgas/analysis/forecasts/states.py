"""Continues what has a memory and is no path, such as a trend, past the end of the data."""

import numpy as np

from pymc_pgas.analysis.fits.fit import Fit
from pymc_pgas.analysis.fits.results import pooled
from pymc_pgas.filtering.coupling import gaussian_states
from pymc_pgas.filtering.gaussian_states import GaussianStates
from pymc_pgas.filtering.kalman import noise
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.gaussian.timed import Known
from pymc_pgas.structure.time.components import Component

#: Each component's last states, (draw, 1, ...), with the newest first.
Recent = dict[str, list[np.ndarray]]


class GaussianFuture:
    """The model's last transition is made again and again, with every component moved on a day."""

    def __init__(self, fit: Fit) -> None:
        timeline, self._draws, self._rng = fit.timeline, fit.draws, fit.rng
        self._components = timeline.components
        self._own = [c for name, c in self._components.items() if name not in timeline.shapes]
        block = gaussian_states(fit.model, paths=False)
        for component in self._own:
            if not (block and component.places.max() in block.entries):
                raise UnsupportedModelError(
                    f"Cannot forecast {component.name!r}, which is no path, and is not Gaussian."
                )
        assert block
        self._flat = fit.points(block)
        self._states = GaussianStates(fit.reading, timeline, block, self._flat(0), ahead=True)
        if not self._states.stays_the_same():
            raise UnsupportedModelError(
                f"Cannot forecast {self._states.label}, whose prior changes with time."
            )
        inputs = block.inputs(
            term for term in block.squares if term.name in self._states.prior_names
        )
        carried = np.concatenate(
            [component.places for component in self._components.values()], axis=None
        )
        self._parameters = np.setdiff1d(inputs, carried)

    def start(self, rows: np.ndarray, depth: int) -> tuple[Recent, Known]:
        """Some draws' last states, at least so many of them; and their parameters."""
        count = depth + len(self._states.live(self._states.length - 2))
        distinct, places = np.unique(rows, return_inverse=True)
        table = [self._flat(row)[self._parameters] for row in distinct if len(self._parameters)]
        columns = (column[places] for column in np.transpose(table))
        parameters = dict(zip(self._parameters.tolist(), columns, strict=True))
        return {own.name: self._recent(own, rows, count) for own in self._own}, parameters

    def step(self, recent: Recent, parameters: Known, paths: Recent) -> Recent:
        """The states a day later. The `paths` have already moved on."""
        states, last, known = self._states, self._states.length - 1, dict(parameters)
        old, new, count = states.live(last - 1), states.new(last), len(recent[self._own[0].name][0])
        for skipped, some in enumerate((paths, recent)):
            for name, values in some.items():
                times = np.moveaxis(self._components[name].places, -1, 0)[::-1][skipped:]
                for places, x in zip(times, values, strict=False):
                    known |= dict(zip(np.ravel(places), x.reshape(count, -1).T, strict=True))
        transition = states.transition(last, known, self._rng, count)
        drawn = transition.mean(np.reshape([known[k] for k in old], (len(old), count)))
        drawn = drawn + noise(transition.covariance, self._rng.standard_normal((len(new), count)))
        following = {c.name: drawn[np.searchsorted(new, c.places[..., -1])] for c in self._own}
        return {n: [np.moveaxis(x, -1, 0)[:, None], *recent[n][:-1]] for n, x in following.items()}

    def _recent(self, component: Component, rows: np.ndarray, count: int) -> list[np.ndarray]:
        if component.name not in self._draws:
            raise KeyError(
                f"A forecast starts from the last values of {component.name!r}, and the result "
                "lacks them. Keep it, or all that it is computed from, in pm.sample's var_names."
            )
        values = np.moveaxis(pooled(self._draws[component.name]), 1 + component.axis, 1)[
            rows, -count:
        ]
        return [values[:, None, max(-1 - k, -values.shape[1])] for k in range(count)]
