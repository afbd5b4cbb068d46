"""Finds what a filter must follow together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_pgas.filtering.hamilton import can_enumerate
from pymc_pgas.mcmc.gaussian.choice import can_draw, choose_factor_block
from pymc_pgas.statespace.terms import latest_times
from pymc_pgas.structure.density.expressions import Term, entries_of
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.gaussian.blocks import Block, BlockFinder
from pymc_pgas.structure.gaussian.factors import FactorBlock
from pymc_pgas.structure.reading import Reading, reading_for
from pymc_pgas.structure.reading.series import Series
from pymc_pgas.structure.time.timeline import Timeline, timeline_for


class Followed(NamedTuple):
    """The paths that particles follow, and what is integrated out."""

    series: list[Series]
    groups: list[np.ndarray]  # each one's rows among the series
    block: Block | None = None  # the states that are left to Kalman's filter, in the first group
    factors: FactorBlock | None = None  # the factors, if they have the factor filter

    @property
    def usual_particles(self) -> int:
        """For one path or a few, the log-likelihood of thousands of days errs by under 0.5."""
        if self.factors:
            return 512
        if not self.block and all(can_enumerate([self.series[k] for k in g]) for g in self.groups):
            return 2  # The filter is exact, and draws none.
        alone = not self.block and len(self.groups) == len(self.series)
        if alone and all(series.order == 1 for series in self.series):
            return 2048
        plain = not self.block and all(series.is_linear for series in self.series)
        return 50_000 if plain else 10_000


def followed(model: pm.Model) -> Followed:
    """Raises an error unless the filter can follow the model."""
    reading, timeline = reading_for(model), timeline_for(model)
    block = None if timeline.leading else gaussian_states(model, gaps=True)
    if block and set(block.names) <= set(reading.paths) and not _gains(reading, timeline, block):
        block = None
    names = block.names if block else []
    stated = [each.equations for each in timeline.observations if each.equations]
    drifts = not all(each.coefficients.broadcastable[0] for each in stated)
    gaps = set(reading.lagged_gaps if stated else ())
    if gaps and (drifts or timeline.dayless or not gaps.issubset(names)):
        raise UnsupportedModelError(
            "The filter cannot integrate out the missing values of a VAR that has averaged series, "
            "drifting coefficients, or more than 64 lags of series in an equation."
        )
    for name in set(reading.refusals).difference(names):
        raise reading.refusals[name]
    if len({series.length for series in reading.series}) > 1:
        raise UnsupportedModelError(
            f"The filter needs the paths {list(reading.paths)} to be equally long."
        )
    _check_no_other_states(reading, timeline, names)
    if block and (factors := _factors(reading, timeline, block)):
        return Followed(reading.series, [np.arange(len(reading.series))], factors=factors)
    series, terms = (
        [s for s in reading.series if s.name not in names],
        block.squares if block else {},
    )
    tied = np.array([any(each.latest(term).max() >= 0 for term in terms) for each in series])
    groups = path_groups(reading, series, tied)
    return Followed(series, [np.flatnonzero(groups == k) for k in range(groups.max() + 1)], block)


def _check_no_other_states(reading: Reading, timeline: Timeline, gaussian: Sequence[str]) -> None:
    """A value that is plugged in for each day has seen that day, and the later ones."""
    first_read = np.full(reading.length + 1, never := np.iinfo(int).max)
    for term in (term for term in reading.terms if term.name in reading.paths):
        times = latest_times(term, reading.series)
        for index in term.indices:
            np.minimum.at(
                first_read, np.broadcast_to(index, term.rows), np.where(times < 0, never, times)
            )
    used = {name for term in reading.terms for name in _others_read(reading, term)}
    for name in used.difference(reading.paths, gaussian, (m.rv.name for m in reading.missing)):
        days = np.setdiff1d(first_read[reading.spans[name]], never)
        if name in timeline.daily or len(days) >= max(reading.series[0].length - 2, 3):
            raise UnsupportedModelError(
                f"{name!r} has a value for each day, and the filter cannot integrate it out. Write "
                "the model without it, as with a mixture or a Student-t."
            )


def _others_read(reading: Reading, term: Term) -> set[str]:
    entries = entries_of([term.expression])
    hidden = reading.hidden if entries.max(initial=0) >= reading.size else []
    return {*reading.owners(entries[entries < reading.size]), *hidden} - {term.name}


def _factors(reading: Reading, timeline: Timeline, block: Block) -> FactorBlock | None:
    """The factors, if each path is an AR(1) that sets only one of their equations' variances."""
    series = reading.series
    if len(timeline.components) > len(reading.paths) or not all(s.is_linear for s in series):
        return None
    factors = choose_factor_block(
        reading, [name for name in block.names if name not in reading.paths]
    )
    if not factors or set(factors.block.names) != set(block.names):
        return None
    numbers = [factors.equation_of(each.entries) for each in series]
    if None in numbers or len(set(numbers)) < len(numbers):
        return None
    for each, equation in zip(
        series, (factors.equations[k] for k in numbers if k is not None), strict=True
    ):
        times = [each.times(equation.term, index) for index in equation.term.indices]
        same_day = all((t < 0).all() or np.array_equal(t, equation.days) for t in times)
        others = [
            t for t in reading.rows_reading(each.entries) if not (t.check or t.name == each.name)
        ]
        if not (same_day and all(term in factors.block.squares for term in others)):
            return None
    return factors


