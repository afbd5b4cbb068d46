"""Recognises latent paths, and writes each in one form.

    x[0] ~ N(first_mean, first_sd²),    x[t] ~ N(intercept + phi x[t-1], sigma²)

covers `pgas.AR1`, `pm.AR` of order one and `pm.GaussianRandomWalk`.
"""

from dataclasses import dataclass

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.basic import NormalRV

from pymc_pgas.distributions.ar1 import AR1RV
from pymc_pgas.structure.errors import UnsupportedModelError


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
    return isinstance(rv.owner.op, AR1RV)


def is_time_series(rv: TensorVariable) -> bool:
    return isinstance(rv.owner.op, AR1RV | AutoRegressiveRV | RandomWalkRV)


def find_paths(model: pm.Model) -> list[Path]:
    """Every free variable that is a Gaussian autoregression of order one."""
    paths = []
    for rv in filter(is_time_series, model.free_RVs):
        try:
            paths.append(read_path(rv))
        except UnsupportedModelError:
            continue
    return paths


def model_paths(model: pm.Model) -> list[Path]:
    """The same, where there must be one."""
    if paths := find_paths(model):
        return paths
    raise UnsupportedModelError(
        "The model has no latent path: a free pgas.AR1, pm.AR of order one or "
        "pm.GaussianRandomWalk."
    )


def read_path(rv: TensorVariable) -> Path:
    """Read one variable as a path, or say why it is not one."""
    op = rv.owner.op
    if isinstance(op, AR1RV):
        mu, phi, sigma = op.dist_params(rv.owner)[:3]
        return Path(rv, mu * (1 - phi), phi, sigma, mu, sigma / pt.sqrt((1 - phi) * (1 + phi)))
    if isinstance(op, AutoRegressiveRV):
        return _autoregression(rv)
    if isinstance(op, RandomWalkRV):
        return _random_walk(rv)
    raise UnsupportedModelError(
        f"{rv.name!r} is not a latent path: declare it with pgas.AR1, pm.AR or "
        "pm.GaussianRandomWalk."
    )


def _autoregression(rv: TensorVariable) -> Path:
    op = rv.owner.op
    if op.ar_order != 1:
        raise UnsupportedModelError(
            f"{rv.name!r} is an autoregression of order {op.ar_order}, and only order 1 is "
            "supported."
        )
    rho, sigma, first = rv.owner.inputs[:3]
    mean, sd = _normal_parameters(rv, first, "first state")
    intercept = rho[..., 0] if op.constant_term else pt.constant(0.0)
    phi = rho[..., int(op.constant_term)]
    return Path(rv, intercept, phi, sigma, mean[..., 0], sd[..., 0])


def _random_walk(rv: TensorVariable) -> Path:
    first, innovation = rv.owner.inputs[:2]
    mean, sd = _normal_parameters(rv, first, "first state")
    drift, sigma = _normal_parameters(rv, innovation, "innovation")
    return Path(rv, drift[0], pt.constant(1.0), sigma[0], mean[0], sd[0])


def _normal_parameters(rv: TensorVariable, part: TensorVariable, role: str) -> list[TensorVariable]:
    op = part.owner.op
    if not isinstance(op, NormalRV):
        raise UnsupportedModelError(
            f"The {role} of {rv.name!r} has the distribution {getattr(op, 'name', op)}, and only "
            "a univariate normal is supported."
        )
    return [pt.atleast_Nd(parameter, n=part.ndim) for parameter in op.dist_params(part.owner)]
