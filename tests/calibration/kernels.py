"""Drive the step methods by hand, outside ``pm.sample``, and score what they do."""

from contextlib import contextmanager
from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import stats

import pymc_pgas as pgas
from pymc_pgas.compiler.surrogate import compile_steps
from pymc_pgas.mcmc.core.roles import Roles
from pymc_pgas.mcmc.gaussian import choice
from pymc_pgas.mcmc.metropolis.transport import ABOVE, BELOW
from pymc_pgas.mcmc.plan import plan_for
from pymc_pgas.mcmc.volatility.cpfas import PathUpdate
from pymc_pgas.mcmc.volatility.embedded_hmm.grids import Grids
from pymc_pgas.mcmc.volatility.embedded_hmm.moves import EmbeddedHMM
from pymc_pgas.mcmc.volatility.guide.chain import CENTRE
from pymc_pgas.mcmc.volatility.guide.polynomials import polynomial_guide
from pymc_pgas.mcmc.volatility.joint import JointUpdate
from pymc_pgas.structure.centring.reparameterisation import for_sampling
from tests.mcmc.parts import updates_of


class Setting(NamedTuple):
    """A scenario's name and how it is sampled. Poor guides are untuned, and then pushed aside.

    Good independent proposals would hide a fault in the random walk, so it is also tried alone.
    Tuning seldom has the nodes follow θ on so few days, or takes the grid, so those are forced.
    """

    scenario: str
    method: str = "guided"
    particles: int | None = None
    poor: bool = False
    walk: bool = False
    following: bool = False
    grid: float = 0.0  # its reach, as a share of the usual one

    def __str__(self):
        particles = f"-{self.particles}_particles" if self.particles else ""
        options = "-poor_sites" * self.poor + "-walk_alone" * self.walk
        options += "-following" * self.following + f"-grid_{self.grid}" * (self.grid > 0)
        return f"{self.scenario}-{self.method}{particles}{options}"


SETTINGS = [
    *(Setting(name) for name in ["normal", "multivariate", "leverage", "jumps", "trend"]),
    *(Setting(name) for name in ["moving-trend", "factor", "factors", "pooled"]),
    *(Setting(name, particles=2, poor=True) for name in ["normal", "multivariate", "leverage"]),
    Setting("normal", particles=11, poor=True),
    Setting("normal", walk=True),
    *(Setting(name, following=True) for name in ["multivariate", "leverage"]),
    *(Setting("leverage", grid=reach) for reach in [1.0, 0.4]),
    *(Setting(name, poor=True, grid=0.16) for name in ["leverage", "jumps"]),
    Setting("normal", "paper"),
    Setting("normal", "paper", particles=2),
    Setting("multivariate", "paper"),
    Setting("leverage", "paper", particles=3),
    Setting("normal", "individual", particles=2),
    Setting("conjugate", "individual"),
]


def to_points(model, values):
    """A batch of natural values as PyMC's points, which are on the transformed scale."""
    columns = {
        model.rvs_to_values[model[name]].name: _transform(model, name, "forward")(each)
        for name, each in values.items()
    }
    rows = zip(*columns.values(), strict=True)
    return [dict(zip(columns, map(np.asarray, row), strict=True)) for row in rows]


def to_values(model, points):
    return {
        rv.name: _transform(model, rv.name, "backward")(
            np.array([each[value.name] for each in points])
        )
        for rv, value in zip(model.free_RVs, model.value_vars, strict=True)
    }


@cache
def _transform(model, name, direction):
    rv = model[name]
    if (transform := model.rvs_to_transforms[rv]) is None:
        return np.asarray
    batch = pt.tensor(shape=(None, *rv.type.shape))
    mapped = getattr(transform, direction)(batch, *rv.owner.inputs)
    return pytensor.function([batch], mapped, mode="FAST_COMPILE")


@contextmanager
def data_held():
    """In Geweke's test the data, y, are a free variable, which the steps must leave alone."""
    usual = Roles.__init__

    def without_the_data(roles, model):
        usual(roles, model)
        roles.readable = [name for name in roles.readable if name != "y"]
        roles.static = [name for name in roles.static if name != "y"]

    with mock.patch.object(Roles, "__init__", without_the_data):
        yield


