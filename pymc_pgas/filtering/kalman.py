"""Kalman's recursions, for many particles at once. They are the last axis, which may be one."""

from typing import NamedTuple

import numpy as np

from pymc_pgas.structure.gaussian.timed import Regression, joined


class Transition(NamedTuple):
    """new = intercept + slopes @ old + noise of this covariance."""

    intercept: np.ndarray
    slopes: np.ndarray
    covariance: np.ndarray
    flat: int  # how many directions the model leaves free, and were given a vague variance

    @classmethod
    def of(cls, rows: Regression, is_new: np.ndarray, vague: float) -> "Transition":
        new, old = rows.design[:, is_new], rows.design[:, ~is_new]
        weighted = new * rows.precision[:, None]
        precision = np.einsum("rip,rjp->pij", weighted, new)
        flat = len(precision[0]) - _rank(precision[0])
        precision += (flat > 0) * np.eye(len(precision[0])) / vague
        inverse = 1 / precision if precision[0].size == 1 else np.linalg.inv(precision)
        gain = -np.einsum("pij,rjp->irp", inverse, weighted)
        intercept = np.einsum("irp,rp->ip", gain, rows.offset)
        return cls(
            intercept, np.einsum("irp,rjp->ijp", gain, old), inverse.transpose(1, 2, 0), flat
        )

    def mean(self, old: np.ndarray) -> np.ndarray:
        return self.intercept + np.einsum("ijp,jp->ip", self.slopes, old)


class Belief(NamedTuple):
    """A normal distribution of some rising entries of the flat point, for each particle."""

    entries: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def empty(cls) -> "Belief":
        return cls(np.zeros(0, int), np.zeros((0, 1)), np.zeros((0, 0, 1)))

    def only(self, entries: np.ndarray) -> "Belief":
        order = np.argsort(self.entries)
        kept = order[np.searchsorted(self.entries[order], entries)]
        return Belief(entries, self.mean[kept], self.covariance[kept[:, None], kept])

    def take(self, picks: np.ndarray) -> "Belief":
        mean, covariance = (x[..., picks] if x.shape[-1] > 1 else x for x in self[1:])
        return Belief(self.entries, mean, covariance)

    def extended(self, new: np.ndarray, transition: Transition) -> "Belief":
        cross = np.einsum("ijp,jkp->ikp", transition.slopes, self.covariance)
        own = transition.covariance + np.einsum("ikp,jkp->ijp", cross, transition.slopes)
        rows = joined([self.covariance, cross.swapaxes(0, 1)], 1), joined([cross, own], 1)
        mean = joined([self.mean, transition.mean(self.mean)])
        entries = np.append(self.entries, new)
        return Belief(entries, mean, joined(rows)).only(np.sort(entries))

    def given(self, rows: Regression) -> tuple["Belief", np.ndarray]:
        """The belief after some observations, and their log density."""
        mean, covariance, total = self.mean, self.covariance, rows.rest
        for design, offset, precision in zip(*rows[:3], strict=True):
            shared = np.einsum("ijp,jp->ip", covariance, design)
            error = offset + np.einsum("ip,ip->p", design, mean)
            ratio = 1 + precision * np.einsum("ip,ip->p", design, shared)
            gain = shared * (precision / ratio)
            total = total - 0.5 * (np.log(np.abs(ratio)) + precision / ratio * error**2)
            mean, covariance = mean - gain * error, covariance - gain[:, None] * shared
        return Belief(self.entries, mean, covariance), total


def noise(covariance: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """The Cholesky factor times some standard normals. The covariance may be singular."""
    result, rest = np.zeros(normals.shape), covariance
    for k, z in enumerate(normals):
        sd = np.sqrt(rest[k, k].clip(0))
        column = rest[k] / np.where(sd > 0, sd, np.inf)
        result, rest = result + column * z, rest - column[:, None] * column
    return result


def _rank(matrix: np.ndarray) -> int:
    """Whatever the units of its rows."""
    scales = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
    return int(np.linalg.matrix_rank(matrix / np.outer(scales, scales))) if matrix.size else 0
