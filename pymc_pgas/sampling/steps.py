"""The two steps as a list, and their registration with PyMC."""

import pymc as pm
from pymc.step_methods import STEP_METHODS
from pymc.step_methods.compound import BlockedStep

from pymc_pgas.sampling.cpfas import CPFAS
from pymc_pgas.sampling.joint import JointMetropolis

# Of equally competent steps PyMC takes the first, and it rates some of its own as ideal.
STEP_METHODS[:0] = [CPFAS, JointMetropolis]


def steps(
    model: pm.Model | None = None,
    *,
    method: str = "guided",
    particles: int | None = None,
    adapt: bool = True,
) -> list[BlockedStep]:
    """The particle Gibbs steps for a model, to pass to ``pm.sample(step=...)``.

    A bare ``pm.sample()`` already uses them if the model has an `AR1`. Call this to change their
    settings, or to use them on any other path: one of PyMC's time series, a sum or a scan of
    noise, or a vector with a ``Potential``. Variables that they do not take go to PyMC's
    usual samplers.

    Parameters
    ----------
    model : pymc.Model, optional
        By default, the model of the enclosing ``with`` block.
    method : {"guided", "paper", "individual"}
        "guided" is the fast default. "paper" is Gong and Stoffer's Algorithms 1 and 2, and
        "individual" their one-at-a-time baseline. All three have the same posterior.
    particles : int, optional
        At least 2. By default 8 for "guided", and 20 otherwise.
    adapt : bool
        Whether the parameters' proposals learn during tuning.

    Returns
    -------
    list
        `JointMetropolis`, unless every parameter is fixed, and `CPFAS`.

    Raises
    ------
    UnsupportedModelError
        If the steps cannot sample the model exactly. It names the variable and the reason.

    Examples
    --------
    >>> import pymc_pgas as pgas
    >>> model = pgas.sv_model(pgas.datasets.sp500())
    >>> [step.name for step in pgas.steps(model, method="paper", particles=10)]
    ['joint_metropolis', 'cpfas']
    """
    model = pm.modelcontext(model)
    path = CPFAS(model=model, method=method, particles=particles)
    if not path.plan.parameters:
        return [path]
    team = [JointMetropolis(model=model, method=method, adapt=adapt), path]
    path.team_up(team)
    return [*team]
