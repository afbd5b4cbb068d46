"""Decides whether a bare `pm.sample()` uses the steps, and whether given ones suit the call."""

import warnings

import pymc as pm
from pymc.step_methods import STEP_METHODS
from pytensor.tensor import TensorVariable

from pymc_pgas.inference.plan import Plan, plan_for
from pymc_pgas.sampling.caller import SampleCall, current_call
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


def check_model(model: pm.Model, call: SampleCall) -> None:
    """A nested model shares variables with its parent, so PyMC would not notice the difference."""
    ours, theirs = ({*m.basic_RVs, *m.potentials} for m in (model, call.model))
    if ours != theirs:
        raise ValueError(
            "The steps were made for another model than the one that is being sampled, or for only "
            "a part of it. Call pgas.steps() on the model that is sampled."
        )


def check_roles(names: list[str], before: Plan, now: Plan) -> None:
    """A step that kept a variable which it can no longer move would leave it at its start."""
    for name in names:
        if (role := _role(name, before)) != _role(name, now):
            reason = f" {now.refusals[name]}" if name in now.refusals else ""
            raise ValueError(
                f"The model has changed since the steps were made, and {name!r} can no longer be "
                f"sampled as {role}.{reason} Call pgas.steps() once the model is complete."
            )


def _role(name: str, plan: Plan) -> str | None:
    roles = {
        "a path": plan.paths,
        "a missing value that nothing else depends on": plan.missing,
        "a parameter of the joint step": [*plan.movable, *plan.covariances],
    }
    return next((role for role, names in roles.items() if name in names), None)


def check_nuts_options(call: SampleCall, ours: type) -> None:
    """PyMC refuses options for a NUTS that it does not assign, in words that do not name them."""
    if not call.nuts_options:
        return
    model, methods = call.model, [method for method in STEP_METHODS if issubclass(method, ours)]
    taken = {model.values_to_rvs.get(var) for step in call.steps for var in step.vars}
    left = [rv for rv in model.free_RVs if rv not in taken and rv.dtype.startswith("float")]
    if all(any(method.competence(rv) for method in methods) for rv in left):
        options = " and ".join(f"`{name}`" for name in call.nuts_options)
        raise ValueError(
            f"Leave out {options}. PyMC takes options for NUTS only if it gives NUTS a variable, "
            "and here the particle Gibbs steps leave it none. They tune themselves, and their one "
            "dial is pgas.steps(particles=...)."
        )
