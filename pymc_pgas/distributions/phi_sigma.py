"""Gong and Stoffer's joint prior for the persistence and the innovations' scale."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from pymc.distributions.distribution import Continuous
from pymc.logprob.transforms import Transform
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from pymc_pgas.compat import default_transform, numba_core_rv_funcify, numba_njit

# Draws are by rejection, and a normal with less than this inside the region is surely a slip.
_LEAST_MASS = 1e-3


def PhiSigma(
    name: str,
    mean: Sequence[float],
    sd: Sequence[float],
    corr: float,
    *,
    names: tuple[str, str] = ("phi", "sigma"),
) -> tuple[TensorVariable, TensorVariable]:
    """Declare a bivariate normal prior on (phi, sigma), cut to ``abs(phi) < 1`` and ``sigma > 0``.

    Parameters
    ----------
    name : str
        The name of the free variable, which is the pair (phi, sigma).
    mean, sd : pair of float
        The means and standard deviations of phi and sigma, before the cut.
    corr : float
        Their correlation before the cut, with ``abs(corr) < 1``.
    names : pair of str, default ("phi", "sigma")
        The names under which the two appear in the posterior.

    Returns
    -------
    phi, sigma : TensorVariable
        Deterministic views of the pair.

    Notes
    -----
    PyMC takes start values for free variables only, and passes over any others. So start the
    pair, as in ``initvals={"theta": [0.95, 0.2]}``, and not ``phi`` or ``sigma``.

    ``pm.do(model, {"phi": 0.95})`` fixes phi wherever it is used, and leaves sigma its marginal
    prior. The pair's first entry is then unrelated to ``phi``.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_pgas as pgas
    >>> with pm.Model() as model:
    ...     phi, sigma = pgas.PhiSigma("theta", mean=(0.9, 0.3), sd=(0.1, 0.25), corr=-0.6)
    >>> model.free_RVs, model.deterministics
    ([theta], [phi, sigma])
    """
    if isinstance(names, str) or len(names) != 2 or len({name, *names}) != 3:
        raise ValueError(
            f"`names` must be two names that differ from each other and from {name!r}, "
            f"but it is {names!r}."
        )
    pair = PhiSigmaPair(name, mean, sd, corr)
    return pm.Deterministic(names[0], pair[0]), pm.Deterministic(names[1], pair[1])


class PhiSigmaRV(RandomVariable):
    """The operation behind `PhiSigma`. Its last parameter is the log of the mass left uncut."""

    name = "phi_sigma"
    signature = "(p),(p),(),()->(p)"
    dtype = "floatX"
    _print_name = ("PhiSigma", "\\operatorname{PhiSigma}")

    @classmethod
    def rng_fn(
        cls,
        rng: np.random.Generator,
        mean: np.ndarray,
        sd: np.ndarray,
        corr: np.ndarray,
        log_mass: np.ndarray,
        size: tuple[int, ...] | None,
    ) -> np.ndarray:
        pairs = np.empty((*(corr.shape if size is None else size), 2))
        for index in np.ndindex(pairs.shape[:-1]):
            pairs[index] = _draw_pair(rng, mean.ravel(), sd.ravel(), corr.item(), log_mass.item())
        return pairs


def _draw_pair(
    rng: np.random.Generator, mean: np.ndarray, sd: np.ndarray, corr: float, log_mass: float
) -> np.ndarray:
    while True:
        first, second = rng.standard_normal(), rng.standard_normal()
        phi = mean[0] + sd[0] * first
        sigma = mean[1] + sd[1] * (corr * first + np.sqrt(1 - corr**2) * second)
        if abs(phi) < 1 and sigma > 0:
            return np.array([phi, sigma])


@numba_core_rv_funcify.register(PhiSigmaRV)
def _numba_phi_sigma(op: PhiSigmaRV, node: Any) -> Callable:
    return numba_njit(_draw_pair)


class PhiSigmaPair(Continuous):
    """The pair (phi, sigma) as one random vector."""

    rv_op = PhiSigmaRV()

    @classmethod
    def dist(cls, mean: Any, sd: Any, corr: Any, **kwargs: Any) -> Any:
        mean, sd = _numbers("mean", mean, (2,)), _numbers("sd", sd, (2,))
        corr = _numbers("corr", corr, ())
        if np.any(sd <= 0):
            raise ValueError(f"PhiSigma needs both entries of sd to be positive, but sd is {sd}.")
        if abs(corr) >= 1:
            raise ValueError(f"PhiSigma needs abs(corr) < 1, but corr is {corr}.")
        mass = _mass_inside(mean, sd, float(corr))
        if mass < _LEAST_MASS:
            raise ValueError(
                f"PhiSigma with mean {mean} and sd {sd} has almost no mass where abs(phi) < 1 "
                "and sigma > 0. Both are pairs in the order (phi, sigma)."
            )
        return super().dist([mean, sd, corr, np.array(np.log(mass))], **kwargs)

    def support_point(rv: Any, size: Any, mean: Any, sd: Any, corr: Any, log_mass: Any) -> Any:
        margin = 0.1 * pt.minimum(sd, 1)
        phi = pt.clip(mean[..., 0], margin[..., 0] - 1, 1 - margin[..., 0])
        sigma = pt.maximum(mean[..., 1], margin[..., 1])
        return pt.full_like(rv, pt.stack([phi, sigma], axis=-1))

    def logp(value: Any, mean: Any, sd: Any, corr: Any, log_mass: Any) -> Any:
        phi, sigma = value[..., 0], value[..., 1]
        first = (phi - mean[..., 0]) / sd[..., 0]
        second = (sigma - mean[..., 1]) / sd[..., 1]
        spread = pt.sqrt(1 - corr**2)
        density = (
            -0.5 * (first**2 + ((second - corr * first) / spread) ** 2)
            - pt.log(2 * np.pi * sd[..., 0] * sd[..., 1] * spread)
            - log_mass
        )
        return pt.switch((pt.abs(phi) < 1) & (sigma > 0), density, -np.inf)


class AtanhLog(Transform):
    """Map (phi, sigma) to (atanh phi, log sigma), which fills the plane."""

    name = "atanhlog"
    ndim_supp = 1

    def forward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        value = pt.as_tensor(value)
        return pt.stack([pt.arctanh(value[..., 0]), pt.log(value[..., 1])], axis=-1)

    def backward(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        value = pt.as_tensor(value)
        return pt.stack([pt.tanh(value[..., 0]), pt.exp(value[..., 1])], axis=-1)

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> TensorVariable:
        # log(1 - tanh(u)^2), in a form that stays finite far out.
        u = value[..., 0]
        return 2 * (np.log(2) - u - pt.softplus(-2 * u)) + value[..., 1]


@default_transform.register(PhiSigmaRV)
def _phi_sigma_transform(op: PhiSigmaRV, rv: TensorVariable) -> Transform:
    return AtanhLog()


def _numbers(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    wanted = "two finite numbers, for phi and sigma" if shape else "one finite number"
    problem = ValueError(f"PhiSigma's {name} must be {wanted}, but it is {value!r}.")
    try:
        numbers = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise problem from None
    if numbers.shape != shape or not np.all(np.isfinite(numbers)):
        raise problem
    return numbers


def _mass_inside(mean: np.ndarray, sd: np.ndarray, corr: float) -> float:
    """Return P(abs(phi) < 1, sigma > 0) under the uncut normal."""

    def density(z: float) -> float:
        positive_sigma = scipy.special.ndtr((mean[1] / sd[1] + corr * z) / np.sqrt(1 - corr**2))
        return np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi) * positive_sigma

    # In phi's standard units, where nothing lies beyond ten.
    lower, upper = np.clip((np.array([-1, 1]) - mean[0]) / sd[0], -10, 10)
    return scipy.integrate.quad(density, lower, upper, epsabs=1e-13, epsrel=1e-11, limit=200)[0]
