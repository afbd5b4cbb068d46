"""How well a chain mixes."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy
import xarray as xr

from pymc_pgas.analysis.fits.results import posterior, select

# A path has a chain for each state, and they are transformed this many numbers at a time.
_BLOCK = 2_000_000


def inefficiency(idata: Any, var_names: str | Iterable[str] | None = None) -> xr.Dataset:
    """Estimate each variable's inefficiency factor, ``1 + 2 * sum of autocorrelations``.

    This is the number of draws that one independent draw costs. The sum is cut off by Geyer's
    (1992) initial monotone sequence.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of ``pm.sample``.
    var_names : str or list of str, optional
        The variables to assess. The default is all, each state of a path included, but for
        helpers such as ``rho_raw``.

    Returns
    -------
    xarray.Dataset
        The factor of each variable, with its dimensions other than chain and draw. It is infinite
        for a variable that never moved. Autocovariances are taken about the mean of all chains, so
        chains that disagree get a large factor.

    Examples
    --------
    >>> import numpy as np, xarray as xr
    >>> import pymc_pgas as pgas
    >>> each_twice = np.random.default_rng(1).normal(size=(4, 5000)).repeat(2, axis=1)
    >>> draws = xr.Dataset({"mu": (("chain", "draw"), each_twice)})
    >>> round(float(pgas.inefficiency(draws)["mu"]))
    2
    """
    draws = posterior(idata)
    draws = without_helpers(draws) if var_names is None else select(draws, var_names)
    if draws.sizes.get("draw", 0) < 4:
        raise ValueError("The inefficiency factor needs at least 4 draws in each chain.")
    factors = {}
    for name, values in draws.items():
        columns = values.to_numpy().reshape(*values.shape[:2], -1)
        width = max(1, _BLOCK // (values.shape[0] * values.shape[1]))
        blocks = [_geyer(columns[..., i : i + width]) for i in range(0, columns.shape[2], width)]
        layout = values.isel(chain=0, draw=0, drop=True)
        factors[name] = layout.copy(data=np.concatenate(blocks).reshape(layout.shape))
    return xr.Dataset(factors)


def without_helpers(draws: xr.Dataset) -> xr.Dataset:
    """Less the variables that only serve a prior's formula, as `rho_raw` does that of `rho`."""
    return draws.drop_vars([f"{name}_raw" for name in draws], errors="ignore")


def autocorrelation(chains: np.ndarray) -> np.ndarray:
    """The autocorrelation at every lag, on the last axis, of an array (chain, draw, ...)."""
    centred = np.moveaxis(chains - chains.mean(axis=(0, 1), dtype=float), 1, -1)
    count = centred.shape[-1]
    padded = scipy.fft.next_fast_len(2 * count, real=True)
    power = (np.abs(scipy.fft.rfft(centred, padded)) ** 2).mean(axis=0)
    covariance = scipy.fft.irfft(power, padded)[..., :count]
    with np.errstate(invalid="ignore"):
        return covariance / covariance[..., :1]


def _geyer(chains: np.ndarray) -> np.ndarray:
    rho = autocorrelation(chains)
    # For a reversible chain the sums of adjacent pairs are positive and fall; the rest is noise.
    pairs = np.minimum.accumulate(rho[:, :-1:2] + rho[:, 1::2], axis=1)
    factor = 2 * pairs.clip(min=0).sum(axis=1) - 1
    # Noise can take an antithetic chain's estimate below zero. This floor is ArviZ's.
    factor = np.maximum(factor, 1 / np.log10(chains.shape[0] * chains.shape[1]))
    return np.where((chains == chains[0, 0]).all(axis=(0, 1)), np.inf, factor)
