"""Reads ``table[s]``, where the index is random, as a choice among the table's entries."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pymc_pgas.structure.density.expressions import Expression, apply

#: The most entries to choose among.
MOST_CHOICES = 256
#: The flat result of the indexing, with these integers in the place of some of its inputs.
Run = Callable[[dict[int, np.ndarray]], np.ndarray]


def read(
    source: Any, var: Variable, random: list[int], run: Run, index: np.ndarray
) -> Expression | None:
    """Some elements of the result. `random` are the positions of such indices among its inputs."""
    table, *_ = inputs = var.owner.inputs
    if not all("int" in inputs[k].dtype for k in random):
        return None
    zeros = {k: np.zeros(source.size(inputs[k]), int) for k in random}

    def entries(given: dict[int, np.ndarray]) -> np.ndarray:
        return run({0: np.arange(source.size(table))} | zeros | given)

    first = entries({})
    lengths = [_length(lambda n, k=k: entries({k: zeros[k] + n})) for k in random]  # type: ignore[misc]
    if math.prod(lengths) > MOST_CHOICES:
        return None
    tests = []
    for k, length in zip(random, lengths, strict=True):
        # Which of the indices each element used is found a binary digit at a time.
        places, labels = np.zeros(len(first), int), np.arange(len(zeros[k]))
        for digit in range(len(labels).bit_length() if length > 1 else 0):
            places += (entries({k: labels >> digit & 1}) != first) << digit
        chosen = source.read(inputs[k], places[index])
        chosen = apply("where", apply("less", chosen, 0), chosen + length, chosen)
        tests.append([apply("equal", chosen, n) for n in range(length)])
    result = Expression("data", (), np.asarray(np.nan))
    for choice in itertools.product(*map(range, lengths)):
        found = entries({k: zeros[k] + n for k, n in zip(random, choice, strict=True)})
        test, *others = (each[n] for each, n in zip(tests, choice, strict=True))
        for other in others:
            test = apply("logical_and", test, other)
        result = apply("where", test, source.read(table, found[index]), result)
    return result


def _length(take: Callable[[int], np.ndarray]) -> int:
    """That of the axis which an index runs along, or more than the most."""
    for n in range(1, MOST_CHOICES + 1):
        try:
            take(n)
        except IndexError:
            return n
    return MOST_CHOICES + 1
