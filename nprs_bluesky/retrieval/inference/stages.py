"""The stages of a solve: a search on the window alone, a coarse fit of the whole model, and its refinement."""

import logging
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...data.goodness import MISFIT_LIMIT
from ..forward.binning import COARSE, FINE, SEARCH
from ..instrument.background import FlatBackground, SpuriousBunches
from ..instrument.flux import TimeSpectrumFlux
from ..instrument.term import PatternTerm
from ..instrument.timing import TimeZero
from ..threads import Map
from .instrument_prior import adapted_variance
from .linear import Quadratic
from .model import Data
from .posterior import Estimate, Posterior, Prior
from .response_prior import broad_variance, late_variance, window_variance, worth_fitting
from .single_bins import TYPICAL_SCATTER_NS, examine_bins
from .solution import Solution, minimize
from .starts import Start, random_start

logger = logging.getLogger(__name__)

#: The floor of the likelihood in each stage, in mean counts at the same delay.
SEARCH_FLOOR, COARSE_FLOOR, FINE_FLOOR = 0.3, 0.03, 0.005
#: The descent ends with this much log likelihood left to gain: 0.06 standard errors in any direction. Each unknown of
#: the late response adds the second number. They converge slowly, and what is left moves the window by 0.02 errors.
_TOLERANCE, _LATE_TOLERANCE = 0.002, 0.003
#: With this many times the tolerance left, a descent has run out of steps.
_UNCONVERGED = 7
#: A Fisher matrix is rescaled, not computed anew, until the photons have grown by this factor,
FISHER_LIFE = 1.5
#: or until the estimate has moved by this χ² for each photon, which changes the counts by about 3%.
_FISHER_REACH = 1e-3
#: The priors belong to the minimum once renewing them moves it by less than this χ² for each unknown, without and with
#: earlier bunches.
_LARGEST_MOVES = {False: 0.003, True: 0.1}
#: A bad fit is refined for as long as each round takes this share off its unexplained loss.
_LEAST_PROGRESS = 0.1
#: An unexplained loss of this share of the photons means counts that are 10% off. No refinement mends that.
_HOPELESS = 0.005
#: The damping of a descent that starts far from the minimum, as a search does, and of one that starts near it. They
#: need the fewest evaluations in `benchmarks/solver.py`.
_FAR_DAMPING, _NEAR_DAMPING = 1e-3, 1e-5
#: A search and a coarse fit end with these shares of the photons left to gain, or with less than their noise.
_SEARCH_TOLERANCE, _COARSE_TOLERANCE = 2e-5, 3e-6
#: The most steps of a refit, and of one that starts from a hopeless fit.
_FINE_STEPS, _HOPELESS_STEPS = 25, 8
#: A start whose loss is within the first share of the photons needs no rival, if there are so many photons that a wrong
#: minimum would be a bad fit. One that is behind the best by the second share drops out.
_NEARLY_RIGHT, _FAR_BEHIND, _MANY_PHOTONS = 0.003, 0.01, 1e6
#: A descent that ends with more than this left to gain needs a new Fisher matrix.
_STUCK = 1.0
#: The patterns depend on parts of the response that the counts hardly fix, so they never settle. They are renewed with
#: each Fisher matrix, and in this many first rounds.
_PATTERN_ROUNDS = 2
#: The most rounds of a refinement, and the rounds in which the earlier bunches are fitted alone.
_MOST_ROUNDS, _HELD_ROUNDS = 8, 3
#: Where the floor is more than this share of the bins' counts, as for a cavity that goes dark, the Fisher matrix alone
#: overstates the errors by about half that share.
_DARK = 0.1
#: With fewer photons than this for each term, the sandwich estimate understates a powder's errors by a fifth.
_LINEAR_PHOTONS_PER_TERM = 500
#: A second mode starts as noise of this share of the first. From zero it would have no gradient.
_SECOND_MODE_SHARE = 0.3
#: From this share of earlier bunches on, they are fitted before the instrument is.
_LARGE_LATE_SHARE = 0.6


def _tolerance(posterior: Posterior) -> float:
    return _TOLERANCE + _LATE_TOLERANCE * posterior.late_slots.size


def converged(solution: Solution) -> bool:
    """Whether its descent came near the minimum."""
    return solution.gain < _UNCONVERGED * _tolerance(solution.posterior)


def _is_hopeless(posterior: Posterior, loss: float) -> bool:
    return loss - posterior.noise_loss > _HOPELESS * posterior.photons


def _stalled(solution: Solution, earlier_loss: float, unexplained: float) -> bool:
    """Whether the last round has hardly lessened the `unexplained` loss, if there is any."""
    return unexplained > 0 and earlier_loss - solution.loss < _LEAST_PROGRESS * unexplained


