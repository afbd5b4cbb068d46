"""The ready model for several assets that share one volatility."""

import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning
from pytensor.tensor import TensorVariable

from pymc_pgas.data import inputs, zeros
from pymc_pgas.data.levels import check_returns
from pymc_pgas.distributions import AR1
from pymc_pgas.distributions.covariance import lkj_cholesky
from pymc_pgas.distributions.inspection import fixed_value
from pymc_pgas.distributions.returns import checked_nu
from pymc_pgas.distributions.rounding import RoundedNormal, RoundedStudentT, declare_tick
from pymc_pgas.distributions.sharing import share_data
from pymc_pgas.distributions.vague import VagueInverseGamma
from pymc_pgas.models.priors import (
    JointPrior,
    checked_overrides,
    declare,
    declare_phi_sigma,
    is_distribution,
    replaces_sigma,
)

# Gong and Stoffer's prior for their three banks.
_PHI_SIGMA = JointPrior(mean=(0.9, 0.25), sd=(0.075, 0.1), corr=-0.25)
_VAGUE, _DIMS = 0.001, ("time", "asset")
#: The `pm.Data` that marks a model whose assets are independent though the user did not say so.
CORRELATION_UNSTATED = "correlation_unstated"


def msv_model(
    returns: Any,
    *,
    correlated: bool | None = None,
    errors: Literal["normal", "t"] = "normal",
    priors: Mapping[str, Any] | None = None,
) -> pm.Model:
    r"""Build Gong and Stoffer's model of several assets that share one volatility.

    .. math::

        x_t = \phi x_{t-1} + \sigma w_t, \qquad y_{it} = \beta_i e^{x_t / 2} \epsilon_{it}

    Parameters
    ----------
    returns : array_like
        A row for each day, oldest first, and a column for each asset, with NaN where a return is
        missing. Its labels become those of the dimensions ``time`` and ``asset``.
    correlated : bool, optional
        With True, the errors of one day have a correlation matrix ``corr``, with an LKJ prior.
        Otherwise they are independent, as in the paper. That understates the risk of a portfolio,
        which is therefore refused unless you have said True or False.
    errors : {"normal", "t"}, default "normal"
        With "t", each asset's errors are Student-t with its own ``nu``, and ``beta`` is a scale.
        Correlated ones are a multivariate t with one ``nu``, so that their large days coincide.
    priors : dict, optional
        Priors for ``beta``, ``phi``, ``sigma``, ``theta`` or ``nu``, as in `sv_model`. With
        correlated errors, that of ``beta`` must be a plain ``.dist()``, and ``"eta"`` is a number
        that sets the LKJ prior's concentration.

    Returns
    -------
    pm.Model
        With the variables ``beta``, ``phi``, ``sigma``, ``x`` and ``y``, and those of the options.

    Examples
    --------
    >>> import pymc_pgas as pgas
    >>> model = pgas.msv_model(pgas.datasets.banks())
    >>> model.coords["asset"]
    ('boa', 'citi', 'jpm')
    """
    if not isinstance(correlated, bool | np.bool_ | None):
        raise TypeError(f"`correlated` must be True or False, not {correlated!r}.")
    if errors not in ("normal", "t"):
        raise ValueError(f'`errors` must be "normal" or "t", not {errors!r}.')
    panel = inputs.read_panel(returns)
    if correlated and panel.shape[1] < 2:
        raise ValueError("correlated=True needs at least two columns. For one, use sv_model.")
    check_returns(panel, panel)
    if correlated:
        zeros.refuse_rounding(panel, "A model of correlated errors", "pass correlated=False")
    defaults = {"nu": 2 + pm.Gamma.dist(2, 0.1)} if errors == "t" else {}
    names = ["beta", "phi", "sigma", "theta", *defaults, *["eta"] * bool(correlated)]
    priors = {**defaults, **checked_overrides(priors, names)}
    ticks = None if correlated else zeros.ticks(panel, wide_prior=replaces_sigma(priors))

    units = inputs.root_mean_square(panel)
    coords = {"time": inputs.coordinate(panel.index), "asset": inputs.coordinate(panel.columns)}
    with pm.Model(coords=coords, model=None) as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        # The betas carry the level, so the path has none.
        x = AR1("x", 0.0, *declare_phi_sigma(priors, _PHI_SIGMA), dims="time")
        if correlated:
            _correlated(
                pt.exp(x / 2)[:, None, None] * _covariance_factor(panel, units, priors),
                panel,
                priors,
            )
        else:
            _independent(
                _scales(panel, units, priors) * pt.exp(x[:, None] / 2), ticks, panel, priors
            )
        if correlated is None:
            pm.Data(CORRELATION_UNSTATED, 1)
    share_data(model)
    return model


def _correlated(chol: TensorVariable, panel: pd.DataFrame, priors: Mapping[str, Any]) -> None:
    given = {"mu": np.zeros(panel.shape[1]), "chol": chol, "observed": panel.to_numpy()}
    if "nu" in priors:
        pm.MvStudentT("y", checked_nu(declare("nu", priors["nu"])), **given, dims=_DIMS)
    else:
        pm.MvNormal("y", **given, dims=_DIMS)


def _independent(
    scale: TensorVariable, ticks: np.ndarray | None, panel: pd.DataFrame, priors: Mapping[str, Any]
) -> None:
    data = {"observed": panel.to_numpy(), "dims": _DIMS}
    nu = [checked_nu(declare("nu", priors["nu"], "asset"))] if "nu" in priors else []
    if ticks is None:
        (pm.StudentT if nu else pm.Normal)("y", *nu, mu=0, sigma=scale, **data)
    else:
        tick = declare_tick("y", ticks, _DIMS)
        (RoundedStudentT if nu else RoundedNormal)("y", *nu, 0, scale, tick, **data)


def _scales(panel: pd.DataFrame, units: np.ndarray, priors: Mapping[str, Any]) -> TensorVariable:
    if "beta" not in priors:
        # An asset that a backtest has yet to see needs a prior whose draws are finite.
        shape = np.where(panel.count() < 2, 1.0, _VAGUE)
        squared = VagueInverseGamma("beta_squared", shape, shape * units**2, dims="asset")
        return pm.Deterministic("beta", pt.sqrt(squared), dims="asset")
    beta = declare("beta", priors["beta"], dims="asset")
    if (value := fixed_value(beta)) is not None and np.any(value <= 0):
        raise ValueError(f"beta must be positive, but it is fixed at {value}.")
    return beta


def _covariance_factor(
    panel: pd.DataFrame, units: np.ndarray, priors: Mapping[str, Any]
) -> TensorVariable:
    """Declare the errors' covariance, and return its lower Cholesky factor."""
    eta = priors.get("eta", 2)
    if not isinstance(eta, Real) or not 0 < float(eta) < np.inf:
        raise ValueError(f"'eta', the LKJ concentration, must be a positive number, not {eta!r}.")
    # With no data, as in a backtest's first fits, a wide prior is a funnel that chains stick in.
    spreads = np.where(panel.count() < 2, 0.3, 2.0) if panel.count().min() < 2 else 2
    beta = priors.get("beta", pm.LogNormal.dist(np.log(units), spreads))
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
