"""Checks of compiled densities against PyMC's own, and of a chain's start point."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from pymc.exceptions import SamplingError

from pymc_pgas.compiler.program import Program
from pymc_pgas.kernels.particles.density import SIGMA, THETA, Density
from pymc_pgas.kernels.proposals.fitted_guide import FittedGuide
from pymc_pgas.kernels.proposals.metropolis import conditional_density
from pymc_pgas.kernels.simd.lanes import allocate
from pymc_pgas.structure.density.expressions import union
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.reading import Reading


def log_density(program: Program, values: np.ndarray) -> float:
    """A program's log density. It leaves out the terms that involve neither θ nor the path."""
    return float(_scorer(program)(values))


def _scorer(program: Program) -> Callable[[np.ndarray], float]:
    density = program.density()
    if program.length:
        return FittedGuide(density, varies=False).log_density
    return functools.partial(_conditional, density)


def _conditional(density: Density, values: np.ndarray) -> float:
    out = allocate(1)
    density.table[THETA : THETA + len(density.coordinates)] = values[density.coordinates, None]
    conditional_density(density, values, out)
    return float(out[0, 0])


def transition_sd(program: Program, values: np.ndarray) -> float:
    """The path's σ at this point."""
    density = program.density()
    density.table[THETA : THETA + len(density.coordinates)] = values[density.coordinates, None]
    conditional_density(density, values, allocate(1))
    return density.table[SIGMA, 0]


def verify(reading: Reading, programs: Sequence[Program], start: np.ndarray | None = None) -> bool:
    """Refuse programs that do not follow the model as their θ and paths change.

    Each takes its own entries from one point to the next, so their changes must add up to the
    model's. Returns false if there were too few points with a density to tell.
    """
    if not programs:
        return True
    start = reading.flatten(reading.example) if start is None else start
    paths = [np.arange(each.start, each.start + each.length) for each in programs]
    theta, path = union([each.coordinates for each in programs]), union(paths)
    rng, points, magnitude = np.random.default_rng(0), [], 1.0

    def terms_at(values: np.ndarray) -> np.ndarray:
        return np.concatenate(list(reading.log_densities(values).values()))

    ceiling = functools.cache(lambda: 1e3 * np.abs(terms_at(start)).sum())
    for scale in (0.5, 0.2, 1.0, 0.01, 1e-4, 0.0):
        values = start.copy()
        step = 0.3 * scale * rng.standard_normal(len(theta))
        values[path] += scale * rng.standard_normal(len(path))
        # In a small unit, a step can go so far out that both densities are mostly rounding error.
        for share in 1e-3 ** np.arange(5):
            values[theta] = start[theta] + share * step
            terms = terms_at(values)
            if not 1e3 * len(terms) < (size := np.abs(terms).sum()) < np.inf or size < ceiling():
                break
        if np.isfinite(terms).all():
            points.append((values, terms.sum()))
            magnitude = max(magnitude, np.abs(terms).sum())
        if len(points) == 3:
            break
    legs = [(values.copy(), end) for (values, _), (end, _) in itertools.pairwise(points)]
    errors = [float(before - after) for (_, before), (_, after) in itertools.pairwise(points)]
    for program, states in zip(programs, paths, strict=True):
        score, own = _scorer(program), np.concatenate([states, program.coordinates])
        for leg, (values, end) in enumerate(legs):
            before = score(values)
            values[own] = end[own]
            errors[leg] += float(score(values)) - float(before)
    gaps = list(itertools.accumulate(errors, initial=0.0))
    if _agree(reading, gaps, magnitude) and (len(points) > 1 or len(programs) == 1):
        return len(points) > 1
    if len(programs) > 1:
        # One of them is at fault, or else a point on the way had no density.
        verdicts = [verify(reading, [program], start) for program in programs]
        return all(verdicts)
    raise _mismatch(reading.owners(np.append(theta, path[:1])), gaps)


def _agree(reading: Reading, gaps: Sequence[float], magnitude: float) -> bool:
    return not gaps or bool(np.ptp(gaps) <= (1e-4 if reading.has_float32 else 1e-9) * magnitude)


def _mismatch(names: list[str], gaps: Sequence[float]) -> UnsupportedModelError:
    return UnsupportedModelError(
        f"The density of {', '.join(map(repr, names))}, as read from the model, differs from "
        f"PyMC's own by {np.ptp(gaps):.3g}, so it cannot be sampled exactly."
    )


def check_start(reading: Reading, values: np.ndarray) -> None:
    """Raise an error that names the terms with no density at this point, if there are any."""
    faults = [
        f"{name!r} ({terms[bad[0]]}" + (f" at index {bad[0]})" if len(terms) > 1 else ")")
        for name, terms in reading.log_densities(values).items()
        if len(bad := np.flatnonzero(~np.isfinite(terms)))
    ]
    if faults:
        raise SamplingError(
            f"The log density at the start point is not finite for {', '.join(faults)}. "
            "Check the data for infinite or impossible values, and any fixed parameters and "
            "`initvals`; `model.debug()` shows more."
        )


def verify_block(
    reading: Reading,
    names: list[str],
    density: Callable[[np.ndarray], float],
    values: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Refuse a density that does not follow PyMC's own, as a Gaussian block and its scales move."""
    rng, entries = np.random.default_rng(0), reading.entries(names)
    gaps, magnitude = [], 1.0
    for _ in range(4):
        trial = values.copy()
        trial[entries] += rng.standard_normal(len(entries))
        trial[scales] += 0.01 * rng.standard_normal(len(scales))
        for product in reading.products.values():
            product.multiply(trial)
        terms = np.concatenate(list(reading.log_densities(trial).values()))
        if np.isfinite(terms).all():
            gaps.append(density(trial) - terms.sum())
            magnitude = max(magnitude, np.abs(terms).sum())
    if not _agree(reading, gaps, magnitude):
        raise _mismatch(names or reading.owners(scales), gaps)
