"""What `pm.sample` was asked for.

PyMC tells a step method neither the model that it is choosing steps for, nor how many draws it will
keep. Both are read here from the running call. Nothing that decides the posterior depends on it:
without a call to read, the model is that of the enclosing block, the windows of tuning double, and
the memory check is skipped.
"""

import contextlib
import inspect
import threading
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import pymc as pm


class SampleCall(NamedTuple):
    model: pm.Model
    draws: int
    tune: int
    chains: int
    var_names: list[str] | None
    initialised: set[str]  # the names in `initvals`
    in_memory: bool  # whether the trace is PyMC's default one
    wants_nuts: bool  # whether an external NUTS was asked for by name
    options: dict[str, Any]  # for the steps, by their names. It is the call's own copy.
    steps: Sequence[Any]  # those that the user gave
    notes: dict[str, Any]  # lasts for as long as the call is choosing its steps


class _Latest(threading.local):
    """Each thread has calls of its own."""

    generators: Any = None
    notes: dict[str, Any]


_LATEST = _Latest()


def current_call() -> SampleCall | None:
    """The call of `pm.sample` that is now choosing or building its steps, if there is one."""
    frame, choosing = inspect.currentframe(), False
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__") != "pymc.sampling.mcmc":
            continue
        name, given = frame.f_code.co_name, frame.f_locals
        choosing |= name in ("assign_step_methods", "instantiate_steppers")
        if name == "sample" and choosing:
            with contextlib.suppress(KeyError):  # Another version of PyMC may have other names.
                return _read(given)
    return None


def _read(given: Mapping[str, Any]) -> SampleCall:
    # The list of chains' generators is new in each call, so it tells calls apart.
    if _LATEST.generators is not given["rngs"]:
        _LATEST.generators, _LATEST.notes = given["rngs"], {}
    steps = given["step"] or []
    starts = given["initvals"] or {}
    starts = [starts] if isinstance(starts, Mapping) else starts
    return SampleCall(
        model=given["model"],
        draws=given["draws"],
        tune=1000 if given["tune"] is None else given["tune"],
        chains=given["chains"],
        var_names=given["var_names"],
        initialised={str(key) for start in starts for key in start or {}},
        in_memory=given["trace"] is None,
        wants_nuts=given["nuts_sampler"] not in (None, "pymc"),
        options=given["kwargs"],
        steps=steps if isinstance(steps, Sequence) else [steps],
        notes=_LATEST.notes,
    )
