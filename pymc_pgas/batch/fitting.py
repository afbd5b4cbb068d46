"""One fit that is made on the user's behalf, and the check of its convergence."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pymc as pm
from scipy import special

from pymc_pgas.analysis.fits.parameters import parameter_names
from pymc_pgas.analysis.fits.results import is_model, posterior, statistics
from pymc_pgas.mcmc.plan import plan_for
from pymc_pgas.sampling.assignment import check_against_nuts
from pymc_pgas.sampling.steps import steps
from pymc_pgas.structure.centring.reparameterisation import centred, for_sampling
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.paths import is_ar1
from pymc_pgas.structure.time.timeline import timeline_for

ModelBuilder = Callable[[Any], pm.Model]
#: The attribute of a posterior that holds its greatest R-hat.
WORST_R_HAT = "worst_r_hat"
#: R-hat may pass its usual bound by this over the number of draws, as it does by chance.
_USUAL, _CHANCE = 1.01, 50


def check_fit_options(model: Any, sample_kwargs: Mapping[str, Any]) -> None:
    if is_model(model) or not callable(model):
        raise TypeError(
            "`model` must be a function that takes the data and returns a pm.Model, such as "
            'pgas.sv_model or lambda returns: pgas.sv_model(returns, errors="t").'
        )
    if (step := sample_kwargs.get("step")) is not None and not callable(step):
        raise TypeError(
            "Each fit has its own model, so `step` must be a function of the model, such as "
            "pgas.steps."
        )
    known = inspect.signature(pm.sample).parameters
    for name, value in sample_kwargs.items():
        # pm.sample also takes a dict for each step, and NUTS's target_accept.
        if name not in known and name != "target_accept" and not isinstance(value, dict):
            raise TypeError(f"{name!r} is not an argument of this function or of pm.sample.")


def built(build: ModelBuilder, data: Any) -> pm.Model:
    if not is_model(model := build(data)):
        raise TypeError(f"`model` must return a pm.Model, but returned a {type(model).__name__}.")
    return model


def sample(model: pm.Model, seed: Any, options: Mapping[str, Any]) -> Any:
    """By default on one core, and by our steps if they take the model. It warns of a high R-hat."""
    usual = {"draws": 1000, "chains": 4, "cores": 1, "compute_convergence_checks": False}
    options = {**usual, **options}
    if options.get("step"):
        options["step"] = options["step"](model)
    elif options.get("nuts_sampler") in (None, "pymc") and _needs_asking(model):
        options["step"] = steps(model)
    try:
        idata = pm.sample(
            model=model, progressbar=False, random_seed=np.random.default_rng(seed), **options
        )
    except ValueError as error:
        if "Not enough samples" in str(error):
            raise KeyboardInterrupt from None
        raise
    # pm.sample answers an interrupt by returning early, and such a fit is not a finished one.
    sizes = posterior(idata).sizes
    if sizes["chain"] < options["chains"] or sizes["draw"] < options["draws"]:
        raise KeyboardInterrupt
    name, worst = _worst_r_hat(idata, model)
    idata.posterior.attrs[WORST_R_HAT] = worst
    if worst > _USUAL + _CHANCE / (sizes["chain"] * sizes["draw"]):
        warnings.warn(
            f"The chains have not converged: the R-hat of {name!r} is {worst:.2f}. Raise `draws` "
            "and `tune`, and look at this fit with pm.sample and pgas.plot_chains.",
            stacklevel=2,
        )
    return idata


def _needs_asking(model: pm.Model) -> bool:
    """Whether the steps suit a model to which a bare `pm.sample()` would not give them."""
    if not any(map(is_ar1, model.free_RVs)):
        with contextlib.suppress(UnsupportedModelError):
            form = for_sampling(model)[0]
            check_against_nuts(form, plan_for(form.model))
            return True
    return False


def _worst_r_hat(idata: Any, model: pm.Model) -> tuple[str, float]:
    """Among the parameters and the last states. Over paths it would cost more than the fit."""
    draws = posterior(idata)
    try:
        daily = timeline_for(centred(model)).daily
        names = [name for name in parameter_names(centred(model)) if name not in daily]
    except UnsupportedModelError:
        names = list(map(str, draws))
    tables = {name: draws[name] for name in names if name in draws}
    tables |= {name: x for name, x in statistics(idata).items() if "_last" in name}
    found = {name: _r_hat(x.to_numpy().reshape(*x.shape[:2], -1)) for name, x in tables.items()}
    return max(found.items(), key=lambda item: item[1], default=("", np.nan))


def _r_hat(chains: np.ndarray) -> float:
    """The greatest split R-hat (Vehtari and others 2021). ArviZ's own needs two chains."""
    from scipy.stats import rankdata  # It is slow to import.

    if (half := chains.shape[1] // 2) < 2:
        return 1.0
    draws = chains[:, : 2 * half].reshape(-1, chains.shape[-1])
    draws = draws[:, np.ptp(draws.astype(float), axis=0) > 0]
    scores = special.ndtri((rankdata(draws, axis=0) - 3 / 8) / (len(draws) + 1 / 4))
    halves = scores.reshape(2 * len(chains), half, draws.shape[1])
    within, between = (
        halves.var(axis=1, ddof=1).mean(axis=0),
        halves.mean(axis=1).var(axis=0, ddof=1),
    )
    return float(np.sqrt((half - 1) / half + between / (within + 1e-300)).max(initial=1.0))