def _with_fresh_fisher(
    posterior: Posterior, start: Estimate, parallel: Map, *, tolerance: float, rounds: int, steps: int, damping: float
) -> Solution:
    """Descend, with a new Fisher matrix every few `steps`."""
    x, earlier_loss = posterior.pack(start), np.inf
    for _ in range(rounds):
        information, data_loss = posterior.information(x, parallel), posterior.data_loss(x)
        damped = _FAR_DAMPING if _is_hopeless(posterior, data_loss[0]) else damping
        solution = minimize(
            posterior, x, information, tolerance=tolerance, steps=steps, damping=damped, data_loss=data_loss
        )
        logger.debug("descent to a loss of %.1f, with %.3g left to gain", solution.loss, solution.gain)
        if solution.gain < tolerance or _stalled(solution, earlier_loss, solution.loss - posterior.noise_loss):
            break
        x, earlier_loss = solution.x, solution.loss
    return solution


def _search_prior(data: Data, instrument: Array) -> Prior:
    """The `instrument` is held, but for the time zero and the flat background. Earlier bunches are left out."""
    free, variance = data.instrument.places(TimeZero, FlatBackground), np.zeros(len(instrument))
    variance[free] = data.instrument.typical[free] ** 2
    mean = np.where(variance > 0, data.instrument.mean, instrument)
    return Prior(
        broad_variance(data.geometry, data.photons), np.zeros(len(data.geometry.late_exponents)), variance, mean
    )


def initial_estimate(data: Data, start: Start, instrument: Array) -> Estimate:
    """The estimate at `start` with this `instrument`, scaled to the counts."""
    geometry, window = data.geometry, np.atleast_2d(start.window)
    if len(window) < geometry.setup.fit.modes:
        size = _SECOND_MODE_SHARE * np.linalg.norm(window[0, 1:]) / geometry.analyzer.rms
        second = size * random_start(geometry, 0).window
        window = np.array([window[0], np.r_[0, second[1:]]])
    instrument = instrument.copy()
    instrument[data.instrument.places(FlatBackground)] = 0
    if start.time_zero is not None:
        instrument[data.instrument.places(TimeZero)] = start.time_zero
    estimate = Estimate(window, np.zeros((len(window), len(geometry.late_exponents)), complex), instrument)
    posterior = Posterior(data, _search_prior(data, instrument), SEARCH, SEARCH_FLOOR)
    share = posterior.predictions(posterior.pack(estimate))[0].counts.sum(dtype=float) / data.photons
    return replace(estimate, window=window / np.sqrt(share))


def search(data: Data, starts: list[Start], instrument: Array, parallel: Map) -> Estimate:
    """The best of rough fits of the scan from all `starts`. Those that fall far behind drop out early."""
    scan, tolerance = data.scan_only(), _SEARCH_TOLERANCE * data.photons + 1

    def advance(estimate: Estimate, rounds: int) -> Solution:
        posterior = Posterior(scan, _search_prior(scan, estimate.instrument), SEARCH, SEARCH_FLOOR)
        return _with_fresh_fisher(
            posterior, estimate, map, tolerance=tolerance, rounds=rounds, steps=12, damping=_FAR_DAMPING
        )

    def begin(start: Start) -> Solution:
        return advance(initial_estimate(scan, start, instrument), 1)

    found = [begin(starts[0])]
    if data.photons < _MANY_PHOTONS or found[0].loss > found[0].posterior.noise_loss + _NEARLY_RIGHT * data.photons:
        found += parallel(begin, starts[1:])
    close = [one for one in found if one.loss < min(other.loss for other in found) + _FAR_BEHIND * data.photons]
    found = list(parallel(lambda one: one if one.gain < tolerance else advance(one.estimate, 3), close))
    return min(found, key=lambda one: one.loss).estimate


def typical_prior(data: Data, estimate: Estimate) -> Prior:
    """A broad prior for the response, and the typical one for the instrument."""
    geometry, late = data.geometry, late_variance(data.geometry, estimate.window)
    scatter = None
    if geometry.setup.fit.self_calibrate:
        scatter = tuple(
            np.full(len(axes.centers), TYPICAL_SCATTER_NS / geometry.lifetime_ns) for axes in data.model.axes
        )
    window = broad_variance(geometry, data.photons)
    return Prior(window, late * worth_fitting(late), data.instrument.typical**2, data.instrument.mean, scatter)


def _without_negative_background(data: Data, estimate: Estimate) -> Estimate:
    """Only the higher floor of an earlier stage allowed it."""
    instrument, places = estimate.instrument.copy(), data.instrument.places(FlatBackground)
    instrument[places] = np.maximum(instrument[places], 0)
    return replace(estimate, instrument=instrument)


