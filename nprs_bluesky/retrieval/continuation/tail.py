"""What a line fit adds to ``R(Δ)`` past the time window, and how well that is known.

The unknowns ``u`` are the fit's own and the amplitudes of its `LineFit.departures`, which have a Gaussian prior.
They enter linearly near the fit. So the tail's errors allow for every nearby continuation that fits as well.

Lines that the window does not resolve can come back in step after it. Where the earlier bunches show such a revival,
its amplitudes join the unknowns.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ...arrays import Array
from ..inference.linear import Quadratic
from .line_fit import LineFit, Measurement
from .lines import Absorber

#: The departures may be absent, or as large as stated. Before the counts, each of these scales is equally likely.
_SCALES = np.array([0.03, 0.1, 0.3, 1.0, 2.0])
#: The lines were chosen to fit the same counts, so they hide part of the departures. An absorber's errors allow for
#: this many times the scale that is found, up to the second number. Factors from 3 to 5 claim the errors best
#: in `benchmarks/line_shapes.py`.
_HIDDEN_FACTOR, _MOST_HIDDEN = 3.0, 0.6
#: Exponentials only imitate most responses, so their errors allow for at least this scale.
_LEAST_FOR_EXPONENTIALS = 1.5
#: The sizes of a revival, in units of the late response's prior, and their odds before the counts. The late response
#: has false minima, so a revival needs strong evidence. The same benchmark guards them.
_REVIVALS, _REVIVAL_ODDS = np.array([0.0, 0.1, 0.2, 0.4, 0.8, 1.6]), np.array([100.0, 1, 1, 1, 1, 1])


@dataclass(frozen=True)
class LateMeasurement:
    """What the earlier bunches show: the `likelihood` of ``(R∞, c)`` and the late terms, as real numbers.

    `from_tail` (late term, detuning) takes a tail to those terms. A revival has an amplitude with a unit prior for each
    real late unknown. The columns of `revival_terms` and `revival_tail` are what these add to the unknowns of the
    `likelihood`, and to the tail.
    """

    likelihood: Quadratic
    from_tail: Array
    revival_terms: Array
    revival_tail: Array


@dataclass(frozen=True)
class Continuation:
    """What ``r(t)`` past the window adds to ``R(Δ)``.

    An error ``δ`` of the real unknowns ``(R∞, c)`` moves `tail` by ``derivatives @ gain @ δ``. The columns of
    `systematic` are further independent errors. `inside` is the model's own windowed response.
    """

    fit: LineFit
    tail: Array
    derivatives: Array
    gain: Array
    systematic: Array
    inside: Array


class Tail:
    """The tail of a `fit` on a grid of detunings. `transform` takes ``(R∞, c)`` to the windowed response there."""

    def __init__(self, measurement: Measurement, fit: LineFit, detuning: Array, transform: Array) -> None:
        self._measurement, self._fit = measurement, fit
        window = measurement.window
        detuning = detuning - window.geometry.middle
        self._whole, derivatives = fit.model.in_frequency(fit.constants, fit.lines, detuning)
        in_time, in_frequency = fit.departures(detuning, self._whole)
        # The first column of both is the value, and the others are the derivatives by u.
        self._series = window.project @ np.c_[fit.values, fit.derivatives, in_time]
        self._beyond = np.c_[self._whole, derivatives, in_frequency] - transform @ self._series
        self._design = np.c_[fit.design, measurement.weigh(in_time)]
        self._departures = np.arange(len(fit.precision), self._design.shape[1])
        # The fit has converged, so only its bounds keep it from a step. That step must not be taken here either.
        self._held_slope = self._design.T @ (fit.design @ (fit.covariance @ (fit.residual @ fit.design)))

    def _precision(self, likelihood: Quadratic, scale: float) -> Array:
        """The prior's for the unknowns of `likelihood`, with the departures at this `scale`."""
        revival = np.ones(len(likelihood.target) - self._design.shape[1])
        return np.r_[self._fit.precision, np.full(len(self._departures), scale**-2), revival]

    def _scale(self, likelihood: Quadratic) -> float:
        """The root mean square of `_SCALES` under their posterior."""
        if not len(self._departures):
            return 1.0
        marginal = likelihood.marginal(self._departures, self._precision(likelihood, 1.0))
        return float(np.sqrt(softmax(marginal.log_evidence(_SCALES)) @ _SCALES**2))

    def _with_earlier_bunches(self, late: LateMeasurement) -> tuple[Quadratic, Array]:
        """The likelihood of ``u`` and of the most probable size of revival, if any, and the tail's derivatives."""
        terms = np.vstack([self._series, late.from_tail @ self._beyond])
        real = np.stack([terms.real, terms.imag], axis=1).reshape(-1, terms.shape[1])
        columns, count = np.c_[real[:, 1:], late.revival_terms], self._design.shape[1]
        weighted = columns.T @ late.likelihood.matrix
        normal, slope = weighted @ columns, columns.T @ late.likelihood.target - weighted @ real[:, 0]
        slope[:count] -= self._held_slope
        without = Quadratic(normal[:count, :count], slope[:count])
        precision = self._precision(without, self._scale(without))
        revival = Quadratic(normal, slope).marginal(np.arange(count, len(slope)), precision)
        size = _REVIVALS[np.argmax(revival.log_evidence(_REVIVALS) + np.log(_REVIVAL_ODDS))]
        if not size:
            return without, self._beyond[:, 1:]
        units = np.where(np.arange(len(slope)) < count, 1.0, size)
        derivatives = np.c_[self._beyond[:, 1:], late.revival_tail] * units
        return Quadratic(normal * np.outer(units, units), slope * units), derivatives

    def continuation(self, late: LateMeasurement | None = None) -> Continuation:
        """From the window alone, or with what the earlier bunches show."""
        fit, design, derivatives = self._fit, self._design, self._beyond[:, 1:]
        if late is None:
            likelihood = Quadratic(design.T @ design, design.T @ fit.residual - self._held_slope)
        else:
            likelihood, derivatives = self._with_earlier_bunches(late)
            design = np.pad(design, ((0, 0), (0, derivatives.shape[1] - design.shape[1])))
        scale, absorber = self._scale(likelihood), isinstance(fit.model, Absorber)
        least = min(_HIDDEN_FACTOR * scale, _MOST_HIDDEN) if absorber else _LEAST_FOR_EXPONENTIALS
        step = likelihood.minimum(self._precision(likelihood, scale))
        covariance = likelihood.posterior(self._precision(likelihood, max(scale, least)))[1]
        tail = self._beyond[:, 0] + derivatives @ step
        # What the window's noise does not explain of the covariance comes from the prior and the earlier bunches.
        errors = np.sqrt(covariance.diagonal())
        rest = covariance - covariance @ (design.T @ design) @ covariance
        variances, directions = np.linalg.eigh(rest / np.outer(errors, errors))
        systematic = derivatives @ (errors[:, None] * directions * np.sqrt(np.maximum(variances, 0)))
        misfit = np.sqrt(max(1.0, fit.chi2 / self._measurement.freedom))
        gain = misfit * covariance @ design.T @ self._measurement.whiten
        return Continuation(fit, tail, derivatives, gain, misfit * systematic, self._whole - self._beyond[:, 0])
