"""What a fit records of its model, so that a model of more days can weigh its draws.

Most of the density is the same in both, and one number shows whether it is. The rest is recorded by
its constants: the priors, which may follow the data, and the last day's rows under leverage.
"""

import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
from pymc.logprob.transforms import IntervalTransform

from pymc_pgas.structure.density.expressions import Expression, Term, entries_of
from pymc_pgas.structure.density.numeric import Evaluator
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.evaluate import evaluate, expand
from pymc_pgas.structure.reading import reading_for
from pymc_pgas.structure.reading.signature import checksum
from pymc_pgas.structure.time.dated import UNDATED, dated_terms

#: The name of the statistic that holds it.
RECORD = "model_record"
#: Every draw holds a copy. So it may have this many numbers, or this share of the point's.
_MOST, _SHARE = 1000, 0.05


class Record(NamedTuple):
    length: int  # of the first path
    past: float  # see `past_density`
    priors: np.ndarray  # see `constants`
    closing: np.ndarray

    @classmethod
    def unpacked(cls, numbers: np.ndarray) -> "Record":
        length, past, priors, closing = numbers[:4]
        rest = np.split(numbers[4:], np.cumsum([int(priors), int(closing)]))
        return cls(int(length), past, rest[0], rest[1])


def packed_record(model: pm.Model) -> np.ndarray | None:
    """A centred model's record as one array; or None if its fits cannot be reweighed."""
    try:
        dated = dated_terms(model)
        past = past_density(model, dated.length)
    except (UnsupportedModelError, NotImplementedError):
        return None
    priors, closing = constants(dated.priors), constants(dated.closing)
    if len(priors) > max(_MOST, _SHARE * len(dated.days)):
        priors = priors[:0]
    return np.concatenate([[dated.length, past, len(priors), len(closing)], priors, closing])


def past_density(model: pm.Model, length: int) -> float:
    """A checksum of the density, at a fixed point, of the days that are final at that length."""
    dated, values = dated_terms(model), _fixed_point(model)
    read = entries_of([term.expression for term in dated.priors])
    # The constants of a prior that was not written out show only in its value.
    found = [values[read[read >= reading_for(model).size]], *_bounded(model, values)]
    # By variable and day, since a longer model may split its terms in another way.
    totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(length))
    with np.errstate(all="ignore"):
        for term, days, _ in dated.rows:
            if (past := (days > UNDATED) & (days < length - dated.open)).any():
                [logs] = Evaluator([term.expression], interpret=True)(values)
                logs = np.nan_to_num(np.broadcast_to(logs, term.rows)[past], posinf=0, neginf=0)
                np.add.at(totals[term.name], days[past].clip(0), logs)
    return checksum(np.concatenate([*found, *totals.values()]))


def _bounded(model: pm.Model, values: np.ndarray) -> list[np.ndarray]:
    """The parameters that lie between bounds. If those move, an entry stands for another value."""
    reading, timeline = reading_for(model), dated_terms(model).timeline
    daily, transforms = {*timeline.daily, *timeline.components}, model.rvs_to_transforms
    rvs = [rv for rv in model.free_RVs if isinstance(transforms[rv], IntervalTransform)]
    rvs = [rv for rv in rvs if rv.name not in daily and not rv.name.endswith("_unobserved")]
    if not rvs:
        return []
    point = reading.unflatten(values, reading.variables)
    graphs = expand(model.replace_rvs_by_values(rvs))
    found = evaluate(graphs, {value: point[value.name] for value in reading.variables.values()})
    return [np.ravel(found[graph]) for graph in graphs]


def _fixed_point(model: pm.Model) -> np.ndarray:
    """Entries that all differ, and do not change as any axis grows."""
    reading, point = reading_for(model), {}
    for name, value in (reading.variables | reading.auxiliary).items():
        axes = np.indices(reading.shapes[name], sparse=True)
        phases = zlib.crc32(name.encode()) % 1000 + sum(x * 1.7**k for k, x in enumerate(axes))
        smooth = np.asarray(0.3 + 0.2 * np.cos(phases), value.dtype)
        point[value] = smooth if value.dtype.startswith("float") else reading.example[value.name]
    opaque = evaluate(list(reading.opaque.values()), point)
    parts = [*point.values(), *(opaque[tensor] for tensor in reading.opaque.values())]
    return np.concatenate(parts, axis=None, dtype=float)


def constants(terms: Sequence[Term]) -> np.ndarray:
    """A checksum of some terms' form, and then all their numbers."""
    form, numbers = [], []
    for term in terms:
        places = {node: k for k, node in enumerate(term.nodes)}
        for node in places:
            own = getattr(node.payload, "name", None) if node.args else np.size(node.payload)
            form.append((term.rows, node.op, own, [places[arg] for arg in node.args]))
            numbers += [node.payload] * (node.op == "data")
    return np.concatenate([[zlib.crc32(repr(form).encode())], *numbers], axis=None, dtype=float)


def with_constants(terms: Sequence[Term], recorded: np.ndarray) -> list[Term] | None:
    """The terms with some recorded `constants` in the place of their own, if the forms agree."""
    if not np.array_equal(recorded[:1], constants(terms)[:1]):
        return None
    found, used = [], 1
    for term in terms:
        new: dict[Expression, Expression] = {}
        for node in term.nodes:
            payload = node.payload
            if node.op == "data":
                payload = recorded[used : used + np.size(payload)].reshape(np.shape(payload))
                used += np.size(payload)
            new[node] = Expression(node.op, tuple(new[arg] for arg in node.args), payload)
        found.append(replace(term, expression=new[term.expression]))
    return found
