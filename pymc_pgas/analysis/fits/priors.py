"""Whether a model's prior integrates to one, as its marginal likelihood needs."""

import warnings

import numpy as np
import pymc as pm
from pymc.distributions import transforms
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_pgas.compat import lkj_log_mass
from pymc_pgas.inference.evidence.weights import refusal
from pymc_pgas.structure.centring.twin import centred, twin_of
from pymc_pgas.structure.density.expressions import entries_of
from pymc_pgas.structure.density.translator import upstream
from pymc_pgas.structure.reading import Reading, reading_for
from pymc_pgas.structure.timeline import timeline_for


def log_prior_mass(model: pm.Model) -> float:
    """Zero, but for PyMC's own slips. An improper prior is an error."""
    reading, twin = reading_for(model), centred(model)
    timeline = timeline_for(twin)
    potentials = [each.name for each in model.potentials if each.name not in timeline.seen]
    missing = {item.rv.name for item in reading.missing}
    for rv in (rv for rv in model.free_RVs if rv.name not in missing):
        if not rv.dtype.startswith("float"):
            raise refusal(f"{rv.name!r} is discrete")
        own = ancestors([rv], set(model.basic_RVs) - {rv})
        flat = [v for v in own if v.owner and _is_flat(v)]
        flat = [v for v in flat if v is rv or v not in model.basic_RVs]
        if flat and not (flat == [rv] and _has_a_density(reading, rv.name, potentials)):
            raise ValueError(
                f"The prior of {rv.name!r} is improper, so the model has no marginal likelihood. "
                "Give it a proper one; a path needs one for its first state too."
            )
        if _is_ordered(model.rvs_to_transforms[rv]):
            _warn(f"The ordering of {rv.name!r}")
    series = {*timeline.tracks, *twin_of(model).declared_names(timeline.paths), *reading.walks}
    for name in potentials:
        read = upstream([model[name]]).intersection(model.free_RVs)
        if not any(rv.name in series or _is_flat(rv) for rv in read):
            _warn(f"The potential {name!r}")
    return sum(map(lkj_log_mass, model.free_RVs))


def _is_flat(rv: TensorVariable) -> bool:
    return isinstance(rv.owner.op, FlatRV | HalfFlatRV)


def _is_ordered(transform: object) -> bool:
    return any(
        isinstance(each, transforms.Ordered)
        for each in getattr(transform, "transform_list", [transform])
    )


def _has_a_density(reading: Reading, name: str, potentials: list[str]) -> bool:
    """Whether each entry is the last that some row reads, of a potential on nothing larger."""
    entries, last = reading.entries([name]), []
    for term in (term for term in reading.declared_terms if term.name in potentials):
        sizes = [len(reading.entries([n])) for n in reading.owners(entries_of([term.expression]))]
        if sizes and not term.check and max(sizes) <= len(entries) + min(len(entries) - 1, 2):
            own = [np.where(np.isin(index, entries), index, -1) for index in term.indices]
            last.append(np.max(np.broadcast_arrays(*own), axis=0))
    return bool(np.isin(entries, np.concatenate([[], *last], axis=None)).all())


def _warn(subject: str) -> None:
    warnings.warn(
        f"{subject} changes the prior, which may then not integrate to one. The marginal "
        "likelihood is off by the log of that integral.",
        UserWarning,
        stacklevel=4,
    )
