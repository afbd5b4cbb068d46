"""What a user should hear about a model before it is sampled."""

import warnings

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_pgas.mcmc.plan import Plan
from pymc_pgas.sampling.caller import SampleCall
from pymc_pgas.sampling.floors import check_floors


def check_data(model: pm.Model, plan: Plan) -> None:
    _check_gaps(plan)
    check_floors(model, plan.reading)


def give_notices(model: pm.Model, plan: Plan, call: SampleCall) -> None:
    check_data(model, plan)
    for message in (*_slow_routes(plan), *_ignored_starts(call)):
        warnings.warn(message, UserWarning, stacklevel=2)


def _check_gaps(plan: Plan) -> None:
    """Our steps skip NaN in `pm.Data`. PyMC's samplers cannot, and some would never move."""
    others = [
        n for n in plan.reading.variables if n not in plan.paths + plan.parameters + plan.missing
    ]
    for factor in plan.reading.factors:
        if others and factor.observed is not None and np.isnan(factor.observed).any():
            raise ValueError(
                f"The data of {factor.name!r} has NaN, which PyMC's sampler for {others[0]!r} "
                "cannot skip. Pass it as an array, not as pm.Data, so that PyMC imputes it."
            )


def _slow_routes(plan: Plan) -> list[str]:
    messages = []
    for space in plan.spaces:
        if slow := ", ".join(sorted(space.program.slow_ops)):
            messages.append(
                f"{slow} has no compiled form, so the density of {space.series.label!r} calls it "
                "through Python. The draws are exact, but far slower."
            )
    for var in plan.reading.opaque.values():
        inputs = plan.reading.inputs_of([var])
        if not (names := ", ".join(repr(name) for name in inputs if name not in plan.parameters)):
            continue
        messages.append(
            f"{var.owner.op} cannot be compiled into the joint step, so {names} will be left to "
            "PyMC's samplers. The draws are exact, but slower."
        )
    return list(dict.fromkeys(messages))


def _ignored_starts(call: SampleCall) -> list[str]:
    """PyMC drops these in silence, and `phi` and `sigma` are often computed from something else."""
    model, messages = call.model, []
    for var in model.deterministics:
        if var.name in call.initialised:
            parents = [v.name for v in ancestors([var], model.basic_RVs) if v in model.free_RVs]
            messages.append(
                f"The start value of {var.name!r} is ignored, since it is computed from "
                f"{', '.join(map(repr, parents))}. Put that in `initvals` instead."
            )
    return messages
