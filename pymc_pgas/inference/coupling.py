"""Finds the paths that share a likelihood, and compiles it as a function of all their states."""

from collections.abc import Sequence

import numpy as np

from pymc_pgas.compiler.arrange import arrange
from pymc_pgas.compiler.program import Program
from pymc_pgas.inference.plan import Plan
from pymc_pgas.structure.density.expressions import Expression, Term, apply, walk
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.series import Series


def path_groups(plan: Plan) -> np.ndarray:
    """A number for each path, from 0 up. Paths that meet in a term have the same."""
    series = [space.series for space in plan.spaces]
    groups = np.arange(len(series))
    for term in plan.reading.terms if len(series) > 1 else []:
        reads = np.array([each.latest(term) >= 0 for each in series])
        for pattern in np.unique(reads[:, reads.sum(axis=0) > 1], axis=1).T:
            _check_together(plan, term, [series[k] for k in np.flatnonzero(pattern)])
            groups[np.isin(groups, groups[pattern])] = groups[pattern].min()
    return np.unique(groups, return_inverse=True)[1]


def _check_together(plan: Plan, term: Term, series: Sequence[Series]) -> None:
    names = " and ".join(dict.fromkeys(repr(each.name) for each in series))
    if term.name in plan.paths:
        raise UnsupportedModelError(
            f"The filter cannot follow {names}, since the dynamics of one depend on the other."
        )
    latest = _latest(term, series)
    for times in (each.times(term, index) for each in series for index in term.indices):
        if ((times >= 0) & (latest - times > 1)).any():
            raise UnsupportedModelError(
                f"One term of {term.name!r} depends on {names} at times that are more than one "
                "apart, and the filter keeps only the last two."
            )


def _latest(term: Term, series: Sequence[Series]) -> np.ndarray:
    return np.max([each.latest(term) for each in series], axis=0)


def likelihood_terms(plan: Plan) -> list[Term]:
    return [term for term in plan.reading.terms if term.name not in plan.paths]


def shared_likelihood(terms: Sequence[Term], series: Sequence[Series], size: int) -> Program:
    """A density whose θ is these paths' states at one time, and then those at the time before.

    They lie after a flat point of this size, which must be longer by one entry more than θ.
    """
    coordinates = size + np.arange(2 * len(series))
    terms = [_of_states(term, series, size) for term in terms if _latest(term, series).max() >= 0]
    return Program(arrange(terms, coordinates, series[0]), coordinates, series[0])


def _of_states(term: Term, series: Sequence[Series], size: int) -> Term:
    latest = _latest(term, series)
    new: dict[Expression, Expression] = {}
    for node in walk([term.expression]):
        payload = node.payload
        for k, each in enumerate(series if node.op == "value" else []):
            if (times := each.times(term, node.payload)).max() >= 0:
                payload = np.where(times < 0, payload, size + k + len(series) * (latest - times))
        new[node] = Expression(node.op, tuple(new[arg] for arg in node.args), payload)
    # A branch that is never taken reads the first path, and so tells `arrange` each row's time.
    clock = np.where(latest < 0, size + 2 * len(series), series[0].start + latest)
    timed = apply("where", 1.0, new[term.expression], Expression("value", (), clock))
    return Term(term.name, timed, term.rows)
