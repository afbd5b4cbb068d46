"""Decides whether a bare `pm.sample()` uses the particle Gibbs steps."""

import warnings

import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_pgas.inference.plan import Plan, plan_for
from pymc_pgas.sampling.caller import current_call
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.paths import is_ar1


def automatic_plan(var: TensorVariable) -> Plan | None:
    """The plan for the model that `var` belongs to, if it has a `pgas.AR1` and can be sampled."""
    call = current_call()
    model = call.model if call else pm.Model.get_context(error_if_none=False)
    if model is None or var not in model.free_RVs or not any(map(is_ar1, model.free_RVs)):
        return None
    notes = call.notes if call else {}
    if "refused" in notes or (call and call.wants_nuts):
        return None
    try:
        return plan_for(model)
    except UnsupportedModelError as error:
        notes["refused"] = True
        message = f"{error} The model is left to PyMC's own samplers, which may be far slower."
        warnings.warn(message, UserWarning, stacklevel=2)
        return None
