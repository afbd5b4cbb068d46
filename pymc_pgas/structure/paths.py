"""Recognises the commonest paths by their distributions, and writes each in one form.

    x[0] ~ N(first_mean, first_sd²),    x[t] ~ N(intercept + phi x[t-1], sigma²)

covers `pgas.AR1`, `pm.AR` of order one and `pm.GaussianRandomWalk`. `laws` finds all the others.
"""

from dataclasses import dataclass

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomSymbolicDistRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.timeseries import AutoRegressiveRV, EulerMaruyamaRV, RandomWalkRV
from pytensor.scan.op import Scan
from pytensor.tensor import TensorVariable
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.random.basic import NormalRV
from pytensor.tensor.random.op import RandomVariable

from pymc_pgas.compat import inner_graph
from pymc_pgas.distributions.ar1 import AR1RV, VaryingAR1RV
from pymc_pgas.distributions.inspection import fixed_value, present_shape
from pymc_pgas.distributions.markov_chain import MarkovChainRV


@dataclass(frozen=True, eq=False)
class Path:
    """A latent path. Its parameters broadcast against its leading axes; time is its last."""

    rv: TensorVariable
    intercept: TensorVariable
    phi: TensorVariable
    sigma: TensorVariable
    first_mean: TensorVariable
    first_sd: TensorVariable

    @property
    def name(self) -> str:
        return self.rv.name

    @property
    def parameters(self) -> list[TensorVariable]:
        return [self.intercept, self.phi, self.sigma, self.first_mean, self.first_sd]


def is_ar1(rv: TensorVariable) -> bool:
    return isinstance(rv.owner.op, AR1RV | VaryingAR1RV)


def is_our_path(rv: TensorVariable) -> bool:
    """Whether it is one of ours, which asks a bare `pm.sample()` for the steps."""
    return is_ar1(rv) or isinstance(rv.owner.op, MarkovChainRV)


def _is_markov_chain(rv: TensorVariable) -> bool:
    """Ours, or that of pymc-extras, which need not be installed."""
    op = rv.owner.op
    return isinstance(op, MarkovChainRV) or type(op).__name__ == "DiscreteMarkovChainRV"


def regime_count(rv: TensorVariable) -> int:
    """K, if its distribution shows that its values are among 0, ..., K - 1; or else 0."""
    op = rv.owner.op
    if _is_markov_chain(rv):
        return (
            present_shape(op.dist_params(rv.owner)[0] if is_our_path(rv) else rv.owner.inputs[0])[
                -1
            ]
            or 0
        )
    if isinstance(op, pm.Categorical):
        return present_shape(op.dist_params(rv.owner)[0])[-1] or 0
    if isinstance(op, pm.DiscreteUniform):
        lower, upper = map(fixed_value, op.dist_params(rv.owner))
        return 0 if lower is None or upper is None or lower.min() < 0 else int(upper.max()) + 1
    return 2 if isinstance(op, pm.Bernoulli) else 0


def time_axis(rv: TensorVariable) -> int | None:
    """That of one of PyMC's time series, or of ours."""
    if _is_markov_chain(rv):
        return rv.ndim - 1
    if is_ar1(rv) or isinstance(rv.owner.op, AutoRegressiveRV | EulerMaruyamaRV | RandomWalkRV):
        return rv.ndim - rv.owner.op.ndim_supp
    return None


def is_time_series(rv: TensorVariable) -> bool:
    """Whether it is declared as one: by a distribution of that kind, or by a recursion."""
    op = rv.owner.op
    if isinstance(op, CustomSymbolicDistRV):
        return any(isinstance(node.op, Scan | CumOp) for node in inner_graph(op).apply_nodes)
    return time_axis(rv) is not None or not isinstance(op, RandomVariable | SymbolicRandomVariable)


def is_plain(model: pm.Model, rv: TensorVariable) -> bool:
    """Whether a free variable is continuous, has no transform, and is no time series."""
    continuous = rv.dtype.startswith("float") and model.rvs_to_transforms[rv] is None
    return continuous and not is_time_series(rv)


def law_name(name: str) -> str:
    """That of the potential which holds a variable's law after a change of coordinates."""
    return f"the law of {name}"


def find_paths(model: pm.Model) -> dict[TensorVariable, Path]:
    """The free variables that have that form, and no transform."""
    plain = (rv for rv in model.free_RVs if model.rvs_to_transforms[rv] is None)
    return {rv: path for rv in plain if (path := _read_path(rv))}


def _read_path(rv: TensorVariable) -> Path | None:
    op, inputs = rv.owner.op, rv.owner.inputs
    if isinstance(op, AR1RV):
        mu, phi, sigma = op.dist_params(rv.owner)[:3]
        return Path(rv, mu * (1 - phi), phi, sigma, mu, sigma / pt.sqrt((1 - phi) * (1 + phi)))
    if isinstance(op, AutoRegressiveRV) and op.ar_order == 1 and (first := _normal(inputs[2])):
        rho, (mean, sd) = inputs[0], first
        intercept = rho[..., 0] if op.constant_term else pt.constant(0.0)
        return Path(
            rv, intercept, rho[..., int(op.constant_term)], inputs[1], mean[..., 0], sd[..., 0]
        )
    if isinstance(op, RandomWalkRV) and all(parts := [_normal(x) for x in inputs[:2]]):
        (mean, sd), (drift, sigma) = parts
        if drift.broadcastable[0] and sigma.broadcastable[0]:
            return Path(rv, drift[0], pt.constant(1.0), sigma[0], mean[0], sd[0])
    return None


def _normal(part: TensorVariable) -> list[TensorVariable]:
    """Its mean and sd, if it is a univariate normal."""
    op = part.owner.op
    parameters = op.dist_params(part.owner) if isinstance(op, NormalRV) else []
    return [pt.atleast_Nd(parameter, n=part.ndim) for parameter in parameters]
