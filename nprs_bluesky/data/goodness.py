"""Whether a model explains Poisson counts, at any number of counts per bin."""

import numpy as np
from scipy.special import ndtri, pdtr

from ..arrays import Array

#: Standard deviations of misfit from which a fit is bad. Noise alone stays below it for a lifetime of live updates.
MISFIT_LIMIT = 5.0
#: The misfit is also tested on blocks of this many (velocities, delays). The second are blocks of the first.
_BLOCKS = (2, 3), (3, 3)


def quantile_residuals(counts: Array, expected: Array) -> Array:
    """Randomized quantile residuals (Dunn and Smyth 1996), with a fixed seed. NaN where `expected` is."""
    counts = np.rint(counts)
    below = np.where(counts > 0, pdtr(np.maximum(counts - 1, 0), expected), 0.0)
    quantile = below + np.random.default_rng(0).random(counts.shape) * (pdtr(counts, expected) - below)
    return ndtri(np.clip(quantile, 1e-15, 1 - 1e-15))


def pearson_excess(counts: Array, expected: Array) -> float:
    """``Σ ((n - μ)² - μ) / (μ + 1/2)``: Pearson's χ² above its mean. The 1/2 bounds a nearly empty bin's part."""
    return float((((counts - expected) ** 2 - expected) / (expected + 0.5)).sum(dtype=float))


def misfit_sigma(counts: Array, expected: Array, unknowns: float) -> float:
    """`pearson_excess` in its standard deviations, allowing for what a fit of this many `unknowns` takes from it.

    Its variance is ``Σ μ (2μ + 1) / (μ + 1/2)²``. Bins where `expected` is NaN or zero are left out.
    """
    used = expected > 0
    mean = expected[used]
    weight = mean / (mean + 0.5)
    variance = (weight * (2 * mean + 1) / (mean + 0.5)).sum(dtype=float)
    return float((pearson_excess(counts[used], mean) + unknowns * weight.mean()) / np.sqrt(variance))


def wilson_hilferty(reduced_chi_squared: float, freedom: float) -> float:
    """χ² per degree of freedom as a standard normal deviate: ``(∛(χ²/k) - 1 + v) / √v``, with ``v = 2 / (9k)``."""
    variance = 2 / (9 * freedom)
    return float((np.cbrt(reduced_chi_squared) - 1 + variance) / np.sqrt(variance))


def excess_sigma(counts: Array, expected: Array, unknowns: float = 0.0) -> float:
    """`misfit_sigma`, corrected for the skew of χ², so that it is normal for few bins too."""
    bins = int(np.count_nonzero(expected > 0))
    return wilson_hilferty(1 + np.sqrt(2 / bins) * misfit_sigma(counts, expected, unknowns), bins)


def _add_rows(values: Array, rows: int) -> Array:
    """Slices are several times quicker than ``np.add.reduceat``."""
    total = values[::rows].astype(np.result_type(values, int) if values.dtype.kind != "f" else values.dtype)
    for first in range(1, rows):
        part = values[first::rows]
        total[: len(part)] += part
    return total


def add_blocks(values: Array, rows: int, columns: int) -> Array:
    """The sums of `values` over blocks of so many rows and columns. The last blocks may be smaller."""
    return _add_rows(_add_rows(values, rows).T, columns).T


def worst_misfit_sigma(counts: Array, expected: Array, unknowns: float) -> float:
    """The worst misfit among the bins, blocks of them, and the sums over velocity and over time.

    Sums show a smooth error that single bins, with less than a count each, hide. Rows must be in order of velocity.
    A model that has diverged has an infinite misfit.
    """
    if not np.isfinite(expected).all():
        return np.inf
    pair = counts, np.maximum(expected, 1e-9)
    found = [excess_sigma(*pair, unknowns)]
    for rows, columns in _BLOCKS:
        pair = add_blocks(pair[0], rows, columns), add_blocks(pair[1], rows, columns)
        found.append(excess_sigma(*pair))
    return max(found + [excess_sigma(counts.sum(axis), expected.sum(axis)) for axis in (0, 1)])
