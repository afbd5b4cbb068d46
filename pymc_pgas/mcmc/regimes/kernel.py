"""The forward filter and the backward draw of a hidden Markov model, in logarithms.

A day's term reads the regimes s[t], ..., s[t-p]. Those are the digits of a *case*, in base K with
s[t] leading. Its first p digits are the *history* that the day leaves, and its last p the history
that it began with. Each case has its own table, in which its regimes are constants.

Without a continuous path the lanes are values of θ. With one they are the nodes of its pool, and
the hidden state is a history and a node.
"""

from typing import NamedTuple

import numpy as np

from pymc_pgas.mcmc.metropolis.kernel import Proposal, accept, propose, standardise
from pymc_pgas.numerics.density import LOG_PRIOR, THETA, Density
from pymc_pgas.numerics.jit import Floats, Matrix, Stack, Stream, formula, late_kernel
from pymc_pgas.numerics.lanes import address, at_least, call, exp, first_lane, get, log, put, repeat
from pymc_pgas.numerics.random import uniform
from pymc_pgas.numerics.vector import WIDTH
from pymc_pgas.numerics.weights import accumulate, exponentiate, search


class Trellis(NamedTuple):
    """Lanes come in groups. Without a pool there is one group, and the nodes are not read."""

    regimes: int
    pooled: bool
    tables: Stack  # (case, row, lane)
    nodes: Stack  # (1 + time, group, lane)
    log_widths: Stack  # (time, group, lane)
    forward: Stack  # (1 + time, history × group, lane): the log density of each, and of the past
    work: Matrix  # (source, lane)
    log_totals: Floats  # (lane)


@formula
def _term(
    density: Density,
    trellis: Trellis,
    values: Floats,
    t: int,
    case: int,
    before: int,
    now: int,
    row: int,
) -> None:
    """work[row] = ℓ_t, with the path's two states at these addresses."""
    table, out = address(trellis.tables, (case, 0)), address(trellis.work, row)
    arguments = (density.context, table, address(values, 0), before, now, out, t, t + 1)
    call(density.likelihood_code, arguments)


@late_kernel
def sum_out(density: Density, trellis: Trellis, values: Floats, lane: int) -> None:
    """Leaves log p(θ, data) in `log_totals`: for each lane's θ, or with a pool for this one's."""
    tables, nodes, forward, work = trellis.tables, trellis.nodes, trellis.forward, trellis.work
    for case in range(len(tables)):
        for k in range(len(density.coordinates)):
            theta = get(density.table, THETA + k)
            put(
                tables,
                (case, THETA + k),
                repeat(density.table[THETA + k, lane]) if trellis.pooled else theta,
            )
        call(
            density.prepare_code, (density.context, address(tables, (case, 0)), address(values, 0))
        )
    count, groups, spare = trellis.regimes, nodes.shape[1], len(work) - 1
    histories, points = len(tables) // count, groups * WIDTH if trellis.pooled else 1
    for t in range(density.length):
        for state in range(histories * groups):
            history, group = divmod(state, groups)
            now, top, row = address(nodes, (t + 1, group)), repeat(-np.inf), 0
            for case in range(history * count, (history + 1) * count):
                source = case % histories * groups
                for i in range(points if t else 1):
                    past = get(forward, (t, source))
                    if trellis.pooled:
                        past = repeat(forward[t, source + i // WIDTH, i % WIDTH])
                        put(work, spare, nodes[t, i // WIDTH, i % WIDTH])
                    _term(density, trellis, values, t, case, address(work, spare), now, row)
                    put(work, row, at_least(get(work, row) + past, -np.inf))
                    top, row = at_least(get(work, row), top), row + 1
            total = repeat(0.0)
            for k in range(row):
                # Numbers that underflow are slow.
                total += exp(at_least(get(work, k) - top, -600.0))
            put(forward, (t + 1, state), top + log(total) + get(trellis.log_widths, (t, group)))
    for own in range(lane if trellis.pooled else 0, lane + 1 if trellis.pooled else WIDTH):
        result = -np.inf
        for state in range(histories * groups):
            for i in range(0 if trellis.pooled else own, WIDTH if trellis.pooled else own + 1):
                result = np.logaddexp(result, forward[density.length, state, i])
        result += tables[0, LOG_PRIOR, own]
        trellis.log_totals[own] = result if result < np.inf else -np.inf


@formula
def _choose(trellis: Trellis, rows: int, lane: int, stream: Stream) -> int:
    """One of the first rows of `work` and a lane of it, by their log weights."""
    weights = trellis.work[:rows]
    if not trellis.pooled:
        for row in range(rows):
            kept = weights[row, lane]
            put(weights, row, -np.inf)
            weights[row, lane] = kept
    exponentiate(weights, weights)
    accumulate(weights)
    return search(weights, first_lane(uniform(stream)))


@late_kernel
def draw_back(
    density: Density, trellis: Trellis, values: Floats, lane: int, stream: Stream, out: Matrix
) -> float:
    """After `sum_out`. `out` gets a row of regimes and one of states. Returns the log density."""
    nodes, forward, work = trellis.nodes, trellis.forward, trellis.work
    count, groups, spare = trellis.regimes, nodes.shape[1], len(work) - 2
    histories = len(trellis.tables) // count
    for state in range(histories * groups):
        put(work, state, get(forward, (density.length, state)))
    history, i = divmod(_choose(trellis, histories * groups, lane, stream), groups * WIDTH)
    result = trellis.tables[0, LOG_PRIOR, lane]
    for t in range(density.length - 1, -1, -1):
        put(work, spare, nodes[t + 1, i // WIDTH, i % WIDTH])
        for row in range(count * groups):
            case, group = history * count + row // groups, row % groups
            before = address(nodes, (t, group))
            _term(density, trellis, values, t, case, before, address(work, spare), row)
            past = get(forward, (t, case % histories * groups + group))
            put(work, row, at_least(get(work, row) + past, -np.inf))
        oldest, i = divmod(_choose(trellis, count * groups, lane, stream), groups * WIDTH)
        case = history * count + oldest
        out[0, t], out[1, t], history = case // histories, work[spare, 0], case % histories
        before = address(nodes, (t, i // WIDTH))
        _term(density, trellis, values, t, case, before, address(work, spare), 0)
        result += work[0, i % WIDTH]
    return result


@late_kernel
def summed_move(
    density: Density,
    trellis: Trellis,
    proposal: Proposal,
    values: Floats,
    stream: Stream,
    scale: float,
) -> tuple[int, float]:
    """Move θ with the regimes summed out. Returns its lane, and the chance that it had to move."""
    standardise(density, proposal, values)
    log_proposal = propose(density, proposal, stream, scale)
    for lane in range(proposal.tries if trellis.pooled else 0, -1, -1):
        sum_out(density, trellis, values, lane)
    for lane in range(WIDTH):
        proposal.log_weights[0, lane] = trellis.log_totals[lane]
    lane, acceptance = accept(density, proposal, values, stream, log_proposal)
    if trellis.pooled and lane:
        sum_out(density, trellis, values, lane)
    return lane, acceptance
