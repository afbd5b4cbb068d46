"""Gives a fit the variables of its model's centred twin, which is what every analysis reads."""

from types import SimpleNamespace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.pytensorf import compile
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_pgas.analysis.fits.consistency import matched
from pymc_pgas.analysis.fits.results import SAMPLE_DIMS, pooled, posterior
from pymc_pgas.compat import result_group
from pymc_pgas.structure.centring.twin import twin_of
from pymc_pgas.structure.dimensions import dimensions, labelled
from pymc_pgas.structure.evaluate import replaced


def centred_fit(idata: Any, model: pm.Model) -> tuple[Any, pm.Model]:
    """The fit, checked against the model and with any paths that can be computed; and the twin."""
    idata, twin = matched(idata, model), twin_of(model)
    if not twin.states:
        return idata, model
    draws, paths = posterior(idata), {}
    for name, states in twin.states.items():
        dims = (*SAMPLE_DIMS, *dimensions(twin.model, name))
        if name in draws:
            values = np.moveaxis(draws[name].to_numpy(), 2 + twin.axes[name], -1)
        elif (values := _computed(model, states, draws)) is None:
            continue
        paths[name] = labelled(twin.model, values, dims)
    draws = draws.drop_vars(
        [*twin.states, *twin.declared_names(list(twin.states))], errors="ignore"
    )
    groups = {name: result_group(idata, name) for name in ("sample_stats", "observed_data")}
    return SimpleNamespace(posterior=draws.assign(paths), **groups), twin.model


def _computed(model: pm.Model, states: TensorVariable, draws: xr.Dataset) -> Any:
    above = set(ancestors([states], model.basic_RVs))
    parents = [rv for rv in model.free_RVs if rv in above]
    if not all(rv.name in draws for rv in parents):
        return None
    new = {rv: rv.type() for rv in parents} | {
        y: model.rvs_to_values[y] for y in model.observed_RVs
    }
    function = compile(
        [new[rv] for rv in parents], replaced([states], new)[0][0], on_unused_input="ignore"
    )
    columns = [pooled(draws[rv.name]).astype(rv.dtype) for rv in parents]
    values = np.array([function(*row) for row in zip(*columns, strict=True)])
    return values.reshape(draws.sizes["chain"], draws.sizes["draw"], *values.shape[1:])
