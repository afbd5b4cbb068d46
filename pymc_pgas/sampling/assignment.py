"""Decides whether a bare `pm.sample()` uses the steps, and whether given ones suit the call."""

import warnings
from collections.abc import Sequence

import pymc as pm
from pymc.step_methods import STEP_METHODS
from pytensor.tensor import TensorVariable

from pymc_pgas.mcmc.plan import Plan, plan_for
from pymc_pgas.sampling.caller import SampleCall, current_call
from pymc_pgas.structure.centring.reparameterisation import Reparameterisation, for_sampling
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.paths import is_our_path
from pymc_pgas.structure.time.timeline import timeline_for

_LEAST_STATES = 30


def automatic_plan(var: TensorVariable, ours: type) -> tuple[Reparameterisation, Plan] | None:
    """The plan for the model that `var` belongs to, if it has a path of ours and can be sampled."""
    call = current_call()
    model = call.model if call else pm.Model.get_context(error_if_none=False)
    if model is None and is_our_path(var):
        warnings.warn(
            f"This version of PyMC does not say which model {var.name!r} belongs to, so it is left "
            "to PyMC's own samplers. Pass step=pgas.steps(model).",
            UserWarning,
            stacklevel=2,
        )
    if model is None or var not in model.free_RVs or not any(map(is_our_path, model.free_RVs)):
        return None
    notes = call.notes if call else {}
    if "refused" in notes or (call and call.wants_nuts):
        return None
    try:
        plan = plan_for((centred := for_sampling(model)[0]).model)
        chosen = call and any(isinstance(step, ours) for step in call.steps)
        if not (chosen or "weighed" in notes):
            notes["weighed"] = True
            check_against_nuts(centred, plan)
        return centred, plan
    except UnsupportedModelError as error:
        notes["refused"] = True
        message = f"{error} The model is left to PyMC's own samplers, which may be far slower."
        warnings.warn(message, UserWarning, stacklevel=2)
        return None


def check_against_nuts(centred: Reparameterisation, plan: Plan) -> None:
    """A second series of states mixes worse in turn with a path than with it under NUTS.

    Other large variables do not: the steps win by far on coefficients, or on a day's own noise.
    """
    reading, ours = plan.reading, {*plan.paths, *plan.parameters, *plan.missing}
    for name in (space.series.name for space in plan.spaces if not space.series.has_gaussian_steps):
        for driver in reading.drivers(name):
            raise UnsupportedModelError(
                f"{name!r} is not Gaussian, and its steps depend on {driver!r}. Moving the two in "
                "turn mixes worse than NUTS alone; to do so anyway, pass step=pgas.steps()."
            )
    left = [
        n for n, v in reading.variables.items() if n not in ours and v.dtype.startswith("float")
    ]
    for name in (name for name in left if len(reading.entries([name])) >= _LEAST_STATES):
        timeline = timeline_for(centred.model)
        remembers = name in timeline.components or (
            name in timeline.daily and name in reading.hidden
        )
        readers = (set(reading.inputs_of(factor.parts)) for factor in reading.factors)
        if remembers and any(name in read and read.intersection(plan.paths) for read in readers):
            cause = centred.obstacles.get(name) or reading.refusals.get(name)
            raise UnsupportedModelError(
                f"{name!r} ties the days together, and is neither a path nor in a Gaussian block. "
                + (f"{cause} " if cause else "")
                + "NUTS would have to move it in turn with the steps, which mixes worse than NUTS "
                "alone; to do so anyway, pass step=pgas.steps()."
            )


def check_model(model: pm.Model, call: SampleCall) -> None:
    """A nested model shares variables with its parent, so PyMC would not notice the difference."""
    ours, theirs = ({*m.basic_RVs, *m.potentials} for m in (model, call.model))
    if ours != theirs:
        raise ValueError(
            "The steps were made for another model than the one that is being sampled, or for only "
            "a part of it. Call pgas.steps() on the model that is sampled."
        )


def check_roles(names: Sequence[str], before: Plan, now: Plan) -> None:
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
        "a parameter of the joint step": plan.movable,
    }
    return next((role for role, names in roles.items() if name in names), None)


def drop_nuts_options(call: SampleCall, ours: type) -> None:
    """PyMC refuses options for a NUTS that it does not assign, and a model may have had one."""
    if not call.options.get("nuts"):
        return
    model, methods = call.model, [method for method in STEP_METHODS if issubclass(method, ours)]
    taken = {model.values_to_rvs.get(var) for step in call.steps for var in step.vars}
    left = [rv for rv in model.free_RVs if rv not in taken and rv.dtype.startswith("float")]
    if all(any(method.competence(rv) for method in methods) for rv in left):
        options = " and ".join(f"`{name}`" for name in call.options.pop("nuts"))
        warnings.warn(
            f"{options} will be ignored, since the particle Gibbs steps leave no variable to NUTS. "
            "They tune themselves, and their one dial is pgas.steps(particles=...).",
            UserWarning,
            stacklevel=2,
        )
