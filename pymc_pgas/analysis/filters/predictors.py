"""Chooses a model's filter, and has the one for factor models with many paths."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_pgas.analysis.filters.daily import Cloud, Predictor, Step
from pymc_pgas.analysis.fits.parameters import as_fitted, parameter_values
from pymc_pgas.analysis.fits.results import is_fit
from pymc_pgas.inference.coupling import follows_apart
from pymc_pgas.inference.gaussian.panel_filter import Grids, PanelFilter
from pymc_pgas.inference.plan import plan_for
from pymc_pgas.structure.centring.twin import twin_of
from pymc_pgas.structure.gaussian.blocks import Block
from pymc_pgas.structure.timeline import timeline_for

# A draw of the factors weighs every node of every path, and so is worth many particles.
_PARTICLES_A_DRAW, _LEAST_DRAWS = 50, 100


def predictor_for(
    model: pm.Model,
    parameters: Any,
    particles: int,
    rng: np.random.Generator,
    kalman: bool = True,
    thinned: bool = False,
) -> Predictor:
    """`parameters` is a dict or a fit, as the user gave it.

    If `thinned`, paths that are filtered singly get fewer particles than there are draws a day.
    """
    twin = twin_of(model)
    if not is_fit(parameters) and isinstance(parameters, Mapping | pd.Series):
        states = twin.declared_names(list(twin.states))
        parameters = {name: value for name, value in parameters.items() if name not in states}
    values = parameter_values(parameters, model := twin.model)
    model = as_fitted(model, parameters) if is_fit(parameters) else model
    if follows_apart(plan_for(model), timeline_for(model)):
        return PanelPredictor(model, values, particles, rng)
    return Predictor(model, values, particles, rng, kalman, thinned)


class PanelPredictor(Predictor):
    """Its clouds hold each path's nodes. The first path's weights carry the likelihood."""

    def _prepare(self, block: Block | None) -> None:
        assert self.plan.panel
        count = max(self.particles // _PARTICLES_A_DRAW, _LEAST_DRAWS)
        self._panel = PanelFilter(self.plan.panel, self.series, self._values, count, self.rng)
        self.gaussian = None

    def steps(self, start: int = 0, cloud: Cloud | None = None) -> Iterator[Step]:
        chances, total = cloud.normalised() if cloud else (None, 0.0)
        grids = Grids(cloud.states, chances) if cloud and chances is not None else None
        for time in range(start, self.length):
            grids = self._panel.predicted(grids)
            predicted = _cloud(grids, total)
            grids, term, effective = self._panel.given(time, grids)
            total += term
            before, cloud = cloud or predicted, _cloud(grids, total)._replace(effective=effective)
            ahead = predicted._replace(past=before.states[None])
            yield Step(time, before, cloud, lambda ahead=ahead: ahead)  # type: ignore[misc]


def _cloud(grids: Grids, total: float) -> Cloud:
    log_weights = np.log(np.maximum(grids.chances, 1e-300) * grids.chances.shape[1])
    log_weights[0] += total
    return Cloud(grids.nodes, log_weights)
