"""The ready model for assets whose covariance moves: factor stochastic volatility."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.exceptions import ImputationWarning
from pytensor.tensor import TensorVariable

from pymc_pgas.data import inputs, zeros
from pymc_pgas.data.components import first_loadings
from pymc_pgas.data.levels import check_returns
from pymc_pgas.data.repeats import check_distinct
from pymc_pgas.distributions import AR1
from pymc_pgas.distributions.sharing import share_data
from pymc_pgas.models.priors import checked_overrides, declare, is_distribution
from pymc_pgas.models.regression import coefficient_sizes, leave_missing, linear_mean

_DIMS = ("asset", "factor")


def fsv_model(
    returns: Any,
    *,
    factors: int = 1,
    identify: bool = True,
    errors: Literal["normal", "t"] = "normal",
    shrinkage: bool = False,
    regressors: Any = None,
    priors: Mapping[str, Any] | None = None,
) -> pm.Model:
    r"""Build the factor stochastic volatility model of several assets.

    .. math::

        y_{it} = \sum_j \Lambda_{ij} f_{jt} + e^{x_{it} / 2} \epsilon_{it}, \qquad
        f_{jt} \sim N(0, e^{g_{jt}})

    Each asset's log-variance :math:`x` is an `AR1`, and so is each factor's, with a level of zero.

    Parameters
    ----------
    returns : array_like
        A row for each day, oldest first, and a column for each asset, with NaN where a return is
        missing. Its labels become those of the dimensions ``time`` and ``asset``.
    factors : int, default 1
    identify : bool, default True
        Fix the factors' order and signs. Each gets a leading asset, chosen from the data, which
        loads on it positively and on no later factor. Otherwise the loadings are unrestricted, and
        chains may differ in them, though not in the covariance.
    errors : {"normal", "t"}, default "normal"
        With "t", each asset's errors are Student-t with its own ``nu``, and scale ``exp(x / 2)``.
    shrinkage : bool, default False
        Give each factor's loadings a common ``factor_scale``, which falls to zero for a factor
        that the data do not need.
    regressors : array_like, optional
        Observed factors, such as the market's return, with a row for each day. Each asset's mean is
        then ``regressors @ beta[asset]``. Include a column of ones for an intercept.
    priors : dict, optional
        Priors by parameter name, as in `sv_model`. That of ``loadings`` is a ``.dist()`` for each
        entry; or a function or a table, which give the whole matrix and are not restricted.

    Returns
    -------
    pm.Model
        With ``mu``, ``phi``, ``sigma`` and ``x`` for each asset; ``factor_phi``, ``factor_sigma``,
        ``factor_x`` and ``f`` for each factor; ``loadings``; ``y``; and perhaps ``beta``.

    Raises
    ------
    ValueError
        If some assets repeat each other, as a pegged currency does its anchor. It names those to
        drop.

    See Also
    --------
    covariance, plot_correlation, plot_loadings

    Examples
    --------
    >>> import pymc_pgas as pgas
    >>> model = pgas.fsv_model(pgas.datasets.euro_rates()[["USD", "GBP", "JPY", "CAD"]])
    >>> model.named_vars_to_dims["loadings"]
    ('asset', 'factor')
    """
    for name, value in (("identify", identify), ("shrinkage", shrinkage)):
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"`{name}` must be True or False, not {value!r}.")
    if errors not in ("normal", "t"):
        raise ValueError(f'`errors` must be "normal" or "t", not {errors!r}.')
    panel = inputs.read_panel(returns)
    _check_factors(factors, panel.shape[1])
    design = None if regressors is None else inputs.read_regressors(regressors, panel)
    unexplained = inputs.residuals(panel, design)
    check_returns(panel, unexplained)
    check_distinct(unexplained)
    zeros.refuse_rounding(panel, "A factor model", "fit each by itself, with fit_many")

    units = inputs.root_mean_square(unexplained)
    defaults = _default_priors(units, errors, shrinkage)
    if design is not None:
        defaults["beta"] = pm.Normal.dist(0, coefficient_sizes(panel, design))
    priors = {**defaults, **checked_overrides(priors, [*defaults, *["loadings"] * (not shrinkage)])}
    coords = {"time": inputs.coordinate(panel.index), "asset": inputs.coordinate(panel.columns)}
    with pm.Model(coords=coords | {"factor": range(factors)}, model=None) as model:
        own = (declare(name, priors[name], "asset") for name in ("mu", "phi", "sigma"))
        x = AR1("x", *own, dims=("asset", "time"))
        common = (declare(name, priors[name], "factor") for name in ("factor_phi", "factor_sigma"))
        factor_x = AR1("factor_x", 0.0, *common, dims=("factor", "time"))
        f = pm.Normal("f", 0, pt.exp(factor_x.T / 2), dims=("time", "factor"))

        sizes = np.broadcast_to(units[:, None], (len(units), factors))
        if shrinkage:
            sizes = sizes * declare("factor_scale", priors["factor_scale"], "factor")
        leaders = _leaders(unexplained, factors) if identify else []
        loadings = _loadings(priors.get("loadings"), pt.as_tensor(sizes), leaders)
        # Not `f @ loadings.T`, for which PyTensor from pip would warn that it has no BLAS.
        mean = sum(f[:, None, k] * loadings[:, k] for k in range(factors))
        if design is not None:
            mean += linear_mean(design, priors["beta"], ("asset",))
        data = {"sigma": pt.exp(x.T / 2), "observed": panel.to_numpy(), "dims": ("time", "asset")}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ImputationWarning)
            if errors == "t":
                pm.StudentT("y", nu=declare("nu", priors["nu"], "asset"), mu=mean, **data)
            else:
                pm.Normal("y", mean, **data)
        if design is not None:
            leave_missing(design)
    share_data(model)
    return model


def _check_factors(factors: Any, assets: int) -> None:
    if isinstance(factors, bool) or not isinstance(factors, int | np.integer) or factors < 1:
        raise ValueError(f"`factors` must be a whole number, 1 or more, but it is {factors!r}.")
    # Ledermann's bound: the covariance must have as many entries as the model has parameters.
    most = max(k for k in range(assets) if (assets - k) ** 2 >= assets + k)
    if factors > most:
        advice = f"Use factors={most} or fewer" if most else "Use sv_model or msv_model"
        raise ValueError(
            f"`factors` is {factors}, which is more than {assets} assets can identify. {advice}, "
            "or add assets."
        )


def _default_priors(units: np.ndarray, errors: str, shrinkage: bool) -> dict[str, Any]:
    priors = {"mu": pm.Normal.dist(2 * np.log(units) - 1, 3)}
    for prefix in ("", "factor_"):
        priors[f"{prefix}phi"] = 2 * pm.Beta.dist(20, 1.5) - 1
        priors[f"{prefix}sigma"] = pm.HalfNormal.dist(0.5)
    if errors == "t":
        priors["nu"] = 2 + pm.Gamma.dist(2, 0.1)
    if shrinkage:
        priors["factor_scale"] = pm.Exponential.dist(4)
    return priors


def _leaders(panel: pd.DataFrame, factors: int) -> list[int]:
    """For each principal component, the asset that has most of it and least of the later ones."""
    standard = (panel / inputs.root_mean_square(panel)).fillna(0).to_numpy()
    # A crash in one asset would otherwise choose them.
    shares = first_loadings(standard.clip(-4, 4).T, factors) ** 2
    leaders: list[int] = []
    for k in range(factors):
        merits = (shares[:, k] - shares[:, k + 1 :].sum(axis=1)) * panel.notna().mean().to_numpy()
        merits[leaders] = -np.inf
        leaders.append(int(np.argmax(merits)))
    return leaders


def _loadings(prior: Any, sizes: TensorVariable, leaders: list[int]) -> TensorVariable:
    """By default each is normal, with the standard deviation that `sizes` has for it."""
    model = pm.modelcontext(None)
    shape = tuple(len(model.coords[dim]) for dim in _DIMS)
    if prior is not None and not is_distribution(prior):
        return declare("loadings", prior, _DIMS)
    if prior is not None and prior.ndim:
        raise ValueError(
            "The prior of 'loadings' must be that of one entry, such as pm.Normal.dist(0, 1). For "
            "anything else, pass a function of the name that declares the matrix."
        )

    def each(cells: Any, size: tuple[int, ...]) -> TensorVariable:
        return (
            pm.Normal.dist(0, sizes[cells], size=size)
            if prior is None
            else change_dist_size(prior, size)
        )

    if not leaders:
        return model.register_rv(each(slice(None), shape), "loadings", dims=_DIMS)
    free, leading = np.ones(shape, bool), (np.array(leaders), np.arange(len(leaders)))
    for k, asset in enumerate(leaders):
        free[asset, k:] = False
    cells = np.nonzero(free)
    others = model.register_rv(each(cells, cells[0].shape), "other_loadings")
    if prior is None:
        positive = pm.HalfNormal("leading_loadings", sizes[leading], dims="factor")
    else:
        # With a bound of zero, PyMC would start a prior that is centred there on the bound itself.
        positive = pm.Truncated(
            "leading_loadings", each(leading, shape[1:]), lower=1e-30, dims="factor"
        )
    return pm.Deterministic(
        "loadings", pt.zeros(shape)[cells].set(others)[leading].set(positive), dims=_DIMS
    )
