"""What a user should hear about a model before it is sampled."""

import warnings

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_pgas.data.repeats import LOOKED_AT, near_repeats
from pymc_pgas.inference.gaussian.choice import trial_point
from pymc_pgas.inference.gaussian.factors import LineReader
from pymc_pgas.inference.plan import Plan
from pymc_pgas.sampling.caller import SampleCall
from pymc_pgas.structure.series import Series


def give_notices(plan: Plan, call: SampleCall) -> None:
    _check_gaps(plan)
    repeats = [] if call.model in LOOKED_AT else _repeats(plan, call.model)
    for message in (*_slow_routes(plan), *_many_zeros(plan), *repeats, *_ignored_starts(call)):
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


def _many_zeros(plan: Plan) -> list[str]:
    return [
        f"{np.mean(factor.observed == 0):.0%} of the observations of {factor.name!r} are exactly "
        "zero. A density centred on zero is unbounded there as the volatility falls, so sigma can "
        "run away. Mark days without trades as missing (NaN), or use returns over longer periods."
        for factor in plan.reading.factors
        if factor.centred and factor.observed is not None and factor.observed.size
        if np.sum(factor.observed == 0) > max(0.05 * factor.observed.size, 5)
    ]


def _repeats(plan: Plan, model: pm.Model) -> list[str]:
    """Among a factor model's assets that have volatilities of their own."""
    if not (panel := plan.panel):
        return []
    values = trial_point(plan.reading)
    columns: dict[int, tuple[str, np.ndarray]] = {}
    for series in plan.series:
        if (number := panel.line_of(series.entries)) is not None:
            reader = LineReader(panel.lines[number], panel)
            seen = reader.precision(values) != 0
            data = np.where(seen, reader.residuals(values).offset, np.nan)
            columns.setdefault(number, (_asset(series, model), data))
    if not columns:
        return []
    names, table = zip(*columns.values(), strict=True)
    return near_repeats(np.column_stack(table), names)


def _asset(series: Series, model: pm.Model) -> str:
    """Its coordinate, if its path has one."""
    dims = model.named_vars_to_dims.get(series.name, ())
    labels = [found for dim in dims if (found := model.coords.get(dim)) is not None]
    labels = [each for each in labels if len(each) != series.length]
    if series.row is None or len(dims) != 2 or len(labels) != 1:
        return f"the asset of {series.label!r}"
    return repr(str(labels[0][series.row]))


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