def frozen_steps(model, setting, points, rng):
    """The steps by name, as they are when tuning on some exact draws has ended."""
    # A trend of six days is read as a long one is.
    with (
        data_held(),
        mock.patch.object(choice, "LEAST_ENTRIES", 6),
    ):
        form, _ = for_sampling(model)
        names = form.declared_names(plan_for(form.model).parameters)
    steps = [
        pgas.JointMetropolis(names, model=model, method=setting.method),
        pgas.CPFAS(model=model, method=setting.method, particles=setting.particles),
    ]
    for step, stream in zip(steps, rng.spawn(len(steps)), strict=True):
        step.set_rng(stream)
    for point in points[: 1 if setting.poor else 200]:
        apply(steps, point)
    draws = np.array([steps[0].plan.reading.flatten(steps[0]._inward(p)) for p in points[:100]])
    for step in steps:
        step.stop_tuning()
        for update in updates_of(step, (JointUpdate, PathUpdate)) if setting.poor else ():
            spoil(update, draws, rng)
    joint = next(iter(updates_of(steps[0], JointUpdate)), None)
    if setting.following:
        joint.quick = joint.careful = joint.fitted.guide._replace(passes=1)
    if setting.grid:
        found = grids(joint.space, draws, setting)
        joint.summed, joint.acceptance = EmbeddedHMM(joint.space.program, found, per_pass=4), 1.0
    if setting.walk:
        joint.step = partial(walk, joint)
    return {step.name: step for step in steps}


def grids(space, draws, setting):
    """At a reach of 0.4 many paths need the wide one, and at 0.16 they lie beyond that too.

    Poor ones sum a wrong density.
    """
    program = space.program
    draws = draws[:, np.append(program.coordinates, space.series.entries)]
    paths = draws[:, len(program.coordinates) :]
    paths += (1 - setting.grid) * (paths.mean(axis=0) - paths)
    likelihood = program.likelihood * 0.5 if setting.poor else program.likelihood
    surrogate = compile_steps(likelihood, len(program.coordinates), program.paired)
    with mock.patch.dict(vars(program), surrogate=surrogate):
        return Grids(program, program.coordinates, draws)


def walk(update, values, chain):
    for _ in range(10):
        update._move(update.careful, values, chain, update.proposal.scale.value, 0.02)


def spoil(update, draws, rng):
    """Push the nodes aside. Sites that vary become wrong quadratics in θ, whatever the data."""
    fitted = update.fitted
    centres = fitted.guide.nodes[:, CENTRE]
    centres += rng.normal(0.3, 1, len(centres))
    if hasattr(update, "proposal"):
        transport = update.proposal.proposal.transport
        transport[:] = np.reshape([0.2, 0.1, 0.4, 0.2, 0.2], (-1, 1, 1)) * rng.normal(
            size=transport.shape
        )
        transport[[BELOW, ABOVE]] = np.abs(transport[[BELOW, ABOVE]])
        update.proposal.proposal = update.proposal.proposal._replace(degrees=8)
    if fitted.guide.refits:
        if fitted.inputs is None:  # as in Geweke's test, where the data are a variable
            fitted.inputs = np.arange(len(fitted.density.coordinates))
        update.quick = polynomial_guide(fitted, draws[0], draws[:, fitted.density.coordinates], 2)
        update.quick.sites[:] *= rng.normal(1, 0.5, update.quick.sites.shape)


def apply(steps, point):
    for step in steps:
        point, _ = step.step(point)
    return point


def normal_scores(values, population):
    """Each value's place in the population, on the normal scale: heavy tails then do no harm."""
    population = np.sort(population)
    places = np.searchsorted(population, values) + np.searchsorted(population, values, "right")
    return stats.norm.ppf((places + 1) / (2 * len(population) + 2))


def paired_scores(before, after):
    """z-scores of the change in each statistic's centre and spread, over independent pairs."""
    scores = {}
    for name in before:
        both = np.array([before[name], after[name]])
        if np.array_equal(*both):
            continue
        old, new = normal_scores(both, both.ravel())
        for label, change in (name, new - old), (f"spread of {name}", new**2 - old**2):
            scores[label] = change.mean() / change.std() * np.sqrt(len(change))
    return scores
