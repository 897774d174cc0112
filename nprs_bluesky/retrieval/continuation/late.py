"""What the earlier bunches measure of ``r(t)`` past the time window."""

import numpy as np

from ...arrays import Array
from ..inference.linear import Quadratic
from ..inference.solution import Solution
from .tail import LateMeasurement

#: Neighbouring late terms are nearly alike. This ridge leaves out what would change ``r(t)`` by under 1%.
_RIDGE = 1e-4
#: The late series is cut short, and its likelihood is far from quadratic. So its terms are trusted only to within this
#: share of their prior's width. Less trust wastes them in `benchmarks/line_shapes.py`, and more follows the false
#: minima of the cavities in `random_samples.py`.
_DISTRUST = 0.25


def late_measurement(solution: Solution, detuning: Array, end: float) -> LateMeasurement | None:
    """For the first mode's tail from the time `end` on, at evenly spaced detunings. None for isolated pulses."""
    posterior = solution.posterior
    if not len(posterior.late_terms):
        return None
    window_slots, late_slots = posterior.window_slots[0], posterior.late_slots[0]
    joint = solution.likelihood.marginal(np.r_[window_slots, late_slots], posterior.precision)
    # The late terms appear twice: as the model's, and as a discrepancy that is integrated out.
    size, late = len(joint.target), np.arange(len(window_slots), len(joint.target))
    both = np.r_[np.arange(size), late]
    extended = Quadratic(joint.matrix[np.ix_(both, both)], joint.target[both])
    widths = 1 / np.sqrt(posterior.precision[late_slots])
    likelihood = extended.marginal(np.arange(size), np.r_[np.zeros(size), (_DISTRUST * widths) ** -2])
    revival_terms, revival_tail = np.eye(size)[:, late] * widths, _to_tail(solution, detuning) * widths
    return LateMeasurement(likelihood, tail_to_late_terms(solution, detuning, end), revival_terms, revival_tail)


def _to_tail(solution: Solution, detuning: Array) -> Array:
    """``∫ exp(-κ (t - end)) exp(iΔt) dt`` over the late series' span, for each term's real and imaginary part."""
    geometry = solution.geometry
    exponents = geometry.late_exponents[solution.posterior.late_terms]
    at_end = np.exp(1j * detuning * geometry.end)[:, None]
    at_span = np.outer(np.exp(1j * detuning * geometry.span), np.exp(-exponents * (geometry.span - geometry.end)))
    return np.kron((at_end - at_span) / (exponents - 1j * detuning[:, None]), [1, 1j])


def tail_to_late_terms(solution: Solution, detuning: Array, end: float) -> Array:
    """The matrix from a tail ``∫_end^∞ r(t) exp(iΔt) dt`` to the late terms that describe ``r(t)`` best."""
    geometry, posterior = solution.geometry, solution.posterior
    # The grid of detunings is cut off, so the tail's sudden start rings for a few steps.
    step = np.pi / geometry.band
    times = np.arange(max(geometry.end, end + 2 * step), geometry.span, step)
    to_time = np.exp(-1j * np.outer(times, detuning)) * (detuning[1] - detuning[0]) / (2 * np.pi)
    basis = np.exp(-np.outer(times - geometry.end, geometry.late_exponents[posterior.late_terms]))
    variance = posterior.prior.late[posterior.late_terms]
    ridge = np.diag(_RIDGE * variance.sum() / variance)
    return np.linalg.solve(basis.conj().T @ basis + ridge, basis.conj().T) @ to_time