def _gains(reading: Reading, timeline: Timeline, block: Block) -> bool:
    """Whether Kalman suits these paths: only data bear on them, and it joins no separate groups."""
    series = reading.series
    groups = path_groups(reading, series, np.zeros(len(series), bool))
    own = {group for group, each in zip(groups, series, strict=True) if each.name in block.names}
    return len(own) == 1 and {term.name for term in block.squares} <= {*block.names, *timeline.seen}


def multiplying_gaps(model: pm.Model) -> list[str]:
    """The coefficients of products that have gaps. A filter needs them fixed, as numbers."""
    reading = reading_for(model)
    products = [product for product in reading.products.values() if product.gaps.max() >= 0]
    return [name for product in products for name in reading.owners(product.entries)]


def gaussian_states(model: pm.Model, paths: bool = True, gaps: bool = False) -> Block | None:
    """What has a value for each day and is Gaussian given the rest: if asked, some paths too.

    The `gaps` that a VAR reads as lags may count too.
    """
    timeline, reading = timeline_for(model), reading_for(model)
    carried = [
        name
        for component in timeline.components.values()
        for name in reading.owners(component.places)
    ]
    names = [
        name
        for name in dict.fromkeys([*timeline.daily, *carried])
        if name
        not in (*reading.paths, *(item.rv.name for item in reading.missing), *reading.hidden)
        if model[name].dtype.startswith("float") and model.rvs_to_transforms[model[name]] is None
    ]
    impacts = [each.equations.impact for each in timeline.observations if each.equations]
    if impacts:
        names = [name for name in names if name not in reading.lagged_gaps]
        if gaps and not multiplying_gaps(model):
            names += [name for name in reading.lagged_gaps if name not in reading.hidden]
    finder, names = BlockFinder(reading), [*reading.auxiliary, *names]

    def block(names: list[str]) -> Block | None:
        found = finder.block(names) if names else None
        return found if found and can_draw(reading, found) else None

    names = [name for name in names if block([name])]
    gaussian = [n for n in reading.paths if paths and n not in reading.regimes and block([n])]
    # An impact matrix that drifts multiplies the coefficients, so it is left to the particles.
    gaussian = [name for name in gaussian if model[name] not in set(ancestors(impacts))]
    # Particles must have something to follow.
    if gaussian == list(reading.paths):
        gaussian = gaussian[1:] if names else []
    return block(names + gaussian) or block(names)


def path_groups(reading: Reading, series: Sequence[Series], tied: np.ndarray) -> np.ndarray:
    """A number for each path, from 0 up. Those that meet in a term, or are `tied`, share one."""
    groups = np.where(tied, -1, np.arange(len(series)))
    for term in reading.terms if len(series) > 1 else []:
        reads = np.array([each.latest(term) >= 0 for each in series])
        for pattern in np.unique(reads[:, reads.sum(axis=0) > 1], axis=1).T:
            _check_together(term, [series[k] for k in np.flatnonzero(pattern).tolist()])
            groups[np.isin(groups, groups[pattern])] = groups[pattern].min()
    return np.unique(groups, return_inverse=True)[1]


def _check_together(term: Term, series: Sequence[Series]) -> None:
    names = " and ".join(dict.fromkeys(repr(each.name) for each in series))
    if any(each.name == term.name and each.is_linear for each in series):
        raise UnsupportedModelError(
            f"The filter cannot follow {names}, since the dynamics of one depend on the other."
        )
    latest = latest_times(term, series)
    for times in (each.times(term, index) for each in series for index in term.indices):
        if ((times >= 0) & (latest - times > max(each.order for each in series))).any():
            raise UnsupportedModelError(
                f"One term of {term.name!r} depends on {names} at times that are more than one "
                "apart, and the filter keeps only the last two."
            )
