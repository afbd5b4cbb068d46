"""The ready model for several assets that share one volatility."""

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning
from pytensor.tensor import TensorVariable

from pymc_pgas.data import inputs
from pymc_pgas.distributions import AR1
from pymc_pgas.distributions.covariance import lkj_cholesky
from pymc_pgas.distributions.inspection import fixed_value
from pymc_pgas.distributions.vague import VagueInverseGamma
from pymc_pgas.models.priors import (
    JointPrior,
    checked_overrides,
    declare,
    declare_phi_sigma,
    is_distribution,
)

# Gong and Stoffer's prior for their three banks.
_PHI_SIGMA = JointPrior(mean=(0.9, 0.25), sd=(0.075, 0.1), corr=-0.25)
_VAGUE = 0.001


def msv_model(
    returns: Any, *, correlated: bool = False, priors: Mapping[str, Any] | None = None
) -> pm.Model:
    r"""Build Gong and Stoffer's model of several assets that share one volatility.

    .. math::

        x_t = \phi x_{t-1} + \sigma w_t, \qquad y_{it} = \beta_i e^{x_t / 2} \epsilon_{it}

    Parameters
    ----------
    returns : array_like
        A row for each day, oldest first, and a column for each asset, with NaN where a return is
        missing. Its labels become those of the dimensions ``time`` and ``asset``.
    correlated : bool, default False
        Let the errors of one day have a correlation matrix ``corr``, with an LKJ prior.
    priors : dict, optional
        Priors for ``beta``, ``phi``, ``sigma`` or ``theta``, as in `sv_model`. With correlated
        errors, that of ``beta`` must be a plain ``.dist()``, and ``"eta"`` is a number that sets
        the LKJ prior's concentration.

    Returns
    -------
    pm.Model
        With the variables ``beta``, ``phi``, ``sigma``, ``x`` and ``y``, and perhaps ``corr``.

    Examples
    --------
    >>> import pymc_pgas as pgas
    >>> model = pgas.msv_model(pgas.datasets.banks())
    >>> model.coords["asset"]
    ('boa', 'citi', 'jpm')
    """
    if not isinstance(correlated, bool | np.bool_):
        raise TypeError(f"`correlated` must be True or False, not {correlated!r}.")
    panel = inputs.read_panel(returns)
    if correlated and panel.shape[1] < 2:
        raise ValueError("correlated=True needs at least two columns. For one, use sv_model.")
    for doubt in inputs.doubts(panel, panel):
        warnings.warn(doubt, UserWarning, stacklevel=2)
    priors = checked_overrides(
        priors, ["beta", "phi", "sigma", "theta", *["eta"] * int(correlated)]
    )

    units = inputs.root_mean_square(panel)
    coords = {"time": inputs.coordinate(panel.index), "asset": inputs.coordinate(panel.columns)}
    data = {"observed": panel.to_numpy(), "dims": ("time", "asset")}
    with pm.Model(coords=coords, model=None) as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        # The betas carry the level, so the path has none.
        x = AR1("x", 0.0, *declare_phi_sigma(priors, _PHI_SIGMA), dims="time")
        if correlated:
            chol = pt.exp(x / 2)[:, None, None] * _covariance_factor(units, priors)
            pm.MvNormal("y", np.zeros(len(units)), chol=chol, **data)
        else:
            pm.Normal("y", 0, _scales(units, priors) * pt.exp(x[:, None] / 2), **data)
    return model


def _scales(units: np.ndarray, priors: Mapping[str, Any]) -> TensorVariable:
    if "beta" not in priors:
        squared = VagueInverseGamma("beta_squared", _VAGUE, _VAGUE * units**2, dims="asset")
        return pm.Deterministic("beta", pt.sqrt(squared), dims="asset")
    beta = declare("beta", priors["beta"], dims="asset")
    if (value := fixed_value(beta)) is not None and np.any(value <= 0):
        raise ValueError(f"beta must be positive, but it is fixed at {value}.")
    return beta


def _covariance_factor(units: np.ndarray, priors: Mapping[str, Any]) -> TensorVariable:
    """Declare the errors' covariance, and return its lower Cholesky factor."""
    eta = priors.get("eta", 2)
    if not isinstance(eta, Real) or not 0 < float(eta) < np.inf:
        raise ValueError(f"'eta', the LKJ concentration, must be a positive number, not {eta!r}.")
    beta = priors.get("beta", pm.LogNormal.dist(np.log(units), 2))
    if not is_distribution(beta):
        raise TypeError(
            "With correlated=True, the prior of 'beta' must be a plain distribution of positive "
            "values, such as pm.HalfNormal.dist(2)."
        )
    chol = lkj_cholesky("cholesky", len(units), float(eta), beta)
    model = pm.modelcontext(None)
    model.add_coord("other_asset", model.coords["asset"])
    sds = pm.Deterministic("beta", pt.sqrt((chol**2).sum(axis=1)), dims="asset")
    rows = chol / sds[:, None]
    # Not `rows @ rows.T`, for which PyTensor from pip would warn that it has no BLAS.
    products = (rows[:, None] * rows).sum(axis=-1)
    # Rounding error on the diagonal would be judged as a chain by R-hat and ESS.
    corr = pt.where(np.eye(len(units), dtype=bool), 1.0, products)
    pm.Deterministic("corr", corr, dims=("asset", "other_asset"))
    return chol
