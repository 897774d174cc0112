"""Rival minima that differ in the time zero.

Delaying the pulse and multiplying ``R`` by ``exp(-iΔτ)`` changes no count. Only causality and the prior tell such
solutions apart, and they leave several minima, above all where ``R∞`` is small. So the rivals are fitted too.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ...arrays import Array
from ..forward.binning import COARSE
from ..instrument.timing import TimeZero
from ..threads import Map
from .posterior import Estimate, Posterior
from .response_prior import NOISE, broad_variance, first_envelope, next_envelope
from .solution import Solution, minimize
from .stages import COARSE_FLOOR, coarse_descent, refine_to_minimum, with_adapted_window

#: The share of the difference in evidence that counts against a rival when the errors are set. The prior undervalues
#: very broad lines, so only the counts may rule a rival out for certain. `benchmarks/random_samples.py` guards it.
PRIOR_TRUST = 0.04
#: Delays that are scanned, and rivals that are always fitted if there is no baseline, in units of 1 / half-width.
_SCANNED_DELAYS, _STANDING_RIVALS = np.arange(-2, 3.6, 0.25), (-1.5, 1.5)
#: A scanned delay becomes a rival if it gains this much log evidence.
_WORTH_FITTING = 3.0
#: Rivals whose time zeros lie closer than this, in the same units, are in one minimum.
_SAME_MINIMUM = 0.3
#: A rival adds this many times its odds' root to the error, in units of its distance, and at most the second number:
#: the RMS distance if both are equally likely.
_RIVAL_WEIGHT, _MOST_WEIGHT = 3.0, 0.7
#: Delays are scanned over this share of the scan. The response counts as this many times as noisy as it is, and as
#: having at least this variance, so that a coarse grid of delays cannot step over the minimum.
_MATCHED_SHARE, _NOISE_FACTOR, _LEAST_NOISE = 0.9, 20.0, 1e-5
#: There is a baseline if the power beyond the first share of the scan is at least the second share of the mean.
_WINGS, _BRIGHT_WINGS = 0.7, 0.9
#: Rivals differ by whole units of log evidence, so their descents may leave this much.
_RIVAL_TOLERANCE = 0.05


class _Delayed:
    """A solution's response with delays taken out, each described by as little ``r(t)`` as it can be."""

    def __init__(self, solution: Solution) -> None:
        self.solution, geometry, window = solution, solution.geometry, solution.estimate.window
        self.offsets = np.linspace(-_MATCHED_SHARE, _MATCHED_SHARE, 2 * len(geometry.exponents)) * geometry.scanned
        basis = geometry.window_transform(geometry.middle + self.offsets)
        self.response, self.adjoint = basis @ window.T, basis.conj().T
        self.normal = self.adjoint @ basis
        information = solution.information.diagonal()[2 : 2 * window.shape[1]].mean()
        self.noise = max(_NOISE_FACTOR / information, _LEAST_NOISE)
        self.variance = self.noise * self.normal.diagonal()[1:].real.max()

    def fit(self, delay: float) -> tuple[float, Array]:
        """The negative log evidence for this delay, and ``(R∞, c)`` of each mode."""
        target = self.adjoint @ (self.response * np.exp(-1j * self.offsets * delay)[:, None])
        prior = first_envelope(np.full(len(self.normal) - 1, NOISE * self.noise))
        for _ in range(3):
            factor = cho_factor(self.normal + np.diag(np.r_[0, self.variance / prior]), check_finite=False)
            x = cho_solve(factor, target, check_finite=False)
            occam = 2 * np.log(factor[0].diagonal().real).sum() + np.log(prior).sum()
            prior = next_envelope((np.abs(x[1:]) ** 2).sum(axis=1), NOISE * self.noise)
        return float(occam - np.vdot(target, x).real / self.variance), x.T

    def has_baseline(self) -> bool:
        """Whether the wings are as bright as the rest: then the prompt pulse marks the time zero sharply."""
        power = np.abs(self.response[:, 0]) ** 2
        return bool(power[np.abs(self.offsets) > _WINGS * self.offsets[-1]].mean() > _BRIGHT_WINGS * power.mean())

    def estimate(self, delay: float) -> Estimate:
        """The solution's estimate with this delay moved from the response into the time zero."""
        estimate, geometry = self.solution.estimate, self.solution.geometry
        late = estimate.late * np.exp(-1j * delay * (geometry.late_exponents.imag - geometry.middle))
        instrument = estimate.instrument.copy()
        instrument[self.solution.data.instrument.places(TimeZero)] += delay
        return Estimate(self.fit(delay)[1], late, instrument)


