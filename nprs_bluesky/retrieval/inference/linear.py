"""The linear algebra of Gaussian likelihoods."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from ...arrays import Array

#: Shares of the diagonal that are added, in turn, until rounding no longer spoils a Cholesky factor.
_JITTERS = (1e-12, 1e-9, 1e-6, 1e-4)


def cholesky(matrix: Array) -> Array:
    """The lower factor of a positive definite matrix, whatever the scales of its unknowns.

    Far from a minimum, rounding can turn small eigenvalues negative. They then count by their size.
    """
    for jitter in _JITTERS:
        padded = matrix.T.copy(order="F")
        padded[np.diag_indices_from(padded)] *= 1 + jitter
        factor, failed = lapack.dpotrf(padded, lower=True, overwrite_a=True)
        if not failed:
            return factor
    scale = np.sqrt(np.abs(matrix.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    mended = (vectors * (np.abs(values) + _JITTERS[-1])) @ vectors.T
    return np.asfortranarray(scale[:, None] * np.linalg.cholesky(mended))


def inverse(matrix: Array) -> Array:
    """The inverse of a positive definite matrix."""
    lower = lapack.dpotri(cholesky(matrix), lower=True, overwrite_c=True)[0]
    result = lower + lower.T
    result[np.diag_indices_from(result)] /= 2
    return result


@dataclass(frozen=True)
class Quadratic:
    """The negative log likelihood ``x·matrix·x/2 - target·x``."""

    matrix: Array
    target: Array

    def marginal(self, kept: Array, precision: Array) -> "Quadratic":
        """For the unknowns `kept`, with the others integrated out under a prior of this diagonal `precision`."""
        others = np.setdiff1d(np.arange(len(self.target)), kept)
        matrix, target = self.matrix[kept][:, kept], self.target[kept]
        if not len(others):
            return Quadratic(matrix, target)
        rows = self.matrix[others]
        factor = cholesky(rows[:, others] + np.diag(precision[others]))
        cross = solve_triangular(factor, np.c_[rows[:, kept], self.target[others]], lower=True, check_finite=False)
        taken = cross.T @ cross
        return Quadratic(matrix - taken[:-1, :-1], target - taken[:-1, -1])

    def log_evidence(self, scales: Array) -> Array:
        """For each of the `scales` as the prior's standard deviation of all unknowns, against their being zero."""
        information, directions = np.linalg.eigh(self.matrix)
        signal_to_noise = np.outer(scales**2, np.maximum(information, 0))
        explained = np.outer(scales**2, (self.target @ directions) ** 2) / (1 + signal_to_noise)
        return (explained - np.log1p(signal_to_noise)).sum(axis=1) / 2

    def minimum(self, precision: Array) -> Array:
        """The most probable ``x`` under a prior of this diagonal `precision`."""
        return lapack.dpotrs(cholesky(self.matrix + np.diag(precision)), self.target, lower=True)[0]

    def posterior(self, precision: Array) -> tuple[Array, Array]:
        """The most probable ``x``, and its covariance."""
        covariance = inverse(self.matrix + np.diag(precision))
        return covariance @ self.target, covariance
