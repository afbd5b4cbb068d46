"""Shows a user the plan: what moves each variable, or why nothing of ours does."""

import pandas as pd
import pymc as pm

from pymc_pgas.mcmc.core.rule import Task
from pymc_pgas.mcmc.plan import Plan, plan_for
from pymc_pgas.mcmc.schedule import Schedule
from pymc_pgas.sampling.assignment import check_against_nuts
from pymc_pgas.sampling.base import check_method
from pymc_pgas.sampling.cpfas import particle_count
from pymc_pgas.sampling.notices import check_data
from pymc_pgas.structure.centring.reparameterisation import for_sampling
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.paths import is_our_path

_PYMC = "PyMC's own sampler"


def explain(model: pm.Model | None = None, *, method: str = "guided") -> pd.DataFrame:
    """Say how each free variable of a model would be sampled, without sampling it.

    Parameters
    ----------
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.
    method : {"guided", "paper", "individual"}
        As for `steps`.

    Returns
    -------
    pandas.DataFrame
        A row for each free variable, by name. ``role`` is the part that it plays, and ``update``
        lists the methods that move it, the chief one first. ``note`` has the reason why a variable
        is left to PyMC, or why the model is refused. A refusal raises no error here.

    Examples
    --------
    >>> import pymc_pgas as pgas
    >>> plan = pgas.explain(pgas.sv_model(pgas.datasets.sp500()), method="paper")
    >>> plan.loc["x", "update"]
    'CPF-AS (bootstrap, 20 particles)'
    """
    check_method(method)
    model = pm.modelcontext(model)
    names = [rv.name for rv in model.free_RVs]
    try:
        rows = _rows(model, method)
    except ValueError as error:
        rows = dict.fromkeys(names, ("refused", "", str(error)))
    index = pd.Index(names, name="variable")
    return pd.DataFrame([rows[name] for name in names], index, ["role", "update", "note"])


def _rows(model: pm.Model, method: str) -> dict[str, tuple[str, str, str]]:
    centred = for_sampling(model)[0]
    plan = plan_for(centred.model)
    check_data(centred.model, plan)
    parameters = Task(tuple(plan.parameters), method) if plan.parameters else None
    paths = Task((*plan.paths, *plan.missing), method, particle_count(None, method))
    updates = _updates(plan, plan.schedule(centred.model, parameters, paths))
    advice = ""
    try:
        check_against_nuts(centred, plan)
        if not any(map(is_our_path, model.free_RVs)):
            advice = "The model has no pgas.AR1, so pass step=pgas.steps() to pm.sample."
    except UnsupportedModelError as error:
        advice = f"A bare pm.sample() leaves the model to NUTS. {error}"

    rows: dict[str, tuple[str, str, str]] = {}
    for name in plan.reading.variables:
        if name in (*plan.paths, *plan.missing, *plan.parameters):
            notes = ["It is sampled in centred coordinates."] * (name in centred.replaces)
            notes += [advice] * bool(advice and name in plan.paths)
            row = _role(plan, name), "; ".join(updates[name]), " ".join(notes)
        else:
            row = "left to PyMC", _PYMC, str(centred.obstacles.get(name) or _reason(plan, name))
        rows |= dict.fromkeys(centred.declared_names([name]), row)
    return rows


def _updates(plan: Plan, schedule: Schedule) -> dict[str, list[str]]:
    """The names of the updates that move each variable, with those that own it first."""
    updates = dict.fromkeys(update for half in schedule.halves for update in half.walk())
    found: dict[str, dict[str, None]] = {name: {} for name in plan.reading.spans}
    for entries in ("owns", "moves"):
        for update in updates:
            for name in plan.reading.owners(getattr(update, entries)):
                found[name][update.name] = None
    return {name: list(each) for name, each in found.items()}


def _role(plan: Plan, name: str) -> str:
    if name in plan.paths:
        return "regimes" if name in plan.reading.regimes else "path"
    return "missing values" if name in plan.missing else plan.taken.get(name, "parameter")


def _reason(plan: Plan, name: str) -> str:
    reading = plan.reading
    if name in plan.refusals:
        return str(plan.refusals[name])
    if not reading.variables[name].dtype.startswith("float"):
        return "It is discrete."
    for var in reading.opaque.values():
        if var not in reading.products and name in reading.inputs_of([var]):
            return f"It passes through {var.owner.op}, which cannot be compiled."
    if (size := plan.size(name)) > 2:
        return (
            f"It is no path, and no Gaussian block that can be drawn whole, and its {size:,} "
            "entries are better moved by gradients than one at a time."
        )
    return "No path and no Gaussian block depends on it."