def time_zero_of(solution: Solution) -> float:
    """The fitted time zero, in lifetimes from the aligned one."""
    return float(solution.estimate.instrument[solution.data.instrument.places(TimeZero)].sum())


def _rival_delays(delayed: _Delayed) -> list[float]:
    geometry, present = delayed.solution.geometry, time_zero_of(delayed.solution)

    def allowed(steps: Array) -> list[float]:
        delays = np.asarray(steps) / geometry.scanned
        return delays[np.abs(present + delays) < geometry.time_zero_limit].tolist()

    costs = {delay: delayed.fit(delay)[0] for delay in {0.0, *allowed(_SCANNED_DELAYS)}}
    best = min(costs, key=costs.__getitem__)
    delays = [best] if costs[best] < costs[0.0] - _WORTH_FITTING else []
    return delays if delayed.has_baseline() else delays + allowed(np.array(_STANDING_RIVALS))


def _fit_rival(delayed: _Delayed, delay: float) -> Solution:
    """A fit in coarse bins, under the solution's prior for the instrument and a new one for the response."""
    solution = delayed.solution
    data, prior, estimate = solution.data, solution.posterior.prior, solution.estimate
    if delay:
        prior, estimate = replace(prior, window=broad_variance(data.geometry, data.photons)), delayed.estimate(delay)
    posterior = Posterior(data, prior, COARSE, COARSE_FLOOR)
    posterior.take_patterns(solution.posterior)
    x = coarse_descent(posterior, estimate, map).x if delay else solution.x
    for _ in range(2 if delay else 1):
        information, data_loss = posterior.information(x), posterior.data_loss(x)
        posterior = with_adapted_window(posterior, posterior.quadratic(information, x, data_loss[1]), x)
        found = minimize(posterior, x, information, tolerance=_RIVAL_TOLERANCE, steps=25, data_loss=data_loss)
        x = found.x
    return found


def best_time_zero(solution: Solution, parallel: Map) -> tuple[Solution, float]:
    """The best of `solution` and its rivals, and the systematic error of the time zero that the rivals leave."""
    geometry = solution.geometry
    if not geometry.time_zero_limit:
        return solution, 0.0
    delayed = _Delayed(solution)
    if not (delays := _rival_delays(delayed)):
        return solution, 0.0
    rivals = list(parallel(lambda delay: _fit_rival(delayed, delay), [*delays, 0.0]))
    costs = np.array([one.evidence_cost() for one in rivals])
    losses = np.array([one.data_loss() for one in rivals])
    best = int(np.argmin(costs))
    distances = np.abs([time_zero_of(one) - time_zero_of(rivals[best]) for one in rivals])
    if distances[-1] > _SAME_MINIMUM / 3 / geometry.scanned:
        solution = refine_to_minimum(solution.data, rivals[best], parallel)
    against = np.maximum(losses - losses[best], 0) / 2 + PRIOR_TRUST * (costs - costs[best])
    errors = distances * np.minimum(_RIVAL_WEIGHT * np.exp(-against / 2), _MOST_WEIGHT)
    return solution, float(errors[distances > _SAME_MINIMUM / geometry.scanned].max(initial=0))
