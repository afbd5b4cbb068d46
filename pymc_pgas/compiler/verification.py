"""Checks of compiled densities against PyMC's own, and of a chain's start point."""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from pymc.exceptions import SamplingError
from pytensor.tensor import TensorConstant
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_pgas.compiler.program import Program
from pymc_pgas.numerics.density import SIGMA, THETA, Density, conditional_density, path_likelihood
from pymc_pgas.numerics.lanes import allocate
from pymc_pgas.structure.density.expressions import union
from pymc_pgas.structure.density.translator import upstream
from pymc_pgas.structure.errors import UnsupportedModelError
from pymc_pgas.structure.observations import value_of
from pymc_pgas.structure.reading import Reading

_DATA = TensorConstant | TensorSharedVariable


def log_density(program: Program, values: np.ndarray) -> float:
    """A program's log density. It leaves out the terms that involve neither θ nor the path."""
    density = _prepared(program, values)
    log_prior, intercept, phi, sigma, first_mean, first_sd = density.table[:THETA, 0]
    if not program.length:
        return float(log_prior)
    x = values[program.start :][: program.length]
    with np.errstate(all="ignore"):
        z = np.append((x[0] - first_mean) / first_sd, (x[1:] - intercept - phi * x[:-1]) / sigma)
        log_law = -0.5 * z @ z - np.log(first_sd) - (len(x) - 1) * np.log(sigma)
        return float(log_prior + log_law + path_likelihood(density, values, allocate(3)))


def transition_sd(program: Program, values: np.ndarray) -> float:
    """The path's σ at this point."""
    return _prepared(program, values).table[SIGMA, 0]


def _prepared(program: Program, values: np.ndarray) -> Density:
    density = program.density()
    density.table[THETA : THETA + len(density.coordinates)] = values[density.coordinates, None]
    conditional_density(density, values, allocate(1))
    return density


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
            if not np.isfinite(size := np.abs(terms).sum()):
                break
            near = size <= 1e3 * len(terms) or size < ceiling()
            # Heavy tails keep the terms small even there, so the rounding is measured too.
            if near and not abs(terms_at(values * (1 + 1e-14)).sum() - terms.sum()) > 1e-10 * size:
                break
        if np.isfinite(terms).all():
            points.append((values, terms.sum()))
            magnitude = max(magnitude, np.abs(terms).sum())
        if len(points) == 3:
            break
    legs = [(values.copy(), end) for (values, _), (end, _) in itertools.pairwise(points)]
    errors = [float(before - after) for (_, before), (_, after) in itertools.pairwise(points)]
    for program, states in zip(programs, paths, strict=True):
        own = np.concatenate([states, program.coordinates])
        for leg, (values, end) in enumerate(legs):
            before = log_density(program, values)
            values[own] = end[own]
            errors[leg] += log_density(program, values) - before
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
    for factor in reading.factors if faults else ():
        data = (value_of(v) for v in upstream(factor.parts) if isinstance(v, _DATA) and v.ndim)
        places = [np.argwhere(np.isnan(x))[0] for x in data if np.isnan(x).any()]
        if places and any(fault.startswith(f"{factor.name!r} (nan") for fault in faults):
            raise SamplingError(
                f"An array that {factor.name!r} reads has a missing value, at index "
                f"{places[0].tolist()}. Only the `observed` data of a distribution may have gaps, "
                "and no regressor or potential. If these are a VAR's data or their lags, declare "
                "it with pgas.VAR or pgas.var_model, which draw the missing values."
            )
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
    part: np.ndarray | None = None,
) -> None:
    """Refuse a density that does not follow PyMC's own, as a Gaussian block and its scales move."""
    rng, entries = np.random.default_rng(0), reading.entries(names) if part is None else part
    points = []
    for _ in range(4):
        trial = values.copy()
        trial[entries] += rng.standard_normal(len(entries))
        trial[scales] += 0.01 * rng.standard_normal(len(scales))
        for product in reading.products.values():
            product.multiply(trial)
        points.append((density(trial), trial))
    verify_sums(reading, names or reading.owners(scales), points)


def verify_sums(
    reading: Reading, names: list[str], points: Sequence[tuple[float, np.ndarray]]
) -> None:
    """Refuse a density whose values at these points differ from PyMC's by more than a constant."""
    gaps, magnitude = [], 1.0
    for density, values in points:
        terms = np.concatenate(list(reading.log_densities(values).values()))
        if np.isfinite(terms).all():
            gaps.append(density - terms.sum())
            magnitude = max(magnitude, np.abs(terms).sum())
    if not _agree(reading, gaps, magnitude):
        raise _mismatch(names, gaps)
