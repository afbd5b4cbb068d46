"""Continues what has a memory and is no path, such as a trend, past the end of the data."""

import numpy as np
import xarray as xr

from pymc_pgas.analysis.fits.parameters import Points
from pymc_pgas.analysis.fits.results import pooled
from pymc_pgas.inference.coupling import gaussian_states
from pymc_pgas.inference.gaussian.kalman import noise
from pymc_pgas.inference.gaussian.states import GaussianStates
from pymc_pgas.inference.plan import plan_for
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.simulation.day import Day
from pymc_pgas.structure.tracks import Track

#: Each track's draws (draw, 1, ...), by the time counted from its last state in the fit.
Continued = dict[str, dict[int, np.ndarray]]


class GaussianFuture:
    """The model's last transition is made again and again, with every track moved on a day."""

    def __init__(self, day: Day, draws: xr.Dataset) -> None:
        model, plan, timeline = day.model, plan_for(day.model), day.timeline
        self._tracks, self._draws = timeline.tracks, draws
        self._own = [track for name, track in day.tracks.items() if name not in timeline.shapes]
        block = gaussian_states(model, plan, paths=False)
        for track in self._own:
            if not (block and track.places.max() in block.entries):
                raise UnsupportedModelError(
                    f"Cannot forecast {track.name!r}, which is no path, and is not Gaussian."
                )
        assert block
        self._points = Points(model, plan, set(map(str, draws)), block)
        self._given = {
            v.name: pooled(draws[v.name]) for v in self._points.given + self._points.views
        }
        self._states = GaussianStates(plan.reading, timeline, block, self._flat(0), ahead=True)
        if not self._states.stays_the_same():
            raise UnsupportedModelError(
                f"Cannot forecast {self._states.label}, whose prior changes with time."
            )
        inputs = block.inputs(
            term for term in block.squares if term.name in self._states.prior_names
        )
        tracked = np.concatenate([track.places for track in self._tracks.values()], axis=None)
        self._parameters = np.setdiff1d(inputs, tracked)

    def continued(
        self, rows: slice, paths: Continued, steps: int, rng: np.random.Generator
    ) -> Continued:
        states, last = self._states, self._states.length - 1
        old, new = states.live(last - 1), states.new(last)
        tracks = paths | {track.name: self._recent(track, rows, len(old)) for track in self._own}
        count = len(next(iter(paths.values()))[0])
        numbers = range(rows.start, rows.start + count) if len(self._parameters) else []
        table = np.transpose([self._flat(row)[self._parameters] for row in numbers])
        for step in range(1, steps + 1):
            known = dict(zip(self._parameters.tolist(), table, strict=True))
            for name, track in tracks.items():
                places = self._tracks[name].places
                for time in (t for t in track if 0 <= step - t < places.shape[-1]):
                    columns = track[time].reshape(count, -1).T
                    known |= dict(zip(places[..., time - step - 1].flat, columns, strict=True))
            transition = states.transition(last, known, rng, count)
            drawn = transition.mean(np.reshape([known[k] for k in old], (len(old), count)))
            drawn = drawn + noise(transition.covariance, rng.standard_normal((len(new), count)))
            for own in self._own:
                rows_of = np.searchsorted(new, own.places[..., -1])
                tracks[own.name][step] = np.moveaxis(drawn[rows_of], -1, 0)[:, None]
        return tracks

    def _flat(self, row: int) -> np.ndarray:
        return self._points.flat({name: draws[row] for name, draws in self._given.items()})

    def _recent(self, track: Track, rows: slice, count: int) -> dict[int, np.ndarray]:
        names = [track.name] if track.name in self._draws else [v.name for v in track.parents]
        if absent := [name for name in names if name not in self._draws]:
            raise KeyError(
                f"A forecast starts from the last values of {track.name!r}, and the result lacks "
                f"{absent}. Keep those in pm.sample's var_names."
            )
        found = {name: pooled(self._draws[name])[rows] for name in names}
        values = found[track.name] if track.name in found else track.computed(found)
        values = np.moveaxis(values, 1 + track.axis, 1)
        return {-k: values[:, None, -1 - k] for k in range(min(count + 1, values.shape[1]))}