def earlier_bunches_dominate(data: Data, estimate: Estimate) -> bool:
    """Whether their intensity is, by a rough estimate, a large share of the last bunch's."""
    geometry = data.geometry
    times = np.linspace(geometry.first, geometry.last, 2 * len(geometry.exponents))
    delayed = np.exp(-np.outer(times, geometry.exponents)) @ estimate.window[:, 1:].T
    in_window = (np.abs(delayed) ** 2).sum(axis=1).mean() * (geometry.last - geometry.first)
    return bool(late_variance(geometry, estimate.window).sum() > _LARGE_LATE_SHARE * in_window)


def _with_instrument_held(scan: Data, estimate: Estimate, parallel: Map) -> Solution:
    """Fit the earlier bunches, which the search left out, before the instrument's terms can stand in for them."""
    prior = _search_prior(scan, estimate.instrument)
    for _ in range(_HELD_ROUNDS):
        late = late_variance(scan.geometry, estimate.window)
        posterior = Posterior(scan, replace(prior, late=late * worth_fitting(late)), COARSE, COARSE_FLOOR)
        solution = coarse_descent(posterior, estimate, parallel)
        estimate, prior = solution.estimate, with_adapted_window(posterior, solution.likelihood, solution.x).prior
    return solution


def coarse_fit(data: Data, estimate: Estimate, parallel: Map) -> Solution:
    """A fit of the whole model but for the patterns and single bins, to within a few standard errors."""
    estimate, prior = _without_negative_background(data, estimate), typical_prior(data, estimate)
    prior.instrument[data.instrument.places(PatternTerm)] = 0  # type: ignore[type-abstract]
    if earlier_bunches_dominate(data, estimate):
        held = _with_instrument_held(data.scan_only(), estimate, parallel)
        estimate, prior = (
            held.estimate,
            replace(prior, window=held.posterior.prior.window, late=held.posterior.prior.late),
        )
    posterior = Posterior(data, prior, COARSE, COARSE_FLOOR)
    if len(data.histograms) > 1:
        pairs = zip(posterior.likelihoods[1:], posterior.predictions(posterior.pack(estimate))[1:], strict=True)
        shares = [prediction.counts.sum(dtype=float) / one.counts.photons for one, prediction in pairs]
        estimate.instrument[data.instrument.places(TimeSpectrumFlux)] -= np.log(shares)
    return coarse_descent(posterior, estimate, parallel)


def coarse_descent(posterior: Posterior, estimate: Estimate, parallel: Map) -> Solution:
    """Descend until about 0.1% of error is left in the response, or less than its noise."""
    tolerance = _COARSE_TOLERANCE * posterior.photons + 1
    return _with_fresh_fisher(
        posterior, estimate, parallel, tolerance=tolerance, rounds=5, steps=15, damping=_NEAR_DAMPING
    )


def _renewed_prior(data: Data, earlier: Solution, may_change_unknowns: bool) -> tuple[Prior, Estimate]:
    """The prior of the late response and of single bins, as `earlier` suggests it, and the estimate to go with it."""
    estimate, prior = earlier.estimate, earlier.posterior.prior
    late = late_variance(data.geometry, estimate.window, estimate.late)
    late = late * (worth_fitting(late) if may_change_unknowns else prior.late > 0)
    variance, spurious = data.instrument.typical**2, data.instrument.places(SpuriousBunches)
    if not len(spurious):
        return replace(prior, late=late, instrument=variance), estimate
    likelihood = earlier.posterior.likelihoods[0]
    prediction = earlier.predictions[0]
    if not earlier.is_fine:
        posterior = Posterior(data.scan_only(), prior, FINE, FINE_FLOOR)
        likelihood, prediction = posterior.likelihoods[0], posterior.predictions(earlier.x)[0]
    bins = examine_bins(likelihood, prediction, estimate.instrument[spurious])
    variance[spurious] = prior.instrument[spurious]
    if may_change_unknowns:
        variance[spurious], instrument = bins.spurious_variance, estimate.instrument.copy()
        instrument[spurious] += bins.spurious_step
        estimate = replace(estimate, instrument=instrument)
    own = np.maximum(likelihood.counts.binning.times.spread(bins.gain_scatter), bins.scatter)
    scatter = (own, *(np.full(len(axes.centers), bins.scatter) for axes in data.model.axes[1:]))
    return replace(prior, late=late, instrument=variance, gain_scatter=scatter), estimate


