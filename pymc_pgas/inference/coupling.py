"""Finds what a filter must follow together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_pgas.inference.filters.weigher import latest_times
from pymc_pgas.inference.gaussian.choice import can_draw
from pymc_pgas.inference.plan import Plan, plan_for
from pymc_pgas.structure.density.expressions import Term
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.gaussian.blocks import Block, BlockFinder
from pymc_pgas.structure.series import Series
from pymc_pgas.structure.timeline import Timeline, timeline_for

#: The most paths of a factor model that one cloud of particles follows.
MOST_TOGETHER = 6


class Followed(NamedTuple):
    """The paths that particles follow, each one's group, and the states that are left to Kalman."""

    plan: Plan
    series: list[Series]
    groups: np.ndarray
    block: Block | None

    @property
    def singly(self) -> bool:
        """Whether each path is a chain of single states, and is a group of its own."""
        alone = len(set(self.groups)) == len(self.series) and not (self.block or self.plan.panel)
        return alone and all(series.order == 1 for series in self.series)


def followed(model: pm.Model, kalman: bool = True) -> Followed:
    """Raises an error unless the filter can follow the model."""
    plan, timeline = plan_for(model), timeline_for(model)
    block = None if timeline.leading else gaussian_states(model, plan, paths=kalman)
    if block and set(block.names) <= set(plan.paths) and not _gains(plan, timeline, block):
        block = None
    names = block.names if block else []
    for name in set(plan.refusals).difference(names):
        raise plan.refusals[name]
    if len({series.length for series in plan.series}) > 1:
        raise UnsupportedModelError(f"The filter needs the paths {plan.paths} to be equally long.")
    series = [each for each in plan.series if each.name not in names]
    if follows_apart(plan, timeline):
        return Followed(plan, series, np.arange(len(series)), block)
    terms = block.squares if block else {}
    tied = np.array([any(each.latest(term).max() >= 0 for term in terms) for each in series])
    return Followed(plan, series, path_groups(plan, series, tied), block)


def follows_apart(plan: Plan, timeline: Timeline) -> bool:
    """Whether it is a factor model with too many paths for one cloud, and has no other data."""
    panel, spaces = plan.panel, plan.spaces
    if (
        not panel
        or len(spaces) <= MOST_TOGETHER
        or timeline.leading
        or not all(series.is_linear for series in plan.series)
        or len(timeline.tracks) > len(plan.paths)
    ):
        return False
    numbers = [panel.line_of(space.series.entries) for space in spaces]
    if None in numbers or len(set(numbers)) < len(numbers):
        return False
    for space, line in zip(spaces, (panel.lines[k] for k in numbers if k is not None), strict=True):
        series, terms = space.series, plan.reading.rows_reading(space.series.entries)
        times = [series.times(line.term, index) for index in line.term.indices]
        same_day = all((each < 0).all() or np.array_equal(each, line.days) for each in times)
        others = [t for t in terms if not (t.check or t.name == series.name)]
        if not (same_day and all(term in panel.block.squares for term in others)):
            return False
    return True


def _gains(plan: Plan, timeline: Timeline, block: Block) -> bool:
    """Whether Kalman suits these paths: only data bear on them, and it joins no separate groups."""
    series = plan.series
    groups = path_groups(plan, series, np.zeros(len(series), bool))
    own = {group for group, each in zip(groups, series, strict=True) if each.name in block.names}
    return len(own) == 1 and {term.name for term in block.squares} <= {*block.names, *timeline.seen}


def gaussian_states(model: pm.Model, plan: Plan, paths: bool = True) -> Block | None:
    """What has a value for each day and is Gaussian given the rest: if asked, some paths too."""
    timeline, reading = timeline_for(model), plan.reading
    tracked = [name for track in timeline.tracks.values() for name in reading.owners(track.places)]
    names = [
        name
        for name in dict.fromkeys([*timeline.daily, *tracked])
        if name not in (*plan.paths, *plan.missing, *reading.hidden)
        if model[name].dtype.startswith("float") and model.rvs_to_transforms[model[name]] is None
    ]
    finder, names = BlockFinder(reading), [*reading.auxiliary, *names]

    def block(names: list[str]) -> Block | None:
        found = finder.block(names) if names else None
        return found if found and can_draw(reading, found) else None

    names = [name for name in names if block([name])]
    gaussian = [name for name in plan.paths if paths and block([name])]
    # Particles must have something to follow.
    if gaussian == plan.paths:
        gaussian = gaussian[1:] if names else []
    return block(names + gaussian) or block(names)


def path_groups(plan: Plan, series: Sequence[Series], tied: np.ndarray) -> np.ndarray:
    """A number for each path, from 0 up. Those that meet in a term, or are `tied`, share one."""
    groups = np.where(tied, -1, np.arange(len(series)))
    for term in plan.reading.terms if len(series) > 1 else []:
        reads = np.array([each.latest(term) >= 0 for each in series])
        for pattern in np.unique(reads[:, reads.sum(axis=0) > 1], axis=1).T:
            _check_together(plan, term, [series[k] for k in np.flatnonzero(pattern).tolist()])
            groups[np.isin(groups, groups[pattern])] = groups[pattern].min()
    return np.unique(groups, return_inverse=True)[1]


def _check_together(plan: Plan, term: Term, series: Sequence[Series]) -> None:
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


def likelihood_terms(plan: Plan) -> list[Term]:
    return [term for term in plan.reading.terms if term.name not in plan.paths]
