"""The level of a ready model's log-variance, where it switches between regimes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_pgas.distributions import MarkovChain
from pymc_pgas.distributions.inspection import fixed_value
from pymc_pgas.models.priors import declare

#: A day's work grows with the square of their number.
_MOST = 8


def check_regimes(count: Any) -> None:
    if isinstance(count, bool) or not isinstance(count, int | np.integer):
        raise TypeError(f"`regimes` must be a whole number, such as 2, and not {count!r}.")
    if not 1 <= count <= _MOST:
        raise ValueError(f"`regimes` must be from 1 to {_MOST}, and not {count}.")


def regime_priors(count: int) -> dict[str, Any]:
    """Regimes that were brief, or nearly alike, could not be told from the path's own moves."""
    if count == 1:
        return {}
    return {
        "gap": pm.LogNormal.dist(0.3, 0.3),
        "transition": pm.Dirichlet.dist(np.where(np.eye(count), 100, 1.5 / (count - 1))),
    }


def declare_level(count: int, priors: Mapping[str, Any]) -> TensorVariable:
    """Add ``mu``; and with several regimes, the chain ``s`` that picks one for each day."""
    if count == 1:
        return declare("mu", priors["mu"])
    model = pm.modelcontext(None)
    model.add_coords({"regime": range(count), "next_regime": range(count)})
    if callable(prior := priors["mu"]) or np.ndim(prior):
        mu = declare("mu", prior, "regime")
        if (levels := fixed_value(mu)) is not None and (np.diff(levels) <= 0).any():
            raise ValueError(f"The regimes' levels must rise, but mu is fixed at {levels}.")
    else:
        model.add_coord("upper_regime", range(1, count))
        mean, gaps = declare("mu_mean", prior), declare("gap", priors["gap"], "upper_regime")
        if (value := fixed_value(gaps)) is not None and (value <= 0).any():
            raise ValueError(f"The regimes' levels must rise, but gap is fixed at {value}.")
        heights = pt.concatenate([pt.zeros(1), gaps.cumsum()])
        mu = pm.Deterministic("mu", mean + heights - heights.sum() / count, dims="regime")
    transition = declare("transition", priors["transition"], ("regime", "next_regime"))
    return mu[MarkovChain("s", transition, dims="time")]