def refit(
    data: Data,
    earlier: Solution,
    parallel: Map,
    *,
    new_fisher: bool,
    new_patterns: bool = True,
    steps: int = _FINE_STEPS,
) -> Solution:
    """Renew the priors and patterns from the `earlier` solution, and descend under them.

    Without a `new_fisher` matrix, the earlier one is scaled to the photons, and the free unknowns stay the same.
    """
    prior, estimate = _renewed_prior(data, earlier, may_change_unknowns=new_fisher)
    posterior = Posterior(data, prior, FINE, FINE_FLOOR)
    if new_patterns:
        posterior.compute_patterns(estimate)
    else:
        posterior.take_patterns(earlier.posterior)
    x = posterior.pack(estimate)
    if new_fisher:
        information, information_photons, noiseless = posterior.information(x, parallel), posterior.photons, None
        if data.photons > _LINEAR_PHOTONS_PER_TERM * len(data.geometry.exponents) and posterior.floor_share(x) > _DARK:
            noiseless = information - posterior.information(x, parallel, of_score=True)
    else:
        information = earlier.information_for(posterior)
        information_photons, noiseless = earlier.information_photons, earlier.noiseless
    data_loss = posterior.data_loss(x)
    posterior = _with_adapted_variances(posterior, posterior.quadratic(information, x, data_loss[1]), x)
    secants = [] if new_fisher else earlier.secants_for(posterior)
    solution = minimize(
        posterior, x, information, tolerance=_tolerance(posterior), steps=steps, data_loss=data_loss, secants=secants
    )
    return replace(solution, information_photons=information_photons, noiseless=noiseless)


def descend_to_new_counts(data: Data, earlier: Solution, *, tolerance: float, steps: int) -> Solution:
    """Descend under the priors and patterns of the `earlier` solution, with its Fisher matrix scaled to the photons."""
    posterior = Posterior(data, earlier.posterior.prior, FINE, FINE_FLOOR)
    posterior.take_patterns(earlier.posterior)
    information, secants = earlier.information_for(posterior), earlier.secants_for(posterior)
    solution = minimize(posterior, earlier.x, information, tolerance=tolerance, steps=steps, secants=secants)
    return replace(solution, information_photons=earlier.information_photons, noiseless=earlier.noiseless)


def with_adapted_window(posterior: Posterior, likelihood: Quadratic, x: Array) -> Posterior:
    """`posterior` with the variances of the window's terms chosen from this `likelihood` near `x`."""
    own = likelihood.marginal(posterior.window_slots.ravel(), posterior.precision)
    variance = window_variance(posterior.geometry, own, posterior.unpack(x).window)
    return posterior.with_variances(variance, posterior.prior.instrument)


def _with_adapted_variances(posterior: Posterior, likelihood: Quadratic, x: Array) -> Posterior:
    """Choose the variances of the instrument under the response's earlier ones, and then those of the response."""
    if posterior.free.any():
        own = likelihood.marginal(posterior.instrument_slots, posterior.precision)
        variance = adapted_variance(
            posterior.instrument, posterior.prior.instrument, own, x[posterior.instrument_slots]
        )
        posterior = posterior.with_variances(posterior.prior.window, variance)
    return with_adapted_window(posterior, likelihood, x)


def _moved(solution: Solution, earlier: Estimate) -> float:
    """The χ² of the counts between two estimates."""
    step = solution.x - solution.posterior.pack(earlier)
    return float(step @ solution.information @ step)


def refine_to_minimum(data: Data, solution: Solution, parallel: Map) -> Solution:
    """Refit until the Fisher matrix, the priors and the patterns all belong to the minimum itself."""
    at_fisher, new_fisher = solution.estimate, True
    for round_ in range(_MOST_ROUNDS):
        earlier, new_patterns = solution, new_fisher or round_ < _PATTERN_ROUNDS
        steps = _HOPELESS_STEPS if _is_hopeless(earlier.posterior, earlier.loss) and not round_ else _FINE_STEPS
        solution = refit(data, earlier, parallel, new_fisher=new_fisher, new_patterns=new_patterns, steps=steps)
        at_fisher = earlier.estimate if new_fisher else at_fisher
        moved = _moved(solution, earlier.estimate)
        logger.debug("refit to a loss of %.1f, %.1f χ² away, %.3g left to gain", solution.loss, moved, solution.gain)
        if not round_ and _is_hopeless(solution.posterior, solution.loss):
            break
        if round_ and solution.misfit >= MISFIT_LIMIT and _stalled(solution, earlier.loss, solution.excess / 2):
            # A gross misfit makes the patterns large, and renewing them may then lead away from the minimum.
            return min(solution, earlier, key=lambda one: one.loss)
        far_from_fisher = _moved(solution, at_fisher) > _FISHER_REACH * solution.posterior.photons
        new_fisher = far_from_fisher or (solution.gain > _STUCK and not converged(solution))
        largest_move = _LARGEST_MOVES[bool(len(solution.posterior.late_terms))] * len(solution.x)
        if not new_fisher and converged(solution) and moved < largest_move:
            break
    return solution


def fit_from(data: Data, estimate: Estimate, parallel: Map) -> Solution:
    """From the result of a search to the minimum."""
    return refine_to_minimum(data, coarse_fit(data, estimate, parallel), parallel)
