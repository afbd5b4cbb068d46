"""Declaring a ready model's parameters, from its defaults and the user's overrides."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import change_dist_size, convert_dims
from pytensor.graph.basic import Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_pgas.distributions import PhiSigma

Dims = str | tuple[str, ...] | None


class JointPrior(NamedTuple):
    """The arguments of a default `PhiSigma`."""

    mean: tuple[float, float]
    sd: tuple[float, float]
    corr: float


def checked_overrides(priors: Mapping[str, Any] | None, names: list[str]) -> Mapping[str, Any]:
    """Return the user's priors, once sure that each belongs to a parameter of this model."""
    if priors is None:
        return {}
    if not isinstance(priors, Mapping):
        raise TypeError(
            '`priors` must be a dict, such as {"sigma": pm.HalfNormal.dist(1)}, '
            f"not {type(priors).__name__}."
        )
    if unknown := [name for name in priors if name not in names]:
        raise ValueError(
            f"`priors` has {unknown[0]!r}, which is not a parameter of this model with these "
            f"options. Its parameters are {', '.join(names)}."
        )
    if "theta" in priors and ("phi" in priors or "sigma" in priors):
        raise ValueError("'theta' is the pair (phi, sigma): give `priors` either it or them.")
    return priors


def declare(name: str, prior: Any, dims: Dims = None) -> TensorVariable:
    """Add a parameter to the model in context, from a distribution, a function or a number."""
    model = pm.modelcontext(None)
    shape = tuple(len(model.coords[dim]) for dim in convert_dims(dims) or ())
    if isinstance(prior, Variable):
        return _from_distribution(name, prior, dims)
    if isinstance(prior, type):
        raise TypeError(
            f"The prior of {name!r} is the class {prior.__name__}. Give it its parameters, as in "
            f"pm.{prior.__name__}.dist(...)."
        )
    if callable(prior):
        variable = pt.as_tensor(prior(name))
        if _random_sources(variable) - set(model.basic_RVs):
            return _from_distribution(name, variable, dims)
        if model.named_vars.get(name) is variable:
            return variable
        return pm.Deterministic(name, pt.broadcast_to(variable, shape), dims=dims)
    try:
        value = np.broadcast_to(np.asarray(prior, dtype=float), shape)
    except (TypeError, ValueError):
        value = np.array(np.nan)
    if not np.all(np.isfinite(value)):
        wanted = f"a finite number (or one for each {dims})" if dims else "a finite number"
        raise TypeError(
            f"The prior of {name!r} must be a distribution such as pm.Normal.dist(0, 1), a "
            f"function of the name that declares the variable, or {wanted}, not {prior!r}."
        )
    return pm.Data(name, value.copy(), dims=dims)


def declare_phi_sigma(
    priors: Mapping[str, Any], default: JointPrior
) -> tuple[TensorVariable, TensorVariable]:
    """Add phi and sigma: jointly, unless one of them has a prior of its own."""
    if "theta" in priors:
        pair = priors["theta"]("theta") if callable(priors["theta"]) else None
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                "The prior of 'theta' must be a function that declares and returns phi and sigma, "
                "such as lambda name: pgas.PhiSigma(name, mean=..., sd=..., corr=...)."
            )
        return pair[0], pair[1]
    if "phi" not in priors and "sigma" not in priors:
        return PhiSigma("theta", *default)
    phi = pm.TruncatedNormal.dist(default.mean[0], default.sd[0], lower=-1, upper=1)
    sigma = pm.TruncatedNormal.dist(default.mean[1], default.sd[1], lower=0)
    return declare("phi", priors.get("phi", phi)), declare("sigma", priors.get("sigma", sigma))


def replaces_sigma(priors: Mapping[str, Any]) -> bool:
    """Say whether sigma has a prior of the user's, whose tail may be heavy."""
    return any(callable(p) or isinstance(p, Variable) for p in map(priors.get, ("sigma", "theta")))


def is_distribution(prior: Any) -> bool:
    """Say whether this is what a PyMC distribution's ``.dist()`` returns."""
    op = getattr(getattr(prior, "owner", None), "op", None)
    return isinstance(op, RandomVariable | SymbolicRandomVariable)


def _from_distribution(name: str, prior: TensorVariable, dims: Dims) -> TensorVariable:
    """Register a copy of a ``.dist()``, or of the one ``.dist()`` that a formula is made of."""
    sources = _random_sources(prior)
    if len(sources) != 1 or any(source.name is not None for source in sources):
        raise ValueError(
            f"The prior of {name!r} must be made from exactly one `.dist()`, which belongs to no "
            "model. For anything else, pass a function of the name that declares the variables."
        )
    [source] = sources
    model = pm.modelcontext(None)
    shape = tuple(len(model.coords[dim]) for dim in convert_dims(dims) or ())
    if prior.ndim > len(shape) or prior.type.shape not in ((), (None,), (1,), shape):
        raise ValueError(
            f"The prior of {name!r} has shape {prior.type.shape}, but {name} has shape {shape}."
        )
    if source.ndim != prior.ndim:
        raise ValueError(f"Give the `.dist()` in the prior of {name!r} the shape {shape}.")
    # Resizing also makes the copy, so the user's object can serve any number of models.
    copy = change_dist_size(source, shape[: len(shape) - source.owner.op.ndim_supp])
    if source is prior:
        return model.register_rv(copy, name, dims=convert_dims(dims))
    raw = model.register_rv(copy, f"{name}_raw", dims=convert_dims(dims))
    return pm.Deterministic(name, vectorize_graph(prior, {source: raw}), dims=dims)


def _random_sources(variable: Variable) -> set[Variable]:
    if is_distribution(variable):
        return {variable}
    if variable.owner is None:
        return set()
    return set().union(*map(_random_sources, variable.owner.inputs))
