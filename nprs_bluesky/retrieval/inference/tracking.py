"""Find the right minimum, and stay in it from update to update."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...data.goodness import MISFIT_LIMIT
from ..threads import Map
from .diagnosis import diagnose, refit_with_wider_band
from .model import Data
from .posterior import Estimate
from .solution import Solution
from .stages import (
    FISHER_LIFE,
    coarse_fit,
    converged,
    descend_to_new_counts,
    fit_from,
    refine_to_minimum,
    refit,
    search,
)
from .starts import Start, flat_start, random_start, spectral_start
from .time_zero import best_time_zero

logger = logging.getLogger(__name__)

#: A solution is checked against a cold start when the photons have grown by this factor, or after this many updates.
CHECK_GROWTH, CHECK_UPDATES = 2.0, 200
#: With more photons the valleys are too narrow to search, so the counts are scaled down first.
SEARCH_PHOTONS = 1e8
#: A search has found the same minimum if its response differs by less than this; it leaves out earlier bunches.
_SAME_RESPONSE = 0.15
#: New photons move a solution by a χ² of under 1 for each unknown. This much more means that the sample has changed.
_LARGEST_MOVE = 5.0
#: A worse misfit than this has another cause than a rival time zero.
_TIME_ZERO_MISFIT = 10 * MISFIT_LIMIT
#: A wider band is examined further if it leaves under this share of the misfit.
_MUCH_BETTER = 0.2
#: The most steps of a descent to new counts, of one that a live update waits for, and of one with new priors.
_FOLLOWING_STEPS, _QUICK_STEPS, _GLANCE_STEPS = 15, 3, 6
#: A quick update aims to leave the first log likelihood to gain, which is a tenth of an error bar in each of some 400
#: unknowns. Past the second it has fallen behind.
_QUICK_TOLERANCE, _QUICK_GAIN = 2.0, 10.0
#: A stale Fisher matrix understates what is left to gain, up to tenfold.
_STALE_TOLERANCE = 0.2
#: Quick updates keep the priors until the photons have grown by this factor. Renewing them doubles an update's cost.
_PRIOR_LIFE = 1.3
#: In a scan's first seconds the photons outgrow the checks. Past this factor, a quick update renews the Fisher matrix.
_QUICK_FISHER_LIFE = 4.0


@dataclass(frozen=True)
class Track:
    """The present solution, and what its last check found.

    That was at `checked_photons` (0 if there was none), `updates` ago. It left a `time_zero_systematic`, in lifetimes,
    and named the `cause` of a bad fit or found the `hidden_mode` of a good one. `stale` means that the solution's
    Fisher matrix no longer belongs to it. The priors were last renewed at `prior_photons`, or with the Fisher
    matrix if that was later.
    """

    solution: Solution
    checked_photons: float = 0.0
    time_zero_systematic: float = 0.0
    cause: str = ""
    updates: int = 0
    stale: bool = False
    prior_photons: float = 0.0
    hidden_mode: bool = False

    @property
    def check_due(self) -> bool:
        """Whether it is time for a check, or the fit has turned bad since the last one."""
        grown = not self.checked_photons <= self.solution.data.photons < CHECK_GROWTH * self.checked_photons
        return grown or self.updates >= CHECK_UPDATES or (self.solution.misfit >= MISFIT_LIMIT and not self.cause)


def first_solution(data: Data, instrument: Array, parallel: Map) -> Solution:
    """Solve from the spectral start and the flat one, and from these values of the `instrument`."""
    if data.photons > SEARCH_PHOTONS:
        return refine_to_minimum(data, first_solution(data.dimmed(10), instrument, parallel), parallel)
    starts = [spectral_start(data), flat_start(data.geometry)]
    return fit_from(data, search(data, starts, instrument, parallel), parallel)


def _glance_refit(data: Data, earlier: Solution, parallel: Map) -> Solution:
    return refit(data, earlier, parallel, new_fisher=True, steps=_GLANCE_STEPS)


def first_glance(data: Data, instrument: Array, parallel: Map) -> Track:
    """The quickest solution that is worth showing: a coarse fit from the spectral start, refitted once if it is bad."""
    coarse = coarse_fit(data, search(data, [spectral_start(data)], instrument, parallel), parallel)
    return Track(coarse if coarse.misfit < MISFIT_LIMIT else _glance_refit(data, coarse, parallel), stale=True)


def _with_old_fisher(data: Data, earlier: Solution, parallel: Map, steps: int) -> Solution:
    return refit(data, earlier, parallel, new_fisher=False, new_patterns=False, steps=steps)


def _is_stale(solution: Solution, earlier: Solution) -> bool:
    """Whether the Fisher matrix that `solution` has from the `earlier` one no longer belongs to it."""
    step, growth = solution.x - earlier.x, solution.posterior.photons / solution.information_photons
    moved_far = step @ solution.information @ step > _LARGEST_MOVE * len(step)
    return bool(moved_far or not 1 / FISHER_LIFE < growth < FISHER_LIFE)


def follow(data: Data, track: Track, parallel: Map) -> Track:
    """Move the minimum to new counts, with new priors and the old Fisher matrix."""
    if not track.solution.is_fine:
        return replace(track, solution=refine_to_minimum(data, track.solution, parallel), stale=False)
    solution = _with_old_fisher(data, track.solution, parallel, _FOLLOWING_STEPS)
    stale = track.stale or _is_stale(solution, track.solution) or not converged(solution)
    return replace(track, solution=solution, updates=track.updates + 1, stale=stale, prior_photons=data.photons)


def _quick_step(data: Data, track: Track, parallel: Map) -> Track:
    """The less the photons have grown, the more is kept: first the Fisher matrix, and then the priors too."""
    earlier = track.solution
    if not earlier.is_fine or data.photons > _QUICK_FISHER_LIFE * earlier.information_photons:
        track = replace(track, solution=_glance_refit(data, earlier, parallel), stale=True)
        far_from_priors = data.photons > _QUICK_FISHER_LIFE * earlier.posterior.photons
        return _with_new_priors(data, track, parallel) if far_from_priors else track
    if data.photons > _PRIOR_LIFE * max(track.prior_photons, earlier.information_photons):
        return _with_new_priors(data, track, parallel)
    tolerance = _STALE_TOLERANCE if track.stale else _QUICK_TOLERANCE
    return replace(track, solution=descend_to_new_counts(data, earlier, tolerance=tolerance, steps=_QUICK_STEPS))


def _with_new_priors(data: Data, track: Track, parallel: Map) -> Track:
    solution = _with_old_fisher(data, track.solution, parallel, _GLANCE_STEPS)
    return replace(track, solution=solution, prior_photons=data.photons)


def follow_quickly(data: Data, track: Track, parallel: Map) -> Track:
    """A few steps towards the minimum for new counts."""
    moved = _quick_step(data, track, parallel)
    if moved.solution.misfit >= MISFIT_LIMIT and not track.cause:  # the prior of a newly seen flaw widens in steps
        moved = _with_new_priors(data, moved, parallel)
    stale = moved.stale or _is_stale(moved.solution, track.solution) or moved.solution.gain > _QUICK_GAIN
    return replace(moved, updates=track.updates + 1, stale=stale)


def renew(track: Track, parallel: Map) -> Track:
    """With a Fisher matrix that belongs to the solution."""
    if not track.stale:
        return track
    return replace(track, solution=refine_to_minimum(track.solution.data, track.solution, parallel), stale=False)


def _distance(solution: Solution, other: Estimate) -> float:
    """The relative difference of two responses, after the best complex scale."""
    geometry = solution.geometry
    detuning = geometry.middle + np.linspace(-0.8, 0.8, 2 * len(geometry.exponents)) * geometry.scanned
    a, b = np.array([solution.estimate.window[0], other.window[0]]) @ geometry.window_transform(detuning).T
    return float(np.sqrt(max(0.0, 1 - abs(np.vdot(a, b)) ** 2 / (np.vdot(a, a).real * np.vdot(b, b).real))))


def challenge(solution: Solution, starts: list[Start], parallel: Map) -> Solution:
    """`solution`, unless a search from `starts` ends elsewhere and fits better."""
    data = solution.data
    instrument = solution.estimate.instrument if solution.misfit < MISFIT_LIMIT else data.instrument.mean
    rival = search(data, starts, instrument, parallel)
    if _distance(solution, rival) < _SAME_RESPONSE:
        return solution
    logger.debug("a cold start ended elsewhere, and is refined")
    return min(solution, fit_from(data, rival, parallel), key=Solution.evidence_cost)


def examine(solution: Solution, parallel: Map) -> Track:
    """Try rival time zeros. A bad fit may be a wrong minimum, or a sample that is wider than the scan."""
    geometry, photons = solution.geometry, solution.data.photons
    if solution.misfit >= MISFIT_LIMIT:
        solution = challenge(solution, [random_start(geometry, 1), random_start(geometry, 2)], parallel)
    if solution.misfit < _TIME_ZERO_MISFIT:
        solution, systematic = best_time_zero(solution, parallel)
    else:
        systematic = 0.0
    return Track(solution, photons, systematic)


def explain(track: Track, parallel: Map) -> Track:
    """Mend a bad fit with a wider band, or name its cause."""
    widened = refit_with_wider_band(track.solution, parallel)
    if widened is not None and widened.misfit < _MUCH_BETTER * track.solution.misfit + MISFIT_LIMIT:
        wider = examine(widened, parallel)
        if wider.solution.misfit < MISFIT_LIMIT:
            return wider
    return replace(track, cause=diagnose(track.solution, widened, parallel))
