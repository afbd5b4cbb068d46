"""Pointwise means and intervals of draws that arrive in blocks, in bounded memory."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np

# Up to this many numbers are held, and their quantiles are exact.
HELD = 16_000_000
_PILOT_DRAWS, _LEAST_TO_FOLD = 16, 50
_BINS, _REACH = 96, 8.0
# One draw of infinite variance would make every mean infinite, so up to this share is left out.
_MOST_INFINITE = 0.1


class Band(NamedTuple):
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def band(blocks: Iterable[np.ndarray], prob: float, *, positive: bool = False) -> Band:
    """The mean and the central interval over the first axis of all the blocks.

    Draws too many to hold are counted in a histogram for each entry, of logarithms if `positive`.
    """
    tails = (1 - prob) / 2, (1 + prob) / 2
    held, blocks = [], iter(blocks)
    for block in blocks:
        held.append(block)
        count = sum(map(len, held))
        if count >= _PILOT_DRAWS and count * block[0].size > HELD:
            break
    else:
        draws = np.concatenate(held)
        return Band(draws.mean(axis=0), *np.quantile(draws, tails, axis=0))

    histograms = _Histograms([draw for block in held for draw in block], positive)
    for block in chain((held.pop() for _ in range(len(held))), blocks):
        for draw in block:
            histograms.add(draw)
    return Band(histograms.total / histograms.count, *map(histograms.quantile, tails))


class _Histograms:
    """A histogram for each entry, over eight of the first draws' deviations on either side."""

    def __init__(self, pilot: list[np.ndarray], positive: bool) -> None:
        self.to_scale: Callable = np.log if positive else np.asarray
        self.from_scale: Callable = np.exp if positive else np.asarray
        centre = sum(self.to_scale(draw) for draw in pilot) / len(pilot)
        sd = np.sqrt(sum((self.to_scale(draw) - centre) ** 2 for draw in pilot) / (len(pilot) - 1))
        # A state that hardly moved in the first draws may yet move as far as the others.
        sd = np.maximum(sd, max(np.median(sd), 1e-12))
        self.start, self.width = centre - _REACH * sd, 2 * _REACH * sd / _BINS
        self.counts = np.zeros((_BINS, *sd.shape), np.uint16)
        self.total, self.count = np.zeros(sd.shape), 0

    def add(self, draw: np.ndarray) -> None:
        if self.count == np.iinfo(self.counts.dtype).max:
            self.counts = self.counts.astype(np.uint32)
        bins = ((self.to_scale(draw) - self.start) / self.width).clip(0, _BINS - 1).astype(int)
        self.counts.reshape(_BINS, -1)[bins.ravel(), np.arange(draw.size)] += 1
        self.total += draw
        self.count += 1

    def quantile(self, share: float) -> np.ndarray:
        wanted, position = np.full(self.total.shape, share * self.count), np.zeros(self.total.shape)
        for counts in self.counts:
            # A bin adds the part of its width that lies under the quantile.
            position += np.where(wanted >= counts, wanted > 0, wanted.clip(0) / counts.clip(1))
            wanted -= counts
        return self.from_scale(self.start + position * self.width)


def finite_variances(blocks: Iterable[np.ndarray], name: str) -> Iterator[np.ndarray]:
    """The draws in which an observed variable has a variance. A Student-t with ν ≤ 2 has none."""
    kept = total = 0
    for block in blocks:
        exists = ~np.isinf(block).reshape(len(block), -1).any(axis=1)
        kept, total = kept + int(exists.sum()), total + len(block)
        if exists.any():
            yield block if exists.all() else block[exists]
    if kept < (1 - _MOST_INFINITE) * total:
        raise ValueError(
            f"The variance of {name!r} is infinite in {1 - kept / total:.0%} of the draws, as a "
            "Student-t's is with nu <= 2. Give nu a prior above 2, such as "
            "2 + pm.Exponential.dist(0.1); or summarise the path, which sets the errors' scale."
        )


def mirror_signs(draws: np.ndarray, axis: int) -> np.ndarray:
    """Signs that put the draws (chain, draw, ...) of each vector along an axis on one side.

    They are -1 only if the vector's draws form two clouds on opposite sides of zero, as a factor's
    loadings or a path with a scale of either sign do. A mean of both would describe neither.
    """
    vectors = np.moveaxis(draws, axis, -1)
    lengths = np.einsum("cd...i,...i->cd...", vectors, vectors[0, 0])
    sizes, share = np.abs(lengths), (lengths < 0).mean(axis=(0, 1))
    # The first ratio is 1.3 for one normal cloud round zero; and one further out has a single sign.
    apart = (np.median(sizes, axis=(0, 1)) > 2.2 * sizes.std(axis=(0, 1))) & (
        abs(share - 0.5) < 0.4
    )
    enough = math.prod(draws.shape[:2]) >= _LEAST_TO_FOLD
    return np.expand_dims(np.where(apart & enough & (lengths < 0), -1, 1), axis)
